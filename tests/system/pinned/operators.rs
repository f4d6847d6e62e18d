//! What the commands print that set up and look after a committee or a daemon.

use bitcoin::{Amount, Network};
use tempfile::TempDir;

use super::snapshot::Snapshot;
use crate::rig::*;

#[tokio::test]
async fn commands_that_need_no_daemon_keep_their_json() {
    let dir = TempDir::new().unwrap();
    let command = |line: &str| covenant(dir.path(), line);
    let mut seen = Snapshot::default();
    std::fs::write(dir.path().join("passphrase"), "correct horse").unwrap();

    for (name, init) in [
        ("signer", "signer init --name alpha"),
        ("coordinator", "coordinator init --address 127.0.0.1:7400"),
    ] {
        let line = format!("{init} --dir {name} --committee committee.toml");
        let card = seen.command("", command(&line)).await;
        std::fs::write(dir.path().join(format!("{name}.card")), card.to_string()).unwrap();
    }
    let chain = "--consumer consumer.toml --committee committee.toml";
    let template = format!("--validator {VALIDATOR} --amount 1btc --lock-blocks 2000");
    for line in [
        "committee create --network regtest signer.card coordinator.card",
        "committee show committee.toml",
        "committee update committee.toml signer.card --out updated.toml",
        "committee retire committee.toml --end-height 500 --out retired.toml",
        "signer rotate-key --config signer/signer.toml",
        "coordinator rotate-key --config coordinator/coordinator.toml",
        &format!(
            "consumer create --chain-id c-1 --committee committee.toml --validator a={VALIDATOR}"
        ),
        "consumer show consumer.toml",
        "validator init --dir validator --consumer consumer.toml --finality 127.0.0.1:7490",
        &format!("finality init --dir finality {chain}"),
        &format!("watchtower init --dir watchtower {chain}"),
        "key encrypt validator/seed --passphrase-file passphrase",
        "key decrypt validator/seed --passphrase-file passphrase",
        &format!("bond template --ctv --network regtest --print-only {template}"),
        "plan",
        "completions bash",
        "manual --dir man",
    ] {
        seen.command("", command(line)).await;
    }
    for role in [
        "signer",
        "coordinator",
        "validator",
        "finality",
        "watchtower",
    ] {
        let config = format!("--config {role}/{role}.toml");
        for (case, arguments) in [
            ("never started", "status".to_owned()),
            ("", format!("backup --out {role}.backup")),
            ("", format!("restore {role}.backup")),
        ] {
            let line = format!("{role} {arguments} {config}");
            seen.command(case, command(&line)).await;
        }
    }
    for (case, line) in [
        ("with a price", "plan --price 75000"),
        ("unknown flag", "plan --no-such-flag"),
        ("no such file", "committee show missing.toml"),
        (
            "another role's config",
            "finality status --config watchtower/watchtower.toml",
        ),
    ] {
        seen.command(case, command(line)).await;
    }
    seen.assert_pinned_in("setup");
}

#[tokio::test]
async fn every_role_keeps_the_json_of_run_and_of_its_fee_wallet() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, Net::with_every_role).await;
    let mut seen = Snapshot::default();
    let payer = key(3).public().wallet_script();
    net.faucet().pay_to(payer, Amount::ONE_BTC).await.unwrap();
    let to = key(9).public().wallet_address(Network::Regtest);
    for name in EVERY_ROLE {
        net.stop(name).await.unwrap();
        for arguments in [
            // Its standard input is closed from the start.
            "run --until-stdin-closes",
            "top-up --amount 0.001btc --key-file fee.key --fee-rate 2",
            &format!("sweep --to {to} --fee-rate 2"),
        ] {
            net.mine(1).await;
            let command = net.command(&net.operate(name, arguments));
            seen.command("", command).await;
        }
    }
    seen.assert_pinned_in("roles");
}

#[tokio::test]
async fn the_demo_and_the_devnet_keep_their_json() {
    let dir = TempDir::new().unwrap();
    let mut seen = Snapshot::default();
    let demo = covenant(dir.path(), "demo --members 3");
    seen.command("", demo).await;
    let devnet = covenant(dir.path(), "devnet --dir net --members 1 --validators 1");
    let (devnet, _) = seen.start("", devnet).await;
    seen.stop("covenant devnet", devnet).await;
    seen.assert_pinned_in("devnet");
}

mod needs_postgres {
    use covenant_store::scratch::Postgres;

    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn migrate_keeps_its_json() {
        let server = Postgres::start().expect("this test needs PostgreSQL");
        let net = Net::prepare(Bitcoin::embedded(&[]).await, 1, |_| ()).await;
        let mut seen = Snapshot::default();
        let line = net.operate("coordinator", &format!("migrate --to {}", server.url()));
        seen.command("", net.command(&line)).await;
        seen.assert_pinned_in("postgres");
    }
}
