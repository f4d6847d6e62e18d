//! A node that goes back undoes nothing, and a real reorg still does.

use std::sync::Arc;

use covenant_chain::{ChainError, Follower, Node};
use covenant_protocol::Height;
use serde_json::{Value, json};

use crate::rig::*;

const INDEX: &str = "index.sqlite";

async fn open(net: &Net, node: &Node) -> Follower {
    let committee = Arc::clone(net.committee());
    let path = net.path(INDEX);
    let follower = Follower::open_cache(node.clone(), committee, Some(&path));
    follower.await.unwrap()
}

fn node_behind(proxy: &Proxy) -> Node {
    let access = proxy.access();
    let network = bitcoin::Network::Regtest;
    Node::new(&access.url, access.cookie.as_deref(), network).unwrap()
}

/// Has the proxy describe the chain as `earlier` does, like a node that lost blocks in a crash.
fn go_back(proxy: &Proxy, earlier: &Value) {
    let earlier = earlier.clone();
    proxy.alter(move |call, result| {
        if call.method == "getblockchaininfo" {
            *result = earlier.clone();
        }
    });
}

/// Asserts that a sync fails for want of block `wanted`, and changes nothing.
async fn assert_behind(follower: &mut Follower, wanted: Height) -> String {
    let before = follower.tip();
    let error = follower.sync(|_, _| ()).await.unwrap_err();
    assert!(
        matches!(error, ChainError::WentBack { reached, .. } if reached == wanted),
        "{error}"
    );
    assert_eq!(follower.tip(), before);
    error.to_string()
}

#[tokio::test]
async fn a_follower_waits_for_a_node_that_went_back_even_after_a_restart_or_a_rebuild() {
    let mut net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let node = node_behind(&proxy);
    let earlier = net.rpc("getblockchaininfo", json!([])).await;
    let request = net.request("a").await;
    let txid = net.challenge(&request).await;
    net.mine(2).await;
    let mut follower = open(&net, &node).await;
    let tip = follower.sync(|_, _| ()).await.unwrap();

    go_back(&proxy, &earlier);
    assert_behind(&mut follower, tip.height).await;
    follower.close().await;
    let mut follower = open(&net, &node).await;
    assert_behind(&mut follower, tip.height).await;
    assert!(follower.ledger().challenge(txid).is_some());
    follower.close().await;

    let damage = "UPDATE blocks SET time = 0 WHERE height = (SELECT min(height) FROM blocks)";
    run_sql(&net.path(INDEX), damage).await;
    for _ in 0..2 {
        let mut follower = open(&net, &node).await;
        assert_eq!(follower.tip(), None);
        assert_behind(&mut follower, tip.height).await;
        follower.close().await;
    }

    proxy.heal();
    let mut follower = open(&net, &node).await;
    assert_eq!(follower.sync(|_, _| ()).await.unwrap(), tip);
    assert!(follower.ledger().challenge(txid).is_some());
}

#[tokio::test]
async fn a_node_that_goes_back_in_the_middle_of_a_reorg_is_still_behind() {
    let mut net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let at_fork = net.rpc("getblockchaininfo", json!([])).await;
    let fork = net.tip().await;
    net.mine(2).await;
    let mut follower = open(&net, &node_behind(&proxy)).await;
    follower.sync(|_, _| ()).await.unwrap();

    net.undo_from(fork.next()).await;
    net.mine_empty(3).await;
    proxy.intercept(|call| (call.method == "getblock").then(|| Reply::error(-1, "crashed")));
    follower.sync(|_, _| ()).await.unwrap_err();
    assert_eq!(follower.tip().unwrap().height, fork);
    follower.close().await;

    proxy.heal();
    go_back(&proxy, &at_fork);
    let mut follower = open(&net, &node_behind(&proxy)).await;
    assert_behind(&mut follower, fork.plus(3u32)).await;
}

