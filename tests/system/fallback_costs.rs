//! The size of signing on Bitcoin, measured from mined transactions. `--nocapture` shows the
//! figures.

use bitcoin::Amount;
use covenant_protocol::Height;

use crate::rig::*;

const WHOLE_RECORDS: &str = "-datacarriersize=100000";
const PIECES: &str = "-datacarriersize=83";

/// Each member signs a bond's three transactions.
const SIGNATURES: u64 = 3;

async fn start(members: u16, carrier_flag: &str) -> Net {
    Net::on(Bitcoin::any(&[carrier_flag]).await, members, |_| ()).await
}

/// Adds up every transaction but the coinbase, in the blocks from `first` to the tip.
async fn mined_vbytes_from(net: &Net, first: Height) -> u64 {
    let mut vbytes = 0;
    for height in first.0..=net.tip().await.0 {
        let block = net.node().block(Height(height)).await.unwrap();
        for tx in &block.txdata[1..] {
            vbytes += tx.vsize() as u64;
        }
    }
    vbytes
}

/// The size of a challenge with all its answers.
struct Cost {
    vbytes: u64,
    /// The same, divided among the members and their signatures.
    vbytes_per_signature: u64,
}

/// Has all members answer one challenge.
async fn measure(net: &mut Net) -> Cost {
    let request = net.request("m").await;
    let all: Vec<_> = net.committee().indices().collect();
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.mine(8).await;
    let staker = net.command(&Net::challenge_line("m")).spawn().unwrap();
    let txid = net.mine_challenge().await;
    net.mine_verdict(txid, &all).await;
    Ran::from(staker).await.ok();
    let ledger = net.ledger().await;
    let challenge = ledger.challenge(txid).unwrap();
    assert_eq!(challenge.request_id, request.id());
    let mined = mined_vbytes_from(net, challenge.record.height.minus(1u32)).await;

    // The auditor must agree with the blocks.
    let audit = &net.json("audit").await["challenges"][0];
    let challenge_vbytes = audit["cost"]["vbytes"].as_u64().unwrap();
    let answers_vbytes = audit["answers_cost"]["vbytes"].as_u64().unwrap();
    assert_eq!(mined, challenge_vbytes + answers_vbytes);
    let count = all.len() as u64;
    let each = mined.div_ceil(SIGNATURES * count);
    println!(
        "{count} members: {mined} vB, of which answers {answers_vbytes}; {each} vB per member and signature"
    );
    Cost {
        vbytes: mined,
        vbytes_per_signature: each,
    }
}

#[tokio::test]
async fn a_fallback_of_9_costs_at_most_250_vbytes_per_member_and_signature() {
    let mut net = start(9, WHOLE_RECORDS).await;
    let whole = measure(&mut net).await;
    assert!(whole.vbytes_per_signature <= 250);
    assert_eq!(
        whole.vbytes,
        net.planned_vbytes("--members 9", "fallback").await
    );
    drop(net);

    let mut net = start(9, PIECES).await;
    assert!(measure(&mut net).await.vbytes_per_signature <= 450);
}

#[tokio::test]
async fn a_hundred_members_sign_off_chain_and_on_chain_at_most_250_vbytes_each() {
    let mut net = start(100, WHOLE_RECORDS).await;
    let bond = net.presign("a", "--lock-blocks 30").await;
    assert_eq!(bond["members"].as_array().unwrap().len(), 100);
    net.fund_and_slash("a").await;
    let cost = measure(&mut net).await;
    assert!(cost.vbytes_per_signature <= 250);
    assert_eq!(
        cost.vbytes,
        net.planned_vbytes("--members 100", "fallback").await
    );
}
