//! An honest validator is never slashed by accident.

use std::sync::Arc;
use std::time::Duration;

use covenant_devnet::{BlockSource, Side};
use covenant_finality::{BlockHash, ConsumerHeight};
use covenant_gadget::NodeClient;

use crate::rig::*;

/// Starts validator 1 with all the stake, and a finality node, which finds double votes as a
/// watchtower does.
async fn alone() -> (Net, Arc<BlockSource>, NodeClient) {
    let (mut net, source) = Net::with_consumer().await;
    net.stake(1, None).await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    net.validator(1, Side::Main, &node).await;
    net.confirm_roots().await.unwrap();
    (net, source, node)
}

fn produce(source: &BlockSource, blocks: u32) {
    for _ in 0..blocks {
        source.produce();
    }
}

async fn wait_for_voting_problem(net: &Net, text: &str) {
    until!({
        let status = net.validator_status(1).await;
        status["problems"]["voting"]
            .as_str()
            .is_some_and(|problem| problem.contains(text))
    });
}

/// Waits until the validator refuses a branch that conflicts with its vote at `height`.
async fn wait_for_refusal_at(net: &Net, height: ConsumerHeight) {
    wait_for_voting_problem(
        net,
        &format!("at height {height}, and this key has voted for"),
    )
    .await;
}

/// Asserts that `node` has exactly one vote for each height up to `last`, and no evidence.
async fn assert_never_signed_twice(node: &NodeClient, last: ConsumerHeight) {
    let votes = node
        .votes(key(1).public(), ConsumerHeight(0))
        .await
        .unwrap();
    let heights: Vec<_> = votes.iter().map(|vote| vote.height.0).collect();
    assert_eq!(heights, Vec::from_iter(1..=last.0));
    assert_no_evidence(node, 1).await;
}

#[tokio::test]
async fn it_catches_up_in_order_and_posts_each_root_before_it_is_needed() {
    let (mut net, source, node) = alone().await;
    net.stop("v1").await.unwrap();
    produce(&source, 20);
    net.spawn("v1").unwrap();
    final_block(&node, ConsumerHeight(20)).await;
    // A window has 16 heights, so the next one begins at 32.
    until!({
        net.mine(1).await;
        let next_root = &net.validator_status(1).await["roots"][1];
        next_root["first_height"] == 32 && next_root["confirmed"] == true
    });
    produce(&source, 20);
    final_block(&node, ConsumerHeight(40)).await;

    // The validator is away for longer than its roots reach, and needs Bitcoin blocks to post more.
    net.stop("v1").await.unwrap();
    produce(&source, 60);
    net.spawn("v1").unwrap();
    let last = ConsumerHeight(100);
    until!({
        net.mine(1).await;
        node.proof(last, Duration::from_millis(300)).await.is_ok()
    });
    assert_never_signed_twice(&node, last).await;
}

#[tokio::test]
async fn killed_between_recording_a_vote_and_sending_it_it_sends_that_vote_and_no_other() {
    let (mut net, source, node) = alone().await;
    final_block(&node, source.produce()).await;

    // With its only finality node down, the validator can record a vote and cannot send it.
    net.stop("finality").await.unwrap();
    source.fork();
    let height = source.produce();
    until!(net.validator_status(1).await["voted_height"] == height.0);
    net.kill("v1").await.unwrap();

    // The kill has fallen in between: the vote is in the validator's database, and nowhere else.
    let status = net.validator_status(1).await;
    assert_eq!(status["voted_height"], height.0);
    let recorded: BlockHash = status["voted_block"].as_str().unwrap().parse().unwrap();
    net.spawn("finality").unwrap();
    let published = until_some!(node.votes(key(1).public(), height).await.ok());
    assert!(published.is_empty(), "{published:?}");

    // The validator comes back to another block at that height. No node can remind it of its vote.
    source.swap();
    let next = source.produce();
    net.spawn("v1").unwrap();
    wait_for_refusal_at(&net, height).await;
    assert_eq!(net.validator_status(1).await["voted_height"], height.0);
    wait_for_votes(&node, &[1], height).await;

    source.swap();
    assert_eq!(final_block(&node, height).await, recorded);
    final_block(&node, next).await;
    assert_never_signed_twice(&node, next).await;
}

#[tokio::test]
async fn killed_at_any_point_and_shown_another_branch_it_never_signs_twice() {
    let (mut net, source, node) = alone().await;
    source.fork();
    // These rounds make 29 blocks, and the confirmed roots reach to height 31.
    for round in 0..22u64 {
        let height = source.produce();
        // The pause proves nothing. It only spreads the kills from the validator's start to the
        // release of its vote.
        tokio::time::sleep(Duration::from_millis(round * round * 7 % 300)).await;
        net.crash_and_restart("v1").await;
        if round % 3 == 2 {
            // Before its first vote at a height, either branch would be right. So the swap comes
            // after that vote.
            final_block(&node, height).await;
            net.kill("v1").await.unwrap();
            source.swap();
            source.produce();
            net.spawn("v1").unwrap();
            wait_for_refusal_at(&net, height).await;
            assert_eq!(net.validator_status(1).await["voted_height"], height.0);
            net.kill("v1").await.unwrap();
            source.swap();
            net.spawn("v1").unwrap();
        }
    }
    let last = source.produce();
    final_block(&node, last).await;
    assert_never_signed_twice(&node, last).await;
}

#[tokio::test]
async fn it_needs_its_database_runs_once_and_learns_its_votes_after_a_restore() {
    let (mut net, source, node) = alone().await;
    let run = net.operate("v1", "run");
    let database = net.path("net/v1/validator.sqlite");
    final_block(&node, source.produce()).await;
    net.run(&run).await.fails(1, "another process");
    net.stop("v1").await.unwrap();
    let old_copy = std::fs::read(&database).unwrap();
    net.spawn("v1").unwrap();
    source.fork();
    let forked = source.produce();
    final_block(&node, forked).await;
    net.stop("v1").await.unwrap();

    // The old copy does not know of the last vote, and the CometBFT node has another block at its
    // height.
    source.swap();
    std::fs::write(&database, old_copy).unwrap();
    net.stop("finality").await.unwrap();
    net.spawn("v1").unwrap();
    wait_for_voting_problem(&net, "published votes").await;
    assert_eq!(net.validator_status(1).await["voted_height"], forked.0 - 1);
    net.spawn("finality").unwrap();
    wait_for_refusal_at(&net, forked).await;
    net.stop("v1").await.unwrap();

    // A lost database is made again only on request, and the new one learns the votes too.
    std::fs::remove_file(&database).unwrap();
    net.run(&run)
        .await
        .fails(1, "validator.sqlite: the database is missing");
    let init = format!(
        "validator init --dir net/v1 --consumer net/consumer.toml --finality {}",
        node.url()
    );
    net.run(&init).await.fails(1, "never overwritten");
    net.run(&format!("{init} --keep-key")).await.ok();
    net.spawn("v1").unwrap();
    let last = source.produce();
    wait_for_refusal_at(&net, forked).await;
    source.swap();
    final_block(&node, last).await;
    assert_never_signed_twice(&node, last).await;
}
