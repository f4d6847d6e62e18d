//! `covenant plan` against the paper's table, and against real outages. The tests that mine
//! timestamps and fallbacks check the plan's sizes for those.

use covenant_devnet::Options;
use covenant_protocol::fallback::Rules;
use covenant_protocol::{Height, MemberIndex, Policy, Request};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::*;

#[tokio::test]
async fn plan_reproduces_the_papers_table_with_its_middle_costs_put_right() {
    let dir = TempDir::new().unwrap();
    for (interval, inclusion, rate, hours, tens_of_dollars) in [
        ("1h", "1h", 2.01, 9, 547.0),
        ("6h", "1h", 2.01, 19, 91.0),
        ("1h", "6h", 0.27, 29, 74.0),
        ("6h", "6h", 0.27, 39, 12.0),
    ] {
        let flags = format!("--interval {interval} --inclusion {inclusion} --fee-rate {rate}");
        let line =
            format!("plan {flags} --confirmations 20 --price 75825 --timestamp-bytes 410 --json");
        let plan = run_in(dir.path(), &line).await.json();
        assert_eq!(plan["unbonding_hours"], hours, "{flags}");
        let yearly_usd = plan["costs"][0]["yearly_usd"].as_f64().unwrap();
        assert_eq!((yearly_usd / 10.0).round(), tens_of_dollars, "{flags}");
    }
}

#[tokio::test]
async fn plan_names_what_is_wrong_with_a_flag() {
    let dir = TempDir::new().unwrap();
    for (flag, cause) in [
        ("--price 75,825", "no comma"),
        ("--fee-rate NaN", "sat/vB"),
        ("--interval 0s", "from 1s"),
        ("--inclusion 60days", "31days"),
    ] {
        run_in(dir.path(), &format!("plan {flag}"))
            .await
            .fails(2, cause);
    }
}

/// The member whose signer dies.
const DEAD: MemberIndex = MemberIndex(1);

/// Starts three members with the rules that `committee create` gives them, which `plan` assumes.
async fn with_default_rules(tune: fn(&mut Options)) -> Net {
    Net::on(Bitcoin::any(&[]).await, 3, |options| {
        options.fallback = Rules::for_members(3);
        options.policy.max_roster_age = Policy::default().max_roster_age;
        tune(options);
    })
    .await
}

/// Returns the plan at the rate that records pay on an idle chain.
async fn plan(net: &Net) -> Value {
    net.json("plan --members 3 --fee-rate 1").await
}

async fn planned_blocks(net: &Net, remedy: &str) -> u32 {
    let plan = plan(net).await;
    let mut outages = plan["outages"].as_array().unwrap().iter();
    let outage = outages.find(|outage| outage["remedy"] == remedy).unwrap();
    serde_json::from_value(outage["blocks"].clone()).unwrap()
}

/// Asserts that the tip is the planned number of blocks past `died`, that the dead member's
/// suspension has only just been confirmed, and that `request` is signed without another block.
async fn assert_resumes_as_planned(net: &mut Net, remedy: &str, died: Height, request: &Request) {
    let ledger = net.ledger().await;
    let blocks = ledger.height().since(died);
    assert_eq!(blocks, planned_blocks(net, remedy).await);
    let suspension = ledger.suspension(DEAD).unwrap();
    assert_eq!(suspension.height, ledger.confirmed_height());
    assert_eq!(net.package_for(request).await.members.len(), 2);
}

#[tokio::test]
async fn an_outage_with_a_standby_and_then_a_roll_call_goes_as_planned() {
    let mut net = with_default_rules(Net::calling_the_roll).await;
    let request = net.request("a").await;
    // The faucet's own fees must have left the blocks that set the pay.
    net.mine(12).await;
    let standby = net.add_standby(DEAD).await.unwrap();
    net.kill("signer-2").await.unwrap();
    assert_eq!(net.package_for(&request).await.members.len(), 3);
    assert_eq!(planned_blocks(&net, "standby").await, 0);

    let died = net.tip().await;
    net.stop(&standby).await.unwrap();
    let request = with_fee(&request, request.fee_sat + 1);
    net.submit_pending(&request).await;
    let unanswered = net.mine_roll_call().await;
    net.mine_roll_call_verdict(unanswered, &[]).await;
    assert_resumes_as_planned(&mut net, "roll_call", died, &request).await;

    let answered = net.roll_call(&members([1])).await;
    net.mine_roll_call_verdict(answered, &members([1])).await;
    let planned = &plan(&net).await["roll_call"];
    let mined = &net.json("audit").await["roll_calls"];
    let cost = json!({"vbytes": planned["vbytes"], "fee_sat": planned["fee_sat"]});
    assert_eq!(mined[0]["cost"], cost);
    assert_eq!(mined[0]["pay_sat"], planned["pay_sat"]);
    let sat = |value: &Value| value.as_u64().unwrap();
    let spent_sat = sat(&mined[0]["cost"]["fee_sat"]) + sat(&mined[0]["pay_sat"]);
    assert_eq!(planned["poster_sat"], spent_sat);
    let answer = json!({"vbytes": planned["answer_vbytes"], "fee_sat": planned["answer_sat"]});
    assert_eq!(mined[1]["answers_cost"], answer);
}

#[tokio::test]
async fn an_outage_with_a_challenge_lasts_as_planned() {
    let mut net = with_default_rules(Net::eager).await;
    let request = net.request("a").await;
    let died = net.tip().await;
    net.stop("signer-2").await.unwrap();
    net.submit_pending(&request).await;
    let challenge = net.mine_challenge().await;
    net.mine_verdict(challenge, &members([1, 3])).await;
    let unchallenged = with_fee(&request, request.fee_sat + 1);
    assert_resumes_as_planned(&mut net, "challenge", died, &unchallenged).await;
}
