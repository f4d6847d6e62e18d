//! `kill -9` in each round. The third member is a puppet, whose silence holds the attempt in that round.

use std::time::Duration;

use covenant_protocol::Request;
use rustix::process::Signal;

use crate::rig::*;

async fn begin() -> (Net, PuppetSigner, Request) {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    net.stop("signer-3").await.unwrap();
    let puppet = PuppetSigner::connect(&net, "signer-3").await;
    (net, puppet, request)
}

async fn attempts_when_signed(net: &Net, request: &Request) -> u32 {
    let package = net
        .coordinator()
        .request(request, Duration::from_secs(60), |_| ())
        .await
        .unwrap();
    package.verify(net.committee(), None).unwrap();
    net.coordinator().bond(request.id()).await.unwrap().attempts
}

#[tokio::test]
async fn a_signer_killed_in_either_round_costs_at_most_one_attempt() {
    for (committed, in_round_2, attempts) in [(false, false, 1), (true, false, 2), (true, true, 2)]
    {
        let (mut net, mut puppet, request) = begin().await;
        let pid = net.process("signer-1").pid;
        if !committed {
            signal(pid, Signal::STOP);
        }
        _ = net
            .coordinator()
            .request(&request, Duration::ZERO, |_| ())
            .await;
        let (mut exchange, mut answer) = puppet.next().await;
        if committed {
            until!(
                net.coordinator()
                    .bond(request.id())
                    .await
                    .unwrap()
                    .waiting_for
                    .len()
                    == 1
            );
        }
        if in_round_2 {
            signal(pid, Signal::STOP);
            exchange.answer(&answer).await.unwrap();
            (exchange, answer) = puppet.next().await;
        }
        net.kill("signer-1").await.unwrap();
        net.spawn("signer-1").unwrap();
        exchange.answer(&answer).await.unwrap();
        puppet.serve(|_| ());
        assert_eq!(attempts_when_signed(&net, &request).await, attempts);
        assert_eq!(
            net.signer_status("signer-1").await["attempts"]["erased_unsigned"],
            attempts - 1
        );
    }
}

#[tokio::test]
async fn a_coordinator_killed_in_either_round_resumes_the_request_at_the_cost_of_one_attempt() {
    for in_round_2 in [false, true] {
        let (mut net, mut puppet, request) = begin().await;
        let staker = net
            .command(&format!(
                "bond request {}",
                Net::flags("a", "--lock-blocks 30")
            ))
            .spawn()
            .unwrap();
        let mut held = puppet.next().await;
        if in_round_2 {
            held.0.answer(&held.1).await.unwrap();
            held = puppet.next().await;
        }
        until!(net.coordinator().bond(request.id()).await.unwrap().attempts == 1);
        net.kill("coordinator").await.unwrap();
        drop((held, puppet));
        net.spawn("coordinator").unwrap();
        net.spawn("signer-3").unwrap();
        Ran::from(staker).await.ok();
        assert_eq!(attempts_when_signed(&net, &request).await, 2);

        net.kill("coordinator").await.unwrap();
        net.spawn("coordinator").unwrap();
        net.wait_for_signers(0).await.unwrap();
        assert_eq!(
            serde_json::json!(net.coordinator().bond(request.id()).await.unwrap().package),
            net.read_json("a.json")
        );
    }
}
