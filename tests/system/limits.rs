//! Tokens, TLS, and more than the limits allow.

use std::sync::Arc;
use std::time::Duration;

use covenant_devnet::Options;
use covenant_protocol::wire::{Commit, Query};
use covenant_protocol::{AttemptId, Request, Tag};
use covenant_staker::StakerError;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::rig::*;

/// From 127.0.0.`client`.
async fn connect(net: &Net, client: u8) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, client], 0).into()).unwrap();
    socket
        .connect(net.url("coordinator")["http://".len()..].parse().unwrap())
        .await
        .unwrap()
}

/// The beginning of the answer, in lower case.
async fn exchange(stream: &mut TcpStream, request: &[u8]) -> String {
    let mut answer = [0; 4_096];
    let (mut reader, mut writer) = stream.split();
    let length = tokio::select! {
        length = reader.read(&mut answer) => length.unwrap(),
        length = async { _ = writer.write_all(request).await; std::future::pending().await } => length,
    };
    String::from_utf8_lossy(&answer[..length]).to_lowercase()
}

fn post(framing: &str, body: &str) -> Vec<u8> {
    format!("POST /v1/bonds HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\n{framing}\r\n\r\n{body}")
        .into_bytes()
}

fn resident_kb(net: &Net) -> u32 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", net.process("coordinator").pid))
            .unwrap();
    status
        .lines()
        .find_map(|line| {
            line.strip_prefix("RssAnon:")?
                .trim_end_matches("kB")
                .trim()
                .parse()
                .ok()
        })
        .unwrap()
}

#[track_caller]
fn assert_refused(answer: &str, status: u16) {
    assert!(
        answer.starts_with(&format!("http/1.1 {status}")) && answer.contains("retry-after: "),
        "{answer}"
    );
}

#[tokio::test]
async fn ten_times_each_limit_is_refused_and_holds_up_no_other_client() {
    let tune = |options: &mut Options| {
        let http = &mut options.coordinator.http;
        (
            http.max_client_connections,
            http.max_client_requests_per_second,
        ) = (8, 100);
        options.coordinator.max_client_pending = 2;
    };
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, tune).await;
    let request = net.request("a").await;
    let health = b"GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n";

    let large = " ".repeat(10 * 128 * 1_024);
    let bodies = [
        post(&format!("content-length: {}", large.len()), &large),
        post(
            "transfer-encoding: chunked",
            &format!("{:x}\r\n{large}\r\n0\r\n\r\n", large.len()),
        ),
    ];
    let before = resident_kb(&net);
    for client in 100..150 {
        for body in &bodies {
            assert_refused(&exchange(&mut connect(&net, client).await, body).await, 413);
        }
    }
    // 131 MB have been offered.
    assert!(
        resident_kb(&net) < before + 13_000,
        "{before} kB, and then {}",
        resident_kb(&net)
    );
    let head = format!(
        "GET /healthz HTTP/1.1\r\nx: {}\r\n\r\n",
        "x".repeat(160 * 1_024)
    );
    assert!(
        exchange(&mut connect(&net, 2).await, head.as_bytes())
            .await
            .starts_with("http/1.1 431")
    );

    // These never finish their request.
    let mut slow = Vec::new();
    for _ in 0..8 {
        slow.push(connect(&net, 3).await);
        slow.last_mut()
            .unwrap()
            .write_all(&post("content-length: 100", "{"))
            .await
            .unwrap();
    }
    for _ in 0..72 {
        assert_refused(&exchange(&mut connect(&net, 3).await, health).await, 429);
    }
    let mut eager = connect(&net, 4).await;
    let mut answers = Vec::new();
    eager
        .write_all(&[&health.repeat(1_000)[..], b"GET / HTTP/1.0\r\n\r\n"].concat())
        .await
        .unwrap();
    eager.read_to_end(&mut answers).await.unwrap();
    assert!(String::from_utf8_lossy(&answers).contains("too many requests from this address"));
    net.coordinator()
        .request(&request, Duration::from_secs(60), |_| ())
        .await
        .unwrap();

    net.stop("signer-3").await.unwrap();
    for fee_sat in 2_000..2_020 {
        let body = serde_json::json!(Request {
            fee_sat,
            ..request.clone()
        })
        .to_string();
        let mut stream = connect(&net, 5).await;
        let answer = exchange(
            &mut stream,
            &post(
                &format!("content-length: {}\r\nconnection: close", body.len()),
                &body,
            ),
        )
        .await;
        if fee_sat < 2_002 {
            assert!(answer.starts_with("http/1.1 202"), "{answer}")
        } else {
            assert_refused(&answer, 429)
        }
    }
    let others = Request {
        fee_sat: 3_000,
        ..request
    };
    assert!(matches!(
        net.coordinator()
            .request(&others, Duration::ZERO, |_| ())
            .await,
        Err(StakerError::Pending(_))
    ));
}

