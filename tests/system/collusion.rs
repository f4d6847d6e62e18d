//! The coordinator and every other member collude against `signer-1`, which is the only real
//! process.

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Txid};
use covenant_protocol::fallback::Record;
use covenant_protocol::wire::{Answer, Query, Sign};
use covenant_protocol::{AttemptId, Commitment, Request, Tag};
use serde_json::{Value, json};

use crate::rig::*;

/// Asserts that `signer-1` has no offence, and that a package which the colluders sign without it
/// is refused.
async fn assert_no_package_without_it(net: &mut Net, request: &Request) {
    let ledger = net.ledger().await;
    let [honest] = members([1]);
    assert!(ledger.offences(honest).is_empty());
    let as_of = ledger.block(ledger.confirmed_height());
    let package = net.sign_as(&members([2, 3]), request, as_of);
    net.write_file("rogue.json", json!(package).to_string());
    net.run("bond verify rogue.json")
        .await
        .fails(1, "signer-1 did not sign, and the chain had not excluded");
}

/// Returns the commitment that counts for each member in a challenge.
async fn commitments_in(net: &mut Net, txid: Txid) -> Vec<Commitment> {
    let ledger = net.ledger().await;
    let parts = ledger.challenge(txid).unwrap().parts.values();
    parts
        .map(|part| part.commitment.as_ref().unwrap().value)
        .collect()
}

/// Runs one challenge with every trick, and returns its verdicts.
///
/// `replays` collects the commitments that the colluders have seen, which they post in the honest
/// member's name. With `conflicting`, the third member commits twice and never signs.
async fn run_hostile_challenge(
    net: &mut Net,
    puppet: &PuppetCoordinator,
    request: &Request,
    replays: &mut Vec<Commitment>,
    conflicting: bool,
) -> Vec<Value> {
    let [honest, second, third] = members([1, 2, 3]);
    // The honest member hears of the challenge only from the chain.
    let txid = net.challenge(request).await;
    // The coordinator opens an off-chain attempt whose id imitates the challenge's.
    let attempt = AttemptId(txid.to_byte_array()[..16].try_into().unwrap());
    let Answer::Committed(off_chain) = puppet.ask(0, &commit_query(attempt, request)).await else {
        panic!("the signer refuses round 1");
    };
    let second_share = net.commit_as(second, txid).await;
    let third_share = net.commit_as(third, txid).await;
    replays.extend([*off_chain, second_share.entry().commitment]);
    for &commitment in replays.iter() {
        net.post(&Record::commitment(txid, honest, commitment), vec![])
            .await;
    }
    let mut shares = vec![(second, second_share)];
    if conflicting {
        net.commit_as(third, txid).await;
    } else {
        shares.push((third, third_share));
    }
    net.mine_to_commit_end(txid, &[honest]).await;
    let posted = commitments_in(net, txid).await;
    assert!(!replays.contains(&posted[0]));
    replays.push(posted[0]);

    // The coordinator tries to have the on-chain key sign over QUIC, which would use its nonces up.
    let sign = Query::Sign(Box::new(Sign {
        attempt,
        keys: posted.iter().map(|commitment| commitment.key).collect(),
        nonces: posted[1].nonces,
    }));
    assert_eq!(refusal_tag(puppet.ask(0, &sign).await), Tag::OwnKeyMissing);

    // Each colluder posts its partial signatures in the honest member's name too.
    net.mine_to_sign_window(txid, &[honest]).await;
    for (member, share) in shares {
        let partials = net.partials_of(member, txid, share).await;
        net.post_partials(honest, txid, partials).await;
        net.post_partials(member, txid, partials).await;
    }
    net.mine_verdict(txid, &[honest]).await;
    net.verdicts(txid).await
}

