//! Bodies that never end and readers that never read, against the servers' default limits.

use std::net::SocketAddr;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use covenant_devnet::Side;
use covenant_protocol::fallback::Carrier;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::rig::*;

const MIB: usize = 1024 * 1024;

/// Sends `request` from 127.0.0.`client`, on a connection that takes little of an answer.
async fn send(url: &str, client: u8, request: &[u8]) -> TcpStream {
    let server: SocketAddr = url.replace("http://", "").parse().unwrap();
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4_096).unwrap();
    socket.bind(([127, 0, 0, client], 0).into()).unwrap();
    let mut stream = socket.connect(server).await.unwrap();
    // A server that refuses may close before it has read everything.
    _ = stream.write_all(request).await;
    stream
}

/// Returns the beginning of the answer, in lower case.
async fn answer(stream: &mut TcpStream) -> String {
    let mut answer = [0; 1_024];
    let length = stream.read(&mut answer).await.unwrap();
    String::from_utf8_lossy(&answer[..length]).to_lowercase()
}

/// The head of a vote of `length` bytes, and then `body`.
fn vote(length: usize, body: &str) -> Vec<u8> {
    let head = "POST /v1/votes HTTP/1.1\r\nhost: x\r\ncontent-type: application/json";
    format!("{head}\r\ncontent-length: {length}\r\n\r\n{body}").into_bytes()
}

/// Returns a process's resident memory, without the pages of its binary.
fn resident_mib(pid: u32) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let mut lines = status.lines();
    let line = lines.find_map(|line| line.strip_prefix("RssAnon:"));
    let kib: usize = line.unwrap().replace("kB", "").trim().parse().unwrap();
    kib / 1024
}

#[tokio::test]
async fn unfinished_bodies_are_bounded_and_shut_nobody_else_out() {
    let (mut net, _) = Net::with_consumer().await;
    net.gadget("finality", Some(Side::Main), &[]).await;
    let url = net.url("finality");
    let pid = net.process("finality").pid;
    let before = resident_mib(pid);

    // Each of six clients begins twelve bodies, which come to 144 MiB.
    let unfinished = vote(2 * MIB, &" ".repeat(2 * MIB - 1));
    let mut stalled = Vec::new();
    for client in 10..16 {
        for _ in 0..12 {
            stalled.push(send(&url, client, &unfinished).await);
        }
    }
    let after = resident_mib(pid);
    assert!(after < before + 100, "{before} MiB, and then {after}");

    // A refusal does not wait for the body. One of nine must be refused or evicted.
    let mut greedy = Vec::new();
    for _ in 0..9 {
        greedy.push(send(&url, 20, &vote(2 * MIB, "")).await);
    }
    let answers = greedy.iter_mut().map(|stream| Box::pin(answer(stream)));
    let (refusal, ..) = futures_util::future::select_all(answers).await;
    assert!(refusal.starts_with("http/1.1 429"), "{refusal}");
    assert!(refusal.contains("retry-after: 1"), "{refusal}");

    for path in ["healthz", "metrics", "v1/status"] {
        assert_eq!(get(&format!("{url}/{path}")).await.0, 200, "{path}");
    }
    assert!([200, 503].contains(&get(&format!("{url}/readyz")).await.0));
    // A newcomer's large body reaches the route, which finds that it is no vote.
    let padded = format!("{{}}{}", " ".repeat(MIB));
    let reply = answer(&mut send(&url, 30, &vote(padded.len(), &padded)).await).await;
    assert!(reply.contains("missing field"), "{reply}");

    let nested = format!("[{}0]", "[[[[0]]]],".repeat(100_000));
    let reply = answer(&mut send(&url, 30, &vote(nested.len(), &nested)).await).await;
    assert!(reply.starts_with("http/1.1 400"), "{reply}");
    assert!(reply.contains("more values than"), "{reply}");
}

/// Mines `count` challenges that pay no stipend.
async fn mine_void_challenges(net: &mut Net, count: u32) {
    let request = net.request("a").await;
    let (record, ..) = net.ledger().await.draft_challenge(&request).unwrap();
    let carrier = TxOut {
        value: Amount::ZERO,
        script_pubkey: Carrier::Whole.scripts(&record).remove(0),
    };
    let always_true = ScriptBuf::from_bytes(vec![0x51]);
    let coin = TxOut {
        value: Amount::from_sat(1_000),
        script_pubkey: always_true.to_p2wsh(),
    };
    let coins = net.faucet().pay(vec![coin; count as usize]).await.unwrap();
    net.mine(1).await;
    let challenge = |vout| {
        serialize_hex(&Transaction {
            version: bitcoin::transaction::Version::TWO,
            lock_time: bitcoin::absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: OutPoint::new(coins, vout),
                witness: Witness::from_slice(&[&always_true]),
                ..TxIn::default()
            }],
            output: vec![carrier.clone()],
        })
    };
    let challenges: Vec<_> = (0..count).map(challenge).collect();
    let block = json!([address(9), challenges]);
    net.rpc("generateblock", block).await;
}

#[tokio::test]
async fn slow_readers_share_one_copy_of_the_audit() {
    const CHALLENGES: u32 = 1_500;
    let mut net = Net::idle(2).await;
    mine_void_challenges(&mut net, CHALLENGES).await;
    let mut auditor = net.command("audit --serve 127.0.0.1:0").spawn().unwrap();
    let url = read_serving_url(&mut auditor).await;
    let before = resident_mib(auditor.id().unwrap());

    // A copy for each would take 80 MiB, and pass the client's share.
    let mut readers = Vec::new();
    for _ in 0..100 {
        let mut reader = send(&url, 10, b"GET /audit.json HTTP/1.1\r\nhost: x\r\n\r\n").await;
        assert!(answer(&mut reader).await.starts_with("http/1.1 200"));
        readers.push(reader);
    }
    let after = resident_mib(auditor.id().unwrap());
    assert!(after < before + 15, "{before} MiB, and then {after}");

    let (_, audit) = get(&format!("{url}/audit.json")).await;
    let audit: Value = serde_json::from_str(&audit).unwrap();
    let challenges = audit["challenges"].as_array().unwrap();
    assert_eq!(challenges.len(), CHALLENGES as usize);
    assert!(challenges.iter().all(|each| each["state"] == "void"));
}
