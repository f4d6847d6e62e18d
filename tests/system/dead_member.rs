//! What a dead member costs under the default rules, with and without a flood of requests.

use std::time::Duration;

use bitcoin::{OutPoint, TxIn};
use covenant_devnet::{CommitteeFormat, Options};
use covenant_protocol::api::BondState;
use covenant_protocol::fallback::Rules;
use covenant_protocol::{Height, Lock, Policy, Request, Tag};
use covenant_staker::StakerError;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use crate::rig::*;

/// A committee of three with the default rules, whose coordinator's timers are short.
async fn with_default_rules(format: CommitteeFormat) -> Net {
    let tune = |options: &mut Options| {
        options.committee_format = format;
        options.fallback = Rules::for_members(3);
        options.policy.max_roster_age = Policy::default().max_roster_age;
        options.coordinator.roll_call_after = Some(Duration::from_millis(300));
        options.coordinator.challenge_after = Duration::from_millis(600);
    };
    Net::on(Bitcoin::any(&[]).await, 3, tune).await
}

async fn wait_for_coordinator(net: &Net) {
    let tip = net.tip().await;
    until!(net.coordinator().committee().await.unwrap().height == Some(tip));
}

/// The sizes of all transactions but the coinbases in the blocks above `height`.
async fn vbytes_mined_above(net: &Net, height: Height) -> Vec<usize> {
    let mut sizes = Vec::new();
    for height in height.0 + 1..=net.tip().await.0 {
        let hash = net.node().block_hash(Height(height)).await.unwrap();
        let hex = net.rpc("getblock", json!([hash, 0])).await;
        let block: bitcoin::Block =
            bitcoin::consensus::encode::deserialize_hex(hex.as_str().unwrap()).unwrap();
        sizes.extend(block.txdata[1..].iter().map(|tx| tx.vsize()));
    }
    sizes
}

#[tokio::test]
async fn bonds_resume_within_32_blocks_of_a_death_for_one_small_transaction() {
    let mut net = with_default_rules(CommitteeFormat::Two).await;
    let request = net.request("a").await;
    let committee = net.coordinator().committee_details().await.unwrap();
    assert_eq!(committee.format, 2);
    assert_eq!(committee.roll_call.unwrap().roll_call_blocks, 24);

    let died = net.tip().await;
    net.stop("signer-2").await.unwrap();
    net.wait_for_signers(2).await.unwrap();
    // This block stands for the ten minutes of the default `roll_call_after`.
    net.mine(1).await;
    let line = Net::request_line("a");
    let staker = net.command(&line).spawn().unwrap();
    let txid = net.mine_roll_call().await;

    until!({
        let details = net.coordinator().bond_details(request.id()).await.unwrap();
        details
            .roll_call
            .is_some_and(|call| call.txid == Some(txid))
    });
    assert_eq!(net.metric("coordinator", "members_called").await, Some(1));
    let end = died.0 + 26;
    let resumes = died.0 + 31;
    let status = net.status_json("coordinator").await;
    let call = json!({"member": "signer-2", "txid": txid, "until_height": end});
    assert_eq!(status["roll_calls"], json!([call]));
    let warning = status["problems"]["called members"].as_str().unwrap();
    assert!(warning.contains(&format!(
        "signer-2, which means suspension after block {end}"
    )));
    let told = format!(
        "signer-2 is not answering, and has been called on Bitcoin to answer by block {end}. \
         Failing that, signing goes on without it at block {resumes}, in about 5 hours. \
         Your coins have not moved"
    );
    net.run(&format!("{line} --wait 1s")).await.fails(1, &told);
    let fetch = format!("bond fetch --id {} --out b.json", request.id());
    net.run(&fetch).await.fails(1, &told);

    while net.tip().await.0 < resumes {
        assert_eq!(net.request_status(&request).await.state, BondState::Pending);
        net.mine(1).await;
        wait_for_coordinator(&net).await;
    }
    Ran::from(staker).await.ok();
    assert_eq!(net.read_json("a.json")["attempt"]["kind"], "off_chain");
    assert!(net.mempool().await.is_empty());
    let sizes = vbytes_mined_above(&net, died).await;
    assert!(matches!(sizes[..], [vbytes] if vbytes <= 300), "{sizes:?}");
    let status = net.status_json("coordinator").await;
    assert!(status["spent_today_sat"].as_u64().unwrap() > 1_200);
    net.fund_and_slash("a").await;
}

