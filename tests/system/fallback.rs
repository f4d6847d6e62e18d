//! Members that fail, and the bonds that are signed on Bitcoin all the same.

use bitcoin::{Amount, Txid};
use covenant_protocol::Tag;
use covenant_protocol::fallback::Window;
use serde_json::json;
use tokio::process::Child;

use crate::rig::*;

/// Takes a committee of three through the outage of `signer-2`, from the challenge to its rejoin.
async fn one_absent_member(flags: &[&str], transactions_per_member: usize) {
    let mut net = Net::on(Bitcoin::any(flags).await, 3, Net::eager).await;
    net.stop("signer-2").await.unwrap();
    let txid = sign_on_chain_without_signer_2(&mut net).await;
    let attempt = json!({"kind": "on_chain", "challenge": txid});
    assert_eq!(net.read_json("a.json")["attempt"], attempt);
    net.run_offline("bond verify a.json")
        .await
        .fails(1, "needs a Bitcoin node");
    assert_eq!(
        net.json("bond verify a.json").await["excluded"],
        json!(["signer-2"])
    );
    net.fund_and_slash("a").await;
    assert_eq!(net.json("bond verify a.json").await["verified"], true);

    let audit = net.json("audit").await;
    assert_eq!(audit["roster"], json!(["signer-1", "signer-3"]));
    assert_eq!(audit["suspended"][0]["name"], "signer-2");
    assert_eq!(net.verdicts(txid).await, ["signed", "absent", "signed"]);
    let records = &audit["challenges"][0]["members"][0]["records"];
    assert_eq!(records.as_array().unwrap().len(), transactions_per_member);
    // The stipend has more than paid for the answers.
    assert!(net.reserve_sat("signer-1").await > 1_000_000);

    // While the member is suspended, the others sign off chain.
    let without = net.presign("b", "--lock-blocks 30").await;
    assert_eq!(without["excluded"], json!(["signer-2"]));
    assert_eq!(net.read_json("b.json")["attempt"]["kind"], "off_chain");
    let_signer_2_rejoin(&mut net).await;
    assert_eq!(
        net.presign("c", "--lock-blocks 30").await["excluded"],
        json!([])
    );

    // A package without the member must be funded soon. One that was funded in time stays valid.
    net.mine(100).await;
    net.sign_funding("b");
    net.run("bond verify b.json")
        .await
        .fails(1, "[roster-too-old]");
    net.run("bond fund b.json b.signed")
        .await
        .fails(1, "[roster-too-old]");
    net.run("bond verify a.json").await.ok();
}

/// Gets `a.json` through a challenge, and checks what the staker is told in each window.
async fn sign_on_chain_without_signer_2(net: &mut Net) -> Txid {
    let request = net.request("a").await;
    let present = members([1, 3]);
    let line = Net::request_line("a");
    let staker = net.command(&line).spawn().unwrap();
    let txid = net.mine_challenge().await;
    let challenge = net.ledger().await.challenge(txid).unwrap().clone();
    for (window, duty, end) in [
        (Window::Commit, "answer", challenge.commit_end),
        (Window::Sign, "sign", challenge.sign_end),
    ] {
        until!({
            let fallback = net.request_status(&request).await.fallback;
            fallback.is_some_and(|status| status.window == window && status.until_height == end)
        });
        let told = format!(
            "signer-2 is not answering, so signing has moved onto Bitcoin. \
             Members must {duty} by block {end}. Expect about"
        );
        net.run(&format!("{line} --wait 1s")).await.fails(1, &told);
        net.mine_to_sign_window(txid, &present).await;
    }
    net.mine_verdict(txid, &present).await;
    Ran::from(staker).await.ok();
    txid
}

async fn let_signer_2_rejoin(net: &mut Net) {
    let [member] = members([2]);
    net.spawn("signer-2").unwrap();
    // This ends its back-off.
    net.mine(10).await;
    net.director
        .mine_when("the rejoin", |next| next.suspension(member).is_none())
        .await
        .unwrap();
    net.mine(1).await;
    until!(net.suspended_members().await.is_empty());
}

