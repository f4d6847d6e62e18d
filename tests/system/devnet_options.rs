//! The devnet's formats, standbys and roll calls.

use std::collections::BTreeSet;

use covenant_config::{CoordinatorConfig, SignerConfig, read_committee};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::*;

/// Returns the `name` of each process in a list of `devnet.json`.
fn names(processes: &Value) -> Vec<&str> {
    let processes = processes.as_array().unwrap().iter();
    processes
        .map(|process| process["name"].as_str().unwrap())
        .collect()
}

#[tokio::test]
async fn devnet_json_lists_standbys_apart_and_only_once_all_are_connected() {
    let temp = TempDir::new().unwrap();
    let line = "devnet --dir d --members 1 --standbys 2 --roll-call";
    let devnet = covenant(temp.path(), line).spawn().unwrap();
    let manifest = read_devnet_manifest(&temp.path().join("d")).await;
    assert_eq!(manifest["committee_format"], 2);
    assert_eq!(manifest["roll_call"], true);
    assert_eq!(names(&manifest["processes"]), ["coordinator", "signer-1"]);
    let coordinator = temp.path().join("d/coordinator/coordinator.toml");
    let coordinator = CoordinatorConfig::read(&coordinator).unwrap();
    assert!(coordinator.roll_call_after.unwrap() < coordinator.challenge_after);
    let standbys = &manifest["standbys"];
    assert_eq!(
        names(standbys),
        ["signer-1-standby-1", "signer-1-standby-2"]
    );
    assert_eq!(standbys[1]["member"], "signer-1");

    let mut resources = BTreeSet::new();
    for signer in [&manifest["processes"][1], &standbys[0], &standbys[1]] {
        let config = SignerConfig::read(signer["config"].as_str().unwrap().as_ref()).unwrap();
        assert_eq!(config.standby, signer["name"] != "signer-1");
        let health = covenant_signer::report(&config).await.unwrap().health;
        let link_problems: Vec<_> = health.unwrap().coordinators.into_values().collect();
        assert_eq!(link_problems, [None]);
        for resource in [
            json!(config.database),
            json!(config.chain_index),
            json!(config.runtime_dir),
            json!(config.metrics_listen),
            signer["pid"].clone(),
        ] {
            assert!(resources.insert(resource.to_string()), "{resource}");
        }
    }
    signal(devnet.id().unwrap(), Signal::TERM);
    Ran::from(devnet)
        .await
        .notes("and 2 standbys are connected");
}

#[tokio::test]
async fn a_devnet_of_format_1_has_no_roll_calls_and_a_member_at_most_two_standbys() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    run_in(dir, "devnet --dir d --format 1 --roll-call")
        .await
        .fails(2, "format 1 has no roll calls");
    run_in(dir, "devnet --dir d --standbys 3")
        .await
        .fails(2, "0..=2");
    assert!(!dir.join("d").exists());

    let line = "devnet --dir d --members 1 --format 1";
    let devnet = covenant(dir, line).spawn().unwrap();
    let manifest = read_devnet_manifest(&dir.join("d")).await;
    assert_eq!(manifest["committee_format"], 1);
    assert_eq!(manifest["roll_call"], false);
    let committee = read_committee(&dir.join("d/committee.toml")).unwrap();
    assert_eq!(committee.roll_call_rules(), None);
    signal(devnet.id().unwrap(), Signal::TERM);
    Ran::from(devnet).await.ok();
}

#[tokio::test]
async fn promoting_a_standby_leaves_one_primary_and_starts_no_dead_signer() {
    const SIGNERS: [&str; 3] = ["signer-1", "signer-1-standby-1", "signer-1-standby-2"];
    let mut net = Net::on(Bitcoin::any(&[]).await, 1, |options| options.standbys = 2).await;
    let primaries = |net: &Net| -> Vec<&str> {
        let config = |name: &str| SignerConfig::read(&net.process(name).config).unwrap();
        let signers = SIGNERS.into_iter();
        signers.filter(|name| !config(name).standby).collect()
    };
    net.kill("signer-1").await.unwrap();
    let bystander_pid = net.process(SIGNERS[2]).pid;
    net.promote(SIGNERS[1]).await.unwrap();
    assert_eq!(primaries(&net), [SIGNERS[1]]);
    assert_eq!(net.process(SIGNERS[2]).pid, bystander_pid);
    assert_eq!(net.readyz("signer-1").await.0, 0);

    // Only a primary answers on Bitcoin.
    let call = net.roll_call(&members([1])).await;
    net.mine_roll_call_verdict(call, &members([1])).await;
    assert_eq!(net.json("audit").await["roster"], json!(["signer-1"]));
}