/// Hands `request` to the coordinator from 127.0.0.`client`, and asserts that it is accepted.
async fn submit_from(net: &Net, client: u8, request: &Request) {
    let coordinator = net.url("coordinator").replace("http://", "");
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, client], 0).into()).unwrap();
    let mut stream = socket.connect(coordinator.parse().unwrap()).await.unwrap();
    let body = json!(request).to_string();
    let length = body.len();
    let post = format!(
        "POST /v1/bonds HTTP/1.1\r\nhost: x\r\nconnection: close\r\n\
         content-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}"
    );
    stream.write_all(post.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 202"), "{answer}");
}

/// Sends from ten addresses the requests that are worst for a challenge: small ones that leave the
/// policy one after another in the next blocks, and large ones.
async fn flood(net: &Net, template: &Request) {
    let min_lock_blocks = net.committee().terms().policy.min_lock_blocks;
    let first_lock = net.tip().await.plus(min_lock_blocks);
    for number in 0..60u8 {
        let mut request = with_fee(template, 2_000 + u32::from(number));
        if number < 50 {
            request.lock = Lock::Until(first_lock.plus(number / 2));
        } else {
            let txid = request.funding.compute_txid();
            request.funding.input.extend((0..200).map(|vout| TxIn {
                previous_output: OutPoint::new(txid, vout),
                ..TxIn::default()
            }));
        }
        submit_from(net, 10 + number % 10, &request).await;
    }
}

/// How many blocks after its death a member is suspended, if the coordinator's post misses one.
async fn blocks_to_suspension(format: CommitteeFormat, is_flooded: bool) -> u32 {
    let mut net = with_default_rules(format).await;
    let [dead] = members([2]);
    let request = net.request("a").await;
    wait_for_coordinator(&net).await;
    let died = net.tip().await;
    net.stop("signer-2").await.unwrap();
    net.wait_for_signers(2).await.unwrap();
    if is_flooded {
        flood(&net, &request).await;
    } else {
        net.submit_pending(&request).await;
    }
    until!(!net.mempool().await.is_empty());
    net.mine_empty(1).await;
    // Under the flood, the only request that suits a challenge comes too late for it.
    net.submit_pending(&request).await;
    if format == CommitteeFormat::One {
        let txid = net.mine_challenge().await;
        net.mine_verdict(txid, &members([1, 3])).await;
    } else {
        let txid = net.mine_roll_call().await;
        net.mine_roll_call_verdict(txid, &[]).await;
    }
    assert_eq!(net.package_for(&request).await.members.len(), 2);

    // This ledger lists void challenges too.
    let ledger = net.ledger().await;
    assert_eq!(ledger.challenges().count() + ledger.roll_calls().count(), 1);
    assert!(net.mempool().await.is_empty());
    for challenge in ledger.challenges() {
        let served = net.coordinator().bond(challenge.request_id).await;
        let is_unknown =
            matches!(served, Err(StakerError::Refused(refusal)) if refusal.tag == Tag::NotFound);
        assert_eq!(is_unknown, is_flooded, "the own request is no bond");
    }
    ledger.suspension(dead).unwrap().height.since(died)
}

#[tokio::test]
async fn a_flood_neither_delays_a_challenge_nor_makes_it_void() {
    let blocks = tokio::join!(
        blocks_to_suspension(CommitteeFormat::One, false),
        blocks_to_suspension(CommitteeFormat::One, true),
    );
    // Two blocks to be mined, 36 to commit, five for depth, and one to sign.
    assert_eq!(blocks, (44, 44));
}

#[tokio::test]
async fn a_flood_does_not_delay_a_roll_call() {
    let blocks = tokio::join!(
        blocks_to_suspension(CommitteeFormat::Two, false),
        blocks_to_suspension(CommitteeFormat::Two, true),
    );
    assert_eq!(blocks, (26, 26));
}
