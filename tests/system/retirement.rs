//! A committee that is given an end height.

use covenant_devnet::Side;
use covenant_protocol::Tag;
use serde_json::json;

use crate::rig::*;

/// Names a successor, and the retired committee in both its old and its new file.
const ALL_FILES: &str =
    "--committee next.toml --committee net/committee.toml --committee retired.toml";

/// Writes `retired.toml` with an end in so many blocks, and returns that height.
async fn retire_in(net: &Net, blocks: u32) -> u32 {
    let end = net.tip().await.0 + blocks;
    let line = format!("committee retire net/committee.toml --end-height {end} --out retired.toml");
    let retired = net.json(&line).await;
    assert_eq!(retired["id"], json!(net.committee().id()));
    assert_eq!(retired["end_height"], end);
    end
}

async fn check_audit(net: &Net, end: u32) {
    let audit = net.json(&format!("audit {ALL_FILES}")).await;
    let committees = audit["committees"].as_array().unwrap();
    let ends: Vec<_> = committees
        .iter()
        .map(|committee| committee["end_height"].as_u64())
        .collect();
    assert_eq!(ends, [None, Some(end.into())]);

    let mut auditor = net
        .command(&format!("audit {ALL_FILES} --serve 127.0.0.1:0"))
        .spawn()
        .unwrap();
    let url = read_serving_url(&mut auditor).await;
    let root = format!("/{}/", net.committee().id());
    let (_, index) = get(&url).await;
    assert!(index.contains(&format!("href=\"{root}\"")));
    for path in ["", "members/signer-1"] {
        let (_, page) = get(&format!("{url}{root}{path}")).await;
        assert!(page.contains("This committee is retired"));
    }
}

#[tokio::test]
async fn a_bond_that_is_funded_after_the_end_never_counts_and_an_older_one_needs_nobody() {
    let (mut net, _) = Net::with_consumer().await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    for name in ["a", "b"] {
        net.presign(name, "--lock-blocks 100").await;
    }
    let end = retire_in(&net, 1).await;
    let put_off = format!(
        "committee retire retired.toml --end-height {} --out later.toml",
        end + 1
    );
    net.run(&put_off).await.fails(1, "never put off");

    // With the old file, both bonds are funded and registered: one in the last block, and one in
    // the next.
    for name in ["a", "b"] {
        net.fund(name).await;
        net.run(&format!(
            "bond register {name}.json --node {} --wait 1m",
            node.url()
        ))
        .await
        .ok();
    }
    net.mine(2).await;
    let in_time = net.read_bond("a");
    let too_late = net.read_bond("b");
    let in_time_sat = in_time.contract().burn().to_sat();
    let too_late_sat = too_late.contract().burn().to_sat();
    until!(node.status().await.unwrap().stake_sat == in_time_sat + too_late_sat);
    for name in ["coordinator", "signer-1", "signer-2"] {
        net.stop(name).await.unwrap();
    }

    std::fs::copy(net.path("net/committee.toml"), net.path("next.toml")).unwrap();
    net.edit("next.toml", "min_lock_blocks = 20", "min_lock_blocks = 21");
    let verify = |name| format!("bond verify {name}.json {ALL_FILES}");
    assert_eq!(net.json(&verify("a")).await["fund_by_height"], end);
    net.run(&verify("b")).await.fails(1, "never counts");
    net.run_offline(&verify("a")).await.fails(1, "needs-node");
    check_audit(&net, end).await;

    // A finality node that learns of the end stops counting the late bond.
    let new_files = "\"../../next.toml\", \"../../retired.toml\"";
    net.edit(
        "net/finality/finality.toml",
        "\"../committee.toml\"",
        new_files,
    );
    net.restart("finality").await;
    until!(net.is_ready("finality").await);
    net.wait_for_tip(&node).await;
    let reports = node.bonds(key(1).public()).await.unwrap();
    let counted: Vec<_> = reports
        .iter()
        .filter(|report| report.counts)
        .map(|report| report.outpoint)
        .collect();
    assert_eq!(counted, [in_time.package().bond.outpoint]);
    assert_eq!(node.status().await.unwrap().stake_sat, in_time_sat);
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
}

#[tokio::test]
async fn a_drained_signer_answers_challenges_until_the_end_and_then_stops() {
    let mut net = Net::running(2).await;
    let request = net.request("a").await;
    net.stop("signer-1").await.unwrap();
    net.edit("net/signer-1/signer.toml", "drain = false", "drain = true");
    let run = net.operate("signer-1", "run");
    net.run(&run).await.fails(1, "end_height");
    retire_in(&net, 4).await;
    std::fs::rename(net.path("retired.toml"), net.path("net/committee.toml")).unwrap();
    net.restart("coordinator").await;
    let signer = net.command(&run).spawn().unwrap();
    net.wait_for_signers(2).await.unwrap();
    net.submit_pending(&request).await;
    until!(
        net.request_status(&request)
            .await
            .describe()
            .contains("drained")
    );

    // The challenge begins before the end, and its windows reach past it.
    let txid = net.challenge(&request).await;
    net.mine_verdict(txid, &members([1, 2])).await;
    assert_eq!(net.verdicts(txid).await, ["signed", "signed"]);
    Ran::from(signer).await.notes("the committee has ended");
    let reason = net.request_status(&request).await.reason.unwrap();
    assert_eq!(reason.tag, Tag::CommitteeRetired);
    net.draft("b").await;
    net.run(&Net::request_line("b"))
        .await
        .fails(1, "ask its successor");
}
