//! The coordinator and every other member against `signer-1`, the only real process.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use bitcoin::hashes::Hash;
use covenant_protocol::fallback::Record;
use covenant_protocol::rounds::{Coordination, Moment, Outcome, Signer};
use covenant_protocol::wire::{Answer, Commit, Query, Sign};
use covenant_protocol::{AttemptId, Request, Tag};
use serde_json::json;

use crate::rig::*;

/// The colluders sign without it, naming the latest confirmed roster.
async fn assert_no_package_without_it(net: &mut Net, request: &Request) {
    let ledger = net.ledger().await;
    let colluders = members([2, 3]);
    assert!(ledger.offences(members([1])[0]).is_empty());
    let committee = net.committee();
    let as_of = ledger.block(ledger.confirmed_height());
    let mut coordination = Coordination::new(
        Arc::clone(committee),
        request.clone(),
        AttemptId([9; 16]),
        as_of,
        &colluders,
    );
    let signer = |name| {
        Signer::new(
            Arc::clone(committee),
            Arc::new(net.seed(name).identity()),
            1,
            Duration::from_secs(1),
        )
        .unwrap()
    };
    let mut signers = ["signer-2", "signer-3"].map(signer);
    while let Some(query) = coordination.poll_query() {
        for (member, signer) in colluders.into_iter().zip(&mut signers) {
            let step = signer.handle_query(
                query.clone(),
                None,
                Moment {
                    now: Duration::ZERO,
                    tip: None,
                },
                entropy,
            );
            coordination.handle_answer(member, step.answer);
        }
    }
    let Some(Outcome::Signed(package)) = coordination.poll_outcome() else {
        panic!()
    };
    std::fs::write(net.path("rogue.json"), json!(package).to_string()).unwrap();
    net.run("bond verify rogue.json")
        .await
        .fails(1, "signer-1 did not sign, and the chain had not excluded");
}

#[tokio::test]
async fn hiding_forging_replaying_and_round_2_over_quic_do_not_suspend_it() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 3, |_| ()).await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 1).await;
    let [honest, second, third] = members([1, 2, 3]);
    let mut replays = Vec::new();
    for conflicting in [false, true] {
        // It hears of the request only from the chain.
        let txid = net.challenge(&request).await;
        let attempt = AttemptId(txid.to_byte_array()[..16].try_into().unwrap());
        let commit = Query::Commit(Box::new(Commit {
            attempt,
            as_of: None,
            request: request.clone(),
        }));
        let Answer::Committed(off_chain) = puppet.ask(0, &commit).await else {
            panic!()
        };
        let mut shares = vec![
            (second, net.commit_as(second, txid).await),
            (third, net.commit_as(third, txid).await),
        ];
        replays.extend([*off_chain, shares[0].1.entry().commitment]);
        for &commitment in &replays {
            net.post(&Record::commitment(txid, honest, commitment), vec![])
                .await;
        }
        if conflicting {
            net.commit_as(third, txid).await;
            shares.pop();
        }
        net.director
            .mine_until(txid, &[honest], |challenge, ledger| {
                ledger.height() == challenge.commit_end
            })
            .await
            .unwrap();
        let parts = net.ledger().await.challenge(txid).unwrap().parts.clone();
        let posted: Vec<_> = parts
            .values()
            .map(|part| part.commitment.as_ref().unwrap().value)
            .collect();
        assert!(!replays.contains(&posted[0]));
        replays.push(posted[0]);
        let sign = Sign {
            attempt,
            keys: posted.iter().map(|commitment| commitment.key).collect(),
            nonces: posted[1].nonces,
        };
        assert!(
            matches!(puppet.ask(0, &Query::Sign(Box::new(sign))).await, Answer::Refused(refusal) if refusal.tag == Tag::OwnKeyMissing)
        );

        net.mine_to_sign_window(txid, &[honest]).await;
        for (member, share) in shares {
            let partials = net.partials_of(member, txid, share).await;
            for name in [honest, member] {
                net.post(&Record::partials(txid, name, partials), vec![])
                    .await;
            }
        }
        net.director.mine_verdict(txid, &[honest]).await.unwrap();
        assert_eq!(
            net.verdicts(txid).await,
            [
                "signed",
                "signed",
                if conflicting { "refused" } else { "signed" }
            ]
        );
    }
    assert_no_package_without_it(&mut net, &request).await;
}

#[tokio::test]
async fn void_challenges_a_flood_and_staying_away_neither_suspend_nor_drain_it() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 3, |_| ()).await;
    let request = net.request("a").await;
    let _puppet = PuppetCoordinator::start(&mut net, 1).await;
    let ledger = net.ledger().await;
    let (record, stipends, _) = ledger.draft_challenge(&request).unwrap();
    let mut short = stipends.clone();
    short[0].value -= Amount::ONE_SAT;
    net.post(&record, short).await;
    net.post(
        &Record::challenge(
            Request {
                unbonding_blocks: 1,
                ..request.clone()
            },
            ledger.confirmed_height(),
        ),
        stipends.clone(),
    )
    .await;
    for _ in 0..10 {
        net.post(&record, stipends.clone()).await;
    }
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_verdict(txid, &members([1]))
        .await
        .unwrap();

    let audit = net.json("audit").await;
    let outcome = |challenge: &serde_json::Value| {
        challenge["reason"]["tag"]
            .as_str()
            .or(challenge["members"][0]["verdict"].as_str())
            .unwrap()
            .to_owned()
    };
    let outcomes: Vec<_> = audit["challenges"]
        .as_array()
        .unwrap()
        .iter()
        .map(outcome)
        .collect();
    assert_eq!(
        outcomes,
        [
            &["stipend-too-low", "unbonding-too-short"][..],
            &["committed"; 4],
            &["too-many-challenges"; 6]
        ]
        .concat()
    );
    assert_eq!(net.ledger().await.offences(members([2])[0]).len(), 1);
    assert!(
        net.signer_status("signer-1").await["health"]["chain"]["reserve_sat"].as_u64()
            > Some(1_000_000)
    );
    assert_no_package_without_it(&mut net, &request).await;
}
