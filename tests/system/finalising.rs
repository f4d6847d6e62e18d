//! Finality nodes and watchtowers, fed with votes that the tests sign themselves.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::{Network, Transaction};
use covenant_devnet::{BlockSource, Side};
use covenant_finality::{BlockHash, ConsumerHeight, Ending, Proof};
use covenant_gadget::{GadgetError, NodeClient};
use covenant_protocol::{Bond, IdentityKey, Request, Tag, TxKind, tagged_hash};
use covenant_staker::{Draft, Spend};
use musig2::secp::Scalar;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::*;

async fn get_json(url: &str) -> Value {
    let (_, body) = get(url).await;
    serde_json::from_str(&body).unwrap()
}

/// Returns the block that one side's CometBFT node has at `height`.
async fn hash_at(source: &BlockSource, side: Side, height: u64) -> BlockHash {
    let reply = get_json(&format!("{}/commit?height={height}", source.url(side))).await;
    let hash = &reply["result"]["signed_header"]["commit"]["block_id"]["hash"];
    hash.as_str().unwrap().parse().unwrap()
}

/// Starts the finality node `first`. Validators 1 to 3 have equal stake, and validator 4 has a root
/// but no stake.
async fn three_validators() -> (Net, Arc<BlockSource>, NodeClient) {
    let (mut net, source) = Net::with_consumer().await;
    for number in 1..=3 {
        net.stake(number, None).await;
    }
    net.post_roots(&[1, 2, 3, 4]).await;
    let node = net.gadget("first", Some(Side::Main), &[]).await;
    until!(node.status().await.unwrap().validators.len() == 3);
    (net, source, node)
}

async fn send_votes(net: &Net, node: &NodeClient, numbers: &[u8], height: u64, block: BlockHash) {
    for &number in numbers {
        node.send_vote(&net.vote(number, height, block))
            .await
            .unwrap();
    }
}

/// Sends a flawed vote of each kind for `block`, and asserts that each is refused for its own flaw.
async fn send_bad_votes(net: &Net, node: &NodeClient, height: u64, block: BlockHash) {
    let mut wrong_path = net.vote(3, height, block);
    wrong_path.path.reverse();
    let mut wrong_chain = net.vote(3, height, block);
    wrong_chain.chain_id = "other-1".parse().unwrap();
    let mut wrong_height = net.vote(3, height, block);
    wrong_height.height = ConsumerHeight(height + 2);
    for (vote, tag) in [
        (wrong_path, Tag::ContextInvalid),
        (wrong_chain, Tag::WrongChain),
        (wrong_height, Tag::SignatureInvalid),
        (net.vote(3, 17, block), Tag::RootUnconfirmed),
        (net.vote(3, 900, block), Tag::HeightOutOfRange),
        (net.vote(4, height, block), Tag::ValidatorUnknown),
    ] {
        let outcome = node.send_vote(&vote).await;
        assert!(
            matches!(&outcome, Err(GadgetError::Refused(refusal)) if refusal.tag == tag),
            "expected {tag}: {outcome:?}"
        );
    }
}

async fn verify_offline(net: &Net, proof: &Proof, set_id: &str) -> Ran {
    net.write_file("proof.json", json!(proof).to_string());
    let line = format!("finality verify proof.json --consumer net/consumer.toml --set-id {set_id}");
    net.run_offline(&line).await
}

