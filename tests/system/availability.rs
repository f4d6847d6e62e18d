//! The committee keeps signing while machines die, restart, refuse and come back from a suspension.

use covenant_devnet::Options;
use covenant_protocol::wire::Answer;
use covenant_protocol::{MemberIndex, Request};
use rustix::process::Signal;
use serde_json::json;

use crate::rig::*;

const COORDINATOR: &str = "coordinator";
const SECRETS: &str = "secrets_alive{kind=\"off_chain\"}";

/// No test lasts until an attempt's deadline or a secret's expiry.
fn without_timeouts(options: &mut Options) {
    options.coordinator.attempt_timeout = std::time::Duration::from_secs(600);
    options.signer.secret_lifetime = std::time::Duration::from_secs(600);
}

async fn submit_many(net: &mut Net, count: u32) -> Vec<Request> {
    let template = net.request("a").await;
    let fees = template.fee_sat..template.fee_sat + count;
    let requests: Vec<_> = fees.map(|fee_sat| with_fee(&template, fee_sat)).collect();
    for request in &requests {
        net.submit_pending(request).await;
    }
    requests
}

async fn wait_until_all_wait_for(net: &Net, requests: &[Request], member: &str) {
    for request in requests {
        until!(json!(net.request_status(request).await.waiting_for) == json!([member]));
    }
}

async fn assert_nobody_is_blamed_or_challenged(net: &Net) {
    let failed = net.metric(COORDINATOR, "attempts_failed_total").await;
    assert_eq!(failed, Some(0), "{}", net.read_log(COORDINATOR));
    assert_eq!(net.mempool().await, []);
}

#[tokio::test]
async fn a_primary_that_is_killed_under_load_costs_no_request_and_nothing_on_chain() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        without_timeouts(options);
        Net::eager(options);
    })
    .await;
    let standby = net.add_standby(MemberIndex(0)).await.unwrap();
    let load = Load::start(&mut net).await;
    net.kill("signer-1").await.unwrap();
    load.wait_for_signatures().await;

    // The primary takes over again, although its old link still looks open.
    net.spawn("signer-1").unwrap();
    let signed_by_primary = "round_seconds_count{round=\"sign\"}";
    until!(net.metric_exceeds("signer-1", signed_by_primary, 0).await);
    load.finish().await;

    assert_nobody_is_blamed_or_challenged(&net).await;
    for name in ["signer-1", "signer-2", &standby] {
        until!(net.metric(name, SECRETS).await == Some(0));
    }
    let problems = net.status_json(COORDINATOR).await["problems"].take();
    assert_eq!(problems.get("two primaries"), None);
}

#[tokio::test]
async fn attempts_that_a_killed_primary_holds_in_round_2_begin_again_with_its_standby() {
    const REQUESTS: u32 = 5;
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, without_timeouts).await;
    let standby = net.add_standby(MemberIndex(0)).await.unwrap();
    net.stop("signer-2").await.unwrap();
    let mut puppet = PuppetSigner::connect(&net, "signer-2").await;

    // While the standby is frozen, only the primary can commit, however slow this machine is.
    signal(net.process(&standby).pid, Signal::STOP);
    let requests = submit_many(&mut net, REQUESTS).await;
    let mut commitments = Vec::new();
    for _ in 0..REQUESTS {
        commitments.push(puppet.next().await);
    }
    wait_until_all_wait_for(&net, &requests, "signer-2").await;
    signal(net.process("signer-1").pid, Signal::STOP);
    for (exchange, answer) in commitments {
        exchange.answer(&answer).await.unwrap();
    }
    for _ in 0..REQUESTS {
        let (exchange, answer) = puppet.next().await;
        assert!(matches!(answer, Answer::Signed(_)));
        exchange.answer(&answer).await.unwrap();
    }
    wait_until_all_wait_for(&net, &requests, "signer-1").await;

    net.kill("signer-1").await.unwrap();
    signal(net.process(&standby).pid, Signal::CONT);
    puppet.serve(|_| ());
    for request in &requests {
        let package = net.package_for(request).await;
        package.verify(net.committee(), None).unwrap();
        assert_eq!(net.request_status(request).await.attempts, 2);
    }
    let withdrawn = net.metric(COORDINATOR, "attempts_withdrawn_total").await;
    assert_eq!(withdrawn, Some(REQUESTS.into()));
    assert_nobody_is_blamed_or_challenged(&net).await;
}

