//! A daemon's examination of its Bitcoin node, on nodes that are sound and on nodes that are not.

use std::time::Duration;

use bitcoin::Network;
use covenant_chain::Node;
use covenant_config::BitcoinConfig;
use covenant_daemon::{NodeFindings, NodeUse, watch_node};
use covenant_devnet::RpcAccess;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::rig::*;

/// A running [`watch_node`]. Dropping this stops it.
struct Watch {
    reports: mpsc::UnboundedReceiver<NodeFindings>,
    task: JoinHandle<()>,
}

impl Watch {
    /// Watches with the settings that `init` writes, but for a shorter poll.
    fn start(access: &RpcAccess, usage: NodeUse) -> Self {
        let node = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
        let mut config = BitcoinConfig::default();
        config.poll_interval = Duration::from_millis(10);
        let (sender, reports) = mpsc::unbounded_channel();
        let report = move |findings| _ = sender.send(findings);
        let task = tokio::spawn(watch_node(node, usage, config, report));
        Self { reports, task }
    }

    async fn next(&mut self) -> NodeFindings {
        self.reports.recv().await.unwrap()
    }

    /// Returns the findings of an examination that begins after this call.
    async fn fresh(&mut self) -> NodeFindings {
        while self.reports.try_recv().is_ok() {}
        self.next().await;
        self.next().await
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Gives the chain a recent tip.
async fn mine_one(bitcoin: &Bitcoin) {
    let params = json!([1, address(1)]);
    let mined = bitcoin.node.call::<Value>("generatetoaddress", params);
    mined.await.unwrap();
}

#[track_caller]
fn assert_unfit(findings: NodeFindings, cause: &str) {
    let is_named = findings.unfit.as_ref().is_some_and(|it| it.contains(cause));
    assert!(is_named, "expected {cause:?}: {findings:?}");
}

#[tokio::test]
async fn an_old_tip_is_stale_until_a_block_comes_and_the_examination_sends_nothing() {
    for bitcoin in [Bitcoin::embedded(&[]).await, Bitcoin::any(&[]).await] {
        let mut watch = Watch::start(&bitcoin.access, NodeUse::Slashes);
        assert_unfit(watch.next().await, "newest block, 0, is more than 3h old");
        mine_one(&bitcoin).await;
        assert_eq!(watch.fresh().await, NodeFindings::default());
        let mempool = bitcoin.node.call::<Value>("getrawmempool", json!([])).await;
        assert_eq!(mempool.unwrap(), json!([]));
    }
}

#[tokio::test]
async fn a_finding_stands_while_the_node_does_not_answer() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    let mut watch = Watch::start(&proxy.access(), NodeUse::Follows);
    assert_unfit(watch.next().await, "is stale");
    proxy.intercept(|_| Some(Reply::status(500, "")));
    assert_unfit(watch.fresh().await, "is stale");
}

#[test]
fn the_manual_gives_the_whitelist_of_each_use() {
    let page = include_str!("../../docs/bitcoin-node.md");
    for usage in [NodeUse::Follows, NodeUse::Posts, NodeUse::Slashes] {
        let line = format!("rpcwhitelist=USER:{}\n", usage.whitelist());
        assert!(page.contains(&line), "{line}");
    }
}

#[tokio::test]
async fn a_method_makes_a_node_unfit_exactly_if_it_is_needed() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    mine_one(&bitcoin).await;
    let usage = NodeUse::Slashes;
    let needed = usage.needed_methods();
    for method in usage.whitelist().split(',') {
        let proxy = Proxy::start(&bitcoin.access).await;
        let forbidden = method.to_owned();
        proxy.intercept(move |call| (call.method == forbidden).then(|| Reply::status(403, "")));
        let findings = Watch::start(&proxy.access(), usage).next().await;
        // Without the first call the node counts as down.
        if needed.contains(&method) && method != "getblockchaininfo" {
            assert_unfit(findings, &format!("does not allow {method};"));
        } else {
            assert_eq!(findings, NodeFindings::default(), "{method}");
        }
    }
}

#[tokio::test]
async fn a_small_data_carrier_is_found_whether_or_not_the_node_states_it() {
    for (flag, is_fit) in [
        ("-datacarriersize=82", false),
        ("-datacarriersize=83", true),
    ] {
        let bitcoin = Bitcoin::any(&[flag]).await;
        mine_one(&bitcoin).await;
        let proxy = Proxy::start(&bitcoin.access).await;
        let mut watch = Watch::start(&proxy.access(), NodeUse::Posts);
        let stated = watch.next().await;
        assert_eq!(stated.unfit.is_none(), is_fit, "{stated:?}");
        proxy.alter(|call, result| {
            if call.method == "getmempoolinfo" {
                result.as_object_mut().unwrap().remove("maxdatacarriersize");
            }
        });
        assert_eq!(watch.fresh().await, stated);
    }
}

#[tokio::test]
async fn a_lag_only_warns_and_a_node_that_restarts_is_left_to_the_follower() {
    let bitcoin = Bitcoin::embedded(&[]).await;
    mine_one(&bitcoin).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    proxy.alter(|call, result| {
        if call.method == "getpeerinfo" {
            *result = json!([{"inbound": false, "startingheight": 73}]);
        }
    });
    let mut watch = Watch::start(&proxy.access(), NodeUse::Posts);
    let findings = watch.next().await;
    assert!(findings.unfit.is_none() && findings.behind_peers.is_some());
    proxy.heal();
    assert_eq!(watch.fresh().await, NodeFindings::default());
    drop(watch);

    // The node restarts in the middle of an examination.
    let proxy = Proxy::start(&bitcoin.access).await;
    let mut answered = 0..3;
    let warming_up = || Reply::error(-28, "Loading block index…");
    proxy.intercept(move |_| answered.next().is_none().then(warming_up));
    let mut watch = Watch::start(&proxy.access(), NodeUse::Posts);
    assert_eq!(watch.next().await, NodeFindings::default());
}

