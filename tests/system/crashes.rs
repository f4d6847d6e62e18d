//! `kill -9` in each round of signing. The third member is a puppet, whose silence holds the
//! attempt in that round.

use covenant_protocol::Request;
use covenant_protocol::wire::Answer;
use rustix::process::Signal;
use serde_json::json;

use crate::rig::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum KillTime {
    BeforeItCommits,
    AfterItCommits,
    InRound2,
}

async fn begin() -> (Net, PuppetSigner, Request) {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    net.stop("signer-3").await.unwrap();
    let puppet = PuppetSigner::connect(&net, "signer-3").await;
    (net, puppet, request)
}

/// Waits for a valid package, and returns how many attempts it took.
async fn attempts_when_signed(net: &Net, request: &Request) -> u32 {
    let package = net.package_for(request).await;
    package.verify(net.committee(), None).unwrap();
    net.request_status(request).await.attempts
}

async fn wait_until_only_missing(net: &Net, request: &Request, names: &[&str]) {
    until!(json!(net.request_status(request).await.waiting_for) == json!(names));
}

#[tokio::test]
async fn a_signer_killed_in_either_round_costs_at_most_one_attempt() {
    for (time, attempts) in [
        (KillTime::BeforeItCommits, 1),
        (KillTime::AfterItCommits, 2),
        (KillTime::InRound2, 2),
    ] {
        let (mut net, mut puppet, request) = begin().await;
        // A frozen signer cannot answer the round in which it is to be killed.
        let pid = net.process("signer-1").pid;
        if time == KillTime::BeforeItCommits {
            signal(pid, Signal::STOP);
        }
        net.submit_pending(&request).await;
        let (mut exchange, mut answer) = puppet.next().await;
        if time == KillTime::BeforeItCommits {
            wait_until_only_missing(&net, &request, &["signer-1", "signer-3"]).await;
        } else {
            wait_until_only_missing(&net, &request, &["signer-3"]).await;
        }
        if time == KillTime::InRound2 {
            signal(pid, Signal::STOP);
            exchange.answer(&answer).await.unwrap();
            (exchange, answer) = puppet.next().await;
            assert!(matches!(answer, Answer::Signed(_)));
        }

        net.crash_and_restart("signer-1").await;
        exchange.answer(&answer).await.unwrap();
        puppet.serve(|_| ());
        assert_eq!(
            attempts_when_signed(&net, &request).await,
            attempts,
            "{time:?}"
        );
        let status = net.signer_status("signer-1").await;
        assert_eq!(
            status["attempts"]["erased_unsigned"],
            attempts - 1,
            "{time:?}"
        );
    }
}

#[tokio::test]
async fn a_coordinator_killed_in_either_round_resumes_the_request_at_the_cost_of_one_attempt() {
    for in_round_2 in [false, true] {
        let (mut net, mut puppet, request) = begin().await;
        let staker = net.command(&Net::request_line("a")).spawn().unwrap();
        let (mut exchange, mut answer) = puppet.next().await;
        assert!(matches!(answer, Answer::Committed(_)));
        if in_round_2 {
            exchange.answer(&answer).await.unwrap();
            (exchange, answer) = puppet.next().await;
            assert!(matches!(answer, Answer::Signed(_)));
        }
        until!(net.request_status(&request).await.attempts == 1);
        net.kill("coordinator").await.unwrap();
        drop(exchange);
        drop(puppet);
        net.spawn("coordinator").unwrap();
        net.spawn("signer-3").unwrap();
        Ran::from(staker).await.ok();
        assert_eq!(attempts_when_signed(&net, &request).await, 2);

        // The package that the staker got survives another crash.
        net.crash_and_restart("coordinator").await;
        net.wait_for_signers(0).await.unwrap();
        let stored = net.request_status(&request).await.package;
        assert_eq!(json!(stored), net.read_json("a.json"));
    }
}
