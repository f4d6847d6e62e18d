//! What a coordinator, a signer and an auditor serve and print.

use bitcoin::{Amount, Txid};
use covenant_devnet::{Options, free_port};
use serde_json::{Value, json};

use super::http::Server;
use super::snapshot::Snapshot;
use crate::rig::*;

fn is_filled(array: &Value) -> bool {
    array.as_array().is_some_and(|items| !items.is_empty())
}

/// Whether a signer's link is up, and the coordinator has listed the member's signers over it.
fn is_connected(status: &Value) -> bool {
    let links = status["health"]["coordinators"].as_object();
    let lists = status["health"]["signers"].as_object();
    links.is_some_and(|links| links.values().all(Value::is_null))
        && lists.is_some_and(|lists| !lists.is_empty())
}

async fn reach(net: &Net, role: &'static str, name: &str) -> Server {
    Server::reach(role, &net.url(name)).await
}

#[tokio::test]
async fn a_working_committee_keeps_its_routes_and_statuses() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, |_| ()).await;
    let mut seen = Snapshot::default();
    let coordinator = reach(&net, "coordinator", "coordinator").await;
    let signer = reach(&net, "signer", "signer-1").await;
    seen.probes(&coordinator).await;
    seen.probes(&signer).await;
    seen.openapi(&coordinator).await;
    let has_height = |reply: &Value| reply["height"].is_u64();
    seen.get_when("", &coordinator, "/v1/committee", has_height)
        .await;

    let request = net.request("a").await;
    let bond = format!("/v1/bonds/{}", request.id());
    let mut body = json!(request);
    seen.get("unknown", &coordinator, &bond).await;
    net.presign("b", "--lock-blocks 30").await;
    let patience = std::time::Duration::from_secs(90);
    net.coordinator()
        .request(&request, patience, |_| ())
        .await
        .unwrap();
    seen.post("signed", &coordinator, "/v1/bonds", &body).await;
    seen.get("signed", &coordinator, &bond).await;
    let list = format!("/v1/bonds?validator={VALIDATOR}&limit=1");
    seen.get("", &coordinator, &list).await;
    seen.get("no validator", &coordinator, "/v1/bonds").await;
    body["unbonding_blocks"] = json!(1);
    seen.post("refused", &coordinator, "/v1/bonds", &body).await;
    seen.post("malformed", &coordinator, "/v1/bonds", &json!({}))
        .await;

    let status = net.command(&net.operate("coordinator", "status"));
    seen.command_when("running", status, |status| {
        status["height"].is_u64() && status["reserve_sat"].is_u64()
    })
    .await;
    let status = net.command(&net.operate("signer-1", "status"));
    seen.command_when("running", status, |status| {
        is_connected(status) && status["health"]["chain"].is_object()
    })
    .await;
    seen.assert_pinned_in("committee");
}

/// The disk is never as empty as the signers demand, so they refuse to sign off chain.
fn refusing(options: &mut Options) {
    options.signer.min_free_disk_mb = 1 << 40;
    options.signer.auto_rejoin = false;
    Net::eager(options);
}

