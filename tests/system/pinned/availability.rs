//! What the daemons, the staker and the auditor say of standbys and roll calls.

use covenant_devnet::free_port;
use covenant_protocol::MemberIndex;
use serde_json::Value;

use super::http::Server;
use super::snapshot::Snapshot;
use crate::rig::*;

fn length(array: &Value) -> usize {
    array.as_array().map_or(0, Vec::len)
}

#[tokio::test]
async fn a_standby_keeps_its_json_and_metrics() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, |_| ()).await;
    let mut seen = Snapshot::default();
    let standby = net.add_standby(MemberIndex(0)).await.unwrap();

    let status = net.command(&net.operate(&standby, "status"));
    seen.command_when("standby", status, |status| {
        let listed = status["health"]["signers"].as_object();
        let lists_both = listed.is_some_and(|listed| listed.values().any(|one| length(one) == 2));
        lists_both && status["health"]["chain"].is_object()
    })
    .await;
    let status = net.command(&net.operate("coordinator", "status"));
    seen.command_when("a member has a standby", status, |status| {
        let lists_both = length(&status["records"][0]["signers"]) == 2;
        lists_both && status["height"].is_u64() && status["reserve_sat"].is_u64()
    })
    .await;
    let signer = Server::reach("signer", &net.url(&standby)).await;
    seen.metrics(&signer, &["signer_role", "live_signers"])
        .await;
    seen.assert_pinned_in("standby");
}

#[tokio::test]
async fn a_roll_call_keeps_its_json_and_pages() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 3, Net::calling_the_roll).await;
    let mut seen = Snapshot::default();
    let coordinator = Server::reach("coordinator", &net.url("coordinator")).await;
    net.stop("signer-3").await.unwrap();
    let request = net.request("a").await;
    let line = format!("bond request {}", Net::flags("a", "--lock-blocks 30"));
    let staker = net.command(&format!("{line} --json")).spawn().unwrap();

    // This metric is certain to have a value only while the roll call waits for a block.
    seen.metrics(&coordinator, &["deadline_blocks"]).await;
    let call = net.mine_roll_call().await;
    let bond = format!("/v1/bonds/{}", request.id());
    seen.get_when("called", &coordinator, &bond, |status| {
        status["roll_call"]["txid"].is_string()
    })
    .await;
    seen.metrics(&coordinator, &["posts_total", "members_called"])
        .await;
    seen.command("open roll call", net.command("audit")).await;

    net.mine_roll_call_verdict(call, &[]).await;
    let section = "covenant bond request, a member missed a roll call";
    seen.outcome(section, &Ran::from(staker).await);
    seen.command("a member missed a roll call", net.command("audit"))
        .await;
    let address = free_port().unwrap();
    let serve = net.command(&format!("audit --serve {address}"));
    let (process, _) = seen.start("serving", serve).await;
    let auditor = Server::reach("auditor", &format!("http://{address}")).await;
    seen.probes(&auditor).await;
    for target in ["/roll-calls", &format!("/roll-calls/{call}"), "/rules"] {
        seen.get("", &auditor, target).await;
    }
    seen.stop("covenant audit, serving", process).await;
    seen.assert_pinned_in("roll-call");
}
