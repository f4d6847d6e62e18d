//! An auditor whose node cannot be relied on says so in the same way everywhere, and recovers.

use serde_json::{Value, json};

use crate::rig::*;

/// Makes the node's newest block look decades old.
fn make_stale(proxy: &Proxy) {
    proxy.alter(|call, result| {
        if call.method == "getblockchaininfo" {
            result["time"] = json!(1_000_000_000);
        }
    });
}

fn audit_line(proxy: &Proxy) -> String {
    format!("audit --bitcoin-rpc {}", proxy.access().url)
}

/// Whether the page, the JSON, `/readyz` and the metrics all show this one problem, or all none.
async fn all_show(url: &str, problem: Option<(&str, &str)>) -> bool {
    let (ready_status, readyz) = get(&format!("{url}/readyz")).await;
    let (json_status, audit) = get(&format!("{url}/audit.json")).await;
    let (_, page) = get(url).await;
    let (_, metrics) = get(&format!("{url}/metrics")).await;
    let problems = &serde_json::from_str::<Value>(&audit).unwrap()["problems"];
    let Some((label, words)) = problem else {
        return [ready_status, json_status] == [200, 200]
            && *problems == json!({})
            && !page.contains("role=\"alert\"")
            && metrics.contains("covenant_ready 1")
            && metrics.contains("covenant_problems 0");
    };
    let texts = [&readyz, &page, &problems[label].to_string()];
    [ready_status, json_status] == [503, 503]
        && texts.iter().all(|text| text.contains(words))
        && metrics.contains("covenant_ready 0")
        && metrics.contains("covenant_problems 1")
}

#[tokio::test]
async fn the_page_the_json_and_the_probes_agree_on_a_stale_lagging_or_silent_node() {
    let net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    make_stale(&proxy);
    let serve = format!("{} --serve 127.0.0.1:0", audit_line(&proxy));
    let mut auditor = net.command(&serve).spawn().unwrap();
    let url = read_serving_url(&mut auditor).await;
    // The node is examined before the first page is served.
    assert!(all_show(&url, Some(("Bitcoin node", "is stale"))).await);
    proxy.heal();
    until!(all_show(&url, None).await);

    let down_or_behind = Some(("following the chain", "is down or behind"));
    proxy.alter(|call, result| {
        if call.method == "getblockchaininfo" {
            result["headers"] = json!(5_000);
        }
    });
    until!(all_show(&url, down_or_behind).await);
    proxy.heal();
    until!(all_show(&url, None).await);

    proxy.intercept(|_| Some(Reply::status(502, "")));
    until!(all_show(&url, down_or_behind).await);
    proxy.heal();
    until!(all_show(&url, None).await);
}

#[tokio::test]
async fn during_the_first_scan_an_auditor_is_alive_and_not_ready() {
    let net = Net::idle(2).await;
    // It accepts connections and never answers.
    let silent_node = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let node = silent_node.local_addr().unwrap();
    let address = covenant_devnet::free_port().unwrap();
    let serve = format!("audit --serve {address} --bitcoin-rpc {node}");
    let _auditor = net.command(&serve).spawn().unwrap();
    until!(get(&format!("http://{address}/healthz")).await.0 == 200);
    let (status, readyz) = get(&format!("http://{address}/readyz")).await;
    assert_eq!(status, 503);
    assert!(readyz.contains("still reading the chain"), "{readyz}");
    let (_, metrics) = get(&format!("http://{address}/metrics")).await;
    assert!(metrics.contains("covenant_problems 1"), "{metrics}");
}

#[tokio::test]
async fn one_audit_warns_of_a_stale_node_and_still_reports() {
    let net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let audit = audit_line(&proxy);
    assert_eq!(net.json(&audit).await["problems"], json!({}));

    make_stale(&proxy);
    let ran = net.run(&audit).await.prints("2 of 2 members");
    ran.notes("Warning: the Bitcoin node is stale");
    assert!(net.json(&audit).await["problems"]["Bitcoin node"].is_string());
    let idle_chain = format!("{audit} --max-tip-age off");
    assert_eq!(net.json(&idle_chain).await["problems"], json!({}));
}

#[tokio::test]
async fn an_auditor_whose_cache_is_deleted_warns_and_goes_on() {
    let mut net = Net::idle(2).await;
    let mut auditor = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
    let url = read_serving_url(&mut auditor).await;
    let audit = async || {
        let (_, audit) = get(&format!("{url}/audit.json")).await;
        serde_json::from_str::<Value>(&audit).unwrap()
    };
    let cache = net.path(&format!("cache/{}.sqlite", net.committee().id()));
    std::fs::remove_file(&cache).unwrap();
    until!(audit().await["problems"]["chain index"].is_string());
    assert!(!audit().await.to_string().contains(".sqlite"));
    until!(get(&format!("{url}/readyz")).await.0 == 200);

    // The warning ends with a block that comes after the cache is full again.
    until!({
        net.mine(1).await;
        all_show(&url, None).await
    });
    let tip = net.tip().await;
    until!(audit().await["height"] == json!(tip));
    assert!(cache.exists());
}
