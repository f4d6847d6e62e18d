//! What a validator, a finality node and a watchtower serve and print.

use covenant_devnet::{Side, free_port};
use covenant_finality::{BlockHash, ConsumerHeight, Ending};
use covenant_gadget::NodeClient;
use serde_json::{Value, json};

use super::http::Server;
use super::snapshot::Snapshot;
use crate::rig::*;

fn has_no_error(reply: &Value) -> bool {
    reply.get("error").is_none()
}

fn save(net: &Net, name: &str, value: &Value) {
    std::fs::write(net.path(name), value.to_string()).unwrap();
}

/// Starts validator 1 as the process `v1`, with its probes turned on.
async fn add_validator(net: &mut Net, node: &NodeClient) -> Server {
    let address = free_port().unwrap();
    let mut config = net.validator_config(Side::Main, node);
    config.metrics_listen = Some(address);
    net.add_validator("v1", &key(1), &config).await.unwrap();
    Server::reach("validator", &format!("http://{address}")).await
}

#[tokio::test]
async fn a_finality_node_and_a_validator_keep_their_routes_and_statuses() {
    let (mut net, source) = Net::with_consumer().await;
    let mut seen = Snapshot::default();
    let bond = net.stake(1, None).await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    let finality = Server::reach("finality", node.url()).await;
    let validator = add_validator(&mut net, &node).await;
    seen.get("none yet", &finality, "/v1/finality/latest").await;
    seen.metrics(&validator, &["deadline_blocks"]).await;
    net.confirm_roots().await.unwrap();
    final_block(&node, source.produce()).await;

    seen.probes(&finality).await;
    seen.probes(&validator).await;
    seen.metrics(
        &validator,
        &["voted_height", "consumer_height", "root_heights_left"],
    )
    .await;
    seen.metrics(&validator, &["bitcoin_height", "fee_reserve_sat"])
        .await;
    let has_final_block = |status: &Value| status["latest"].is_object();
    seen.get_when("", &finality, "/v1/status", has_final_block)
        .await;
    let latest = seen.get("", &finality, "/v1/finality/latest").await;
    let proof = seen.get("", &finality, "/v1/finality/1?wait_ms=1000").await;
    seen.get("not final", &finality, "/v1/finality/2").await;
    let votes = format!("/v1/votes?validator={VALIDATOR}&from=1");
    let votes = seen.get("", &finality, &votes).await;
    seen.post("", &finality, "/v1/votes", &votes[0]).await;
    seen.post("malformed", &finality, "/v1/votes", &json!({}))
        .await;
    let stranger = json!(net.vote(2, 1, BlockHash([1; 32])));
    seen.post("refused", &finality, "/v1/votes", &stranger)
        .await;
    seen.post("", &finality, "/v1/packages", &json!(bond.package()))
        .await;
    seen.get("", &finality, &format!("/v1/bonds?validator={VALIDATOR}"))
        .await;
    seen.get("none", &finality, &format!("/v1/evidence/{VALIDATOR}"))
        .await;
    let page = seen.get("", &finality, "/v1/feed?after=0").await;
    seen.post("", &finality, "/v1/feed", &page["batch"]).await;
    let batch = json!({"items": [{"vote": stranger}], "sender": null});
    seen.post("refused", &finality, "/v1/feed", &batch).await;
    seen.metrics(&finality, &["final_height", "refusals_total"])
        .await;

    save(&net, "proof.json", &proof);
    let verify = format!(
        "finality verify proof.json --consumer net/consumer.toml --set-id {}",
        latest["set_id"].as_str().unwrap()
    );
    seen.command("", net.command(&verify)).await;
    let status = net.command(&net.operate("finality", "status"));
    seen.command_when("running", status, has_final_block).await;
    let status = net.command(&net.operate("v1", "status"));
    seen.command_when("running", status, |status| {
        let roots = status["roots"].as_array().unwrap();
        roots.len() == 2 && roots.iter().all(|root| root["confirmed"] == true)
    })
    .await;
    seen.assert_pinned_in("finality");
}