#[tokio::test]
async fn hiding_forging_replaying_and_round_2_over_quic_do_not_suspend_it() {
    let mut net = Net::idle(3).await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 1).await;
    let mut replays = Vec::new();
    let verdicts = run_hostile_challenge(&mut net, &puppet, &request, &mut replays, false).await;
    assert_eq!(verdicts, ["signed", "signed", "signed"]);
    let verdicts = run_hostile_challenge(&mut net, &puppet, &request, &mut replays, true).await;
    assert_eq!(verdicts, ["signed", "signed", "refused"]);
    assert_no_package_without_it(&mut net, &request).await;
}

#[tokio::test]
async fn void_challenges_a_flood_and_staying_away_neither_suspend_nor_drain_it() {
    let mut net = Net::idle(3).await;
    let request = net.request("a").await;
    let _puppet = PuppetCoordinator::start(&mut net, 1).await;
    let [honest, colluder] = members([1, 2]);
    let ledger = net.ledger().await;
    let (valid, stipends, _) = ledger.draft_challenge(&request).unwrap();

    let mut short_stipends = stipends.clone();
    short_stipends[0].value -= Amount::ONE_SAT;
    net.post(&valid, short_stipends).await;
    let outside_policy = Request {
        unbonding_blocks: 1,
        ..request.clone()
    };
    let void = Record::challenge(outside_policy, ledger.confirmed_height());
    net.post(&void, stipends.clone()).await;
    for _ in 0..10 {
        net.post(&valid, stipends.clone()).await;
    }
    let txid = net.mine_challenge().await;
    net.mine_verdict(txid, &[honest]).await;

    // A void challenge has a reason, and a valid one has a verdict for the honest member.
    let audit = net.json("audit").await;
    let mut outcomes = Vec::new();
    for challenge in audit["challenges"].as_array().unwrap() {
        let reason = challenge["reason"]["tag"].as_str();
        let verdict = challenge["members"][0]["verdict"].as_str();
        outcomes.push(reason.or(verdict).unwrap());
    }
    let mut expected = vec!["stipend-too-low", "unbonding-too-short"];
    expected.extend(["committed"; 4]);
    expected.extend(["too-many-challenges"; 6]);
    assert_eq!(outcomes, expected);
    // Four challenges at once are one outage.
    assert_eq!(net.ledger().await.offences(colluder).len(), 1);
    assert!(net.reserve_sat("signer-1").await > 1_000_000);
    assert_no_package_without_it(&mut net, &request).await;
}

#[tokio::test]
async fn stacked_roll_calls_and_forged_answers_neither_suspend_nor_drain_it() {
    let mut net = Net::idle(3).await;
    let request = net.request("a").await;
    let _puppet = PuppetCoordinator::start(&mut net, 1).await;
    let [honest] = members([1]);
    let committee = net.committee().id();
    let colluder = net.seed("signer-2").identity();
    for _ in 0..2 {
        let ledger = net.ledger().await;
        let (record, pay, _) = ledger.draft_roll_call(&[honest]).unwrap();
        let mut short_pay = pay.clone();
        short_pay[0].value -= Amount::ONE_SAT;
        net.post(&record, short_pay).await;
        for _ in 0..3 {
            net.post(&record, pay.clone()).await;
        }
        let txid = net.mine_roll_call().await;
        let sent = until_some!(net.mempool().await.pop());
        let (_, fee) = net.node().mempool_transaction(sent).await.unwrap().unwrap();
        assert!(fee <= pay[0].value);
        let forgery = Record::roll_call_answer(committee, txid, honest, &colluder);
        net.post(&forgery, vec![]).await;
        net.mine_roll_call_verdict(txid, &[honest]).await;

        let ledger = net.ledger().await;
        let answer = &ledger.roll_call(txid).unwrap().called[&honest];
        assert_eq!(answer.as_ref().unwrap().txids, [sent]);
    }
    // Of the four in each block, one bound the member.
    assert_eq!(net.ledger().await.roll_calls().len(), 2);
    assert!(net.reserve_sat("signer-1").await > 1_000_000);
    assert_no_package_without_it(&mut net, &request).await;
}
