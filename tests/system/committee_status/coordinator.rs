//! A coordinator whose committee cannot sign, or that has failed to store a request.

use covenant_config::CoordinatorConfig;
use covenant_protocol::wire::Answer;
use covenant_protocol::{Refusal, Tag};
use covenant_store::Database;

use super::*;

#[tokio::test]
async fn one_absent_member_is_a_problem_that_leaves_the_coordinator_ready() {
    let mut net = Net::running(3).await;
    net.stop("signer-3").await.unwrap();
    wait_for_problem(&net, COORDINATOR, "absent members", "signer-3").await;
    assert!(net.is_ready(COORDINATOR).await);

    net.stop("signer-2").await.unwrap();
    wait_for_grave_problem(&net, COORDINATOR, "absent members", "signer-2, signer-3").await;
    net.spawn("signer-2").unwrap();
    net.spawn("signer-3").unwrap();
    wait_for_recovery(&net, COORDINATOR, "absent members").await;
}

#[tokio::test]
async fn a_member_that_refuses_everything_is_named_until_it_signs() {
    let mut net = Net::running(2).await;
    let request = net.request("a").await;
    net.stop("signer-2").await.unwrap();
    let refuser = PuppetSigner::connect(&net, "signer-2").await;
    let refusing = refuser.serve(|answer| *answer = Answer::Refused(Refusal::new(Tag::Busy, "no")));
    net.submit_pending(&request).await;
    let named = "signer-2 fails attempts with [busy]";
    wait_for_problem(&net, COORDINATOR, "refusing members", named).await;
    assert!(net.is_ready(COORDINATOR).await);

    refusing.abort();
    net.spawn("signer-2").unwrap();
    wait_for_recovery(&net, COORDINATOR, "refusing members").await;
}

#[tokio::test]
async fn after_a_failed_write_the_coordinator_becomes_ready_with_no_further_request() {
    let mut net = Net::running(1).await;
    let request = net.request("a").await;
    let path = net.path("net/coordinator/coordinator.sqlite");
    let database = Database::visit(&path).await.unwrap();
    let lock = database.write().await.unwrap();
    let url = format!("{}/v1/bonds", net.url(COORDINATOR));
    let endpoint = covenant_chain::Endpoint::new(&url, std::time::Duration::from_secs(60)).unwrap();
    let answer = endpoint.client.post(url).json(&request).send().await;
    assert_eq!(answer.unwrap().status(), 503);
    assert!(
        problem(&net, COORDINATOR, "storing requests")
            .await
            .is_some()
    );
    assert!(!net.is_ready(COORDINATOR).await);

    lock.rollback().await.unwrap();
    wait_for_recovery(&net, COORDINATOR, "storing requests").await;
}

#[tokio::test]
async fn a_coordinator_that_has_not_read_bitcoin_yet_is_not_ready() {
    let mut net = Net::idle(1).await;
    // This node takes each call and never answers, so the first reading neither ends nor fails.
    let silent_node = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let path = &net.process(COORDINATOR).config;
    let mut config = CoordinatorConfig::read(path).unwrap();
    config.bitcoin.rpc = Some(format!("http://{}", silent_node.local_addr().unwrap()));
    std::fs::write(path, config.render()).unwrap();
    net.spawn(COORDINATOR).unwrap();
    net.spawn(SIGNER).unwrap();
    until!(net.metric(COORDINATOR, "signers_connected").await == Some(1));
    wait_for_grave_problem(
        &net,
        COORDINATOR,
        "following Bitcoin",
        "not read Bitcoin yet",
    )
    .await;
}

#[tokio::test]
async fn a_coordinator_warns_of_members_that_are_ahead_and_of_a_market_above_its_cap() {
    let mut net = Net::idle(1).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let path = &net.process(COORDINATOR).config;
    let mut config = CoordinatorConfig::read(path).unwrap();
    config.bitcoin.rpc = Some(proxy.access().url);
    std::fs::write(path, config.render()).unwrap();
    net.start().await.unwrap();

    let info = chain_info(&net).await;
    proxy.intercept(move |call| match call.method.as_str() {
        "getblockchaininfo" => Some(Reply::result(info.clone())),
        "estimatesmartfee" => Some(Reply::result(json!({"feerate": 0.02}))),
        _ => None,
    });
    net.mine(5).await;
    let claim = "signer-1 claims to be 5 blocks ahead";
    wait_for_problem(&net, COORDINATOR, "behind peers", claim).await;
    wait_for_problem(&net, COORDINATOR, "fee cap", "2000 sat/vB").await;
    assert!(net.is_ready(COORDINATOR).await);

    proxy.heal();
    wait_for_recovery(&net, COORDINATOR, "behind peers").await;
    wait_for_recovery(&net, COORDINATOR, "fee cap").await;
}