#[tokio::test]
async fn an_invalidated_block_is_undone_whichever_optional_methods_the_node_allows() {
    let net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let mut follower = open(&net, &node_behind(&proxy)).await;
    let mut forbidden: Vec<&[&str]> = vec![&[], &["getchaintips"]];
    // The embedded chain keeps only the header of an invalid block.
    let version = net.rpc("getnetworkinfo", json!([])).await;
    if version["subversion"] != "/covenant-embedded/" {
        forbidden.extend([&["getblockheader"][..], &["getchaintips", "getblockheader"]]);
    }
    for methods in forbidden {
        proxy.intercept(move |call| {
            let is_forbidden = methods.contains(&call.method.as_str());
            is_forbidden.then(|| Reply::status(403, ""))
        });
        // The follower has read the last block of the invalid branch, or has not.
        for unread in [0, 2] {
            let before = net.node().info().await.unwrap().tip;
            net.mine_empty(3).await;
            follower.sync(|_, _| ()).await.unwrap();
            net.mine_empty(unread).await;
            net.undo_from(before.height.next()).await;
            assert_eq!(follower.sync(|_, _| ()).await.unwrap(), before);
            assert_eq!(follower.ledger().height(), before.height);
        }
    }
}

#[tokio::test]
async fn the_error_on_a_wiped_regtest_names_the_file_to_delete() {
    let net = Net::idle(2).await;
    let mut follower = open(&net, net.node()).await;
    let tip = follower.sync(|_, _| ()).await.unwrap();
    follower.close().await;

    let wiped = Bitcoin::embedded(&[]).await;
    let mut follower = open(&net, &wiped.node).await;
    let error = assert_behind(&mut follower, tip.height).await;
    let advice = format!("delete {}", net.path(INDEX).display());
    assert!(error.ends_with(&advice), "{error}");
    follower.close().await;

    std::fs::remove_file(net.path(INDEX)).unwrap();
    let mut follower = open(&net, &wiped.node).await;
    assert_eq!(follower.sync(|_, _| ()).await.unwrap().height, Height(0));
}

#[tokio::test]
async fn a_signer_that_restarts_on_a_node_that_went_back_keeps_its_secret_and_signs() {
    let mut net = Net::idle(2).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let config = "net/signer-1/signer.toml";
    net.edit(config, &net.bitcoin.access.url, &proxy.access().url);
    net.start().await.unwrap();
    let request = net.request("a").await;
    let earlier = net.rpc("getblockchaininfo", json!([])).await;
    let txid = net.challenge(&request).await;
    net.mine_to_commit_end(txid, &members([1, 2])).await;
    net.signer_at_tip("signer-1").await;

    net.stop("signer-1").await.unwrap();
    go_back(&proxy, &earlier);
    net.spawn("signer-1").unwrap();
    until!(net.read_log("signer-1").contains("which was read before"));
    proxy.heal();
    net.mine_verdict(txid, &members([1, 2])).await;
    assert_eq!(net.verdicts(txid).await, ["signed", "signed"]);
}

mod needs_core {
    use super::*;

    /// Gives `to` the blocks of `from` up to `end`, as a peer would.
    async fn relay(from: &Node, to: &Node, end: Height) {
        for height in 1..=end.0 {
            let hash = from.block_hash(Height(height)).await.unwrap();
            let block: Value = from.call("getblock", json!([hash, 0])).await.unwrap();
            let submitted = to.call::<Value>("submitblock", json!([block]));
            submitted.await.unwrap();
        }
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn another_branch_is_followed_only_once_it_has_as_much_work() {
        let mut net = Net::prepare(Bitcoin::core(&[]).await, 2, |_| ()).await;
        let other = Bitcoin::core(&[]).await;
        relay(net.node(), &other.node, net.tip().await).await;
        net.mine(3).await;
        let mut follower = open(&net, net.node()).await;
        let ours = follower.sync(|_, _| ()).await.unwrap();
        follower.close().await;

        let mut follower = open(&net, &other.node).await;
        for _ in 0..3 {
            assert_behind(&mut follower, ours.height).await;
            let params = json!([1, address(9)]);
            let mined = other.node.call::<Value>("generatetoaddress", params);
            mined.await.unwrap();
        }
        let theirs = follower.sync(|_, _| ()).await.unwrap();
        assert_eq!(theirs.height, ours.height);
        assert_ne!(theirs.hash, ours.hash);
        assert_eq!(follower.ledger().block(theirs.height), Some(theirs));
    }
}
