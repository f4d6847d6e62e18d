//! Members that fail, and the bonds that are signed all the same.

use std::time::Duration;

use bitcoin::Amount;
use covenant_protocol::fallback::{Record, Window};
use covenant_protocol::{Request, Tag};
use serde_json::json;

use crate::rig::*;

const WAIT: Duration = Duration::from_secs(200);

fn line(command: &str, name: &str) -> String {
    format!("bond {command} {}", Net::flags(name, "--lock-blocks 30"))
}

async fn one_absent_member(flags: &[&str], transactions_per_member: usize) {
    let mut net = Net::on(Bitcoin::any(flags).await, 3, Net::eager).await;
    let request = net.request("a").await;
    let present = members([1, 3]);
    net.stop("signer-2").await.unwrap();
    let staker = net.command(&line("request", "a")).spawn().unwrap();
    let txid = net.director.mine_challenge().await.unwrap();
    let open = net.ledger().await.challenge(txid).unwrap().clone();
    for (window, until_height) in [
        (Window::Commit, open.commit_end),
        (Window::Sign, open.sign_end),
    ] {
        let status = async || net.coordinator().bond(request.id()).await.unwrap().fallback;
        until!(
            status().await.is_some_and(
                |status| (status.window, status.until_height) == (window, until_height)
            )
        );
        net.run(&format!("{} --wait 1s", line("request", "a")))
            .await
            .fails(1, &format!("window is open until block {until_height}"));
        net.mine_to_sign_window(txid, &present).await;
    }
    net.director.mine_verdict(txid, &present).await.unwrap();
    Ran::from(staker).await.ok();
    assert_eq!(
        net.read_json("a.json")["attempt"],
        json!({"kind": "on_chain", "challenge": txid})
    );
    Ran::of(&mut net.offline("bond verify a.json"))
        .await
        .fails(1, "needs a Bitcoin node");
    assert_eq!(
        net.json("bond verify a.json").await["excluded"],
        json!(["signer-2"])
    );
    net.fund_and_slash("a").await;
    assert_eq!(net.json("bond verify a.json").await["verified"], true);

    let audit = net.json("audit").await;
    assert_eq!(
        (&audit["roster"], &audit["suspended"][0]["name"]),
        (&json!(["signer-1", "signer-3"]), &json!("signer-2"))
    );
    assert_eq!(net.verdicts(txid).await, ["signed", "absent", "signed"]);
    assert_eq!(
        audit["challenges"][0]["members"][0]["records"]
            .as_array()
            .unwrap()
            .len(),
        transactions_per_member
    );
    let reserve =
        async || net.signer_status("signer-1").await["health"]["chain"]["reserve_sat"].as_u64();
    assert!(
        reserve().await > Some(1_000_000),
        "the stipend paid for the answers"
    );

    assert_eq!(
        net.presign("b", "--lock-blocks 30").await["excluded"],
        json!(["signer-2"])
    );
    assert_eq!(net.read_json("b.json")["attempt"]["kind"], "off_chain");
    net.spawn("signer-2").unwrap();
    net.mine(10).await;
    net.director
        .mine_when("the rejoin", |next| {
            next.suspension(members([2])[0]).is_none()
        })
        .await
        .unwrap();
    net.mine(1).await;
    until!(
        net.coordinator()
            .committee()
            .await
            .unwrap()
            .members
            .iter()
            .all(|member| !member.suspended)
    );
    assert_eq!(
        net.presign("c", "--lock-blocks 30").await["excluded"],
        json!([])
    );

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
    let [refuses, cheats] = members([4, 5]);
    net.draft("a").await;
    for name in ["signer-3", "signer-4", "signer-5"] {
        net.stop(name).await.unwrap();
    }
    let staker = net.command(&line("request", "a")).spawn().unwrap();
    let txid = net.director.mine_challenge().await.unwrap();
    let _ = net.commit_as(refuses, txid).await;
    let share = net.commit_as(cheats, txid).await;
    net.mine_to_sign_window(txid, &honest).await;
    let mut wrong = net.partials_of(cheats, txid, share).await;
    wrong.0[0].0[31] ^= 1;
    net.post(&Record::partials(txid, cheats, wrong), vec![])
        .await;
    net.director.mine_verdict(txid, &honest).await.unwrap();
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
    let coordinator = net.coordinator();
    let requests: Vec<_> = (1_000..1_100)
        .map(|fee_sat| Request {
            fee_sat,
            ..first.clone()
        })
        .collect();
    net.stop("signer-3").await.unwrap();
    for request in &requests {
        coordinator
            .request(request, Duration::ZERO, |_| ())
            .await
            .unwrap_err();
    }
    let txid = net.director.mine_challenge().await.unwrap();
    net.kill("coordinator").await.unwrap();
    net.spawn("coordinator").unwrap();
    net.wait_for_signers(2).await.unwrap();
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    for request in &requests {
        assert_eq!(
            coordinator
                .request(request, WAIT, |_| ())
                .await
                .unwrap()
                .members
                .len(),
            2
        );
    }
    net.mine(1).await;
    assert_eq!(net.ledger().await.challenges().count(), 1);
}

