//! What `bond status` says of an unfunded bond where the time is not what stops it.

use bitcoin::{Amount, OutPoint};

use super::*;

/// Gets a package for a draft whose coin is in the mempool, and then replaces that coin's payment.
async fn request_on_a_parent_and_replace_it(net: &mut Net, name: &str) {
    const MARGIN: Amount = Amount::from_sat(5_000);
    let mut parent: Psbt = net.draft("parent").await.to_base64().parse().unwrap();
    let mut child = parent.clone();
    parent.unsigned_tx.output[0].value += MARGIN;
    parent.unsigned_tx.output[1].value -= MARGIN;
    let txid = sign_and_send(net, &parent).await;

    child.unsigned_tx.input[0].previous_output = OutPoint::new(txid, 0);
    child.inputs[0].witness_utxo = Some(parent.unsigned_tx.output[0].clone());
    child.unsigned_tx.output[1].value = MARGIN / 2;
    net.write_file(&format!("{name}.draft"), child.to_string());
    request_and_sign(net, name, TERMS).await;

    parent.unsigned_tx.output[1].value -= MARGIN;
    sign_and_send(net, &parent).await;
}

#[tokio::test]
async fn status_invites_no_funding_of_which_it_cannot_tell_that_it_works() {
    let mut net = Net::running(1).await;
    prepare(&mut net, "a", TERMS).await;
    assert_outlook(&net, "a.json", "fundable", "has no deadline").await;

    std::fs::copy(net.path("net/committee.toml"), net.path("other.toml")).unwrap();
    net.edit("other.toml", "min_lock_blocks = 20", "min_lock_blocks = 21");
    let words = "give the file of its committee";
    assert_outlook(&net, "a.json --committee other.toml", "unknown", words).await;
    let status = assert_outlook(&net, "a.json --committee lost.toml", "unknown", words).await;
    assert_eq!(status["warnings"][0]["tag"], "committee-unreadable");

    let delegation = format!("{TERMS} --delegate --owner {}", key(2).public());
    net.presign("delegation", &delegation).await;
    let words = "covenant bond presign delegation.json";
    assert_outlook(&net, "delegation.json", "needs_presigning", words).await;

    request_on_a_parent_and_replace_it(&mut net, "child").await;
    net.mine(1).await;
    let status = assert_outlook(&net, "child.json", "unknown", "was replaced").await;
    assert_eq!(status["outlook_reason"], "missing-coin");
    retire_in(&net, 0).await;
    let ran = verify_retired(&net, "child", "").await;
    ran.fails(1, "[committee-retired]");
}
