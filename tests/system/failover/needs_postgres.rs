//! Each of these tests starts PostgreSQL servers of its own.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use bitcoin::Amount;
use covenant_devnet::Options;
use covenant_protocol::{Package, Request};
use covenant_staker::Coordinator;
use covenant_store::scratch::Postgres;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::rig::*;

const NAMES: [&str; 2] = ["coordinator", "coordinator-2"];

async fn two_coordinators(tune: fn(&mut Options)) -> (Net, Postgres) {
    let server = start_postgres();
    let net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        options.coordinators = 2;
        options.coordinator.database = server.url().into();
        tune(options);
    })
    .await;
    until!(net.is_ready(NAMES[1]).await);
    (net, server)
}

/// Waits until exactly one coordinator leads. Returns its name, and then the other's.
async fn leader_and_other(net: &Net) -> [&'static str; 2] {
    let [first, second] = NAMES;
    until_some!(match [
        net.metric(first, "leading").await,
        net.metric(second, "leading").await
    ] {
        [Some(1), Some(0)] => Some([first, second]),
        [Some(0), Some(1)] => Some([second, first]),
        _ => None,
    })
}

/// Six stakers that ask for one bond after another.
struct Load {
    request: Request,
    urls: [String; 2],
    signed: Cell<u32>,
    stopped: Cell<bool>,
}

impl Load {
    /// Runs one staker. Stakers come in pairs, which send the same requests and begin with
    /// different coordinators.
    async fn run_staker(&self, staker: u32) -> Vec<Package> {
        let mut urls = self.urls.clone();
        if staker % 2 == 1 {
            urls.reverse();
        }
        let coordinator = Coordinator::any_of(&urls, None).unwrap();
        let mut packages = Vec::new();
        let mut fee_sat = 1_000 + staker / 2;
        while !self.stopped.get() {
            let request = with_fee(&self.request, fee_sat);
            let package = coordinator
                .request(&request, Duration::from_secs(80), |_| ())
                .await;
            packages.push(package.unwrap());
            self.signed.set(self.signed.get() + 1);
            // Each of the three pairs has its own fees.
            fee_sat += 3;
        }
        packages
    }