#[tokio::test]
async fn the_daily_budget_bounds_what_a_member_that_stalls_only_off_chain_can_cost() {
    let tune = |options: &mut covenant_devnet::Options| {
        Net::eager(options);
        options.coordinator.daily_fee_budget_sat = 10_000;
    };
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, tune).await;
    let first = net.request("a").await;
    let coordinator = net.coordinator();
    let second = Request {
        fee_sat: 1_001,
        ..first.clone()
    };
    net.mine(8).await;
    net.stop("signer-2").await.unwrap();
    coordinator
        .request(&first, Duration::ZERO, |_| ())
        .await
        .unwrap_err();
    let txid = net.director.mine_challenge().await.unwrap();
    let [honest, stalls] = members([1, 2]);
    coordinator
        .request(&second, Duration::ZERO, |_| ())
        .await
        .unwrap_err();
    let share = net.commit_as(stalls, txid).await;
    net.mine_to_sign_window(txid, &[honest]).await;
    let partials = net.partials_of(stalls, txid, share).await;
    net.post(&Record::partials(txid, stalls, partials), vec![])
        .await;
    net.director.mine_verdict(txid, &[honest]).await.unwrap();
    coordinator
        .request(&first, WAIT, |_| ())
        .await
        .unwrap()
        .verify(net.committee(), None)
        .unwrap();
    until!(
        coordinator
            .bond(second.id())
            .await
            .unwrap()
            .reason
            .is_some_and(|reason| reason.tag == Tag::CannotPay)
    );
    let spent = net
        .json("coordinator status --config net/coordinator/coordinator.toml")
        .await["spent_today_sat"]
        .as_u64()
        .unwrap();
    assert!(
        (2 * 2_800..=10_000).contains(&spent)
            && net.rpc("getrawmempool", json!([])).await == json!([])
    );
}

#[tokio::test]
async fn a_staker_gets_its_package_with_no_coordinator_and_signers_survive_a_restart_between_the_windows()
 {
    let mut net = Net::running(3).await;
    let line = format!("{} --fee-key-file fee.key", line("challenge", "a"));
    let present = members([1, 2]);
    net.draft("a").await;
    net.stop("coordinator").await.unwrap();
    net.stop("signer-3").await.unwrap();
    net.run(&line).await.fails(
        1,
        &key(3)
            .public()
            .wallet_address(bitcoin::Network::Regtest)
            .to_string(),
    );
    net.faucet()
        .pay_to(key(3).public().wallet_script(), Amount::from_sat(500_000))
        .await
        .unwrap();
    net.mine(1).await;
    net.run(&format!("{line} --budget 1000sat"))
        .await
        .fails(1, "budget");
    net.run(&format!("{line} --wait 0s"))
        .await
        .fails(1, "the challenge waits for a block");
    let staker = net.command(&line).spawn().unwrap();
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_until(txid, &present, |challenge, ledger| {
            ledger.height() == challenge.commit_end
        })
        .await
        .unwrap();
    if net.keeps_seeds() {
        net.kill("signer-1").await.unwrap();
        net.stop("signer-2").await.unwrap();
        ["signer-1", "signer-2"]
            .into_iter()
            .for_each(|name| net.spawn(name).unwrap());
    }
    net.director.mine_verdict(txid, &present).await.unwrap();
    Ran::from(staker).await.ok();
    net.fund_and_slash("a").await;
    assert_eq!(net.ledger().await.challenges().count(), 1);
}

