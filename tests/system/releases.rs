//! A real signer, and a coordinator that releases its attempts.

use covenant_protocol::wire::Answer;
use covenant_protocol::{AttemptId, Request, Tag};
use serde_json::{Value, json};

use crate::rig::*;

/// Prepares two signers that each have room for one attempt.
async fn cramped() -> (Net, Request) {
    let tune = |options: &mut covenant_devnet::Options| options.signer.max_attempts = 1;
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, tune).await;
    let request = net.request("a").await;
    (net, request)
}

async fn attempts(net: &Net) -> Value {
    net.signer_status("signer-1").await["attempts"].take()
}

#[tokio::test]
async fn a_released_attempt_is_erased_and_logged_on_either_wire_version() {
    for speaks_version_2 in [false, true] {
        let (mut net, request) = cramped().await;
        let puppet = if speaks_version_2 {
            PuppetCoordinator::start_with_all_versions(&mut net, 2).await
        } else {
            PuppetCoordinator::start(&mut net, 2).await
        };
        let link = &puppet.links[0];
        let capacity = link.introduction().map(|signer| signer.capacity);
        assert_eq!(capacity, speaks_version_2.then_some(1));

        let (commit, _, sign) = puppet.round_1(&net, &request, 1).await;
        let next = commit_query(AttemptId([2; 16]), &request);
        assert_eq!(refusal_tag(puppet.ask(0, &next).await), Tag::Busy);

        link.release(sign.attempt()).await.unwrap();
        let erased = json!({"signed": 0, "erased_unsigned": 1, "open": 0});
        assert_eq!(attempts(&net).await, erased);
        for query in [commit, sign] {
            assert_eq!(refusal_tag(puppet.ask(0, &query).await), Tag::AttemptErased);
        }
        assert!(matches!(puppet.ask(0, &next).await, Answer::Committed(_)));
    }
}

#[tokio::test]
async fn a_release_that_is_early_or_late_leaves_no_secret_and_does_not_change_the_log() {
    let (mut net, request) = cramped().await;
    let puppet = PuppetCoordinator::start_with_all_versions(&mut net, 2).await;
    let link = &puppet.links[0];

    let overtaken = AttemptId([1; 16]);
    link.release(overtaken).await.unwrap();
    let answer = puppet.ask(0, &commit_query(overtaken, &request)).await;
    assert_eq!(refusal_tag(answer), Tag::AttemptErased);

    let (_, _, sign) = puppet.round_1(&net, &request, 2).await;
    let partials = puppet.ask(0, &sign).await;
    assert!(matches!(partials, Answer::Signed(_)));
    link.release(sign.attempt()).await.unwrap();
    assert_eq!(puppet.ask(0, &sign).await, partials);

    let signed = json!({"signed": 1, "erased_unsigned": 0, "open": 0});
    assert_eq!(attempts(&net).await, signed);
    let series = r#"releases_total{outcome="no_secret"}"#;
    assert_eq!(net.metric("signer-1", series).await, Some(2));

    // Sent together, either may reach the signer first.
    for byte in 10..40 {
        let attempt = AttemptId([byte; 16]);
        let commit = commit_query(attempt, &request);
        let (_, released) = tokio::join!(puppet.ask(0, &commit), link.release(attempt));
        released.unwrap();
        let series = r#"secrets_alive{kind="off_chain"}"#;
        assert_eq!(net.metric("signer-1", series).await, Some(0));
    }
    assert_eq!(attempts(&net).await["open"], 0);
}
