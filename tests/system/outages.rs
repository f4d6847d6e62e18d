//! A Bitcoin node that is down, behind, or back with a new cookie.

use std::sync::atomic::Ordering;

use tokio::io::AsyncBufReadExt;

use crate::rig::*;

#[tokio::test]
async fn every_daemon_says_so_and_recovers_by_itself() {
    let mut bitcoin = Bitcoin::any(&[]).await;
    let mut relay = Relay::start(&bitcoin.access, covenant_devnet::free_port().unwrap()).await;
    bitcoin.access = relay.access();
    let mut net = Net::on(bitcoin, 2, Net::with_every_role).await;
    let mut auditor = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
    let line = tokio::io::BufReader::new(auditor.stdout.as_mut().unwrap())
        .lines()
        .next_line()
        .await
        .unwrap()
        .unwrap();
    let auditor_ready = format!("{}/readyz", line.trim_start_matches("Serving "));

    for cause in ["the Bitcoin node's cookie", "still catching up"] {
        if cause == "still catching up" {
            relay.behind.store(true, Ordering::Relaxed);
        } else {
            relay.stop().await;
        }
        for name in EVERY_ROLE {
            until!(
                net.run(&net.operate(name, "status"))
                    .await
                    .ok()
                    .out
                    .contains(cause)
            );
            // A validator votes on, for as long as its roots last.
            let ready = get(&format!("{}/readyz", net.url(name))).await;
            assert_eq!(
                ready.0,
                if name == "validator-1" { 200 } else { 503 },
                "{name}: {ready:?}"
            );
            until!(net.metric(name, "bitcoin_lag_seconds").await > Some(0));
        }
        until!(get(&auditor_ready).await.0 == 503);

        relay.behind.store(false, Ordering::Relaxed);
        relay.restart().await;
        net.mine(1).await;
        let tip = net.node().info().await.unwrap().tip.height.0.into();
        for name in EVERY_ROLE {
            until!(net.metric(name, "bitcoin_height").await == Some(tip));
            until!(get(&format!("{}/readyz", net.url(name))).await.0 == 200);
            until!(
                !net.run(&net.operate(name, "status"))
                    .await
                    .ok()
                    .out
                    .contains("Bitcoin node")
            );
        }
        until!(get(&auditor_ready).await.0 == 200);
    }
}

#[tokio::test]
async fn a_signers_status_names_an_absent_coordinator_and_another_committee() {
    let mut net = Net::running(2).await;
    let status = async |net: &Net, name| net.run(&net.operate(name, "status")).await.ok().out;
    std::fs::copy(net.path("net/committee.toml"), net.path("net/other.toml")).unwrap();
    net.edit(
        "net/other.toml",
        "min_lock_blocks = 20",
        "min_lock_blocks = 21",
    );
    net.stop("signer-2").await.unwrap();
    net.edit(
        "net/signer-2/signer.toml",
        "../committee.toml",
        "../other.toml",
    );
    net.run(&net.operate("signer-2", "run"))
        .await
        .fails(1, "belongs to another committee");
    for file in ["signer.sqlite", "chain.sqlite"] {
        std::fs::remove_file(net.path("net/signer-2").join(file)).unwrap();
    }
    net.run("signer init --dir net/signer-2 --name signer-2 --keep-key")
        .await
        .ok();
    net.spawn("signer-2").unwrap();
    until!(
        status(&net, "signer-2")
            .await
            .contains("compare `covenant committee show`")
    );
    until!(
        status(&net, "coordinator")
            .await
            .contains("turned away a signer")
    );
    assert!(
        status(&net, "coordinator")
            .await
            .contains("not connected: signer-2")
    );

    net.stop("coordinator").await.unwrap();
    until!(
        status(&net, "signer-1")
            .await
            .contains("check that it runs, and that UDP reaches it")
    );
    assert!(
        get(&format!("{}/readyz", net.url("signer-1")))
            .await
            .1
            .contains("no coordinator is connected")
    );
}
