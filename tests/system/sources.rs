//! A validator, a finality node and a watchtower check each source that they depend on, while
//! they are idle too. No test here makes a block or a vote in order to end a problem.

use std::sync::Arc;

use covenant_devnet::{BlockSource, Side, free_port};
use covenant_gadget::NodeClient;
use serde_json::{Value, json};

use crate::rig::*;

const DAEMONS: [&str; 3] = ["finality", "tower", "v1"];

/// The three daemons, with a gateway before each of their sources.
struct Hosted {
    net: Net,
    source: Arc<BlockSource>,
    node: NodeClient,
    comet: Gateway,
    finality: Gateway,
    coordinator: Gateway,
}

impl Hosted {
    /// Returns once two blocks are final, and no daemon has any problem.
    async fn start() -> Self {
        let (mut net, source) = Net::with_consumer().await;
        net.stake(1, None).await;
        let comet = Gateway::start(&source.url(Side::Main)).await;
        let coordinator = Gateway::start(&net.manifest().coordinator_url).await;
        let max_block_age = covenant_gadget::FinalitySection::default().max_block_age;

        let mut config = net.node_config(Some(Side::Main)).unwrap();
        let section = config.finality.as_mut().unwrap();
        section.comet_rpc = comet.url_with_token_in_path();
        section.max_block_age = max_block_age;
        let node = net.add_node("finality", &config).await.unwrap();
        let finality = Gateway::start(node.url()).await;

        let mut config = net.node_config(None).unwrap();
        config.peers = vec![finality.url_with_token_in_path().into()];
        let section = config.watchtower.as_mut().unwrap();
        section.coordinators = vec![coordinator.url_with_token_in_query().into()];
        net.add_node("tower", &config).await.unwrap();

        let mut config = net.validator_config(Side::Main, &node);
        config.comet_rpc = comet.url_with_token_in_query();
        config.max_block_age = max_block_age;
        config.finality_nodes = vec![finality.url_with_token_in_query().into()];
        config.metrics_listen = Some(free_port().unwrap());
        net.add_validator("v1", &key(1), &config).await.unwrap();

        net.confirm_roots().await.unwrap();
        source.produce();
        final_block(&node, source.produce()).await;
        let hosted = Self {
            net,
            source,
            node,
            comet,
            finality,
            coordinator,
        };
        hosted.wait_until_all_are_well().await;
        hosted
    }

    async fn wait_until_all_are_well(&self) {
        for name in DAEMONS {
            until!(self.net.status_json(name).await["problems"] == json!({}));
            until!(self.net.is_ready(name).await);
            until!(self.net.metric(name, "problems").await == Some(0));
        }
    }

    /// Waits until `name` has a problem with `cause` under `label`, and returns whether it is ready.
    async fn is_ready_despite(&self, name: &str, label: &str, cause: &str) -> bool {
        let net = &self.net;
        let claim = format!("{name} has {cause:?} under {label:?}");
        let status = until_some!(
            Some(net.status_json(name).await).filter(|status| {
                let problem = status["problems"][label].as_str();
                problem.is_some_and(|problem| problem.contains(cause))
            }),
            claim
        );
        let (code, readyz) = net.readyz(name).await;
        assert!(net.metric_exceeds(name, "problems", 0).await);
        let text = net.status_text(name).await;
        let metrics = net.metrics_page(name).await;
        for shown in [
            status.to_string(),
            text,
            readyz,
            metrics,
            net.read_log(name),
        ] {
            assert!(!shown.contains(GATEWAY_TOKEN), "{shown}");
            assert!(!shown.contains('\x1b'), "{shown:?}");
        }
        code == 200
    }

    async fn assert_comet_node_is_unfit(&self, cause: &str) {
        for name in ["finality", "v1"] {
            assert!(!self.is_ready_despite(name, "CometBFT node", cause).await);
        }
        self.comet.heal();
        self.wait_until_all_are_well().await;
    }

    async fn assert_finality_node_is_unfit(&self, cause: &str) {
        for (name, duty) in [("tower", "fetching from"), ("v1", "sending votes to")] {
            let label = format!("{duty} {}", self.finality.shown());
            assert!(!self.is_ready_despite(name, &label, cause).await);
        }
        self.finality.heal();
        self.wait_until_all_are_well().await;
    }
}

