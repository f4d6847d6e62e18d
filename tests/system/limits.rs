//! Tokens, TLS, and clients that go far beyond the limits.

use std::sync::Arc;

use covenant_protocol::wire::{Answer, Query, Sign};
use covenant_protocol::{AttemptId, Request, Tag};
use covenant_transport::SignerLink;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;

use crate::rig::*;

const MAX_CONNECTIONS: u16 = 8;
const HEALTH_CHECK: &[u8] = b"GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n";

/// Connects to the coordinator from 127.0.0.`client`, since its limits go by address.
async fn connect(net: &Net, client: u8) -> TcpStream {
    let coordinator = net.url("coordinator").replace("http://", "");
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, client], 0).into()).unwrap();
    socket.connect(coordinator.parse().unwrap()).await.unwrap()
}

/// Sends raw bytes on a new connection, and returns the beginning of the answer in lower case.
async fn exchange(net: &Net, client: u8, request: &[u8]) -> String {
    let mut stream = connect(net, client).await;
    let (mut reader, mut writer) = stream.split();
    // The server may answer and close before it has read everything. So the write may fail, and
    // only the read counts.
    let write = async {
        _ = writer.write_all(request).await;
        std::future::pending().await
    };
    let mut answer = [0; 4_096];
    let length = tokio::select! {
        length = reader.read(&mut answer) => length.unwrap(),
        never = write => never,
    };
    String::from_utf8_lossy(&answer[..length]).to_lowercase()
}

/// Returns a POST of a bond request. `framing` is the header that says where the body ends.
fn post(framing: &str, body: &str) -> Vec<u8> {
    format!("POST /v1/bonds HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\n{framing}\r\n\r\n{body}")
        .into_bytes()
}

/// Returns the coordinator's resident memory, without the pages of its binary.
fn resident_kb(net: &Net) -> u32 {
    let pid = net.process("coordinator").pid;
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    line.unwrap().trim_end_matches("kB").trim().parse().unwrap()
}

#[track_caller]
fn assert_refused(answer: &str, status: u16) {
    assert!(
        answer.starts_with(&format!("http/1.1 {status}")),
        "{answer}"
    );
    assert!(answer.contains("retry-after: "), "{answer}");
}

async fn check_size_limits(net: &Net) {
    let body = " ".repeat(10 * 128 * 1_024);
    let with_length = post(&format!("content-length: {}", body.len()), &body);
    let chunk = format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
    let chunked = post("transfer-encoding: chunked", &chunk);
    let before_kb = resident_kb(net);
    for client in 100..150 {
        assert_refused(&exchange(net, client, &with_length).await, 413);
        assert_refused(&exchange(net, client, &chunked).await, 413);
    }
    // 131 MB have been offered, and less than a tenth of that is held.
    let after_kb = resident_kb(net);
    assert!(
        after_kb < before_kb + 13_000,
        "{before_kb} kB, and then {after_kb}"
    );

    let head = format!(
        "GET /healthz HTTP/1.1\r\nx: {}\r\n\r\n",
        "x".repeat(160 * 1_024)
    );
    assert!(
        exchange(net, 2, head.as_bytes())
            .await
            .starts_with("http/1.1 431")
    );
}

/// Fills one client's connections with requests that never finish, and returns them still open.
async fn check_connection_limit(net: &Net) -> Vec<TcpStream> {
    let mut stalled = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        let mut stream = connect(net, 3).await;
        stream
            .write_all(&post("content-length: 100", "{"))
            .await
            .unwrap();
        stalled.push(stream);
    }
    for _ in 0..9 * MAX_CONNECTIONS {
        assert_refused(&exchange(net, 3, HEALTH_CHECK).await, 429);
    }
    stalled
}

async fn check_rate_limit(net: &Net) {
    // The last request makes the server close the connection.
    let mut requests = HEALTH_CHECK.repeat(1_000);
    requests.extend(b"GET / HTTP/1.0\r\n\r\n");
    let mut stream = connect(net, 4).await;
    stream.write_all(&requests).await.unwrap();
    let mut answers = String::new();
    stream.read_to_string(&mut answers).await.unwrap();
    assert!(answers.contains("too many requests from this address"));
}

/// Sends twenty requests from one client. A signer must be down, so that they stay pending.
async fn check_pending_limit(net: &Net, request: &Request) {
    let submit = async |fee_sat| {
        let body = json!(with_fee(request, fee_sat)).to_string();
        let framing = format!("content-length: {}\r\nconnection: close", body.len());
        exchange(net, 5, &post(&framing, &body)).await
    };
    for fee_sat in 2_000..2_002 {
        let answer = submit(fee_sat).await;
        assert!(answer.starts_with("http/1.1 202"), "{answer}");
    }
    for fee_sat in 2_002..2_020 {
        assert_refused(&submit(fee_sat).await, 429);
    }
}