mod needs_core {
    use bitcoin::Amount;

    use super::*;

    /// The lists that the documentation gives for `rpcwhitelist`.
    const FOLLOWS: &str = "getblock,getblockchaininfo,getblockhash,getblockheader,getchaintips,getnetworkinfo,getpeerinfo";
    const POSTS: &str = "estimatesmartfee,getblock,getblockchaininfo,getblockhash,getblockheader,getchaintips,getmempoolentry,getmempoolinfo,getnetworkinfo,getpeerinfo,getprivatebroadcastinfo,gettxout,sendrawtransaction,testmempoolaccept";
    const SLASHES: &str = "estimatesmartfee,getblock,getblockchaininfo,getblockhash,getblockheader,getblockstats,getchaintips,getmempoolentry,getmempoolinfo,getnetworkinfo,getpeerinfo,getprivatebroadcastinfo,getrawtransaction,gettxout,gettxspendingprevout,sendrawtransaction,submitpackage,testmempoolaccept";

    /// Starts Core with a user for each list. A staker without a wallet also scans, and `bond
    /// template` asks for the soft forks.
    async fn whitelisting_core() -> Bitcoin {
        let staker = format!("{SLASHES},getdeploymentinfo,scantxoutset");
        let mut flags = vec!["-rpcwhitelistdefault=0".to_owned()];
        for (user, methods) in [
            ("follows", FOLLOWS),
            ("posts", POSTS),
            ("slashes", SLASHES),
            ("staker", &staker),
        ] {
            flags.push(rpc_user(user));
            flags.push(format!("-rpcwhitelist={user}:{methods}"));
        }
        Bitcoin::core(&flags.iter().map(String::as_str).collect::<Vec<_>>()).await
    }

    /// Writes the cookie of `user` into the net's folder.
    fn access_as(net: &Net, user: &str) -> RpcAccess {
        net.write_file(user, rpc_login(user));
        RpcAccess {
            url: net.bitcoin.access.url.clone(),
            cookie: Some(net.path(user)),
        }
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn each_documented_whitelist_is_fit_for_its_use_and_not_for_the_next() {
        let net = Net::prepare(whitelisting_core().await, 1, |_| ()).await;
        let examine = async |user, usage| Watch::start(&access_as(&net, user), usage).next().await;
        for (user, methods, usage) in [
            ("follows", FOLLOWS, NodeUse::Follows),
            ("posts", POSTS, NodeUse::Posts),
            ("posts", POSTS, NodeUse::TracksBonds),
            ("slashes", SLASHES, NodeUse::Slashes),
        ] {
            assert_eq!(usage.whitelist(), methods);
            assert_eq!(examine(user, usage).await, NodeFindings::default());
        }
        let findings = examine("follows", NodeUse::Posts).await;
        assert_unfit(findings, "sendrawtransaction");
        assert_unfit(examine("posts", NodeUse::Slashes).await, "submitpackage");
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_bond_is_signed_on_chain_audited_and_slashed_under_the_documented_whitelists() {
        let mut net = Net::prepare(whitelisting_core().await, 3, Net::eager).await;
        for user in ["follows", "posts", "slashes", "staker"] {
            access_as(&net, user);
        }
        let cookie = net.bitcoin.access.cookie.clone().unwrap();
        for name in ["coordinator", "signer-1", "signer-2", "signer-3"] {
            let config = net.process(name).config.display().to_string();
            let login = net.path("posts");
            net.edit(&config, cookie.to_str().unwrap(), login.to_str().unwrap());
        }
        net.start().await.unwrap();
        net.stop("signer-2").await.unwrap();
        net.pay_fee_key(Amount::from_sat(100_000)).await;
        net.draft("a").await;

        let request = format!("{} --bitcoin-cookie staker", Net::request_line("a"));
        let staker = net.command(&request).spawn().unwrap();
        let challenge = net.mine_challenge().await;
        net.mine_verdict(challenge, &members([1, 3])).await;
        Ran::from(staker).await.ok();
        let audit = net.json("audit --bitcoin-cookie follows").await;
        assert_eq!(audit["roster"], json!(["signer-1", "signer-3"]));

        net.sign_funding("a");
        let fund = "bond fund a.json a.signed --bitcoin-cookie staker";
        net.run(fund).await.ok();
        net.mine(1).await;
        let keys = "--key-file validator.key --fee-key-file fee.key --bitcoin-cookie staker";
        for rate in [60, 90] {
            let bump = format!("bond bump a.json --tx slash --fee-rate {rate} {keys}");
            net.run(&bump).await.ok();
        }
        net.mine(1).await;
        let status = net.json("bond status a.json --bitcoin-cookie staker").await;
        assert_eq!(status["state"], "slashed");
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn each_option_under_which_no_record_travels_is_named() {
        for (flag, cause) in [
            ("-datacarrier=0", "datacarrier=1"),
            ("-blocksonly", "blocksonly"),
            ("-minrelaytxfee=0.00201", "minrelaytxfee"),
        ] {
            let bitcoin = Bitcoin::core(&[flag]).await;
            mine_one(&bitcoin).await;
            let examine = async |usage| Watch::start(&bitcoin.access, usage).next().await;
            assert_unfit(examine(NodeUse::Posts).await, cause);
            assert_eq!(examine(NodeUse::Follows).await, NodeFindings::default());
        }
    }
}