#[tokio::test]
async fn a_committee_that_falls_back_on_bitcoin_keeps_its_json_and_metrics() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 3, refusing).await;
    let mut seen = Snapshot::default();
    let coordinator = reach(&net, "coordinator", "coordinator").await;
    let signer = reach(&net, "signer", "signer-1").await;
    let request = net.request("a").await;
    let mut refused = json!(request);
    refused["unbonding_blocks"] = json!(1);
    seen.post("refused", &coordinator, "/v1/bonds", &refused)
        .await;
    let line = format!("bond request {}", Net::flags("a", "--lock-blocks 30"));
    let staker = net.command(&format!("{line} --json")).spawn().unwrap();

    let on_chain = ["bitcoin_height", "fee_reserve_sat", "deadline_blocks"];
    seen.metrics(&coordinator, &on_chain).await;
    seen.metrics(&coordinator, &["faults_total", "member_round_seconds"])
        .await;
    seen.metrics(&signer, &["refusals_total", "round_seconds"])
        .await;
    let txid = net.director.mine_challenge().await.unwrap();
    let is_challenged = |status: &Value| {
        status["fallback"]["challenge"].is_string() && is_filled(&status["faults"])
    };
    let bond = format!("/v1/bonds/{}", request.id());
    seen.get_when("challenged", &coordinator, &bond, is_challenged)
        .await;
    seen.post("challenged", &coordinator, "/v1/bonds", &json!(request))
        .await;
    let impatient = net.command(&format!("{line} --wait 0s"));
    seen.command_when("pending", impatient, |reply| {
        is_challenged(&reply["status"])
    })
    .await;
    seen.command("open challenge", net.command("audit")).await;

    // Signers answer once the challenge has a second confirmation, so the third stays absent.
    net.stop("signer-3").await.unwrap();
    net.mine(1).await;
    seen.metrics(&signer, &on_chain).await;
    seen.metrics(&signer, &["suspended", "fee_coins_lacking"])
        .await;
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    let section = "covenant bond request, a member is excluded";
    seen.outcome(section, &Ran::from(staker).await);
    pin_auditor(&mut seen, &net, txid).await;
    pin_suspended_signer(&mut seen, &mut net).await;
    seen.assert_pinned_in("fallback");
}

async fn pin_auditor(seen: &mut Snapshot, net: &Net, challenge: Txid) {
    seen.command("a member is suspended", net.command("audit"))
        .await;
    let address = free_port().unwrap();
    let serve = net.command(&format!("audit --serve {address}"));
    let (process, _) = seen.start("serving", serve).await;
    let auditor = Server::reach("auditor", &format!("http://{address}")).await;
    seen.probes(&auditor).await;
    seen.metrics(&auditor, &[]).await;
    for target in [
        "/",
        "/members/signer-3",
        &format!("/challenges/{challenge}"),
        "/audit.json",
        "/style.css",
        &format!("/{}/", net.committee().id()),
    ] {
        seen.get("", &auditor, target).await;
    }
    seen.stop("covenant audit, serving", process).await;
}

async fn pin_suspended_signer(seen: &mut Snapshot, net: &mut Net) {
    net.spawn("signer-3").unwrap();
    let status = net.command(&net.operate("signer-3", "status"));
    seen.command_when("suspended", status, |status| {
        is_connected(status) && status["health"]["chain"]["suspension"].is_object()
    })
    .await;
    let signer = reach(net, "signer", "signer-3").await;
    seen.get("suspended", &signer, "/readyz").await;

    // Its back-off ends.
    net.mine(10).await;
    net.stop("signer-3").await.unwrap();
    let rejoin = net.command(&net.operate("signer-3", "rejoin"));
    seen.command("", rejoin).await;
    net.director
        .mine_when("the rejoin", |next| {
            next.roster_at(next.height()).len() == 3
        })
        .await
        .unwrap();
    seen.command("a member has rejoined", net.command("audit"))
        .await;
}

#[tokio::test]
async fn a_stakers_own_challenge_keeps_its_json() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, |_| ()).await;
    let mut seen = Snapshot::default();
    let payer = key(3).public().wallet_script();
    net.faucet().pay_to(payer, Amount::ONE_BTC).await.unwrap();
    net.draft("a").await;
    let flags = Net::flags("a", "--lock-blocks 30");
    let line = format!("bond challenge {flags} --fee-key-file fee.key");
    seen.command("pending", net.command(&format!("{line} --wait 0s")))
        .await;
    let staker = net.command(&format!("{line} --json")).spawn().unwrap();
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    seen.outcome("covenant bond challenge", &Ran::from(staker).await);
    seen.assert_pinned_in("challenge");
}
