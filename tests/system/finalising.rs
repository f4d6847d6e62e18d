//! Finality nodes and watchtowers, fed by hand.

use std::sync::Arc;
use std::time::Duration;

use covenant_devnet::Side;
use covenant_finality::{BlockHash, ConsumerHeight, Ending};
use covenant_gadget::{GadgetError, NodeClient};
use covenant_protocol::rounds::{Coordination, Moment, Outcome, Signer};
use covenant_protocol::{AttemptId, IdentityKey, Tag, TxKind, tagged_hash};
use covenant_staker::Spend;
use musig2::secp::Scalar;
use serde_json::{Value, json};

use crate::rig::*;

async fn hash_at(net: &Net, side: Side, height: u64) -> BlockHash {
    let url = format!("{}/commit?height={height}", net.source().unwrap().url(side));
    let reply: Value = reqwest::get(url).await.unwrap().json().await.unwrap();
    reply["result"]["signed_header"]["commit"]["block_id"]["hash"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap()
}

async fn three_validators() -> (Net, NodeClient) {
    let (mut net, _) = Net::with_consumer().await;
    for number in 1..=3 {
        net.stake(number, None).await;
    }
    net.post_roots(&[1, 2, 3, 4]).await;
    let node = net.gadget("first", Some(Side::Main), &[]).await;
    until!(node.status().await.unwrap().validators.len() == 3);
    (net, node)
}

#[tokio::test]
async fn bad_votes_and_two_thirds_finalise_nothing_and_a_peer_gets_a_proof_that_checks_offline() {
    let (mut net, node) = three_validators().await;
    let peer = net.gadget("second", Some(Side::Main), &[&node]).await;
    (0..2).for_each(|_| _ = net.source().unwrap().produce());
    let first = hash_at(&net, Side::Main, 1).await;
    let second = hash_at(&net, Side::Main, 2).await;
    for vote in [
        (1, 1, first),
        (2, 1, first),
        (2, 1, first),
        (1, 2, second),
        (2, 2, second),
        (3, 2, second),
    ] {
        node.send_vote(&net.vote(vote.0, vote.1, vote.2))
            .await
            .unwrap();
    }
    let third = net.vote(3, 1, first);
    let mut bad = vec![
        (third.clone(), Tag::ContextInvalid),
        (third.clone(), Tag::WrongChain),
        (third.clone(), Tag::SignatureInvalid),
    ];
    bad[0].0.path.reverse();
    bad[1].0.chain_id = "other-1".parse().unwrap();
    bad[2].0.height = ConsumerHeight(3);
    bad.extend([
        (net.vote(3, 17, first), Tag::RootUnconfirmed),
        (net.vote(3, 900, first), Tag::HeightOutOfRange),
        (net.vote(4, 1, first), Tag::ValidatorUnknown),
    ]);
    for (vote, tag) in bad {
        let outcome = node.send_vote(&vote).await;
        assert!(
            matches!(&outcome, Err(GadgetError::Refused(refusal)) if refusal.tag == tag),
            "{outcome:?}"
        );
    }
    // Height 2 has every vote, and waits for its parent.
    assert!(
        node.proof(ConsumerHeight(1), Duration::from_millis(300))
            .await
            .is_err()
    );
    assert_eq!(node.status().await.unwrap().latest, None);

    until!(peer.status().await.unwrap().validators.len() == 3);
    peer.send_vote(&third).await.unwrap();
    assert_eq!(
        [
            final_block(&node, ConsumerHeight(2)).await,
            final_block(&peer, ConsumerHeight(2)).await
        ],
        [second; 2]
    );
    let status = net
        .json("finality status --config net/first/finality.toml")
        .await;
    let mut proof = peer.proof(ConsumerHeight(2), Duration::ZERO).await.unwrap();
    let verify = format!(
        "finality verify proof.json --consumer net/consumer.toml --set-id {}",
        status["latest"]["set_id"].as_str().unwrap()
    );
    net.kill("first").await.unwrap();
    std::fs::write(net.path("proof.json"), json!(proof).to_string()).unwrap();
    assert!(
        Ran::of(&mut net.offline(&verify))
            .await
            .ok()
            .out
            .contains(&format!("Final: block {second}"))
    );
    proof.votes.pop();
    std::fs::write(net.path("proof.json"), json!(proof).to_string()).unwrap();
    Ran::of(&mut net.offline(&verify))
        .await
        .fails(1, "more than two thirds");

    net.spawn("first").unwrap();
    assert_eq!(final_block(&node, ConsumerHeight(1)).await, first);
}

#[tokio::test]
async fn a_node_that_sees_a_second_quorum_halts_for_good() {
    let (mut net, node) = three_validators().await;
    net.source().unwrap().produce();
    for block in [hash_at(&net, Side::Main, 1).await, BlockHash([7; 32])] {
        for number in 1..=3 {
            node.send_vote(&net.vote(number, 1, block)).await.unwrap();
        }
        final_block(&node, ConsumerHeight(1)).await;
    }
    until!(node.status().await.unwrap().halted.is_some());
    net.kill("first").await.unwrap();
    net.spawn("first").unwrap();
    until!(node.status().await.is_ok_and(|status| {
        status
            .halted
            .unwrap()
            .contains("both have a quorum at height 1")
    }));
    until!(
        reqwest::get(format!("{}readyz", node.url()))
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
            .contains("halted")
    );
}

#[tokio::test]
async fn votes_for_blocks_that_exist_nowhere_burn_even_a_bond_that_only_the_coordinator_knows() {
    let (mut net, _) = Net::with_consumer().await;
    let hidden = net.stake_unpublished(1, None).await;
    net.post_roots(&[1]).await;
    let votes = [1, 2].map(|block| net.vote(1, 5, BlockHash([block; 32])));
    for (name, vote) in ["a.json", "b.json"].into_iter().zip(&votes) {
        std::fs::write(net.path(name), json!(vote).to_string()).unwrap();
    }
    net.run("eots extract a.json a.json")
        .await
        .fails(1, "the same block");
    net.run("eots extract a.json b.json --out found.key")
        .await
        .ok();
    let found =
        covenant_config::read_spending_key(&net.path("found.key"), bitcoin::Network::Regtest)
            .unwrap();
    assert_eq!(found.public(), key(1).public());

    let tower = net.gadget("tower", None, &[]).await;
    let shown = net.stake_unpublished(1, None).await;
    std::fs::write(net.path("shown.json"), json!(shown.package()).to_string()).unwrap();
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
    let status = net
        .run("watchtower status --config net/tower/watchtower.toml")
        .await
        .ok()
        .out;
    assert!(
        status.contains(&format!("{VALIDATOR}, by two votes at height 5")),
        "{status}"
    );
}

#[tokio::test]
async fn a_spend_by_a_committee_that_kept_its_key_is_reported() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, |_| ()).await;
    let request = net.request("a").await;
    let committee = Arc::clone(net.committee());
    let identity = Arc::new(net.seed("signer-1").identity());
    let mut signer =
        Signer::new(Arc::clone(&committee), identity, 1, Duration::from_secs(1)).unwrap();
    let mut coordination = Coordination::new(
        Arc::clone(&committee),
        request.clone(),
        AttemptId([1; 16]),
        None,
        &members([1]),
    );
    while let Some(query) = coordination.poll_query() {
        let known = |seed: &mut [u8; 32]| {
            seed.fill(5);
            Ok(())
        };
        let step = signer.handle_query(
            query,
            None,
            Moment {
                now: Duration::ZERO,
                tip: None,
            },
            known,
        );
        coordination.handle_answer(members([1])[0], step.answer);
    }
    let Some(Outcome::Signed(package)) = coordination.poll_outcome() else {
        panic!()
    };
    let share = Scalar::reduce_from(&tagged_hash(
        "covenant/v1/share-key",
        [&committee.id().0[..], &request.id().0, &[5; 32]],
    ));
    let joint: Scalar = musig2::KeyAggContext::new([share.base_point_mul()])
        .unwrap()
        .aggregated_seckey([share])
        .unwrap();
    let joint = IdentityKey::from_bytes(&joint.serialize()).unwrap();
    let verified = package.verify(&committee, None).unwrap();

    let funding = covenant_staker::Draft::read(&net.path("a.draft"))
        .unwrap()
        .funding(&verified)
        .unwrap();
    let signed = net.faucet().sign(&funding).unwrap();
    let bond = verified.bond();
    net.node().broadcast(signed.transaction()).await.unwrap();
    let consumer = net.consumer_terms();
    net.open_consumer(&consumer, None).await.unwrap();
    net.publish(bond).unwrap();
    let tower = net.gadget("tower", None, &[]).await;

    let mut theft = Spend::presigned(bond, TxKind::Slash).sign(&key(1)).unwrap();
    theft.output[0].script_pubkey = key(1).public().wallet_script();
    let spent = bond.psbt(TxKind::Slash).inputs.remove(0).witness_utxo;
    let leaf = bond.contract().covenant_leaf(TxKind::Slash);
    let mut stack = theft.input[0].witness.to_vec();
    for (item, signer) in stack.iter_mut().zip([key(1), joint]) {
        *item = signer
            .sign_leaf(&theft, 0, spent.as_slice(), leaf)
            .unwrap()
            .to_vec();
    }
    theft.input[0].witness = stack.into();
    let txid = net.node().broadcast(&theft).await.unwrap();
    net.mine(1).await;
    until!(ending(&tower, bond).await == Some(Ending::Unexpected));
    let status = net
        .run("watchtower status --config net/tower/watchtower.toml")
        .await
        .ok()
        .out;
    assert!(status.contains(&format!("{txid} spent bond")), "{status}");
}

#[tokio::test]
async fn a_devnet_with_a_cheat_finalises_forks_and_slashes_by_itself() {
    let dir = tempfile::TempDir::new().unwrap();
    let line = "devnet --dir d --members 2 --validators 4 --cheats 1 --block-time 200ms --consumer-block-time 200ms";
    let devnet = covenant(dir.path(), line).spawn().unwrap();
    until!(dir.path().join("d/devnet.json").exists());
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(dir.path().join("d/devnet.json")).unwrap()).unwrap();
    let url = |name: &str| manifest["consumer"][name].as_str().unwrap().to_owned();
    let node = NodeClient::new(&url("finality_url").into()).unwrap();
    final_block(&node, ConsumerHeight(2)).await;
    let fork: Value = reqwest::get(url("comet_rpc") + "/fork")
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    until!(
        Ran::of(&mut covenant(
            dir.path(),
            "watchtower status --config d/watchtower/watchtower.toml --json"
        ))
        .await
        .json()["slashed"]
            == 1
    );
    final_block(
        &node,
        ConsumerHeight(fork["result"]["from_height"].as_u64().unwrap() + 5),
    )
    .await;
    signal(devnet.id().unwrap(), rustix::process::Signal::TERM);
    Ran::from(devnet).await.ok();
}