#[tokio::test]
async fn below_min_members_requests_are_refused_until_a_rejoin() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        options.signer.auto_rejoin = false
    })
    .await;
    let request = net.request("a").await;
    let rejoin = |name| format!("signer rejoin --config net/{name}/signer.toml");
    net.stop("signer-2").await.unwrap();
    net.stop("signer-3").await.unwrap();
    let txid = net.challenge(&request).await;
    net.director
        .mine_verdict(txid, &members([1]))
        .await
        .unwrap();
    assert_eq!(net.verdicts(txid).await, ["committed", "absent", "absent"]);
    let suspended = async |net: &Net| {
        net.coordinator()
            .committee()
            .await
            .unwrap()
            .members
            .iter()
            .filter(|m| m.suspended)
            .count()
    };
    until!(suspended(&net).await == 2);
    net.run(&line("request", "a"))
        .await
        .fails(1, "min_members is 2 [too-few-members]");
    until!(
        net.signer_status("signer-1").await["attempts"]
            == json!({"signed": 0, "erased_unsigned": 1, "open": 0})
    );

    net.run(&rejoin("signer-3")).await.fails(1, "too early");
    net.mine(10).await;
    net.spawn("signer-2").unwrap();
    let height = net.ledger().await.height();
    until!(net.signer_status("signer-2").await["health"]["chain"]["height"] == json!(height));
    assert_eq!(net.rpc("getrawmempool", json!([])).await, json!([]));
    for (name, outcome) in [
        ("signer-1", "not_suspended"),
        ("signer-2", "ordered"),
        ("signer-3", "sent"),
    ] {
        assert_eq!(net.json(&rejoin(name)).await["rejoin"], outcome);
    }
    net.spawn("signer-3").unwrap();
    net.director
        .mine_when("both rejoins", |next| {
            next.roster_at(next.height()).len() == 3
        })
        .await
        .unwrap();
    net.mine(1).await;
    until!(suspended(&net).await == 0);
    net.run(&line("request", "a")).await.ok();
}

/// All members answer one challenge. Returns its vbytes per member and signature, with everything counted.
async fn measure(net: &mut Net) -> u64 {
    let request = net.request("m").await;
    let all = net.committee().indices().collect::<Vec<_>>();
    net.faucet()
        .pay_to(key(3).public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    net.mine(8).await;
    let staker = net
        .command(&format!(
            "{} --fee-key-file fee.key",
            line("challenge", "m")
        ))
        .spawn()
        .unwrap();
    let txid = net.director.mine_challenge().await.unwrap();
    net.director.mine_verdict(txid, &all).await.unwrap();
    Ran::from(staker).await.ok();
    let ledger = net.ledger().await;
    let mut mined = 0;
    let challenge = ledger.challenge(txid).unwrap();
    for height in challenge.record.height.0 - 1..=ledger.height().0 {
        let block = net
            .node()
            .block(covenant_protocol::Height(height))
            .await
            .unwrap();
        mined += block.txdata[1..]
            .iter()
            .map(|tx| tx.vsize() as u64)
            .sum::<u64>();
    }
    let audit = &net.json("audit").await["challenges"][0];
    assert_eq!(
        (
            challenge.request_id,
            json!(mined - audit["cost"]["vbytes"].as_u64().unwrap())
        ),
        (request.id(), audit["answers_cost"]["vbytes"].clone())
    );
    if challenge.record.txids.len() == 1 {
        assert_eq!(
            mined,
            net.planned_vbytes(&format!("--members {}", all.len()), "fallback")
                .await
        );
    }
    let each = mined.div_ceil(3 * all.len() as u64);
    tell(&format!(
        "{} members: {mined} vB, of which answers {}; {each} vB per member and signature",
        all.len(),
        audit["answers_cost"]["vbytes"]
    ));
    each
}

#[tokio::test]
async fn a_fallback_of_9_costs_at_most_250_vbytes_per_member_and_signature() {
    assert!(
        measure(&mut Net::on(Bitcoin::any(&["-datacarriersize=100000"]).await, 9, |_| ()).await)
            .await
            <= 250
    );
    assert!(
        measure(&mut Net::on(Bitcoin::any(&["-datacarriersize=83"]).await, 9, |_| ()).await).await
            <= 450
    );
}

#[tokio::test]
async fn a_hundred_members_sign_off_chain_and_on_chain_at_most_250_vbytes_each() {
    let mut net = Net::on(
        Bitcoin::any(&["-datacarriersize=100000"]).await,
        100,
        |_| (),
    )
    .await;
    assert_eq!(
        net.presign("a", "--lock-blocks 30").await["members"]
            .as_array()
            .unwrap()
            .len(),
        100
    );
    net.fund_and_slash("a").await;
    assert!(measure(&mut net).await <= 250);
}
