//! What a signer and a coordinator say of themselves before a fault costs anything, and that they
//! stop saying it once the fault is gone.

mod coordinator;
mod members;
mod nodes;
mod process;
mod secrets;

use covenant_config::SignerConfig;
use serde_json::{Value, json};

use crate::rig::*;

const SIGNER: &str = "signer-1";
const COORDINATOR: &str = "coordinator";

/// Returns the problem that a process's `status` shows under `label`.
async fn problem(net: &Net, name: &str, label: &str) -> Option<String> {
    let status = net.status_json(name).await;
    status["problems"][label].as_str().map(str::to_owned)
}

/// Waits until `status` shows a problem with `words` under `label`, and the metrics count as many
/// problems as `status` shows.
async fn wait_for_problem(net: &Net, name: &str, label: &str, words: &str) {
    until!({
        let problems = net.status_json(name).await["problems"].take();
        let count = problems.as_object().unwrap().len() as u64;
        let text = problems[label].as_str();
        text.is_some_and(|text| text.contains(words))
            && net.metric(name, "problems").await == Some(count)
    });
}

/// Waits for a problem that makes the process unready.
async fn wait_for_grave_problem(net: &Net, name: &str, label: &str, words: &str) {
    wait_for_problem(net, name, label, words).await;
    let (status, body) = net.readyz(name).await;
    assert_eq!(status, 503, "{body}");
    assert!(!body.contains('/'), "it shows a path or a URL: {body}");
    assert_eq!(net.metric(name, "ready").await, Some(0));
    let check = net.run(&net.operate(name, "status --check")).await;
    assert_eq!(check.code, Some(1), "{check:#?}");
}

/// Waits until the problem under `label` is gone, and the process is ready.
async fn wait_for_recovery(net: &Net, name: &str, label: &str) {
    until!(problem(net, name, label).await.is_none() && net.is_ready(name).await);
}

/// Changes the config of `signer-1`, for its next start.
fn configure_signer(net: &Net, change: impl FnOnce(&mut SignerConfig)) {
    let path = &net.process(SIGNER).config;
    let mut config = SignerConfig::read(path).unwrap();
    change(&mut config);
    std::fs::write(path, config.render()).unwrap();
}

/// Starts a committee of two in which `signer-1` alone reaches the node through a proxy.
async fn with_signer_behind_proxy() -> (Net, Proxy) {
    let mut net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    configure_signer(&net, |config| config.bitcoin.rpc = Some(proxy.access().url));
    net.start().await.unwrap();
    until!(net.is_ready(SIGNER).await);
    (net, proxy)
}

async fn chain_info(net: &Net) -> Value {
    net.rpc("getblockchaininfo", json!([])).await
}

/// Makes the node behind `proxy` look as if it had no block after those of `info`.
fn show_chain(proxy: &Proxy, info: Value) {
    proxy.intercept(move |call| {
        (call.method == "getblockchaininfo").then(|| Reply::result(info.clone()))
    });
}
