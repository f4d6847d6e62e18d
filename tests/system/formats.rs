//! What version 1 left on disk still opens whole.
//!
//! `stored-1` holds a regtest devnet's files after one bond off chain and one through a challenge,
//! with its databases as SQL. `stored-gadget-1` holds those of a chain with timestamps and one
//! validator. `stored-index-2` holds the chain index of `stored-1` in its second format, with one more
//! block whose transactions were cut, in the middle of a rebuild. One of its two posts has a
//! checksum. None is ever made again.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, TxOut};
use covenant_chain::{ChainError, Coin, Follower, Node, Poster, spend};
use covenant_config::{Access, SignerConfig, create_file, read_committee, read_seed};
use covenant_devnet::free_port;
use covenant_finality::ConsumerHeight;
use covenant_gadget::{NodeClient, read_consumer};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::wire::{Answer, Commit, Query};
use covenant_protocol::{Attempt, Committee, Package, Stage};
use covenant_staker::{Coordinator, PackageFile};
use covenant_store::Database;
use covenant_transport::{Listener, NodeKey};
use tempfile::TempDir;

use crate::rig::*;

/// The last height that the stored validator voted for, and that the stored finality node
/// finalised.
const STORED_FINAL_HEIGHT: u64 = 11;

/// Copies a folder of fixtures into `dir`. SQL becomes a database, and each stored address becomes
/// a free one.
async fn unpack(fixtures: &str, dir: &Path, addresses: &[(&str, SocketAddr)]) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/system")
        .join(fixtures);
    for entry in std::fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        let mut text = std::fs::read_to_string(entry.path()).unwrap();
        let path = dir.join(entry.file_name());
        if path.extension().is_some_and(|extension| extension == "sql") {
            create_database(&path.with_extension("sqlite"), text).await;
            continue;
        }
        for (stored, free) in addresses {
            text = text.replace(stored, &free.to_string());
        }
        create_file(&path, text.as_bytes(), Access::Private).unwrap();
    }
}

async fn create_database(path: &Path, sql: String) {
    create_file(path, b"", Access::Private).unwrap();
    let database = Database::visit(path).await.unwrap();
    sqlx::raw_sql(sqlx::AssertSqlSafe(sql))
        .execute(database.pool())
        .await
        .unwrap();
    database.close().await;
}

/// Opens the signer's chain index. Without a `node`, all must come from the index.
async fn open_chain_index(dir: &Path, node: Option<&Node>) -> Follower {
    let config = SignerConfig::read(&dir.join("signer.toml")).unwrap();
    let committee = Arc::new(read_committee(&dir.join("committee.toml")).unwrap());
    let nowhere = free_port().unwrap().to_string();
    let absent = Node::new(&nowhere, None, committee.terms().network).unwrap();
    let node = node.cloned().unwrap_or(absent);
    let identity = Arc::new(read_seed(&config.seed).unwrap().identity());
    let ledger = Ledger::new(committee);
    let opening =
        Poster::with_follower(node, ledger, &config.chain_index, identity, &config.bitcoin);
    opening.await.unwrap().0
}

/// Opens the signer's chain index, checks its fee wallet, and returns the package of its one
/// challenge.
async fn read_chain_index(dir: &Path, committee: &Arc<Committee>) -> Package {
    let follower = open_chain_index(dir, None).await;
    // The reserve has gained a stipend, and paid for two answers.
    assert_eq!(
        follower.wallet().balance().to_sat(),
        1_000_000 + 2_800 - 662
    );
    let challenge = follower.ledger().challenges().next().unwrap();
    challenge.package(committee).unwrap()
}

/// Starts the stored signer, and asserts that it repeats the commitment that it gave for `package`.
async fn check_signer_log(
    dir: &Path,
    quic: SocketAddr,
    committee: &Arc<Committee>,
    package: &Package,
) {
    let key = NodeKey::new(&read_seed(&dir.join("coordinator.seed")).unwrap());
    let listener = Listener::bind(quic, &key, Arc::clone(committee)).unwrap();
    let _signer = covenant(dir, "signer run --config signer.toml")
        .spawn()
        .unwrap();
    let Attempt::OffChain { id: attempt, as_of } = package.attempt else {
        panic!("the stored package was signed off chain");
    };
    let query = Query::Commit(Box::new(Commit {
        attempt,
        as_of,
        request: package.request.clone(),
    }));
    let link = listener.accept().await.unwrap().admit().await.unwrap();
    let answer = link.ask(&query.encode()).await.unwrap();
    let Answer::Committed(commitment) = answer else {
        panic!("the signer answers {answer:?}");
    };
    assert_eq!(commitment.attestation, package.members[0].attestation);
}

#[tokio::test]
async fn the_files_and_databases_of_version_1_open_whole() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    let quic = free_port().unwrap();
    let http = free_port().unwrap();
    unpack(
        "stored-1",
        dir,
        &[("127.0.0.1:7400", quic), ("127.0.0.1:7480", http)],
    )
    .await;
    let committee = Arc::new(read_committee(&dir.join("committee.toml")).unwrap());
    let file = PackageFile::read(&dir.join("package.json")).unwrap();
    let off_chain = file.package;
    let verified = off_chain.verify(&committee, None).unwrap();
    let descriptor = file
        .key_origins
        .descriptor(verified.bond().contract(), Stage::Bond);
    assert!(descriptor.contains("[d34db33f/84h/1h/0h/0/2]"));

    let on_chain = read_chain_index(dir, &committee).await;
    check_signer_log(dir, quic, &committee, &off_chain).await;

    // The test's own listener may still hold the QUIC port.
    let config = dir.join("coordinator.toml");
    let text = std::fs::read_to_string(&config).unwrap();
    std::fs::write(config, text.replace(&quic.to_string(), "127.0.0.1:0")).unwrap();
    let _coordinator = covenant(dir, "coordinator run --config coordinator.toml")
        .spawn()
        .unwrap();
    let coordinator = Coordinator::new(&http.to_string()).unwrap();
    until!(coordinator.committee().await.is_ok());
    let page = coordinator
        .bonds(off_chain.request.validator, None)
        .await
        .unwrap();
    let stored: Vec<_> = page
        .bonds
        .into_iter()
        .map(|bond| bond.package.unwrap())
        .collect();
    assert_eq!(stored, [off_chain, on_chain]);
}