#[tokio::test]
async fn with_tokens_and_tls_only_a_staker_that_has_both_is_served() {
    let mut net = Net::running(2).await;
    let tls = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    for (name, text) in [
        ("cert.pem", tls.cert.pem()),
        ("key.pem", tls.signing_key.serialize_pem()),
        (
            "tokens",
            "first-token-of-two # a comment\r\nsecond-token-of-two\r\n".into(),
        ),
        ("good", "second-token-of-two".into()),
        ("bad", "second-token-of-twO".into()),
    ] {
        std::fs::write(net.path(name), text).unwrap();
    }
    let http = "[http]\ntoken_file = '../../tokens'\ntls_certificate = '../../cert.pem'\ntls_key = '../../key.pem'\n";
    net.edit("net/coordinator/coordinator.toml", "[http]\n", http);
    net.restart("coordinator").await;
    net.draft("a").await;
    until!(net.json(&net.operate("coordinator", "status")).await["height"].is_number());
    let url = net.url("coordinator").replace("http:", "https:");
    let request = async |flags: &str, trusts: bool| {
        let mut command = net.command(&format!(
            "bond request --coordinator {url} {flags} {}",
            Net::flags("a", "--lock-blocks 30")
        ));
        Ran::of(command.envs(trusts.then(|| ("SSL_CERT_FILE", net.path("cert.pem"))))).await
    };
    request("--token-file good", false)
        .await
        .fails(1, "certificate");
    request("", true).await.fails(1, Tag::Unauthorized.as_str());
    request("--token-file bad", true)
        .await
        .fails(1, Tag::Unauthorized.as_str());
    request("--token-file good", true).await.ok();
    assert_eq!(
        get(&format!("{}/healthz", net.url("coordinator"))).await.0,
        0
    );
}

#[tokio::test]
async fn a_signer_that_its_coordinator_floods_answers_a_challenge_in_time() {
    let tune = |options: &mut Options| options.signer.max_attempts = 64;
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, tune).await;
    let request = Arc::new(net.request("a").await);
    let puppet = PuppetCoordinator::start(&mut net, 1).await;
    let mut flood = tokio::task::JoinSet::new();
    // Ten times the streams that it takes at once. Every other attempt is never finished.
    for stream in 0..2_560u128 {
        let link = puppet.links[0].clone();
        let request = Arc::clone(&request);
        flood.spawn(async move {
            for round in 0.. {
                let attempt = AttemptId((stream << 64 | round).to_be_bytes());
                let request = Request::clone(&request);
                let answer = link
                    .ask(
                        &Query::Commit(Box::new(Commit {
                            attempt,
                            as_of: None,
                            request,
                        }))
                        .encode(),
                    )
                    .await;
                if let (Ok(covenant_protocol::wire::Answer::Committed(own)), 0) =
                    (answer, stream % 2)
                {
                    let sign = covenant_protocol::wire::Sign {
                        attempt,
                        keys: vec![own.key],
                        nonces: own.nonces,
                    };
                    _ = link.ask(&Query::Sign(Box::new(sign)).encode()).await;
                }
            }
        });
    }
    until!(net.metric("signer-1", "refusals_total{tag=\"busy\"}").await > Some(1_000));
    assert_eq!(
        net.metric("signer-1", "secrets_alive{kind=\"off_chain\"}")
            .await
            .map(|alive| alive <= 64),
        Some(true)
    );
    let txid = net.challenge(&request).await;
    net.director
        .mine_verdict(txid, &members([1]))
        .await
        .unwrap();
    assert_eq!(net.verdicts(txid).await, ["signed"]);
    let refusals = net
        .metric("signer-1", "refusals_total{tag=\"busy\"}")
        .await
        .unwrap();
    let log = std::fs::read_to_string(&net.process("signer-1").log).unwrap();
    assert!(log.matches("refused").count() as u64 <= refusals / 2);
}