#[tokio::test]
async fn bad_votes_and_two_thirds_finalise_nothing_and_a_peer_gets_a_proof_that_checks_offline() {
    let (mut net, source, node) = three_validators().await;
    let peer = net.gadget("second", Some(Side::Main), &[&node]).await;
    source.fork();
    let mut blocks = Vec::new();
    for _ in 0..3 {
        let height = source.produce();
        blocks.push(hash_at(&source, Side::Other, height.0).await);
    }
    // Height 2 has two thirds, one of them twice, and bad votes. Height 3 has every vote, and waits
    // for its parent.
    send_votes(&net, &node, &[1, 2, 3], 1, blocks[0]).await;
    send_votes(&net, &node, &[1, 2, 2], 2, blocks[1]).await;
    send_bad_votes(&net, &node, 2, blocks[1]).await;
    send_votes(&net, &node, &[1, 2, 3], 3, blocks[2]).await;

    // The node's CometBFT is on the wrong branch, which is a problem. That problem ends only once
    // the node has finalised all that it can. So by then it has had its chance with height 2.
    until!(
        net.readyz("first")
            .await
            .1
            .contains("has a quorum at height 1")
    );
    source.swap();
    until!(net.is_ready("first").await);
    assert_eq!(
        node.status().await.unwrap().latest.unwrap().height,
        ConsumerHeight(1)
    );
    assert_not_final(&node, ConsumerHeight(2)).await;
    assert_not_final(&node, ConsumerHeight(3)).await;

    // The missing vote goes to the peer, and each node gets the rest from the other.
    until!(peer.status().await.unwrap().validators.len() == 3);
    send_votes(&net, &peer, &[3], 2, blocks[1]).await;
    assert_eq!(final_block(&node, ConsumerHeight(3)).await, blocks[2]);
    assert_eq!(final_block(&peer, ConsumerHeight(3)).await, blocks[2]);

    let status = net.status_json("first").await;
    let set_id = status["latest"]["set_id"].as_str().unwrap();
    let mut proof = peer.proof(ConsumerHeight(3), Duration::ZERO).await.unwrap();
    net.kill("first").await.unwrap();
    verify_offline(&net, &proof, set_id)
        .await
        .prints(&format!("Final: block {}", blocks[2]));
    proof.votes.pop();
    verify_offline(&net, &proof, set_id)
        .await
        .fails(1, "more than two thirds");

    net.spawn("first").unwrap();
    assert_eq!(final_block(&node, ConsumerHeight(1)).await, blocks[0]);
}

#[tokio::test]
async fn a_node_that_sees_a_second_quorum_halts_for_good() {
    let (mut net, source, node) = three_validators().await;
    let height = source.produce();
    let block = hash_at(&source, Side::Main, height.0).await;
    send_votes(&net, &node, &[1, 2, 3], height.0, block).await;
    assert_eq!(final_block(&node, height).await, block);
    send_votes(&net, &node, &[1, 2, 3], height.0, BlockHash([7; 32])).await;
    until!(node.status().await.unwrap().halted.is_some());
    assert_eq!(final_block(&node, height).await, block);

    // The very first answer after a restart says so.
    net.crash_and_restart("first").await;
    let status = until_some!(node.status().await.ok());
    assert!(
        status
            .halted
            .unwrap()
            .contains("both have a quorum at height 1")
    );
    until!(net.readyz("first").await.1.contains("halted"));
}

#[tokio::test]
async fn votes_for_blocks_that_exist_nowhere_burn_even_a_bond_that_only_the_coordinator_knows() {
    let (mut net, _) = Net::with_consumer().await;
    let hidden = net.stake_unpublished(1, None).await;
    net.post_roots(&[1]).await;
    let votes = [1, 2].map(|byte| net.vote(1, 5, BlockHash([byte; 32])));
    net.write_file("a.json", json!(votes[0]).to_string());
    net.write_file("b.json", json!(votes[1]).to_string());
    net.run("eots extract a.json a.json")
        .await
        .fails(1, "the same block");
    net.run("eots extract a.json b.json --out found.key")
        .await
        .ok();
    let found = covenant_config::read_spending_key(&net.path("found.key"), Network::Regtest);
    assert_eq!(found.unwrap().public(), key(1).public());

    let tower = net.gadget("tower", None, &[]).await;
    let shown = net.stake_unpublished(1, None).await;
    net.write_file("shown.json", json!(shown.package()).to_string());
    net.run(&format!(
        "bond register shown.json --node {} --wait 1m",
        tower.url()
    ))
    .await
    .ok();
    for vote in &votes {
        tower.send_vote(vote).await.unwrap();
    }
    for bond in [&shown, &hidden] {
        until!({
            net.mine(1).await;
            ending(&tower, bond).await == Some(Ending::Slashed)
        });
    }
    let status = net.status_text("tower").await;
    assert!(
        status.contains(&format!("{VALIDATOR}, by two votes at height 5")),
        "{status}"
    );
}

