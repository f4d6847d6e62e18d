//! What the daemons say while their Bitcoin node or their coordinator cannot be used, and how they
//! recover.

use std::sync::atomic::Ordering;

use crate::rig::*;

async fn assert_all_report(net: &Net, auditor_readyz: &str, cause: &str) {
    for name in EVERY_ROLE {
        until!(net.status_text(name).await.contains(cause));
        let (status, body) = net.readyz(name).await;
        assert_eq!(status, 503, "{name}: {body}");
        until!(net.metric_exceeds(name, "bitcoin_lag_seconds", 0).await);
    }
    until!(get(auditor_readyz).await.0 == 503);
}

async fn assert_all_recover(net: &mut Net, auditor_readyz: &str, cause: &str) {
    net.mine(1).await;
    let tip = u64::from(net.tip().await.0);
    for name in EVERY_ROLE {
        until!(net.metric(name, "bitcoin_height").await == Some(tip));
        until!(net.is_ready(name).await);
        until!({
            let status = net.status_text(name).await;
            !status.contains(cause) && !status.contains("Bitcoin node")
        });
    }
    until!(get(auditor_readyz).await.0 == 200);
}

#[tokio::test]
async fn every_daemon_says_so_and_recovers_by_itself() {
    let mut bitcoin = Bitcoin::any(&[]).await;
    let mut relay = Relay::start(&bitcoin.access, covenant_devnet::free_port().unwrap()).await;
    bitcoin.access = relay.access();
    let mut net = Net::on(bitcoin, 2, Net::with_every_role).await;
    let mut auditor = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
    let auditor_readyz = format!("{}/readyz", read_serving_url(&mut auditor).await);
    until!(get(&auditor_readyz).await.0 == 200);

    // The node stops, and comes back with a new cookie.
    let down = "the Bitcoin node's cookie";
    relay.stop().await;
    assert_all_report(&net, &auditor_readyz, down).await;
    relay.restart().await;
    assert_all_recover(&mut net, &auditor_readyz, down).await;

    let behind = "still catching up";
    relay.behind.store(true, Ordering::Relaxed);
    assert_all_report(&net, &auditor_readyz, behind).await;
    relay.behind.store(false, Ordering::Relaxed);
    relay.restart().await;
    assert_all_recover(&mut net, &auditor_readyz, behind).await;
}

#[tokio::test]
async fn a_signers_status_names_an_absent_coordinator_and_another_committee() {
    let mut net = Net::running(2).await;
    // Any change to the terms makes another committee.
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

    // With fresh databases the signer starts, and learns of the difference from the coordinator.
    for file in ["signer.sqlite", "chain.sqlite"] {
        std::fs::remove_file(net.path("net/signer-2").join(file)).unwrap();
    }
    net.run("signer init --dir net/signer-2 --name signer-2 --keep-key")
        .await
        .ok();
    net.spawn("signer-2").unwrap();
    until!(
        net.status_text("signer-2")
            .await
            .contains("compare `covenant committee show`")
    );
    until!(
        net.status_text("coordinator")
            .await
            .contains("turned away a signer")
    );
    assert!(
        net.status_text("coordinator")
            .await
            .contains("not connected: signer-2")
    );

    net.stop("coordinator").await.unwrap();
    until!(
        net.status_text("signer-1")
            .await
            .contains("check that it runs, and that UDP reaches it")
    );
    let (_, body) = net.readyz("signer-1").await;
    assert!(body.contains("no coordinator is connected"), "{body}");
}
