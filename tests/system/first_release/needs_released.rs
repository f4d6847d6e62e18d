//! These tests run the first release's binary, which `COVENANT_RELEASED` names.

use std::path::PathBuf;
use std::process::Stdio;

use covenant_config::CoordinatorConfig;
use covenant_devnet::CommitteeFormat;
use covenant_protocol::wire::Answer;
use covenant_protocol::{Refusal, Tag};
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use crate::rig::*;

const STANDBY: &str = "signer-1-standby-1";

/// Prepares two members with a standby each.
async fn prepare() -> Net {
    Net::prepare(Bitcoin::any(&[]).await, 2, |options| {
        options.committee_format = CommitteeFormat::One;
        options.standbys = 1;
    })
    .await
}

/// Prepares the released binary with the words of `line`, in the net's folder.
fn released(net: &Net, line: &str) -> Command {
    let program = std::env::var_os("COVENANT_RELEASED");
    let program = program.expect("this test needs the first release's binary in COVENANT_RELEASED");
    let mut command = Command::new(PathBuf::from(program).canonicalize().unwrap());
    command
        .args(line.split_whitespace())
        .current_dir(net.dir.path())
        .env_clear()
        .envs(net.bitcoin.environment())
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

/// Has the released binary lay out the folder `old` around the seed of the process `name`.
async fn init_released(net: &Net, name: &str, init: &str) {
    std::fs::create_dir(net.path("old")).unwrap();
    std::fs::copy(net.path(&format!("net/{name}/seed")), net.path("old/seed")).unwrap();
    let line = format!("{init} --dir old --keep-key --committee net/committee.toml");
    Ran::of(&mut released(net, &line)).await.ok();
}

/// Starts the released daemon of `role` that the folder `old` holds. It logs to `old.log`.
fn run_released(net: &Net, role: &str) -> Child {
    let log = std::fs::File::create(net.path("old.log")).unwrap();
    let mut command = released(net, &format!("{role} run --config old/{role}.toml"));
    command.stderr(log).spawn().unwrap()
}

async fn released_attempts(net: &Net) -> Value {
    let mut status = released(net, "signer status --config old/signer.toml --json");
    Ran::of(&mut status).await.json()["attempts"].take()
}

#[tokio::test]
#[ignore = "needs the first release's binary"]
async fn a_released_primary_signs_is_released_and_is_covered_by_a_new_standby() {
    let mut net = prepare().await;
    let request = net.request("a").await;
    init_released(&net, "signer-1", "signer init --name signer-1").await;
    // No secret times out while the test runs, so only a release erases one.
    net.edit(
        "old/signer.toml",
        r#"secret_lifetime = "30s""#,
        r#"secret_lifetime = "10m""#,
    );
    net.spawn("coordinator").unwrap();
    net.wait_for_signers(0).await.unwrap();
    let mut primary = run_released(&net, "signer");
    net.wait_for_signers(1).await.unwrap();

    // The other member refuses, once the released signer holds a secret.
    let mut other_member = PuppetSigner::connect(&net, "signer-2").await;
    net.submit_pending(&request).await;
    let (exchange, _) = other_member.next().await;
    until!(released_attempts(&net).await["open"] == 1);
    let refusal = Answer::Refused(Refusal::new(Tag::Busy, "not this time"));
    exchange.answer(&refusal).await.unwrap();
    let _serving = other_member.serve(|_| ());
    net.package_for(&request).await;
    let settled = json!({"signed": 1, "erased_unsigned": 1, "open": 0});
    until!(released_attempts(&net).await == settled);

    net.spawn(STANDBY).unwrap();
    until!(
        net.status_text(STANDBY)
            .await
            .contains("primary (wire version 1)")
    );
    net.package_for(&with_fee(&request, 1_001)).await;
    assert_eq!(released_attempts(&net).await["signed"], 2);
    let links = net
        .read_text("old.log")
        .matches("connected to the coordinator")
        .count();
    assert_eq!(links, 1);

    primary.kill().await.unwrap();
    net.package_for(&with_fee(&request, 1_002)).await;
    assert_eq!(net.signer_status(STANDBY).await["attempts"]["signed"], 1);
}

#[tokio::test]
#[ignore = "needs the first release's binary"]
async fn a_released_coordinator_signs_with_new_primaries_and_turns_a_standby_away() {
    let mut net = prepare().await;
    let request = net.request("a").await;
    let config = CoordinatorConfig::read(&net.process("coordinator").config).unwrap();
    let init = format!(
        "coordinator init --address {} --http-listen {}",
        config.quic_listen, config.http_listen
    );
    init_released(&net, "coordinator", &init).await;
    let _coordinator = run_released(&net, "coordinator");
    for name in ["signer-1", "signer-2"] {
        net.spawn(name).unwrap();
    }
    net.wait_for_signers(2).await.unwrap();

    net.spawn(STANDBY).unwrap();
    until!(
        net.status_text(STANDBY)
            .await
            .contains("upgrade the coordinator")
    );
    net.package_for(&request).await;
    assert_eq!(net.signer_status("signer-1").await["attempts"]["signed"], 1);
    let links = net
        .read_text("old.log")
        .matches("signer-1 connected")
        .count();
    assert_eq!(links, 1);
}
