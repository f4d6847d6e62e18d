//! `bond bump` lifts a funding with a child, and disturbs neither the funding nor any other payment.

use bitcoin::{Amount, OutPoint, Psbt, Txid};
use serde_json::{Value, json};

use crate::rig::*;

const BUMP: &str = "bond bump a.json --wallet savings --fee-rate";

/// The command that funds `a.json` from the wallet `savings` at 1 sat/vB.
fn request_line(flags: &str) -> String {
    format!(
        "bond request --wallet savings --fee-rate 1 --validator {VALIDATOR} --amount 0.1btc {flags} --out a.json --yes"
    )
}

async fn send_cheap_funding(net: &Net, lock: &str) -> Txid {
    txid(&net.json(&request_line(lock)).await["txid"])
}

fn txid(value: &Value) -> Txid {
    value.as_str().unwrap().parse().unwrap()
}

/// Asserts that the mempool holds just `txids`, which together pay `rate` or up to 2% more.
async fn assert_mempool(net: &Net, txids: &[Txid], rate: u64) {
    let mut held = net.mempool().await;
    held.sort();
    let mut expected = txids.to_vec();
    expected.sort();
    assert_eq!(held, expected);
    let mut fee_sat = 0;
    let mut vbytes = 0;
    for txid in held {
        let (tx, fee) = net.node().mempool_transaction(txid).await.unwrap().unwrap();
        fee_sat += fee.to_sat();
        vbytes += tx.vsize() as u64;
    }
    let due = rate * vbytes;
    assert!(
        (due..=due + due / 50).contains(&fee_sat),
        "{fee_sat} for {vbytes}"
    );
}

async fn set_locked(wallet: &TestWallet, coin: OutPoint, is_locked: bool) {
    let coins = json!([{"txid": coin.txid, "vout": coin.vout}]);
    wallet.call("lockunspent", json!([!is_locked, coins])).await;
}

#[tokio::test]
async fn a_child_lifts_the_funding_is_replaced_and_gives_way_to_a_payment_from_its_change() {
    let mut net = Net::running(1).await;
    let wallet = net.wallet("savings", &[20_000_000]).await;
    let funding = send_cheap_funding(&net, "--lock-blocks 30").await;
    net.run("bond bump a.json --fee-key-file fee.key --fee-rate 30")
        .await
        .fails(1, "change does not belong to this wallet or key");

    let first = net.json(&format!("{BUMP} 30")).await;
    assert_eq!(first["transaction"], "funding");
    assert_mempool(&net, &[funding, txid(&first["child"])], 30).await;
    net.run(&format!("{BUMP} 30"))
        .await
        .prints("already pays")
        .prints("Never replace the funding");
    let mut unchecked = net.command(&format!("{BUMP} 30"));
    Ran::of(unchecked.env_remove("COVENANT_COMMITTEE"))
        .await
        .notes("deadline could not be checked");
    let child = txid(&net.json(&format!("{BUMP} 50")).await["child"]);
    assert_mempool(&net, &[funding, child], 50).await;

    // The child's output is the wallet's only coin.
    let payment = json!([
        address(9),
        0.01,
        "",
        "",
        false,
        true,
        null,
        "unset",
        null,
        2
    ]);
    let payment = txid(&wallet.call("sendtoaddress", payment).await);
    let last = txid(&net.json(&format!("{BUMP} 80")).await["child"]);
    assert_mempool(&net, &[funding, child, payment, last], 80).await;

    net.mine(1).await;
    assert_eq!(net.state("a").await, "bonded");
    net.mine(30).await;
    let withdraw = "bond withdraw a.json --key-file validator.key --fee-rate 1 --to";
    net.run(&format!("{withdraw} {}", address(9))).await.ok();
    net.run(&format!("{BUMP} 30")).await.fails(
        1,
        "run `covenant bond withdraw` again with a higher --fee-rate",
    );
}

#[tokio::test]
async fn small_change_is_joined_by_a_coin_that_is_not_locked_and_no_late_funding_is_lifted() {
    let mut net = Net::running(1).await;
    let wallet = net.wallet("savings", &[10_003_000]).await;
    let deadline = net.tip().await.0 + 40;
    let lock = format!("--lock-until {} --unbonding-blocks 10", deadline + 10);
    let funding = send_cheap_funding(&net, &lock).await;
    let locked = net.pay_wallet(&wallet, "bech32", 900_000).await;
    let spare = net.pay_wallet(&wallet, "legacy", 100_000).await;
    let block = json!([address(9), [locked.txid, spare.txid]]);
    net.rpc("generateblock", block).await;

    set_locked(&wallet, locked, true).await;
    let child = txid(&net.json(&format!("{BUMP} 30")).await["child"]);
    assert_mempool(&net, &[funding, child], 30).await;
    assert_eq!(net.node().spender(spare).await.unwrap(), Some(child));
    net.run(&format!("{BUMP} 400"))
        .await
        .fails(1, "pay to bcrt1");
    assert_eq!(wallet.locked_coins().await, [locked]);

    net.mine_empty(deadline - net.tip().await.0).await;
    net.run(&format!("{BUMP} 60"))
        .await
        .fails(1, &format!("had to be in a block by {deadline}"));
    assert_mempool(&net, &[funding, child], 30).await;
}