#[tokio::test]
async fn an_absent_member_is_suspended_the_bond_is_slashed_and_the_member_rejoins() {
    one_absent_member(&["-datacarriersize=100000"], 2).await;
}

#[tokio::test]
async fn the_same_goes_in_pieces_on_a_node_that_relays_only_83_bytes() {
    one_absent_member(&["-datacarriersize=83"], 6).await;
}

#[tokio::test]
async fn absent_refusing_and_wrongly_signing_members_are_suspended_at_once_and_the_rest_sign() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 5, Net::eager).await;
    let honest = members([1, 2]);
    let [refuser, cheat] = members([4, 5]);
    net.draft("a").await;
    for name in ["signer-3", "signer-4", "signer-5"] {
        net.stop(name).await.unwrap();
    }
    let staker = net.command(&Net::request_line("a")).spawn().unwrap();
    let txid = net.mine_challenge().await;
    net.commit_as(refuser, txid).await;
    let share = net.commit_as(cheat, txid).await;
    net.mine_to_sign_window(txid, &honest).await;
    let mut wrong = net.partials_of(cheat, txid, share).await;
    wrong.0[0].0[31] ^= 1;
    net.post_partials(cheat, txid, wrong).await;
    net.mine_verdict(txid, &honest).await;
    Ran::from(staker).await.ok();
    assert_eq!(
        net.verdicts(txid).await,
        ["signed", "signed", "absent", "refused", "refused"]
    );
    assert_eq!(
        net.json("audit").await["roster"],
        json!(["signer-1", "signer-2"])
    );
    net.fund_and_slash("a").await;
}

#[tokio::test]
async fn a_hundred_requests_that_wait_for_one_member_cause_one_challenge() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, Net::eager).await;
    let first = net.request("a").await;
    let requests: Vec<_> = (1_000..1_100)
        .map(|fee_sat| with_fee(&first, fee_sat))
        .collect();
    net.stop("signer-3").await.unwrap();
    for request in &requests {
        net.submit_pending(request).await;
    }
    let txid = net.mine_challenge().await;
    // A restarted coordinator must not challenge again either.
    net.crash_and_restart("coordinator").await;
    net.wait_for_signers(2).await.unwrap();
    net.mine_verdict(txid, &members([1, 2])).await;
    for request in &requests {
        assert_eq!(net.package_for(request).await.members.len(), 2);
    }
    // No request is left to challenge for, and this block would hold any challenge that was sent.
    net.mine(1).await;
    assert_eq!(net.ledger().await.challenges().count(), 1);
}

#[tokio::test]
async fn the_daily_budget_bounds_what_a_member_that_stalls_only_off_chain_can_cost() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        Net::eager(options);
        options.coordinator.daily_fee_budget_sat = 10_000;
    })
    .await;
    let [honest, staller] = members([1, 2]);
    let first = net.request("a").await;
    let second = with_fee(&first, 1_001);
    // Empty blocks bring the stipend down to its floor of 2,800 sat.
    net.mine(8).await;
    net.stop("signer-2").await.unwrap();
    net.submit_pending(&first).await;
    let txid = net.mine_challenge().await;
    net.submit_pending(&second).await;

    let share = net.commit_as(staller, txid).await;
    net.mine_to_sign_window(txid, &[honest]).await;
    let partials = net.partials_of(staller, txid, share).await;
    net.post_partials(staller, txid, partials).await;
    net.mine_verdict(txid, &[honest]).await;
    net.package_for(&first)
        .await
        .verify(net.committee(), None)
        .unwrap();

    // The reason shows that the coordinator has considered a second challenge, and decided against
    // it.
    until!({
        let reason = net.request_status(&second).await.reason;
        reason.is_some_and(|reason| reason.tag == Tag::CannotPay)
    });
    assert!(net.mempool().await.is_empty());
    let spent_sat = net.status_json("coordinator").await["spent_today_sat"]
        .as_u64()
        .unwrap();
    assert!((2 * 2_800..=10_000).contains(&spent_sat), "{spent_sat}");
}

