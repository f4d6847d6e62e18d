//! Real signers and a real staker against a coordinator that lies.

use std::time::Duration;

use covenant_protocol::wire::{Answer, Commit, Query};
use covenant_protocol::{AttemptId, Request, Tag};
use covenant_store::Database;
use serde_json::json;

use crate::rig::*;

fn tag(answer: Answer) -> Option<Tag> {
    if let Answer::Refused(refusal) = answer {
        Some(refusal.tag)
    } else {
        None
    }
}

#[tokio::test]
async fn a_signer_repeats_its_answers_across_reconnects_and_restarts_and_signs_nothing_else() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, |_| ()).await;
    let request = net.request("a").await;
    let mut puppet = PuppetCoordinator::start(&mut net, 2).await;
    let (commit, commitment, sign) = puppet.round_1(&net, &request, 1).await;
    assert_eq!(puppet.ask(0, &commit).await, commitment);
    let partials = puppet.ask(0, &sign).await;
    assert!(matches!(partials, Answer::Signed(_)));
    let Query::Sign(mut other) = sign.clone() else {
        panic!()
    };
    other.nonces.swap(0, 1);

    for restart in [false, true] {
        if restart {
            net.kill("signer-1").await.unwrap();
            net.spawn("signer-1").unwrap();
        }
        puppet.links[0].close("testing");
        puppet.links[0] = puppet.admit().await;
        assert_eq!(
            tag(puppet.ask(0, &Query::Sign(other.clone())).await),
            Some(Tag::AlreadySigned)
        );
        assert_eq!(
            (puppet.ask(0, &sign).await, puppet.ask(0, &commit).await),
            (partials.clone(), commitment.clone())
        );
    }
    let outside = Commit {
        attempt: AttemptId([2; 16]),
        as_of: None,
        request: Request {
            fee_sat: 99_999,
            ..request
        },
    };
    assert_eq!(
        tag(puppet.ask(0, &Query::Commit(Box::new(outside))).await),
        Some(Tag::FeeTooHigh)
    );
    assert_eq!(
        tag(puppet.links[0].ask(b"\x07sign this").await.unwrap()),
        Some(Tag::Malformed)
    );
}

#[tokio::test]
async fn if_the_log_cannot_be_written_no_signature_leaves_then_or_later() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, |_| ()).await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 2).await;
    let (_, _, sign) = puppet.round_1(&net, &request, 1).await;
    let log = Database::visit(&net.path("net/signer-1/signer.sqlite"))
        .await
        .unwrap();
    let run = async |sql| sqlx::query(sql).execute(log.pool()).await.unwrap();
    run(
        "CREATE TRIGGER full BEFORE UPDATE ON attempts BEGIN SELECT RAISE(ABORT, 'disk full'); END",
    )
    .await;
    assert_eq!(tag(puppet.ask(0, &sign).await), Some(Tag::StoreUnwritable));
    run("DROP TRIGGER full").await;
    assert_eq!(tag(puppet.ask(0, &sign).await), Some(Tag::AttemptErased));
    assert_eq!(
        tag(puppet
            .ask(0, &puppet.round_1(&net, &request, 2).await.2)
            .await),
        None
    );
    assert_eq!(
        net.signer_status("signer-1").await["attempts"],
        json!({"signed": 1, "erased_unsigned": 1, "open": 0})
    );
}

#[tokio::test]
async fn a_staker_saves_no_package_but_a_valid_one_for_its_own_request() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let get = async |request| {
        net.coordinator()
            .request(&request, Duration::from_secs(60), |_| ())
            .await
            .unwrap()
    };
    let stolen = get(Request {
        owner: key(9).public(),
        ..request.clone()
    })
    .await;
    let mut short = get(request).await;
    short.members.pop();
    let hostile = json!({"error": {"tag": "fee-too-low", "message": "a\u{1b}[2J\nerror: b"}});
    let signed = |package: &covenant_protocol::Package| json!({"id": package.id, "state": "signed", "attempts": 1, "package": package});
    for (status, body, cause) in [
        (200, signed(&stolen), "[request-mismatch]"),
        (200, signed(&short), "[member-missing]"),
        (422, hostile, "a\\u{1b}[2J\\nerror: b"),
    ] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let line = format!(
            "bond request --coordinator {} {}",
            listener.local_addr().unwrap(),
            Net::flags("a", "--lock-blocks 30")
        );
        let answer = (
            axum::http::StatusCode::from_u16(status).unwrap(),
            axum::Json(body),
        );
        tokio::spawn(
            axum::serve(listener, axum::Router::new().fallback(async move || answer)).into_future(),
        );
        net.run(&line).await.fails(1, cause);
        assert!(!net.path("a.json").exists() && !net.path("a.funding").exists());
    }
}

#[tokio::test]
async fn with_its_disk_nearly_full_a_signer_takes_no_new_attempt_and_still_answers_a_challenge() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, |options| {
        options.signer.min_free_disk_mb = 1 << 40
    })
    .await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 1).await;
    let commit = Commit {
        attempt: AttemptId([1; 16]),
        as_of: None,
        request: request.clone(),
    };
    assert_eq!(
        tag(puppet.ask(0, &Query::Commit(Box::new(commit))).await),
        Some(Tag::Busy)
    );
    let txid = net.challenge(&request).await;
    net.director
        .mine_verdict(txid, &members([1]))
        .await
        .unwrap();
    assert_eq!(net.verdicts(txid).await, ["signed"]);
}