/// Sets a field of an answer, if the answer has that field.
fn replace(answer: &mut Value, pointer: &str, value: Value) {
    if let Some(field) = answer.pointer_mut(pointer) {
        *field = value;
    }
}

#[tokio::test]
async fn a_cometbft_node_that_refuses_catches_up_is_stale_or_on_another_chain_is_unfit() {
    let hosted = Hosted::start().await;
    let comet = &hosted.comet;
    comet.refuse();
    hosted.assert_comet_node_is_unfit("out of credit").await;

    comet.alter(|answer| replace(answer, "/result/sync_info/catching_up", json!(true)));
    hosted.assert_comet_node_is_unfit("catching up").await;

    comet.alter(|answer| {
        replace(answer, "/result/sync_info/latest_block_height", json!("1"));
        let long_ago = json!("2020-01-01T00:00:00Z");
        replace(answer, "/result/sync_info/latest_block_time", long_ago);
    });
    hosted.assert_comet_node_is_unfit("for 30m").await;

    comet.alter(|answer| replace(answer, "/result/node_info/network", json!("x\x1b[2J")));
    hosted.assert_comet_node_is_unfit("is on chain x").await;
}

#[tokio::test]
async fn an_idle_daemon_is_not_ready_without_its_only_finality_node_or_coordinator() {
    let hosted = Hosted::start().await;
    hosted.finality.refuse();
    hosted.assert_finality_node_is_unfit("out of credit").await;

    let finality = &hosted.finality;
    finality.alter(|answer| replace(answer, "/bitcoin_height", json!(1)));
    hosted.assert_finality_node_is_unfit("is stale").await;

    hosted.coordinator.refuse();
    let label = "asking coordinators";
    assert!(!hosted.is_ready_despite("tower", label, "credit").await);
    hosted.coordinator.heal();
    hosted.wait_until_all_are_well().await;
}

#[tokio::test]
async fn a_peer_that_claims_to_be_ahead_gives_a_warning_and_stops_no_duty() {
    let hosted = Hosted::start().await;
    let finality = &hosted.finality;
    finality.alter(|answer| replace(answer, "/bitcoin_height", json!(900_000)));
    for name in ["tower", "v1"] {
        assert!(
            hosted
                .is_ready_despite(name, "behind peers", "900000")
                .await
        );
    }
    let height = hosted.source.produce();
    final_block(&hosted.node, height).await;
    let tower = NodeClient::new(&hosted.net.url("tower").into()).unwrap();
    wait_for_votes(&tower, &[1], height).await;
    finality.heal();
    hosted.wait_until_all_are_well().await;
}

#[tokio::test]
async fn a_node_needs_its_packages_folder_only_if_no_peer_brings_packages() {
    let hosted = Hosted::start().await;
    let folder = hosted.net.path("net/packages");
    let elsewhere = hosted.net.path("elsewhere");
    std::fs::rename(&folder, &elsewhere).unwrap();
    let label = "packages folder";
    assert!(hosted.is_ready_despite("tower", label, "packages").await);
    assert!(!hosted.is_ready_despite("finality", label, "packages").await);
    let (_, readyz) = hosted.net.readyz("finality").await;
    assert!(!readyz.contains("/net/"), "{readyz}");

    std::fs::rename(&elsewhere, &folder).unwrap();
    hosted.wait_until_all_are_well().await;
}