#[tokio::test]
async fn a_funding_that_the_node_refuses_alone_is_verified_and_sent_with_a_child() {
    let mut net = Net::running(1).await;
    let wallet = net.wallet("savings", &[10_003_000]).await;

    // This node's mempool is full, so that it takes the funding only in a package.
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.intercept(|call| {
        let is_alone = call.method == "sendrawtransaction";
        is_alone.then(|| Reply::error(-26, "mempool min fee not met"))
    });
    let node = format!("--bitcoin-rpc {}", proxy.access().url);
    net.run(&request_line(&format!("--lock-blocks 30 {node}")))
        .await
        .fails(1, "covenant bond bump a.json --signed a.json.funding.txn");
    net.pay_wallet(&wallet, "bech32m", 100_000).await;
    net.mine(1).await;

    let bump = format!("{BUMP} 30 {node} --signed");
    let mut unverified = net.command(&format!("{bump} a.json.funding.txn"));
    Ran::of(unverified.env_remove("COVENANT_COMMITTEE"))
        .await
        .fails(1, "give --committee");
    let funding = net.read_bond("a").contract().funding().clone();
    let funding = Psbt::from_unsigned_tx(funding).unwrap();
    let partial = json!([funding.to_string(), true, "ALL|ANYONECANPAY"]);
    let partial = wallet.call("walletprocesspsbt", partial).await;
    net.write_file("partial", partial.to_string());
    net.run(&format!("{bump} partial"))
        .await
        .fails(1, "does not cover the whole transaction");
    assert_eq!(net.mempool().await, []);

    // Once it is unlocked, the wallet's largest coin is the funding's own. The child must leave it.
    wallet.call("lockunspent", json!([true])).await;
    let sent = net.json(&format!("{bump} a.json.funding.txn")).await;
    assert_mempool(&net, &[txid(&sent["txid"]), txid(&sent["child"])], 30).await;
}

#[tokio::test]
async fn a_renewal_is_lifted_through_its_anchor_and_not_through_the_old_package() {
    let mut net = Net::running(1).await;
    net.presign("a", "--lock-blocks 30").await;
    net.pay_fee_key(Amount::from_sat(100_000)).await;
    net.fund("a").await;
    net.mine(30).await;
    net.run("bond renew a.json --key-file validator.key --lock-blocks 30 --fee-rate 1 --out b.json --yes")
        .await
        .ok();
    let payer = "--fee-key-file fee.key --fee-rate";
    net.run(&format!("bond bump a.json {payer} 30"))
        .await
        .fails(1, "on the new package");
    for rate in [30, 50] {
        let sent = net.json(&format!("bond bump b.json {payer} {rate}")).await;
        assert_mempool(&net, &[txid(&sent["txid"]), txid(&sent["child"])], rate).await;
    }
}

#[tokio::test]
async fn no_child_or_top_up_takes_the_unlocked_coin_of_a_package_that_is_out_for_signing() {
    let mut net = Net::running(1).await;
    net.presign("a", "--lock-blocks 30").await;
    net.fund("a").await;
    let wallet = net.wallet("savings", &[20_000_000]).await;
    let bump = format!("{BUMP} 30 --tx unbond --key-file validator.key");
    net.run(&format!("{bump} --psbt-out child.psbt")).await.ok();
    let child = wallet.sign(&net.read_text("child.psbt")).await;
    net.write_file("child.signed", child.to_string());

    let draft = wallet.draft(10_000_000, json!({})).await;
    net.write_file("b.draft", draft["psbt"].as_str().unwrap());
    net.run(&Net::request_line("b")).await.ok();
    assert_eq!(wallet.locked_coins().await, []);
    net.run(&bump.replace("--fee-rate 30", "--child child.signed"))
        .await
        .fails(1, "taken by another package");
    let top_up = "top-up --amount 0.001btc --wallet savings --fee-rate 2";
    for command in [bump, net.operate("signer-1", top_up)] {
        net.run(&command)
            .await
            .fails(1, "an unfunded package in this folder spends it");
    }
    assert_eq!(net.mempool().await, []);
}