/// A staker's own challenge, with no coordinator and without `signer-3`.
struct OwnChallenge {
    net: Net,
    staker: Child,
    txid: Txid,
}

impl OwnChallenge {
    /// Runs the challenge to the end of its commit window.
    async fn begin() -> Self {
        let mut net = Net::running(3).await;
        let line = Net::challenge_line("a");
        net.draft("a").await;
        net.stop("coordinator").await.unwrap();
        net.stop("signer-3").await.unwrap();
        // The staker is told which address to fund.
        net.run(&line).await.fails(1, &address(3).to_string());
        net.pay_fee_key(Amount::from_sat(500_000)).await;
        net.mine(1).await;
        net.run(&format!("{line} --budget 1000sat"))
            .await
            .fails(1, "--budget does not cover a challenge");
        net.run(&format!("{line} --wait 0s"))
            .await
            .fails(1, "The challenge waits for a block");
        let staker = net.command(&line).spawn().unwrap();
        let txid = net.mine_challenge().await;
        net.mine_to_commit_end(txid, &members([1, 2])).await;
        Self { net, staker, txid }
    }

    async fn finish(mut self) {
        self.net.mine_verdict(self.txid, &members([1, 2])).await;
        Ran::from(self.staker).await.ok();
        self.net.fund_and_slash("a").await;
        // The second run of the command took up the first one's challenge.
        assert_eq!(self.net.ledger().await.challenges().count(), 1);
    }
}

#[tokio::test]
async fn a_staker_gets_its_package_with_no_coordinator() {
    OwnChallenge::begin().await.finish().await;
}

mod needs_no_swap {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn signers_survive_a_restart_between_the_windows() {
        require_no_swap();
        let mut challenge = OwnChallenge::begin().await;
        challenge.net.crash_and_restart("signer-1").await;
        challenge.net.restart("signer-2").await;
        challenge.finish().await;
    }
}

#[tokio::test]
async fn below_min_members_requests_are_refused_until_a_rejoin() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        options.signer.auto_rejoin = false
    })
    .await;
    let request = net.request("a").await;
    net.stop("signer-2").await.unwrap();
    net.stop("signer-3").await.unwrap();
    let txid = net.challenge(&request).await;
    net.mine_verdict(txid, &members([1])).await;
    assert_eq!(net.verdicts(txid).await, ["committed", "absent", "absent"]);
    until!(net.suspended_members().await == ["signer-2", "signer-3"]);
    net.run(&Net::request_line("a"))
        .await
        .fails(1, "min_members is 2 [too-few-members]");
    let erased = json!({"signed": 0, "erased_unsigned": 1, "open": 0});
    until!(net.signer_status("signer-1").await["attempts"] == erased);

    net.run(&net.operate("signer-3", "rejoin"))
        .await
        .fails(1, "too early");
    net.mine(10).await;
    // A signer reports a block once it has acted on it. Without `auto_rejoin` it has posted
    // nothing.
    net.spawn("signer-2").unwrap();
    assert!(net.signer_at_tip("signer-2").await["suspension"].is_object());
    assert!(net.mempool().await.is_empty());

    // A running signer is told to rejoin. For a stopped one, the command posts the record itself.
    for (name, outcome) in [
        ("signer-1", "not_suspended"),
        ("signer-2", "ordered"),
        ("signer-3", "sent"),
    ] {
        assert_eq!(
            net.json(&net.operate(name, "rejoin")).await["rejoin"],
            outcome
        );
    }
    net.spawn("signer-3").unwrap();
    net.director
        .mine_when("both rejoins", |next| {
            next.roster_at(next.height()).len() == 3
        })
        .await
        .unwrap();
    net.mine(1).await;
    until!(net.suspended_members().await.is_empty());
    net.run(&Net::request_line("a")).await.ok();
}
