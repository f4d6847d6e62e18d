//! `covenant audit`: its index, nodes that it cannot use, and its page in a real browser.

use serde_json::{Value, json};

use crate::rig::*;

/// Counts the blocks that have been read through `proxy`. The examination of a node asks for one
/// that does not exist, to see whether it may.
fn blocks_read(proxy: &Proxy) -> usize {
    let is_read = |call: &Call| call.method == "getblock" && call.params[0] != "0".repeat(64);
    proxy.calls().into_iter().filter(is_read).count()
}

/// Makes `proxy` falsify one field in the result of one method.
fn falsify(proxy: &Proxy, (method, field, value): (&'static str, &'static str, Value)) {
    proxy.alter(move |call, result| {
        if call.method == method {
            result[field] = value.clone();
        }
    });
}

#[tokio::test]
async fn a_second_audit_reads_only_new_blocks_and_a_node_that_lacks_some_is_an_error() {
    let mut net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let audit = format!("audit --bitcoin-rpc {}", proxy.access().url);
    let height = net.json(&audit).await["height"].as_u64().unwrap();
    assert_eq!(blocks_read(&proxy), 9);
    net.mine(2).await;
    assert_eq!(net.json(&audit).await["height"], height + 2);
    assert_eq!(blocks_read(&proxy), 9 + 2);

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
        falsify(&proxy, lie);
        let ran = net.run(&format!("{audit} --cache-dir empty")).await;
        assert_eq!(ran.fails(1, cause).out, "");
    }
    // An index that has the pruned blocks does not need them from the node.
    falsify(&proxy, pruned);
    net.run(&audit).await.ok();
}

mod needs_chromium {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Chromium"]
    async fn the_page_follows_the_chain_and_fits_a_phone() {
        let mut net = Net::running(3).await;
        let browser = Browser::start(&net.path("profile"), Screen::Phone).await;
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