#[tokio::test]
async fn a_rolling_restart_of_every_machine_loses_no_request_and_causes_no_challenge() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        without_timeouts(options);
        options.standbys = 1;
        // This is enough for the signers to find the restarted coordinator.
        options.coordinator.challenge_after = std::time::Duration::from_secs(20);
    })
    .await;
    let signers = [
        "signer-1",
        "signer-1-standby-1",
        "signer-2",
        "signer-2-standby-1",
    ];
    let load = Load::start(&mut net).await;
    for name in signers {
        net.stop(name).await.unwrap();
        load.wait_for_signatures().await;
        net.spawn(name).unwrap();
        net.wait_until_connected(name).await.unwrap();
    }
    assert_nobody_is_blamed_or_challenged(&net).await;
    net.restart(COORDINATOR).await;
    load.wait_for_signatures().await;
    load.finish().await;

    assert_nobody_is_blamed_or_challenged(&net).await;
    assert_eq!(net.status_json(COORDINATOR).await["bonds"]["pending"], 0);
}

#[tokio::test]
async fn a_suspended_member_that_is_back_signs_before_it_rejoins() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        options.signer.auto_rejoin = false;
    })
    .await;
    net.stop("signer-3").await.unwrap();
    let request = net.request("a").await;
    let txid = net.challenge(&request).await;
    net.mine_verdict(txid, &members([1, 2])).await;
    until!(net.suspended_members().await == ["signer-3"]);
    let without = net
        .package_for(&with_fee(&request, request.fee_sat + 1))
        .await;
    assert_eq!(without.members.len(), 2);

    net.spawn("signer-3").unwrap();
    net.wait_for_signers(3).await.unwrap();
    // On a busy machine the member may be too slow at first, and be left out for some seconds.
    let mut fees = request.fee_sat + 2..;
    let with = until_some!({
        let request = with_fee(&request, fees.next().unwrap());
        let package = net.package_for(&request).await;
        (package.members.len() == 3).then_some(package)
    });
    assert_eq!(json!(with)["attempt"]["as_of"], json!(null));
    with.verify(net.committee(), None).unwrap();
    assert_eq!(net.suspended_members().await, ["signer-3"]);
}

#[tokio::test]
async fn a_queue_is_signed_once_a_member_stops_refusing_with_signers_of_both_versions() {
    // These are more than a puppet has room for, and its secrets never expire.
    const REQUESTS: u32 = 80;
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 3, |options| {
        without_timeouts(options);
        options.signer.max_attempts = 8;
    })
    .await;
    let roomy = "min_free_disk_mb = ";
    let full = "min_free_disk_mb = 999999999 # ";
    net.edit("net/signer-3/signer.toml", roomy, full);
    net.spawn(COORDINATOR).unwrap();
    net.spawn("signer-2").unwrap();
    net.wait_for_signers(1).await.unwrap();
    PuppetSigner::connect(&net, "signer-1").await.serve(|_| ());
    submit_many(&mut net, REQUESTS).await;

    net.spawn("signer-3").unwrap();
    until!(
        net.metric_exceeds(COORDINATOR, "attempts_failed_total", REQUESTS.into())
            .await
    );
    net.edit("net/signer-3/signer.toml", full, roomy);
    net.restart("signer-3").await;
    until!(net.metric(COORDINATOR, "requests_pending").await == Some(0));

    let records = net.status_json(COORDINATOR).await["records"].take();
    assert_eq!(records[0]["signers"][0]["wire_version"], 1);
    assert_eq!(records[0]["failures"], 0);
    let busy = net.metric("signer-2", "refusals_total{tag=\"busy\"}").await;
    assert_eq!(busy, None, "it stated its capacity");
    until!(net.metric("signer-2", SECRETS).await == Some(0));
}
