//! Two coordinators on one PostgreSQL database.

use std::cell::Cell;
use std::time::Duration;

use covenant_devnet::Options;
use covenant_protocol::Request;
use covenant_staker::Coordinator;
use covenant_store::scratch::Postgres;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::rig::*;

const NAMES: [&str; 2] = ["coordinator", "coordinator-2"];

async fn two(tune: fn(&mut Options)) -> Option<(Net, Postgres)> {
    let server = Postgres::start()?;
    let tune = |options: &mut Options| {
        (options.coordinators, options.coordinator.database) = (2, server.url().into());
        tune(options);
    };
    let net = Net::on(Bitcoin::any(&[]).await, 3, tune).await;
    until!(get(&format!("{}/readyz", net.url(NAMES[1]))).await.0 == 200);
    Some((net, server))
}

/// The leader, and the other.
async fn roles(net: &Net) -> [&'static str; 2] {
    let mut leading;
    until!({
        leading = [
            net.metric(NAMES[0], "leading").await,
            net.metric(NAMES[1], "leading").await,
        ];
        leading[0]
            .zip(leading[1])
            .is_some_and(|(first, second)| first + second == 1)
    });
    if leading[0] == Some(1) {
        NAMES
    } else {
        [NAMES[1], NAMES[0]]
    }
}

#[tokio::test]
async fn under_load_a_killed_leader_and_a_crashed_database_leave_one_package_for_each_request() {
    let Some((mut net, server)) = two(|_| ()).await else {
        return;
    };
    let request = net.request("a").await;
    let [leader, other] = roles(&net).await;
    let urls = NAMES.map(|name| net.url(name));
    let done = Cell::new(0);
    let over = Cell::new(false);
    // Stakers in pairs, who send the same requests and begin with different coordinators.
    let stake = async |staker: u32| {
        let first = staker as usize % 2;
        let coordinator = Coordinator::any_of(&[&urls[first], &urls[1 - first]], None).unwrap();
        let mut packages = Vec::new();
        for fee_sat in (1_000 + staker / 2..)
            .step_by(3)
            .take_while(|_| !over.get())
        {
            let request = Request {
                fee_sat,
                ..request.clone()
            };
            packages.push(
                coordinator
                    .request(&request, Duration::from_secs(80), |_| ())
                    .await
                    .unwrap(),
            );
            done.set(done.get() + 1);
        }
        packages
    };
    let progress = async || {
        let before = done.get();
        until!(done.get() > before + 20);
    };
    let faults = async {
        progress().await;
        net.kill(leader).await.unwrap();
        progress().await;
        net.spawn(leader).unwrap();
        until!(get(&format!("{}/readyz", net.url(leader))).await.0 == 200);
        assert!(server.control("stop"));
        until!(
            get(&format!("{}/readyz", net.url(other)))
                .await
                .1
                .contains("cannot use its database")
        );
        assert!(
            net.run(&net.operate(other, "status"))
                .await
                .ok()
                .out
                .contains("database: postgres://")
        );
        assert!(server.control("start"));
        progress().await;
        over.set(true);
    };
    let (packages, ()) = tokio::join!(join_all((0..6).map(stake)), faults);

    let ids: std::collections::BTreeSet<_> = packages
        .iter()
        .flatten()
        .map(|package| package.id)
        .collect();
    for name in NAMES {
        until!(get(&format!("{}/readyz", net.url(name))).await.0 == 200);
        let coordinator = Coordinator::new(&net.url(name)).unwrap();
        for package in packages.iter().flatten() {
            assert_eq!(
                coordinator.bond(package.id).await.unwrap().package.as_ref(),
                Some(package)
            );
        }
    }
    assert_eq!(
        net.json(&net.operate(other, "status")).await["bonds"],
        json!({"signed": ids.len(), "pending": 0, "refused": 0})
    );
}

#[tokio::test]
async fn a_frozen_leaders_challenge_is_raised_by_the_other_and_never_doubled() {
    let Some((mut net, _server)) = two(Net::eager).await else {
        return;
    };
    let [leader, other] = roles(&net).await;
    net.draft("a").await;
    net.stop("signer-3").await.unwrap();
    // The URLs come from the committee file.
    let mut staker = net.command(&format!(
        "bond request {}",
        Net::flags("a", "--lock-blocks 30")
    ));
    let staker = staker.env_remove("COVENANT_COORDINATOR").spawn().unwrap();
    let mempool = async |net: &Net| {
        net.rpc("getrawmempool", json!([]))
            .await
            .as_array()
            .unwrap()
            .clone()
    };
    until!(mempool(&net).await.len() == 1);
    let first = mempool(&net).await;

    signal(net.process(leader).pid, Signal::STOP);
    until!(net.metric(other, "leading").await == Some(1));
    net.mine_empty(14).await;
    signal(net.process(leader).pid, Signal::CONT);
    until!(mempool(&net).await != first);
    assert_eq!(roles(&net).await[0], other);
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    Ran::from(staker).await.ok();
    net.mine(1).await;
    assert_eq!(net.ledger().await.challenges().count(), 1);
}

#[tokio::test]
async fn a_store_moves_to_postgresql_and_through_a_backup_to_another_server() {
    let Some((first, second)) = Postgres::start().zip(Postgres::start()) else {
        return;
    };
    let mut net = Net::running(2).await;
    let id = net.presign("a", "--lock-blocks 30").await["id"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let migrate = net.operate("coordinator", &format!("migrate --to {}", first.url()));
    net.run(&migrate).await.fails(1, "another process");
    let ran = net
        .run(&migrate.replace("covenant@", "covenant:hunter2@"))
        .await
        .fails(2, "PGPASSWORD");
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
    assert_eq!(
        json!(net.coordinator().bond(id).await.unwrap().package),
        net.read_json("a.json")
    );
    assert_eq!(
        net.json(&net.operate("coordinator", "status")).await["bonds"]["signed"],
        2
    );
}