/// Returns the joint key of a committee of one, from the one-time secret that [`Net::sign_as`]
/// uses.
fn kept_committee_key(request: &Request) -> IdentityKey {
    let parts = [&request.committee.0[..], &request.id().0, &[1; 32]];
    let share = Scalar::reduce_from(&tagged_hash("covenant/v1/share-key", parts));
    let context = musig2::KeyAggContext::new([share.base_point_mul()]).unwrap();
    let joint: Scalar = context.aggregated_seckey([share]).unwrap();
    IdentityKey::from_bytes(&joint.serialize()).unwrap()
}

/// Spends a bond through its slash leaf, but to the validator in place of the burn.
fn theft(bond: &Bond, committee_key: IdentityKey) -> Transaction {
    let mut theft = Spend::presigned(bond, TxKind::Slash).sign(&key(1)).unwrap();
    theft.output[0].script_pubkey = key(1).public().wallet_script();
    let spent = bond.psbt(TxKind::Slash).inputs.remove(0).witness_utxo;
    let leaf = bond.contract().covenant_leaf(TxKind::Slash);
    // The witness begins with the two signatures. The script and the control block stay.
    let mut witness = theft.input[0].witness.to_vec();
    for (item, signer) in witness.iter_mut().zip([key(1), committee_key]) {
        let signature = signer.sign_leaf(&theft, 0, spent.as_slice(), leaf).unwrap();
        *item = signature.to_vec();
    }
    theft.input[0].witness = witness.into();
    theft
}

#[tokio::test]
async fn a_spend_by_a_committee_that_kept_its_key_is_reported() {
    let mut net = Net::idle(1).await;
    let request = net.request("a").await;
    let package = net.sign_as(&members([1]), &request, None);
    let verified = package.verify(net.committee(), None).unwrap();
    let draft = Draft::read(&net.path("a.draft")).unwrap();
    let funding = net
        .faucet()
        .sign(&draft.funding(&verified).unwrap())
        .unwrap();
    net.node().broadcast(funding.transaction()).await.unwrap();
    let bond = verified.bond();
    let consumer = net.consumer_terms();
    net.open_consumer(&consumer, None).await.unwrap();
    net.publish(bond).unwrap();
    let tower = net.gadget("tower", None, &[]).await;
    // The watchtower must know the bond before its coin is spent.
    until!(tower.bonds(key(1).public()).await.unwrap().len() == 1);

    let theft = theft(bond, kept_committee_key(&request));
    let txid = net.node().broadcast(&theft).await.unwrap();
    net.mine(1).await;
    until!(ending(&tower, bond).await == Some(Ending::Unexpected));
    let status = net.status_text("tower").await;
    assert!(status.contains(&format!("{txid} spent bond")), "{status}");
}

#[tokio::test]
async fn a_devnet_with_a_cheat_finalises_forks_and_slashes_by_itself() {
    let dir = tempfile::TempDir::new().unwrap();
    let line = "devnet --dir d --members 2 --validators 4 --cheats 1 --block-time 200ms --consumer-block-time 200ms";
    let devnet = covenant(dir.path(), line).spawn().unwrap();
    let manifest = read_devnet_manifest(&dir.path().join("d")).await;
    let url = |name: &str| manifest["consumer"][name].as_str().unwrap().to_owned();
    let node = NodeClient::new(&url("finality_url").into()).unwrap();
    final_block(&node, ConsumerHeight(2)).await;

    let fork = get_json(&format!("{}/fork", url("comet_rpc"))).await;
    let fork_height = ConsumerHeight(fork["result"]["from_height"].as_u64().unwrap());
    let status = "watchtower status --config d/watchtower/watchtower.toml --json";
    until!(run_in(dir.path(), status).await.json()["slashed"] == 1);
    // The three honest validators go on without the cheat.
    final_block(&node, fork_height.plus(5)).await;
    signal(devnet.id().unwrap(), Signal::TERM);
    Ran::from(devnet).await.ok();
}