#[tokio::test]
async fn ten_times_each_limit_is_refused_and_holds_up_no_other_client() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        options.coordinator.http.max_client_connections = MAX_CONNECTIONS.into();
        options.coordinator.http.max_client_requests_per_second = 100;
        options.coordinator.max_client_pending = 2;
    })
    .await;
    let request = net.request("a").await;
    check_size_limits(&net).await;
    let _stalled = check_connection_limit(&net).await;
    check_rate_limit(&net).await;
    // The staker calls from 127.0.0.1, which has broken no limit.
    net.package_for(&request).await;

    net.stop("signer-3").await.unwrap();
    check_pending_limit(&net, &request).await;
    net.submit_pending(&with_fee(&request, 3_000)).await;
}

#[tokio::test]
async fn with_tokens_and_tls_only_a_staker_that_has_both_is_served() {
    let mut net = Net::running(2).await;
    let tls = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    net.write_file("cert.pem", tls.cert.pem());
    net.write_file("key.pem", tls.signing_key.serialize_pem());
    net.write_file(
        "tokens",
        "first-token-of-two # a comment\r\nsecond-token-of-two\r\n",
    );
    net.write_file("good", "second-token-of-two");
    net.write_file("bad", "second-token-of-twO");
    let http = "[http]\ntoken_file = '../../tokens'\ntls_certificate = '../../cert.pem'\ntls_key = '../../key.pem'\n";
    net.edit("net/coordinator/coordinator.toml", "[http]\n", http);
    net.restart("coordinator").await;
    net.draft("a").await;
    until!(net.status_json("coordinator").await["height"].is_number());

    let url = net.url("coordinator").replace("http:", "https:");
    let line = format!("{} --coordinator {url}", Net::request_line("a"));
    let trusting = async |flags: &str| {
        let mut command = net.command(&format!("{line} {flags}"));
        Ran::of(command.env("SSL_CERT_FILE", net.path("cert.pem"))).await
    };
    net.run(&format!("{line} --token-file good"))
        .await
        .fails(1, "certificate");
    trusting("").await.fails(1, Tag::Unauthorized.as_str());
    trusting("--token-file bad")
        .await
        .fails(1, Tag::Unauthorized.as_str());
    trusting("--token-file good").await.ok();

    // Plain HTTP reaches the port, and gets no HTTP back.
    let mut plain = connect(&net, 1).await;
    plain.write_all(HEALTH_CHECK).await.unwrap();
    let mut answer = Vec::new();
    // The server may reset the connection in place of closing it.
    _ = plain.read_to_end(&mut answer).await;
    assert!(!answer.starts_with(b"HTTP"));
}

/// Opens one attempt after another. Only a stream with an even number finishes its attempts.
async fn flood(link: SignerLink, request: Arc<Request>, stream: u128) {
    for round in 0.. {
        let attempt = AttemptId((stream << 64 | round).to_be_bytes());
        let answer = link.ask(&commit_query(attempt, &request).encode()).await;
        if let Ok(Answer::Committed(own)) = answer
            && stream.is_multiple_of(2)
        {
            let sign = Sign {
                attempt,
                keys: vec![own.key],
                nonces: own.nonces,
            };
            _ = link.ask(&Query::Sign(Box::new(sign)).encode()).await;
        }
    }
}

#[tokio::test]
async fn a_signer_that_its_coordinator_floods_answers_a_challenge_in_time() {
    const BUSY: &str = "refusals_total{tag=\"busy\"}";
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, |options| {
        options.signer.max_attempts = 64
    })
    .await;
    let request = Arc::new(net.request("a").await);
    let puppet = PuppetCoordinator::start(&mut net, 1).await;
    // These are ten times the streams that a signer takes at once.
    let mut streams = JoinSet::new();
    for stream in 0..2_560 {
        streams.spawn(flood(puppet.links[0].clone(), Arc::clone(&request), stream));
    }
    until!(net.metric_exceeds("signer-1", BUSY, 1_000).await);
    let alive = net
        .metric("signer-1", "secrets_alive{kind=\"off_chain\"}")
        .await;
    assert!(alive.unwrap() <= 64);

    let txid = net.challenge(&request).await;
    net.mine_verdict(txid, &members([1])).await;
    assert_eq!(net.verdicts(txid).await, ["signed"]);
    // The flood is still going, so it has lasted through the challenge.
    let refusals = net.metric("signer-1", BUSY).await.unwrap();
    until!(net.metric_exceeds("signer-1", BUSY, refusals).await);
    // It has not filled the log with a line for each refusal.
    let logged = net.read_log("signer-1").matches("refused").count() as u64;
    assert!(logged <= refusals / 2, "{logged} of {refusals}");
}
