//! A committee with an end.

use covenant_devnet::Side;
use serde_json::json;

use crate::rig::*;

async fn retire_in(net: &Net, blocks: u32) -> u32 {
    let end = net.node().info().await.unwrap().tip.height.0 + blocks;
    let retired = net
        .json(&format!(
            "committee retire net/committee.toml --end-height {end} --out retired.toml"
        ))
        .await;
    assert_eq!(
        (&retired["id"], &retired["end_height"]),
        (&json!(net.committee().id()), &json!(end))
    );
    end
}

#[tokio::test]
async fn a_bond_that_is_funded_after_the_end_never_counts_and_an_older_one_needs_nobody() {
    let (mut net, _) = Net::with_consumer().await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    for name in ["a", "b"] {
        net.presign(name, "--lock-blocks 100").await;
    }
    let end = retire_in(&net, 1).await;
    net.run(&format!(
        "committee retire retired.toml --end-height {} --out later.toml",
        end + 1
    ))
    .await
    .fails(1, "never put off");
    // With the old file, both are funded and registered: one in the last block, and one in the next.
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
    until!(node.status().await.unwrap().stake_sat > 15_000_000);
    for name in ["coordinator", "signer-1", "signer-2"] {
        net.stop(name).await.unwrap();
    }

    std::fs::copy(net.path("net/committee.toml"), net.path("next.toml")).unwrap();
    net.edit("next.toml", "min_lock_blocks = 20", "min_lock_blocks = 21");
    let files = "--committee next.toml --committee net/committee.toml --committee retired.toml";
    assert_eq!(
        net.json(&format!("bond verify a.json {files}")).await["fund_by_height"],
        end
    );
    net.run(&format!("bond verify b.json {files}"))
        .await
        .fails(1, "never counts");
    Ran::of(&mut net.offline(&format!("bond verify a.json {files}")))
        .await
        .fails(1, "needs-node");
    let audit = net.json(&format!("audit {files}")).await;
    assert_eq!(
        Vec::from_iter(
            audit["committees"]
                .as_array()
                .unwrap()
                .iter()
                .map(|one| &one["end_height"])
        ),
        [&json!(null), &json!(end)]
    );

    let mut auditor = net
        .command(&format!("audit {files} --serve 127.0.0.1:0"))
        .spawn()
        .unwrap();
    let mut lines = tokio::io::AsyncBufReadExt::lines(tokio::io::BufReader::new(
        auditor.stdout.as_mut().unwrap(),
    ));
    let url = lines
        .next_line()
        .await
        .unwrap()
        .unwrap()
        .replace("Serving ", "");
    let root = format!("/{}/", net.committee().id());
    assert!(get(&url).await.1.contains(&format!("href=\"{root}\"")));
    for page in ["", "members/signer-1"] {
        assert!(
            get(&format!("{url}{root}{page}"))
                .await
                .1
                .contains("This committee is retired")
        );
    }

    net.edit(
        "net/finality/finality.toml",
        "\"../committee.toml\"",
        "\"../../next.toml\", \"../../retired.toml\"",
    );
    net.restart("finality").await;
    until!(
        node.status()
            .await
            .is_ok_and(|status| (9_000_000..10_000_000).contains(&status.stake_sat))
    );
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
    net.run(&net.operate("signer-1", "run"))
        .await
        .fails(1, "end_height");
    retire_in(&net, 4).await;
    std::fs::rename(net.path("retired.toml"), net.path("net/committee.toml")).unwrap();
    net.restart("coordinator").await;
    let signer = net
        .command(&net.operate("signer-1", "run"))
        .spawn()
        .unwrap();
    let coordinator = net.coordinator();
    net.wait_for_signers(2).await.unwrap();
    _ = coordinator
        .request(&request, std::time::Duration::ZERO, |_| ())
        .await;
    until!(
        coordinator
            .bond(request.id())
            .await
            .unwrap()
            .describe()
            .contains("drained")
    );

    // Its windows reach past the end.
    let txid = net.challenge(&request).await;
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    assert_eq!(net.verdicts(txid).await, ["signed", "signed"]);
    assert!(
        Ran::from(signer)
            .await
            .ok()
            .err
            .contains("the committee has ended")
    );
    assert_eq!(
        coordinator
            .bond(request.id())
            .await
            .unwrap()
            .reason
            .unwrap()
            .tag,
        covenant_protocol::Tag::CommitteeRetired
    );
    net.draft("b").await;
    net.run(&format!(
        "bond request {}",
        Net::flags("b", "--lock-blocks 30")
    ))
    .await
    .fails(1, "ask its successor");
}
