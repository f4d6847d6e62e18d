//! An honest validator is never slashed by accident.

use covenant_devnet::Side;
use covenant_finality::ConsumerHeight;
use covenant_gadget::NodeClient;

use crate::rig::*;

/// Validator 1 has all the stake. A finality node finds double votes as a watchtower does.
async fn alone() -> (
    Net,
    std::sync::Arc<covenant_devnet::BlockSource>,
    NodeClient,
) {
    let (mut net, source) = Net::with_consumer().await;
    net.stake(1, None).await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    net.validator(1, Side::Main, &node).await;
    net.confirm_roots().await.unwrap();
    (net, source, node)
}

async fn is_refusing(net: &Net) -> bool {
    let status = net.validator_status(1).await;
    status["problems"]["voting"]
        .as_str()
        .is_some_and(|problem| problem.contains("this key has voted for"))
}

async fn assert_never_signed_twice(node: &NodeClient, heights: u64) {
    let votes = node
        .votes(key(1).public(), ConsumerHeight(0))
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(votes.iter().map(|vote| vote.height.0)),
        Vec::from_iter(1..=heights)
    );
    assert!(node.evidence(key(1).public()).await.is_err());
}

#[tokio::test]
async fn it_catches_up_in_order_and_posts_each_root_before_it_is_needed() {
    let (mut net, source, node) = alone().await;
    net.stop("v1").await.unwrap();
    (0..20).for_each(|_| _ = source.produce());
    net.spawn("v1").unwrap();
    final_block(&node, ConsumerHeight(20)).await;
    until!({
        net.mine(1).await;
        let roots = net.validator_status(1).await["roots"].clone();
        roots[1]["first_height"] == 32 && roots[1]["confirmed"] == true
    });
    (0..20).for_each(|_| _ = source.produce());
    final_block(&node, ConsumerHeight(40)).await;

    // Away for longer than its roots reach.
    net.stop("v1").await.unwrap();
    (0..60).for_each(|_| _ = source.produce());
    net.spawn("v1").unwrap();
    until!({
        net.mine(1).await;
        node.proof(ConsumerHeight(100), std::time::Duration::from_millis(300))
            .await
            .is_ok()
    });
    assert_never_signed_twice(&node, 100).await;
}

#[tokio::test]
async fn killed_at_any_point_and_shown_another_branch_it_never_signs_twice() {
    let (mut net, source, node) = alone().await;
    source.fork();
    for round in 0..25u64 {
        let height = source.produce();
        // From its start to its vote's release, in uneven steps.
        tokio::time::sleep(std::time::Duration::from_millis(round * round * 7 % 300)).await;
        net.kill("v1").await.unwrap();
        if round % 3 == 2 {
            // Before a first vote either branch is right.
            net.spawn("v1").unwrap();
            final_block(&node, height).await;
            net.kill("v1").await.unwrap();
            source.swap();
            let height = source.produce();
            net.spawn("v1").unwrap();
            until!(is_refusing(&net).await);
            assert_eq!(net.validator_status(1).await["voted_height"], height.0 - 1);
            net.kill("v1").await.unwrap();
            source.swap();
        }
        net.spawn("v1").unwrap();
        if height.0 >= 28 {
            break;
        }
    }
    let height = source.produce();
    final_block(&node, height).await;
    assert_never_signed_twice(&node, height.0).await;
}

#[tokio::test]
async fn it_needs_its_database_runs_once_and_learns_its_votes_after_a_restore() {
    let (mut net, source, node) = alone().await;
    let run = "validator run --config net/v1/validator.toml";
    let database = net.path("net/v1/validator.sqlite");
    final_block(&node, source.produce()).await;
    net.run(run).await.fails(1, "another process");
    net.stop("v1").await.unwrap();
    let backup = std::fs::read(&database).unwrap();
    net.spawn("v1").unwrap();
    source.fork();
    final_block(&node, source.produce()).await;
    net.stop("v1").await.unwrap();

    // The old copy does not know of height 2, and the CometBFT node now has another block there.
    source.swap();
    std::fs::write(&database, backup).unwrap();
    net.stop("finality").await.unwrap();
    net.spawn("v1").unwrap();
    until!(
        net.validator_status(1).await["problems"]["voting"]
            .to_string()
            .contains("published votes")
    );
    net.spawn("finality").unwrap();
    until!(is_refusing(&net).await);
    net.stop("v1").await.unwrap();

    std::fs::remove_file(&database).unwrap();
    net.run(run).await.fails(1, "validator.sqlite");
    let init = format!(
        "validator init --dir net/v1 --consumer net/consumer.toml --finality {}",
        node.url()
    );
    net.run(&init).await.fails(1, "never overwritten");
    net.run(&format!("{init} --keep-key")).await.ok();
    net.spawn("v1").unwrap();
    let height = source.produce();
    until!(is_refusing(&net).await);
    source.swap();
    final_block(&node, height).await;
    assert_never_signed_twice(&node, 3).await;
}
