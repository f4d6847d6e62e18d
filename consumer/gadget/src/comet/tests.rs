//! How the client reads a node's replies, among them recorded ones of real nodes.

use serde_json::{Value, json};

use super::*;
use crate::GadgetError;

fn submission_with_code(code: u32, log: &str) -> Result<Submission, CometError> {
    let reply = json!({"jsonrpc": "2.0", "id": 1, "result": {"code": code, "log": log}});
    read_submission(reply.to_string().as_bytes())
}

fn submission_with_error(data: &str) -> Result<Submission, CometError> {
    let error = json!({"code": -32603, "message": "Internal error", "data": data});
    let reply = json!({"jsonrpc": "2.0", "id": 1, "error": error});
    read_submission(reply.to_string().as_bytes())
}

#[test]
fn a_transaction_that_the_mempool_takes_or_has_seen_is_accepted() {
    assert_eq!(submission_with_code(0, "").unwrap(), Submission::Accepted);
    assert_eq!(
        submission_with_error("tx already exists in cache").unwrap(),
        Submission::Accepted
    );
}

#[test]
fn a_transaction_that_fails_its_check_or_is_too_large_is_rejected() {
    let Ok(Submission::Rejected(rejection)) = submission_with_code(2, "tx parse error") else {
        panic!("a code other than 0 is no rejection");
    };
    assert_eq!(
        rejection.to_string(),
        "the consumer chain turns down a `covenant/v1/` transaction: code 2, tx parse error"
    );
    assert!(matches!(
        submission_with_error("Tx too large. Max size is 1048576, but got 1048577"),
        Ok(Submission::Rejected(Rejection::TooLarge(_)))
    ));
}

#[test]
fn a_full_mempool_or_a_garbled_reply_says_nothing_about_the_transaction() {
    assert!(matches!(
        submission_with_error("mempool is full: number of txs 5000 (max: 5000)"),
        Err(CometError::Refused {
            reason: Reason::Other,
            ..
        })
    ));
    // The parser's error quotes the reply, and must not be taken for the node's reason.
    let garbled = json!({"jsonrpc": "2.0", "id": 1, "result": "already exists in cache"});
    assert!(matches!(
        read_submission(garbled.to_string().as_bytes()),
        Err(CometError::Unreadable(_))
    ));
}

#[test]
fn a_nodes_words_are_escaped_and_read_the_same_in_the_public_error() {
    let error = submission_with_error("\u{1b}[2J").unwrap_err();
    let text = error.to_string();
    assert!(!text.contains('\u{1b}'), "{text:?}");
    assert_eq!(GadgetError::from(error).to_string(), text);
}

mod needs_vectors {
    use std::path::PathBuf;

    use covenant_finality::BlockHash;

    use super::*;

    const VERSIONS: [&str; 2] = ["v0_37", "v0_38"];
    /// The chain and the height of the recorded replies.
    const CHAIN: &str = "dockerchain";
    const HEIGHT: ConsumerHeight = ConsumerHeight(10);

    fn reply(version: &str, name: &str) -> Vec<u8> {
        let folder = std::env::var_os("COVENANT_VECTORS")
            .expect("this test needs the test vectors: COVENANT_VECTORS is not set");
        let path = PathBuf::from(folder).join(format!("cometbft/{version}/{name}.json"));
        std::fs::read(path).unwrap()
    }

    fn reply_json(version: &str, name: &str) -> Value {
        serde_json::from_slice(&reply(version, name)).unwrap()
    }

    /// The hash that the node itself gives for a block.
    fn stated_hash(block: &Value) -> BlockHash {
        block["block_id"]["hash"].as_str().unwrap().parse().unwrap()
    }

    /// A client that only reads replies, and never calls its URL.
    fn comet(chain: &str) -> Comet {
        Comet::new("tcp://127.0.0.1:1", &chain.parse().unwrap()).unwrap()
    }

    #[test]
    #[ignore = "needs the test vectors"]
    fn a_real_block_is_read_only_with_the_transactions_that_its_header_states() {
        let comet = comet(CHAIN);
        for version in VERSIONS {
            let body = reply(version, "block_at_height_10");
            let mut json = reply_json(version, "block_at_height_10");
            let (header, _) = comet.read_block(&body, HEIGHT).unwrap();
            assert_eq!(header.hash(), stated_hash(&json["result"]));

            let at_another_height = comet.read_block(&body, HEIGHT.next());
            assert!(matches!(at_another_height, Err(CometError::WrongBlock(..))));

            json["result"]["block"]["data"]["txs"] = json!(["YT1i"]);
            let edited = comet.read_block(json.to_string().as_bytes(), HEIGHT);
            assert!(matches!(edited, Err(CometError::WrongBlock(..))));
        }
    }

    #[test]
    #[ignore = "needs the test vectors"]
    fn a_real_status_gives_the_nodes_heights_and_is_refused_for_another_chain() {
        for version in VERSIONS {
            let body = reply(version, "status");
            let stated = &reply_json(version, "status")["result"]["sync_info"];
            let status = comet(CHAIN).read_status(&body).unwrap();
            assert!(status.latest_time.is_some() && !status.is_catching_up);
            let span = status.span;
            assert_eq!(span.earliest, ConsumerHeight(1));
            assert_eq!(stated["latest_block_height"], span.latest.to_string());

            let error = comet("other").read_status(&body).unwrap_err();
            assert_eq!(
                error.to_string(),
                "the CometBFT node: it is on chain dockerchain, not other"
            );
        }
    }

    #[test]
    #[ignore = "needs the test vectors"]
    fn real_replies_of_both_versions_give_the_hashes_that_the_node_itself_states() {
        for version in VERSIONS {
            let commit = reply(version, "commit_at_height_10");
            let header = comet(CHAIN).read_header(&commit, HEIGHT).unwrap();
            // The list begins with block 10, and goes down.
            let listing = reply_json(version, "blockchain_from_1_to_10");
            let blocks = listing["result"]["block_metas"].as_array().unwrap();
            assert_eq!(header.hash(), stated_hash(&blocks[0]));
            assert_eq!(header.parent(), Some(stated_hash(&blocks[1])));

            for block in blocks {
                let header = Header::deserialize(&block["header"]).unwrap();
                let stored = serde_json::to_string(&header).unwrap();
                let read_back: Header = serde_json::from_str(&stored).unwrap();
                assert_eq!(read_back.hash(), stated_hash(block));
                assert_eq!(read_back.parent().is_none(), header.height().0 == 1);
            }
        }
    }

    #[test]
    #[ignore = "needs the test vectors"]
    fn a_real_commit_is_refused_with_an_edited_header_or_at_another_height() {
        let comet = comet(CHAIN);
        for version in VERSIONS {
            let commit = String::from_utf8(reply(version, "commit_at_height_10")).unwrap();
            let edited = commit.replace("\"app\": \"1\"", "\"app\": \"2\"");
            let edited = comet.read_header(edited.as_bytes(), HEIGHT);
            assert!(matches!(edited, Err(CometError::WrongCommit(..))));

            let moved = comet.read_header(commit.as_bytes(), HEIGHT.next());
            assert!(matches!(moved, Err(CometError::WrongCommit(..))));

            let refusal = reply(version, "block_at_height_0");
            let error = comet.read_header(&refusal, ConsumerHeight(0)).unwrap_err();
            let text = error.to_string();
            assert!(text.contains("height must be greater than 0"), "{text}");
        }
    }
}
