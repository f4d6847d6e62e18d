//! A signer whose node is unfit, stale or behind, or whose answers would not be mined.

use std::time::Duration;

use super::*;

#[tokio::test]
async fn a_node_that_could_not_carry_a_record_makes_its_signer_unready_before_any_challenge() {
    let (net, proxy) = with_signer_behind_proxy().await;
    proxy.intercept(|call| (call.method == "testmempoolaccept").then(|| Reply::status(403, "")));
    wait_for_grave_problem(&net, SIGNER, "Bitcoin node", "testmempoolaccept").await;
    // A program that knows only the first release's keys learns of it too.
    assert!(net.signer_status(SIGNER).await["health"]["fallback_problem"].is_string());
    proxy.heal();
    wait_for_recovery(&net, SIGNER, "Bitcoin node").await;

    proxy.alter(|call, result| {
        if call.method == "getmempoolinfo" {
            result["maxdatacarriersize"] = json!(42);
        }
    });
    wait_for_grave_problem(&net, SIGNER, "Bitcoin node", "datacarrier").await;
    proxy.heal();
    wait_for_recovery(&net, SIGNER, "Bitcoin node").await;
}

#[tokio::test]
async fn a_node_whose_last_block_is_half_a_day_old_makes_its_signer_unready() {
    let (mut net, proxy) = with_signer_behind_proxy().await;
    configure_signer(&net, |config| {
        config.bitcoin.max_tip_age = SignerConfig::default().bitcoin.max_tip_age;
    });
    let half_a_day_ago = std::time::UNIX_EPOCH.elapsed().unwrap() - Duration::from_secs(43_200);
    proxy.alter(move |call, result| {
        if call.method == "getblockchaininfo" {
            result["time"] = json!(half_a_day_ago.as_secs());
        }
    });
    net.restart(SIGNER).await;
    wait_for_grave_problem(&net, SIGNER, "Bitcoin node", "max_tip_age").await;
    proxy.heal();
    wait_for_recovery(&net, SIGNER, "Bitcoin node").await;
}

#[tokio::test]
async fn a_signer_that_falls_behind_is_warned_and_named_and_still_signs() {
    let (mut net, proxy) = with_signer_behind_proxy().await;
    show_chain(&proxy, chain_info(&net).await);
    net.mine(5).await;
    wait_for_problem(&net, SIGNER, "behind peers", "5 blocks ahead").await;
    let named = "signer-1 is 5 blocks behind;";
    wait_for_problem(&net, COORDINATOR, "lagging members", named).await;
    assert!(net.is_ready(SIGNER).await);
    assert!(net.is_ready(COORDINATOR).await);
    net.presign("a", "--lock-blocks 30").await;

    proxy.heal();
    wait_for_recovery(&net, SIGNER, "behind peers").await;
    wait_for_recovery(&net, COORDINATOR, "lagging members").await;
}

#[tokio::test]
async fn a_market_above_the_fee_cap_and_the_reserve_makes_a_signer_unready() {
    let (mut net, proxy) = with_signer_behind_proxy().await;
    // The reserve of 1,000,000 sat does not pay for 1,400 vB at 1,000 sat/vB.
    configure_signer(&net, |config| config.bitcoin.max_sat_per_vbyte = 1_000);
    proxy.intercept(|call| {
        (call.method == "estimatesmartfee").then(|| Reply::result(json!({"feerate": 0.02})))
    });
    net.restart(SIGNER).await;
    wait_for_grave_problem(&net, SIGNER, "fee cap", "2000 sat/vB").await;
    wait_for_grave_problem(&net, SIGNER, "fee reserve", "too low to answer").await;
    proxy.heal();
    wait_for_recovery(&net, SIGNER, "fee cap").await;
}

#[tokio::test]
async fn an_answer_that_no_miner_takes_is_a_problem_before_its_window_closes_and_after() {
    let mut net = Net::running(2).await;
    let request = net.request("a").await;
    let txid = net.challenge(&request).await;
    let commit_end = net.ledger().await.challenge(txid).unwrap().commit_end;
    net.mine_empty(commit_end.since(net.tip().await) - 2).await;
    let late = format!("must be by block {commit_end}");
    wait_for_grave_problem(&net, SIGNER, "deadline", &late).await;
    net.mine_empty(2).await;
    wait_for_grave_problem(&net, SIGNER, "deadline", "missed the commit window").await;
}