#[tokio::test]
async fn status_asks_the_daemon_while_its_database_is_unusable_and_says_when_it_is_stopped() {
    let mut hosted = Hosted::start().await;
    for (name, file, known, value) in [
        ("v1", "validator.sqlite", "/voted_height", 2),
        ("tower", "node.sqlite", "/bonds", 1),
        ("finality", "node.sqlite", "/latest/height", 2),
    ] {
        let net = &hosted.net;
        let check = net.operate(name, "status --check");
        until!(net.run(&check).await.code == Some(0));
        let database = net.path(&format!("net/{name}/{file}"));
        let elsewhere = net.path("elsewhere");
        std::fs::rename(&database, &elsewhere).unwrap();
        assert!(!hosted.is_ready_despite(name, "database", file).await);
        assert_eq!(net.run(&check).await.code, Some(1));
        let status = net.status_json(name).await;
        assert_eq!(status.pointer(known), Some(&json!(value)));
        let (_, readyz) = net.readyz(name).await;
        assert!(!readyz.contains("/net/"), "{readyz}");
        std::fs::rename(&elsewhere, &database).unwrap();
        until!(net.run(&check).await.code == Some(0));

        hosted.net.stop(name).await.unwrap();
        let net = &hosted.net;
        assert_eq!(net.run(&check).await.code, Some(1));
        let status = net.status_json(name).await;
        assert_eq!(status["running"], false);
        assert_eq!(status.pointer(known), Some(&json!(value)));
        let labels: Vec<_> = status["problems"].as_object().unwrap().keys().collect();
        assert_eq!(labels, ["process"]);

        std::fs::write(&database, [7; 8_192]).unwrap();
        let ran = net.run(&net.operate(name, "status --json")).await;
        let status: Value = serde_json::from_str(&ran.fails(1, file).out).unwrap();
        assert!(status["problems"]["database"].is_string(), "{status}");
        assert_eq!(status["chain_id"], "devnet-1");
    }
}

#[tokio::test]
async fn a_watchtower_that_could_not_pay_for_a_slash_is_not_ready_before_any_is_due() {
    let (mut net, _source) = Net::with_consumer().await;
    let address = free_port().unwrap();
    let init =
        format!("watchtower init --dir t --consumer net/consumer.toml --http-listen {address}");
    let made = net.json(&init).await;
    assert_eq!(made["problems"], json!({}));
    let _tower = net
        .command("watchtower run --config t/watchtower.toml")
        .spawn()
        .unwrap();
    let readyz = format!("http://{address}/readyz");
    until!(get(&readyz).await.1.contains("fee reserve"));

    let wallet = covenant_config::read_public_key(&net.path("t/seed")).unwrap();
    let coin = bitcoin::TxOut {
        value: bitcoin::Amount::from_sat(1_000_000),
        script_pubkey: wallet.wallet_script(),
    };
    net.faucet().pay(vec![coin]).await.unwrap();
    net.mine(1).await;
    until!(get(&readyz).await.0 == 200);
}

/// Makes the node behind `proxy` look as if it had restarted at the block `blocks` below its tip.
async fn set_back(net: &Net, proxy: &Proxy, blocks: u32) {
    let height = net.tip().await.minus(blocks);
    let hash = net.node().block_hash(height).await.unwrap();
    proxy.alter(move |call, result| match call.method.as_str() {
        "getblockchaininfo" => {
            result["blocks"] = json!(height);
            result["headers"] = json!(height);
            result["bestblockhash"] = json!(hash);
        }
        "gettxout" => *result = Value::Null,
        _ => {}
    });
}

#[tokio::test]
async fn a_lagging_bitcoin_node_costs_no_package_and_is_noticed_even_with_a_new_index() {
    let (mut net, _source) = Net::with_consumer().await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let mut config = net.node_config(Some(Side::Main)).unwrap();
    config.bitcoin.rpc = Some(proxy.access().url);
    let node = net.add_node("finality", &config).await.unwrap();
    let bond = net.stake_unpublished(1, None).await;
    net.mine(3).await;
    net.wait_for_tip(&node).await;

    // A sender gives up on a bond that is unfunded, and tries again if the chain is unknown.
    set_back(&net, &proxy, 4).await;
    net.publish(&bond).unwrap();
    let refusal = node.register(bond.package()).await.unwrap_err();
    assert!(refusal.to_string().contains("chain-unknown"), "{refusal}");
    proxy.heal();
    until!(node.status().await.unwrap().stake_sat > 0);

    net.stop("finality").await.unwrap();
    std::fs::remove_file(net.path("net/finality/chain.sqlite")).unwrap();
    set_back(&net, &proxy, 4).await;
    net.spawn("finality").unwrap();
    until!(net.readyz("finality").await.1.contains("still catching up"));
    proxy.heal();
    until!(net.is_ready("finality").await);
}