    async fn wait_for_progress(&self) {
        let before = self.signed.get();
        until!(self.signed.get() > before + 20);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn under_load_a_killed_leader_and_a_crashed_database_leave_one_package_for_each_request() {
    let (mut net, server) = two_coordinators(|_| ()).await;
    let load = Load {
        request: net.request("a").await,
        urls: NAMES.map(|name| net.url(name)),
        signed: Cell::new(0),
        stopped: Cell::new(false),
    };
    let [leader, other] = leader_and_other(&net).await;
    let stakers = join_all((0..6).map(|staker| load.run_staker(staker)));
    let faults = async {
        load.wait_for_progress().await;
        net.kill(leader).await.unwrap();
        load.wait_for_progress().await;
        net.spawn(leader).unwrap();
        until!(net.is_ready(leader).await);

        assert!(server.control("stop"));
        until!(
            net.readyz(other)
                .await
                .1
                .contains("cannot use its database")
        );
        assert!(
            net.status_text(other)
                .await
                .contains("database: postgres://")
        );
        assert!(server.control("start"));
        load.wait_for_progress().await;
        load.stopped.set(true);
    };
    let (packages, ()) = tokio::join!(stakers, faults);

    // Both stakers of a pair got the very package that both coordinators hold.
    let packages = packages.concat();
    for name in NAMES {
        until!(net.is_ready(name).await);
        let coordinator = Coordinator::new(&net.url(name)).unwrap();
        for package in &packages {
            let stored = coordinator.bond(package.id).await.unwrap().package;
            assert_eq!(stored.as_ref(), Some(package));
        }
    }
    let ids: BTreeSet<_> = packages.iter().map(|package| package.id).collect();
    assert_eq!(
        net.status_json(other).await["bonds"],
        json!({"signed": ids.len(), "pending": 0, "refused": 0})
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn two_coordinators_follow_their_database_to_a_promoted_standby() {
    let primary = start_postgres();
    let standby = primary.start_standby();
    // The standby comes first, so that the start has a host to pass over too.
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", standby.port(), primary.port());
    let url = format!("postgres://covenant@{hosts}/postgres?target_session_attrs=read-write");
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        options.coordinators = 2;
        options.coordinator.database = url.into();
    })
    .await;
    until!(net.is_ready(NAMES[1]).await);
    net.presign("a", "--lock-blocks 30").await;
    let ask_standby = |sql: &str| {
        let output = standby.psql().args([&standby.url(), "-c", sql]).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    until!(ask_standby("SELECT count(package) FROM bonds") == "1\n");

    assert!(primary.control("stop"));
    for name in NAMES {
        until!(!net.is_ready(name).await);
    }
    until!(net.status_text(NAMES[0]).await.contains("is read-only"));
    assert!(standby.control("promote"));

    // The lock and both listeners have moved to the new primary.
    until!(ask_standby("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == "1\n");
    let listeners = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    until!(ask_standby(listeners) == "2\n");
    leader_and_other(&net).await;
    for name in NAMES {
        until!(net.is_ready(name).await);
    }
    net.presign("b", "--lock-blocks 31").await;
    assert_eq!(net.status_json(NAMES[1]).await["bonds"]["signed"], 2);
}

/// Returns the fee of the mempool's transaction, if it holds exactly one.
async fn fee_of_only_transaction(net: &Net) -> Option<Amount> {
    let [txid] = net.mempool().await[..] else {
        return None;
    };
    let (_, fee) = net.node().mempool_transaction(txid).await.unwrap()?;
    Some(fee)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_frozen_leaders_challenge_is_raised_by_the_other_and_never_doubled() {
    let (mut net, _server) = two_coordinators(Net::eager).await;
    let [leader, other] = leader_and_other(&net).await;
    net.draft("a").await;
    net.stop("signer-3").await.unwrap();
    // Without the variable, the staker takes both coordinators' URLs from the committee file.
    let staker = net
        .command(&Net::request_line("a"))
        .env_remove("COVENANT_COORDINATOR")
        .spawn()
        .unwrap();
    let first_fee = until_some!(fee_of_only_transaction(&net).await);

    signal(net.process(leader).pid, Signal::STOP);
    until!(net.metric(other, "leading").await == Some(1));
    net.mine_empty(14).await;
    // The old leader is still frozen, so only the other can have raised the fee.
    until!(
        fee_of_only_transaction(&net)
            .await
            .is_some_and(|fee| fee > first_fee)
    );

    // The old leader wakes, and has its chance to post once it has seen the new blocks.
    signal(net.process(leader).pid, Signal::CONT);
    let tip = u64::from(net.tip().await.0);
    until!(net.metric(leader, "bitcoin_height").await == Some(tip));
    assert_eq!(leader_and_other(&net).await, [other, leader]);
    let txid = net.mine_challenge().await;
    net.mine_verdict(txid, &members([1, 2])).await;
    Ran::from(staker).await.ok();
    net.mine(1).await;
    assert_eq!(net.ledger().await.challenges().count(), 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_store_moves_to_postgresql_and_through_a_backup_to_another_server() {
    let first = start_postgres();
    let second = start_postgres();
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    let migrate = net.operate("coordinator", &format!("migrate --to {}", first.url()));
    net.run(&migrate).await.fails(1, "another process");
    let with_password = migrate.replace("covenant@", "covenant:hunter2@");
    let ran = net.run(&with_password).await.fails(2, "PGPASSWORD");
    assert!(!ran.err.contains("hunter2"));
    net.stop("coordinator").await.unwrap();
    assert_eq!(net.json(&migrate).await["requests"], 1);
    net.run(&migrate).await.fails(1, "empty database");

    let config = "net/coordinator/coordinator.toml";
    net.edit(config, "coordinator.sqlite", &first.url());
    net.spawn("coordinator").unwrap();
    net.wait_for_signers(2).await.unwrap();
    net.presign("b", "--lock-blocks 31").await;
    net.run(&net.operate("coordinator", "backup --out copy"))
        .await
        .ok();
    net.stop("coordinator").await.unwrap();

    net.edit(config, &first.url(), &second.url());
    net.run(&net.operate("coordinator", "restore copy"))
        .await
        .ok();
    net.spawn("coordinator").unwrap();
    net.wait_for_signers(2).await.unwrap();
    let stored = net
        .request_status(&net.read_bond("a").package().request)
        .await
        .package;
    assert_eq!(json!(stored), net.read_json("a.json"));
    assert_eq!(net.status_json("coordinator").await["bonds"]["signed"], 2);
}
