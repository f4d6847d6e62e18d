//! Reorgs at each boundary of a challenge. `signer-1` and `signer-2` are real, and the test plays
//! the other members.

use std::collections::BTreeSet;

use bitcoin::Txid;
use covenant_protocol::Height;
use covenant_protocol::fallback::{Ledger, Record};
use serde_json::{Value, json};

use crate::rig::*;

const REAL_SIGNERS: [&str; 2] = ["signer-1", "signer-2"];

/// Waits until the auditor, the signers and the coordinator have read the tip, and asserts whom
/// each has suspended.
async fn assert_all_agree(net: &Net, suspended: &[&str]) {
    // The folder is named for the block, since two branches can have the same height.
    let tip = net.node().info().await.unwrap().tip;
    let fresh = net
        .json(&format!("audit --cache-dir fresh-{}", tip.hash))
        .await;
    assert_eq!(
        net.json("audit").await,
        fresh,
        "an index that saw the old chain, and one that did not"
    );
    let audited = fresh["suspended"].as_array().unwrap();
    let names: Value = audited
        .iter()
        .map(|member| member["name"].clone())
        .collect();
    assert_eq!(names, json!(suspended));

    for name in REAL_SIGNERS {
        let chain = net.signer_at_tip(name).await;
        assert_eq!(
            chain["suspension"].is_object(),
            suspended.contains(&name),
            "{name}"
        );
    }
    until!(net.coordinator().committee().await.unwrap().height == Some(tip.height));
    assert_eq!(net.suspended_members().await, suspended);
}

/// Mines up to `height`, and has the auditor index those blocks, so that it has some to undo.
async fn mine_and_audit(net: &mut Net, txid: Txid, height: Height) {
    net.mine_to(txid, &members([1, 2]), height).await;
    net.json("audit").await;
}

/// Replaces the block at `height`, which is the tip, with an empty one. Its transactions return to
/// the mempool.
async fn replace_tip(net: &Net, height: Height) {
    assert_eq!(net.tip().await, height);
    net.undo_from(height).await;
    net.mine_empty(1).await;
}

#[tokio::test]
async fn one_block_undone_at_each_boundary_leaves_everyone_with_the_same_verdict() {
    let mut net = Net::running(4).await;
    let request = net.request("a").await;
    let [late, punctual] = members([3, 4]);
    net.stop("signer-3").await.unwrap();
    net.stop("signer-4").await.unwrap();

    // The challenge itself moves by a block.
    let txid = net.challenge(&request).await;
    replace_tip(&net, net.tip().await).await;
    assert_eq!(net.mine_challenge().await, txid);
    let challenge = net.ledger().await.challenge(txid).unwrap().clone();

    // A commitment in the window's last block is pushed one block out of the window.
    let share = net.commit_as(punctual, txid).await;
    mine_and_audit(&mut net, txid, challenge.commit_end.minus(1u32)).await;
    net.commit_as(late, txid).await;
    mine_and_audit(&mut net, txid, challenge.commit_end).await;
    let ledger = net.ledger().await;
    assert!(
        ledger.challenge(txid).unwrap().parts[&late]
            .commitment
            .is_some()
    );
    replace_tip(&net, challenge.commit_end).await;
    mine_and_audit(&mut net, txid, challenge.sign_start).await;

    // The block that opened the sign window goes, after the signers have acted on it.
    let partials = net.partials_of(punctual, txid, share).await;
    let both_have_signed = |next: &Ledger| {
        let parts = next.challenge(txid).unwrap().parts.values();
        parts.filter(|part| part.partials.is_some()).count() == 2
    };
    net.director
        .wait_until("the partials", both_have_signed)
        .await
        .unwrap();
    net.undo_from(challenge.sign_start).await;
    net.mine(1).await;

    // Partial signatures in the last block count. Then that block goes, and they come one block too
    // late.
    mine_and_audit(&mut net, txid, challenge.sign_end.minus(1u32)).await;
    net.post_partials(punctual, txid, partials).await;
    mine_and_audit(&mut net, txid, challenge.sign_end).await;
    assert_eq!(
        net.verdicts(txid).await,
        ["signed", "signed", "absent", "signed"]
    );
    replace_tip(&net, challenge.sign_end).await;
    net.mine(2).await;
    assert_eq!(
        net.verdicts(txid).await,
        ["signed", "signed", "absent", "refused"]
    );
    assert_all_agree(&net, &["signer-3", "signer-4"]).await;
}

/// Returns every record from block `first` on that has the kind, the challenge and the member of
/// `model`.
async fn records_like(net: &Net, first: Height, model: &[u8]) -> BTreeSet<Vec<u8>> {
    // In a script the record follows the opcodes and the carrier's mark. Its own header says what
    // and whose it is.
    const CARRIER_BYTES: usize = 7;
    const HEADER_BYTES: usize = 7;
    let mut records = BTreeSet::new();
    for height in first.0..=net.tip().await.0 {
        let block = net.node().block(Height(height)).await.unwrap();
        for output in block.txdata.iter().flat_map(|tx| &tx.output) {
            if let Some(record) = output.script_pubkey.as_bytes().get(CARRIER_BYTES..)
                && record.starts_with(&model[..HEADER_BYTES])
            {
                records.insert(record.to_vec());
            }
        }
    }
    records
}

#[tokio::test]
async fn after_a_reorganisation_too_deep_a_signer_is_suspended_rather_than_sign_twice() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let [first, second, third] = members([1, 2, 3]);
    net.stop("signer-3").await.unwrap();
    let txid = net.challenge(&request).await;
    net.mine_verdict(txid, &[first, second]).await;
    let before = net.ledger().await.challenge(txid).unwrap().clone();
    assert_all_agree(&net, &["signer-3"]).await;

    // The new commit window holds a third key, so the same nonces would sign other messages. One
    // signer is down for the reorg, and the other sees it happen.
    net.kill("signer-1").await.unwrap();
    net.undo_from(before.commit_end).await;
    net.spawn("signer-1").unwrap();
    let share = net.commit_as(third, txid).await;
    net.mine(2).await;
    let partials = net.partials_of(third, txid, share).await;
    net.post_partials(third, txid, partials).await;
    // Both signers act on each block of the sign window, so each has every chance to sign again.
    while net.tip().await <= before.sign_end {
        for name in REAL_SIGNERS {
            net.signer_at_tip(name).await;
        }
        net.mine(1).await;
    }
    assert_eq!(net.verdicts(txid).await, ["refused", "refused", "signed"]);
    assert_all_agree(&net, &REAL_SIGNERS).await;

    for member in [first, second] {
        let partials = before.parts[&member].partials.as_ref().unwrap().value;
        let original = Record::partials(txid, member, partials).encode();
        let posted = records_like(&net, before.record.height, &original).await;
        assert_eq!(posted, [original].into());
    }
}
