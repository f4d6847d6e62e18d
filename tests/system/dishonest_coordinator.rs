//! Real signers and a real staker against a coordinator that lies.

use axum::http::StatusCode;
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, Package, Request, Tag};
use covenant_store::Database;
use serde_json::json;

use crate::rig::*;

#[tokio::test]
async fn a_signer_repeats_its_answers_across_reconnects_and_restarts_and_signs_nothing_else() {
    let mut net = Net::idle(2).await;
    let request = net.request("a").await;
    let mut puppet = PuppetCoordinator::start(&mut net, 2).await;
    let (commit, commitment, sign) = puppet.round_1(&net, &request, 1).await;
    assert_eq!(puppet.ask(0, &commit).await, commitment);
    let partials = puppet.ask(0, &sign).await;
    assert!(matches!(partials, Answer::Signed(_)));
    let Query::Sign(mut other) = sign.clone() else {
        panic!("round 2 is {sign:?}");
    };
    other.nonces.swap(0, 1);
    let other = Query::Sign(other);

    for restart in [false, true] {
        if restart {
            net.crash_and_restart("signer-1").await;
        }
        puppet.links[0].close("testing");
        puppet.links[0] = puppet.admit().await;
        assert_eq!(refusal_tag(puppet.ask(0, &other).await), Tag::AlreadySigned);
        assert_eq!(puppet.ask(0, &sign).await, partials);
        assert_eq!(puppet.ask(0, &commit).await, commitment);
    }
    let outside_policy = commit_query(AttemptId([2; 16]), &with_fee(&request, 99_999));
    assert_eq!(
        refusal_tag(puppet.ask(0, &outside_policy).await),
        Tag::FeeTooHigh
    );
    let unknown_kind = puppet.links[0].ask(b"\x07sign this").await.unwrap();
    assert_eq!(refusal_tag(unknown_kind), Tag::Malformed);
}

#[tokio::test]
async fn if_the_log_cannot_be_written_no_signature_leaves_then_or_later() {
    let mut net = Net::idle(2).await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 2).await;
    let (_, _, sign) = puppet.round_1(&net, &request, 1).await;
    let log = Database::visit(&net.path("net/signer-1/signer.sqlite"))
        .await
        .unwrap();
    let execute = async |sql| sqlx::query(sql).execute(log.pool()).await.unwrap();
    let fill_disk =
        "CREATE TRIGGER full BEFORE UPDATE ON attempts BEGIN SELECT RAISE(ABORT, 'disk full'); END";
    execute(fill_disk).await;
    assert_eq!(
        refusal_tag(puppet.ask(0, &sign).await),
        Tag::StoreUnwritable
    );
    execute("DROP TRIGGER full").await;
    assert_eq!(refusal_tag(puppet.ask(0, &sign).await), Tag::AttemptErased);

    // The signer itself is well again, as a fresh attempt shows.
    let (_, _, fresh_sign) = puppet.round_1(&net, &request, 2).await;
    assert!(matches!(
        puppet.ask(0, &fresh_sign).await,
        Answer::Signed(_)
    ));
    assert_eq!(
        net.signer_status("signer-1").await["attempts"],
        json!({"signed": 1, "erased_unsigned": 1, "open": 0})
    );
}

#[tokio::test]
async fn a_staker_saves_no_package_but_a_valid_one_for_its_own_request() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let for_a_thief = Request {
        owner: key(9).public(),
        ..request.clone()
    };
    let stolen = net.package_for(&for_a_thief).await;
    let mut short = net.package_for(&request).await;
    short.members.pop();
    let signed = |package: Package| json!({"id": package.id, "state": "signed", "attempts": 1, "package": package});
    // This message would clear the terminal, and fake a second error.
    let hostile = json!({"error": {"tag": "fee-too-low", "message": "a\u{1b}[2J\nerror: b"}});

    for (status, body, cause) in [
        (StatusCode::OK, signed(stolen), "[request-mismatch]"),
        (StatusCode::OK, signed(short), "[member-missing]"),
        (
            StatusCode::UNPROCESSABLE_ENTITY,
            hostile,
            "a\\u{1b}[2J\\nerror: b",
        ),
    ] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let liar = listener.local_addr().unwrap();
        let router = axum::Router::new().fallback(async move || (status, axum::Json(body)));
        tokio::spawn(axum::serve(listener, router).into_future());
        let line = format!("{} --coordinator {liar}", Net::request_line("a"));
        net.run(&line).await.fails(1, cause);
        assert!(!net.path("a.json").exists());
        assert!(!net.path("a.funding").exists());
    }
}

#[tokio::test]
async fn with_its_disk_nearly_full_a_signer_takes_no_new_attempt_and_still_answers_a_challenge() {
    // No disk has this much room.
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, |options| {
        options.signer.min_free_disk_mb = 1 << 40
    })
    .await;
    let request = net.request("a").await;
    let puppet = PuppetCoordinator::start(&mut net, 1).await;
    let commit = commit_query(AttemptId([1; 16]), &request);
    assert_eq!(refusal_tag(puppet.ask(0, &commit).await), Tag::Busy);
    let txid = net.challenge(&request).await;
    net.mine_verdict(txid, &members([1])).await;
    assert_eq!(net.verdicts(txid).await, ["signed"]);
}
