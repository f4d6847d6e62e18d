//! Committee formats 1 and 2, as those see them who form a committee or verify its packages.

use std::path::Path;

use covenant_protocol::Height;
use serde_json::json;
use tempfile::TempDir;

use crate::rig::*;

async fn create(dir: &Path, flags: &str) -> Ran {
    let line = format!("committee create --network regtest {flags} hub.card a.card");
    run_in(dir, &line).await
}

#[tokio::test]
async fn create_writes_format_2_unless_it_is_asked_for_format_1() {
    let temp = TempDir::new().unwrap();
    let dir = temp.path();
    for (name, init) in [
        ("hub", "coordinator init --address localhost:7400"),
        ("a", "signer init --name a"),
    ] {
        let card = run_in(dir, &format!("{init} --dir {name} --json")).await;
        std::fs::write(dir.join(format!("{name}.card")), card.json().to_string()).unwrap();
    }

    let second = create(dir, "--json").await.json();
    assert_eq!(second["format"], 2);
    let defaults = json!({
        "roll_call_blocks": 24,
        "roll_call_vbytes": 600,
        "offence_memory_blocks": 26_208,
    });
    assert_eq!(second["roll_call"], defaults);
    let file = std::fs::read_to_string(dir.join("committee.toml")).unwrap();
    assert!(file.contains("to mend an outage. At least sign_blocks.\nroll_call_blocks = 24\n"));

    let first = create(dir, "--json --format 1 --out 1.toml").await.json();
    assert_eq!(first["format"], 1);
    assert_eq!(first["roll_call"], json!(null));
    assert_eq!(first["fallback"], second["fallback"]);
    assert_ne!(first["id"], second["id"]);

    let flags = "--roll-call-blocks 72 --roll-call-vbytes 450 --offence-memory-blocks 5000";
    create(dir, &format!("{flags} --out own.toml")).await.ok();
    run_in(dir, "committee show own.toml")
        .await
        .prints("72 blocks to answer, and pay for 450 vB")
        .prints("double the back-off for 5000 blocks");

    create(dir, "--format 1 --roll-call-blocks 72 --out no.toml")
        .await
        .fails(2, "--roll-call-blocks needs format 2");
    create(dir, "--roll-call-blocks 23 --out no.toml")
        .await
        .fails(1, "roll_call_blocks must be at least sign_blocks");
    create(dir, "--format 3 --out no.toml")
        .await
        .fails(2, "--format");
    assert!(!dir.join("no.toml").exists());
}

#[tokio::test]
async fn verify_explains_a_missed_roll_call_and_counts_suspended_signers() {
    let mut net = Net::idle(3).await;
    let request = net.request("a").await;
    let roll_call = net.roll_call(&members([2, 3])).await;
    net.mine_roll_call_verdict(roll_call, &[]).await;
    let ledger = net.ledger().await;
    let Height(end) = ledger.roll_call(roll_call).unwrap().end;
    let (roster, as_of) = ledger.signing_roster();
    assert!(net.committee().check_quorum(roster.len()).is_err());
    for (file, signers) in [
        ("two.json", &members([1, 2])[..]),
        ("all.json", &members([1, 2, 3])),
        ("suspended.json", &members([2, 3])),
    ] {
        let package = net.sign_as(signers, &request, as_of);
        net.write_file(file, json!(package).to_string());
    }

    let sentence =
        format!("signer-3 did not answer roll call {roll_call}, which ended in block {end}.");
    net.run("bond verify two.json").await.prints(&sentence);
    let exclusion = json!({
        "name": "signer-3",
        "by": "roll_call",
        "txid": roll_call,
        "verdict": "absent",
        "height": end,
    });
    let verified = net.json("bond verify two.json").await;
    assert_eq!(verified["exclusions"], json!([exclusion]));

    net.run_offline("bond verify all.json")
        .await
        .prints("every member of the committee signed");
    net.run("bond verify suspended.json")
        .await
        .fails(1, "signer-1 did not sign, and the chain had not excluded");
}
