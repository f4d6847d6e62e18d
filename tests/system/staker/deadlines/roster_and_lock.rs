//! The deadlines that a roster's age and a lock to a height set.

use covenant_devnet::Side;
use serde_json::json;

use super::*;

#[tokio::test]
async fn a_package_that_lacks_a_member_notes_its_deadline_and_the_earlier_of_two_holds() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, Net::eager).await;
    net.stop("signer-2").await.unwrap();
    net.draft("a").await;
    let staker = net.command(&Net::request_line("a")).spawn().unwrap();
    let challenge = net.mine_challenge().await;
    let last = net.tip().await.plus(100u32);
    net.mine_verdict(challenge, &members([1, 3])).await;
    let time = format!("must confirm by block {last}: ");
    Ran::from(staker).await.prints(&time);
    net.sign_funding("a");

    // The note alone gives the deadline, but is no ground for telling anyone to fund.
    let no_committee = async |net: &Net, line: &str| {
        Ran::of(net.command(line).env("COVENANT_COMMITTEE", "")).await
    };
    let shown = no_committee(&net, "bond show a.json --json").await.json();
    assert_eq!(shown["fund_by_height"], json!(last));
    assert_eq!(shown["outlook_reason"], "no-committee");
    let status = assert_outlook(&net, "a.json", "fundable", "lacks members").await;
    assert_eq!(status["fund_by_height"], json!(last));
    let end = retire_in(&net, 5).await;
    let retired = format!("a.json {RETIRED}");
    let status = assert_outlook(&net, &retired, "fundable", "Time is short").await;
    assert_eq!(status["fund_by_height"], json!(end));
    let verified = verify_retired(&net, "a", "--json").await.json();
    assert_eq!(verified["fund_by_height"], json!(end));

    let tip = net.tip().await;
    net.mine(last.since(tip) - 1).await;
    assert_outlook(&net, "a.json", "fundable", "1 block is left").await;
    net.mine(1).await;
    let ran = no_committee(&net, "bond status a.json").await;
    ran.prints("Too late");

    // A note that says otherwise is no evidence.
    let note = format!("\"fund_by_height\": {last}");
    net.edit("a.json", &note, "\"fund_by_height\": 999999");
    assert_outlook(&net, "a.json", "expired", "Do not fund it").await;
    let ran = net.run("bond fund a.json a.signed").await;
    ran.fails(1, "[roster-too-old]");

    // Funding it all the same makes no stake, and spending the bond does not hide that.
    send_unchecked(&net, "a").await;
    net.mine(1).await;
    assert_outlook(&net, "a.json", "late", "No stake").await;
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    let ran = net.run("bond verify a.json --cache-dir empty").await;
    ran.fails(1, "[roster-too-old]");
}

#[tokio::test]
async fn a_lock_to_a_height_is_funded_only_while_a_finality_node_would_count_it() {
    let mut net = Net::running(1).await;
    let mut consumer = net.consumer_terms();
    consumer.tree_depth = 4;
    // No consumer counts a bond sooner than this one does.
    consumer.confirmations = 1;
    let _chain = net.open_consumer(&consumer, None).await.unwrap();
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    let lock = net.tip().await.plus(25u32);
    for name in ["timely", "late", "idle"] {
        prepare(&mut net, name, &format!("--lock-until {lock}")).await;
    }
    let last = lock.minus(net.read_bond("idle").package().request.unbonding_blocks);
    let tip = net.tip().await;
    net.mine(last.since(tip) - 1).await;
    net.fund("timely").await;
    let ran = net.run("bond fund late.json late.signed").await;
    ran.fails(1, "[lock-too-short]");
    assert_outlook(&net, "late.json", "expired", "unbonding delay").await;
    let again = format!("--lock-until {lock}");
    let again = format!("bond request {}", Net::flags("late", &again));
    net.run(&again).await.fails(1, "[lock-too-short]");

    // Each bond is offered in the first block in which the node could count it.
    let register = |name| format!("bond register {name}.json --node {} --wait 1h", node.url());
    net.wait_for_tip(&node).await;
    assert_eq!(net.json(&register("timely")).await["counts"], true);
    send_unchecked(&net, "late").await;
    net.mine(1).await;
    net.wait_for_tip(&node).await;
    assert_eq!(net.json(&register("late")).await["counts"], false);
    let ran = net.run(&register("late")).await;
    ran.prints("after its deadline");
    // This would wait for the hour if the deadline did not end the wait.
    net.run(&register("idle"))
        .await
        .fails(1, "[lock-too-short]");
    assert_outlook(&net, "late.json", "late", "No stake").await;
}