#[tokio::test]
async fn a_watchtower_that_slashes_a_cheat_keeps_its_routes_and_status() {
    let (mut net, _source) = Net::with_consumer().await;
    let mut seen = Snapshot::default();
    let bond = net.stake_unpublished(1, None).await;
    net.post_roots(&[1]).await;
    let node = net.gadget("tower", None, &[]).await;
    let tower = Server::reach("watchtower", node.url()).await;
    seen.probes(&tower).await;
    net.wait_for_tip(&node).await;
    save(&net, "bond.json", &json!(bond.package()));
    let register = format!("bond register bond.json --node {} --wait 1m", node.url());
    seen.command("", net.command(&register)).await;
    seen.post("", &tower, "/v1/packages", &json!(bond.package()))
        .await;

    for (name, block) in [("first.json", 1), ("second.json", 2)] {
        let vote = json!(net.vote(1, 5, BlockHash([block; 32])));
        seen.post("", &tower, "/v1/votes", &vote).await;
        save(&net, name, &vote);
    }
    let extract = "eots extract first.json second.json";
    seen.command("", net.command(extract)).await;
    seen.command(
        "to a file",
        net.command(&format!("{extract} --out cheat.key")),
    )
    .await;
    let evidence = format!("/v1/evidence/{VALIDATOR}");
    seen.get_when("", &tower, &evidence, has_no_error).await;
    let stranger = json!(net.vote(2, 5, BlockHash([1; 32])));
    seen.post("refused", &tower, "/v1/votes", &stranger).await;
    seen.metrics(&tower, &["deadline_blocks", "refusals_total"])
        .await;
    until!({
        net.mine(1).await;
        net.wait_for_tip(&node).await;
        ending(&node, &bond).await == Some(Ending::Slashed)
    });

    for target in [
        "/v1/status",
        "/v1/finality/latest",
        "/v1/finality/5",
        &format!("/v1/votes?validator={VALIDATOR}"),
        &format!("/v1/bonds?validator={VALIDATOR}"),
        "/v1/timestamps/due",
    ] {
        seen.get("", &tower, target).await;
    }
    let page = seen.get("", &tower, "/v1/feed?after=0").await;
    seen.post("", &tower, "/v1/feed", &page["batch"]).await;
    let status = net.command(&net.operate("tower", "status"));
    seen.command_when("running", status, |status| status["slashed"] == 1)
        .await;
    seen.assert_pinned_in("watchtower");
}

#[tokio::test]
async fn a_chain_with_timestamps_keeps_its_json_and_metrics() {
    let mut chain = Periods::open(1, false).await;
    let mut seen = Snapshot::default();
    let node = chain.client("finality", Side::Main, &[]).await;
    let finality = Server::reach("finality", node.url()).await;
    add_validator(&mut chain.net, &node).await;
    chain.begin(&[&node]).await;
    let last = chain.period(&node).await;
    assert_eq!(last, ConsumerHeight(PERIOD - 1));

    let is_due = |due: &Value| due.get(0).is_some();
    seen.get_when("", &finality, "/v1/timestamps/due", is_due)
        .await;
    seen.get("timestamps", &finality, "/v1/status").await;
    seen.get("timestamps", &finality, "/v1/feed?after=0").await;
    let package = format!("net/packages/{}.json", chain.bonds[0].package().id);
    let schedule = "--genesis-height 500 --period-blocks 4 --inclusion-blocks 5";
    let create = format!("consumer create --chain-id c-1 --bond {package} {schedule}");
    seen.command("timestamps", chain.net.command(&create)).await;

    let stranger = json!(chain.net.vote(2, 1, BlockHash([1; 32])));
    seen.post("refused", &finality, "/v1/votes", &stranger)
        .await;

    // Nobody posts the timestamp, so the node stops at its deadline.
    // The blocks are empty, so the node's own emergency timestamp still waits afterwards.
    until!({
        chain.net.mine_empty(1).await;
        chain.net.wait_for_tip(&node).await;
        standing(&node).await.stop.is_some()
    });
    let has_stopped = |status: &Value| status["timestamps"]["stop"].is_object();
    let is_halted = |status: &Value| has_stopped(status) && status["halted"].is_string();
    seen.get_when("stopped", &finality, "/v1/status", is_halted)
        .await;
    let status = chain.net.command(&chain.net.operate("finality", "status"));
    seen.command_when("stopped", status, has_stopped).await;
    seen.metrics(
        &finality,
        &["stop_bitcoin_height", "timestamp_deadline_blocks"],
    )
    .await;
    seen.metrics(&finality, &["deadline_blocks"]).await;
    seen.assert_pinned_in("timestamps");
}
