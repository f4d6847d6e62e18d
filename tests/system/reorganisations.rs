//! The chain changes its mind at each boundary of a challenge.

use std::collections::BTreeSet;

use bitcoin::Txid;
use covenant_protocol::Height;
use covenant_protocol::fallback::Record;
use serde_json::json;

use crate::rig::*;

/// Waits until all running parties have read the tip, and then compares who each takes to be suspended.
async fn assert_all_agree(net: &mut Net, signers: &[&str], suspended: &[&str]) {
    let height = net.ledger().await.height();
    let fresh = net.json(&format!("audit --cache-dir fresh-{height}")).await;
    assert_eq!(
        net.json("audit").await,
        fresh,
        "an index that saw the old chain, and one that did not"
    );
    assert_eq!(
        fresh["suspended"]
            .as_array()
            .unwrap()
            .iter()
            .map(|member| &member["name"])
            .collect::<Vec<_>>(),
        suspended
    );
    for name in signers {
        until!(net.signer_status(name).await["health"]["chain"]["height"] == json!(height));
        assert_eq!(
            net.signer_status(name).await["health"]["chain"]["suspension"].is_object(),
            suspended.contains(name)
        );
    }
    until!(net.coordinator().committee().await.unwrap().height == Some(height));
    let members = net.coordinator().committee().await.unwrap().members;
    assert_eq!(
        members
            .iter()
            .filter(|member| member.suspended)
            .map(|member| member.name.as_str())
            .collect::<Vec<_>>(),
        suspended
    );
}

async fn mine_to(net: &mut Net, txid: Txid, height: Height) {
    net.director
        .mine_until(txid, &members([1, 2]), |_, ledger| {
            ledger.height() >= height
        })
        .await
        .unwrap();
    net.json("audit").await;
}

#[tokio::test]
async fn one_block_undone_at_each_boundary_leaves_everyone_with_the_same_verdict() {
    let mut net = Net::running(4).await;
    let request = net.request("a").await;
    let [late, punctual] = members([3, 4]);
    net.stop("signer-3").await.unwrap();
    net.stop("signer-4").await.unwrap();
    let txid = net.challenge(&request).await;
    // The challenge itself moves a block.
    let height = net.ledger().await.height();
    net.undo_from(height).await;
    net.mine_empty(1).await;
    assert_eq!(net.director.mine_challenge().await.unwrap(), txid);
    let open = net.ledger().await.challenge(txid).unwrap().clone();

    // A commitment in the window's last block is pushed one block out of it.
    let share = net.commit_as(punctual, txid).await;
    mine_to(&mut net, txid, open.commit_end.minus(1u32)).await;
    net.commit_as(late, txid).await;
    mine_to(&mut net, txid, open.commit_end).await;
    assert!(
        net.ledger().await.challenge(txid).unwrap().parts[&late]
            .commitment
            .is_some()
    );
    net.undo_from(open.commit_end).await;
    net.mine_empty(1).await;
    mine_to(&mut net, txid, open.sign_start).await;

    // The block that opened the sign window goes, after the signers have acted on it.
    let partials = net.partials_of(punctual, txid, share).await;
    let signed = |next: &covenant_protocol::fallback::Ledger| {
        next.challenge(txid)
            .unwrap()
            .parts
            .values()
            .filter(|part| part.partials.is_some())
            .count()
            == 2
    };
    net.director
        .wait_until("the partials", signed)
        .await
        .unwrap();
    net.undo_from(open.sign_start).await;
    net.mine(1).await;

    // Partials in the last block count; then that block goes, and they come one too late.
    mine_to(&mut net, txid, open.sign_end.minus(1u32)).await;
    net.post(&Record::partials(txid, punctual, partials), vec![])
        .await;
    mine_to(&mut net, txid, open.sign_end).await;
    assert_eq!(
        net.verdicts(txid).await,
        ["signed", "signed", "absent", "signed"]
    );
    net.undo_from(open.sign_end).await;
    net.mine_empty(1).await;
    net.mine(2).await;
    assert_eq!(
        net.verdicts(txid).await,
        ["signed", "signed", "absent", "refused"]
    );
    assert_all_agree(
        &mut net,
        &["signer-1", "signer-2"],
        &["signer-3", "signer-4"],
    )
    .await;
}

#[tokio::test]
async fn after_a_reorganisation_too_deep_a_signer_is_suspended_rather_than_sign_twice() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let [first, _, third] = members([1, 2, 3]);
    net.stop("signer-3").await.unwrap();
    let txid = net.challenge(&request).await;
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    let before = net.ledger().await.challenge(txid).unwrap().clone();
    assert_all_agree(&mut net, &["signer-1", "signer-2"], &["signer-3"]).await;

    // The new commit window holds a third key, so the same nonces would now sign other messages.
    net.kill("signer-1").await.unwrap();
    net.undo_from(before.commit_end).await;
    net.spawn("signer-1").unwrap();
    let share = net.commit_as(third, txid).await;
    net.mine(2).await;
    let partials = net.partials_of(third, txid, share).await;
    net.post(&Record::partials(txid, third, partials), vec![])
        .await;
    for height in before.sign_start.0..=before.sign_end.0 {
        until!(net.signer_status("signer-1").await["health"]["chain"]["height"] == height);
        net.mine(1).await;
    }
    assert_eq!(net.verdicts(txid).await, ["refused", "refused", "signed"]);
    assert_all_agree(
        &mut net,
        &["signer-1", "signer-2"],
        &["signer-1", "signer-2"],
    )
    .await;

    let old = Record::partials(
        txid,
        first,
        before.parts[&first].partials.as_ref().unwrap().value,
    )
    .encode();
    let mut posted = BTreeSet::new();
    for height in before.record.height.0..=net.ledger().await.height().0 {
        let outputs = net
            .node()
            .block(Height(height))
            .await
            .unwrap()
            .txdata
            .into_iter()
            .flat_map(|tx| tx.output);
        posted.extend(outputs.filter_map(|output| {
            output
                .script_pubkey
                .as_bytes()
                .get(7..)
                .filter(|body| body.starts_with(&old[..7]))
                .map(<[u8]>::to_vec)
        }));
    }
    assert_eq!(posted, [old].into());
}