#[tokio::test]
async fn the_gadgets_files_and_databases_of_version_1_open_whole() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    let bitcoin = Bitcoin::embedded(&[]).await;
    let http = free_port().unwrap();
    let absent_comet = free_port().unwrap();
    unpack(
        "stored-gadget-1",
        dir,
        &[("127.0.0.1:7490", http), ("127.0.0.1:26657", absent_comet)],
    )
    .await;
    let status = async |role| {
        let line = format!("{role} status --config {role}.toml --json");
        run_in(dir, &line).await.json()
    };
    let validator = status("validator").await;
    let finality = status("finality").await;
    assert_eq!(validator["voted_height"], STORED_FINAL_HEIGHT);
    assert_eq!(finality["latest"]["height"], STORED_FINAL_HEIGHT);
    assert_eq!(
        finality["latest"]["block_hash"],
        validator["voted_block"].as_str().unwrap()
    );
    assert_eq!(finality["timestamps"]["timestamped_height"], 9);
    assert_eq!(status("watchtower").await["bonds"], 1);

    let _node = covenant(dir, "finality run --config finality.toml")
        .envs(bitcoin.environment())
        .spawn()
        .unwrap();
    let node = NodeClient::new(&http.to_string().into()).unwrap();
    let consumer = read_consumer(&dir.join("consumer.toml")).unwrap();
    let latest = until_some!(node.status().await.ok()).latest.unwrap();
    assert_eq!(latest.height.0, STORED_FINAL_HEIGHT);
    for height in 1..=STORED_FINAL_HEIGHT {
        let proof = node
            .proof(ConsumerHeight(height), Duration::ZERO)
            .await
            .unwrap();
        proof.verify(&consumer, latest.set_id).unwrap();
    }
    let (_, feed) = get(&format!("http://{http}/v1/feed")).await;
    for kind in ["package", "vote", "endorsement"] {
        assert!(
            feed.contains(&format!("{{\"{kind}\":")),
            "no {kind} in {feed}"
        );
    }
}

/// Asserts that `follower` has the challenge of `stored-1`, and the coin of a padded payment.
fn assert_has_challenge_and_payment(follower: &Follower, coin: OutPoint) {
    let ledger = follower.ledger();
    let challenge = ledger.challenges().next().unwrap();
    assert!(challenge.package(ledger.committee()).is_some());
    let wallet = follower.wallet();
    assert_eq!(wallet.balance().to_sat(), 1_000_000 + 2_800 - 662 + 5_000);
    assert!(wallet.coins().any(|held| held.outpoint == coin));
}

#[tokio::test]
async fn a_chain_index_of_version_1_sheds_its_junk_in_place() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    unpack("stored-1", dir, &[]).await;
    let identity = read_seed(&dir.join("signer.seed")).unwrap().identity();
    let output = |script_pubkey, sat| TxOut {
        value: Amount::from_sat(sat),
        script_pubkey,
    };
    let outputs = vec![
        output(vec![0x6a; 900_000].into(), 0),
        output(identity.public().wallet_script(), 5_000),
    ];
    let coin = Coin {
        outpoint: OutPoint::new(bitcoin::hashes::Hash::from_byte_array([1; 32]), 0),
        value: Amount::ONE_BTC,
    };
    let payment = spend(&key(1), &[coin], outputs);
    let coin = OutPoint::new(payment.compute_txid(), 1);
    let index = dir.join("chain.sqlite");
    let transactions = serialize_hex(&vec![payment]);
    let hash = "ab".repeat(32);
    let row = format!("max(height) + 1, '{hash}', 0, 0, 1, x'{transactions}', '{{}}'");
    run_sql(
        &index,
        &format!("INSERT INTO blocks SELECT {row} FROM blocks"),
    )
    .await;

    for _ in 0..2 {
        let mut follower = open_chain_index(dir, None).await;
        assert_has_challenge_and_payment(&follower, coin);
        assert_eq!(follower.check_index().await, None);
        follower.close().await;
        assert!(index.metadata().unwrap().len() < 100_000);
    }
}

#[tokio::test]
async fn a_chain_index_of_version_2_opens_whole() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    unpack("stored-1", dir, &[]).await;
    std::fs::remove_file(dir.join("chain.sqlite")).unwrap();
    unpack("stored-index-2", dir, &[]).await;
    let bitcoin = Bitcoin::embedded(&[]).await;
    let mut follower = open_chain_index(dir, Some(&bitcoin.node)).await;
    let coin = "19fa845032f864d4ea685dcd6c053547a40fcb9a540c09d8a59566aaf83e239c:1";
    assert_has_challenge_and_payment(&follower, coin.parse().unwrap());
    assert!(follower.may_have_lost_a_post());
    let error = follower.sync(|_, _| ()).await.unwrap_err();
    assert!(
        matches!(error, ChainError::WentBack { reached, .. } if reached.0 == 150),
        "{error}"
    );
}
