//! `covenant audit`: its index, nodes that it cannot use, and its page in a real browser.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Json;
use serde_json::{Value, json};

use crate::rig::*;

/// One field that a proxy falsifies: the RPC method, the field of its result, and the value.
type Lie = (&'static str, &'static str, Value);

/// A proxy in front of the net's Bitcoin node.
struct Proxy {
    /// The flag that sends a command through the proxy.
    flag: String,
    blocks_read: Arc<AtomicUsize>,
}

impl Proxy {
    async fn start(net: &Net, lie: Option<Lie>) -> Self {
        let node = net.node().clone();
        let blocks_read = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&blocks_read);
        let forward = async move |Json(call): Json<Value>| {
            let method: &'static str = call["method"].as_str().unwrap().to_owned().leak();
            if method == "getblock" {
                counter.fetch_add(1, Ordering::Relaxed);
            }
            let mut result: Value = node.call(method, call["params"].clone()).await.unwrap();
            if let Some((falsified, field, value)) = lie
                && falsified == method
            {
                result[field] = value;
            }
            Json(json!({"result": result}))
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let flag = format!("--bitcoin-rpc {}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(forward)).into_future());
        Self { flag, blocks_read }
    }

    /// Returns how many blocks were read since the last call.
    fn take_blocks_read(&self) -> usize {
        self.blocks_read.swap(0, Ordering::Relaxed)
    }
}

#[tokio::test]
async fn a_second_audit_reads_only_new_blocks_and_a_node_that_lacks_some_is_an_error() {
    let mut net = Net::idle(2).await;
    let honest = Proxy::start(&net, None).await;
    let audit = format!("audit {}", honest.flag);
    let height = net.json(&audit).await["height"].as_u64().unwrap();
    assert_eq!(honest.take_blocks_read(), 9);
    net.mine(2).await;
    assert_eq!(net.json(&audit).await["height"], height + 2);
    assert_eq!(honest.take_blocks_read(), 2);

    let pruned = ("getblockchaininfo", "pruneheight", json!(105));
    let behind = ("getblockchaininfo", "headers", json!(5_000));
    let on_mainnet = ("getblockchaininfo", "chain", json!("main"));
    let too_old = ("getnetworkinfo", "version", json!(270_100));
    for (lie, cause) in [
        (pruned.clone(), "pruned block 101"),
        (behind, "catching up"),
        (on_mainnet, "is on main, not regtest"),
        (too_old, "version 28 or later"),
    ] {
        let proxy = Proxy::start(&net, Some(lie)).await;
        let ran = net
            .run(&format!("audit {} --cache-dir empty", proxy.flag))
            .await;
        assert_eq!(ran.fails(1, cause).out, "");
    }
    // An index that has the pruned blocks does not need them from the node.
    let proxy = Proxy::start(&net, Some(pruned)).await;
    net.run(&format!("audit {}", proxy.flag)).await.ok();
}

mod needs_chromium {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Chromium"]
    async fn the_page_follows_the_chain_and_fits_a_phone() {
        let mut net = Net::running(3).await;
        let browser = Browser::start(&net.path("profile")).await;
        let mut auditor = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
        let url = read_serving_url(&mut auditor).await;
        let front_page_shows = async |text| browser.open(&url).await.contains(text);
        assert!(front_page_shows("3 of 3 members on the roster").await);

        net.stop("signer-2").await.unwrap();
        let request = net.request("a").await;
        let txid = net.challenge(&request).await;
        until!(front_page_shows("0 of 3 committed").await);
        net.mine_verdict(txid, &members([1, 3])).await;
        until!(front_page_shows("2 of 3 committed, 2 signed. signer-2 absent").await);

        let challenge_page = browser.follow("article h3 a").await;
        assert!(challenge_page.contains(&txid.to_string()));
        let timeline = [
            "signer-1 committed",
            "The commit window closes",
            "The sign window opens",
            "signer-3 signed",
            "Verdict",
            "1324 vB, 1324 sat in fees",
        ];
        let positions = timeline.map(|text| challenge_page.find(text).expect(text));
        assert!(positions.is_sorted(), "{challenge_page}");

        let member_page = browser.follow("#verdicts tr:nth-child(2) a").await;
        assert!(member_page.contains("signer-2 suspended may rejoin from block"));
        // `open` fails on a page with a script, so this shows that the name is escaped.
        let missing_page = browser.open(&format!("{url}/members/%3Cscript%3E")).await;
        assert!(missing_page.contains("Not found"));
    }
}
