//! A finality node keeps running its fork choice while it verifies a registration.

use covenant_devnet::Side;
use covenant_finality::ConsumerHeight;
use covenant_finality::timestamping::{Registration, Stop};
use covenant_protocol::Height;

use super::holding_relay::HoldingRelay;
use crate::rig::*;

#[tokio::test]
async fn a_registration_that_is_slow_to_verify_delays_no_stop() {
    let mut chain = Periods::open(1, false).await;
    let bond = chain.net.stake_unpublished(2, None).await;
    let funded = chain.tip().await;
    let relay = HoldingRelay::start(&chain.net.bitcoin.access).await;
    let mut config = chain.net.node_config(Some(Side::Main)).unwrap();
    config.bitcoin.rpc = Some(relay.url.clone());
    let node = chain.net.add_node("node", &config).await.unwrap();
    chain.net.validator(1, Side::Main, &node).await;
    chain.begin(&[&node]).await;
    chain.net.mine(1).await;
    chain.net.wait_for_tip(&node).await;

    // To verify a registration, the node reads the Bitcoin block that is said to hold its funding.
    let funding_block = chain.net.node().block_hash(funded).await.unwrap();
    relay.hold(&["getblock", &funding_block.to_string()]);
    let registration = Registration {
        package: bond.package().clone(),
        funded,
        after: Height(0),
    };
    chain.submit(registration.transaction()).await;
    chain.produce(1);
    until!(relay.is_holding());

    // The first period's timestamp is due within 13 blocks of its base.
    chain.net.mine(15).await;
    assert!(matches!(stop_of(&node).await, Stop::Overdue { .. }));
    assert_eq!(
        node.status().await.unwrap().progress.next_height,
        Some(ConsumerHeight(1))
    );
    assert!(relay.is_holding());

    relay.release();
    until!(!node.bonds(key(2).public()).await.unwrap().is_empty());
}
