//! A draft that cannot confirm is refused before the committee is asked, a doubtful one is warned
//! of, and a funding that the node rejects comes with the next step.

use bitcoin::absolute::LockTime;
use bitcoin::{Amount, Psbt, Sequence, TapSighashType};
use serde_json::{Value, json};

use crate::rig::*;

type Flaw = fn(&mut Psbt);

/// Starts a committee on a node that relays from 1 sat/vB.
async fn start() -> Net {
    Net::on(Bitcoin::any(&["-minrelaytxfee=0.00001"]).await, 2, |_| ()).await
}

/// Saves `draft`, as `change` leaves it, as `<name>.draft`. Output 0 is the stake and 1 the change.
fn write_changed(net: &Net, name: &str, draft: &Psbt, change: impl FnOnce(&mut Psbt)) {
    let mut psbt = draft.clone();
    change(&mut psbt);
    net.write_file(&format!("{name}.draft"), psbt.to_string());
}

async fn new_draft(net: &mut Net, name: &str) -> Psbt {
    net.draft(name).await.to_base64().parse().unwrap()
}

fn pay_fee(psbt: &mut Psbt, fee_sat: u64) {
    let fee = psbt.fee().unwrap();
    let change = &mut psbt.unsigned_tx.output[1].value;
    *change = *change + fee - Amount::from_sat(fee_sat);
}

/// The tags of a reply's warnings.
pub(super) fn tags(reply: &Value) -> Vec<&str> {
    let warnings = reply["warnings"].as_array().into_iter().flatten();
    warnings
        .map(|warning| warning["tag"].as_str().unwrap())
        .collect()
}

async fn signed_bonds(net: &Net) -> Value {
    net.status_json("coordinator").await["bonds"]["signed"].take()
}

/// Asserts that `bond request` refuses the draft `name` for `cause`, and writes nothing.
async fn assert_refused(net: &Net, name: &str, cause: &str) {
    net.run(&Net::request_line(name)).await.fails(1, cause);
    assert!(!net.path(&format!("{name}.json")).exists());
}

#[tokio::test]
async fn a_hopeless_draft_is_refused_before_the_committee_is_asked() {
    let mut net = start().await;
    let draft = new_draft(&mut net, "a").await;
    let flaws: [(Flaw, &str); 6] = [
        (|psbt| pay_fee(psbt, 0), "pays no fee"),
        (|psbt| pay_fee(psbt, 100), "minimum relay rate of 1 sat/vB"),
        (
            |psbt| psbt.unsigned_tx.output[1].value = Amount::ONE_BTC,
            "its coins hold only",
        ),
        (
            |psbt| psbt.unsigned_tx.output[1].value = Amount::ONE_SAT,
            "is dust",
        ),
        (
            |psbt| psbt.inputs[0].witness_utxo.as_mut().unwrap().value += Amount::ONE_SAT,
            "and it holds 10020000 sat",
        ),
        (
            |psbt| psbt.inputs[0].sighash_type = Some(TapSighashType::None.into()),
            "asks for SIGHASH_NONE",
        ),
    ];
    for (flaw, cause) in flaws {
        write_changed(&net, "flawed", &draft, flaw);
        assert_refused(&net, "flawed", cause).await;
    }
    let challenge = Net::challenge_line("flawed");
    net.run(&challenge).await.fails(1, "asks for SIGHASH_NONE");

    let rival = covenant_staker::Draft::read(&net.path("a.draft")).unwrap();
    let rival = net.faucet().sign(&rival).unwrap();
    let txid = net.node().broadcast(rival.transaction()).await.unwrap();
    assert_refused(&net, "a", &format!("is spent by {txid}")).await;
    net.mine(1).await;
    assert_refused(&net, "a", "is spent, or the node has not seen").await;

    // Core's wallet does not hold a rate that it is given to the node's minimum.
    let wallet = net.wallet("savings", &[20_000_000]).await;
    let line = format!(
        "bond request --wallet savings --validator {VALIDATOR} --amount 0.1btc --lock-blocks 30 --out w.json --yes"
    );
    let ran = net.run(&format!("{line} --fee-rate 0.5")).await;
    ran.fails(1, "minimum relay rate");
    assert!(wallet.locked_coins().await.is_empty());
    assert!(!net.path("w.json").exists());
    assert_eq!(signed_bonds(&net).await, 0);
    net.run(&format!("{line} --fee-rate 1")).await.ok();
}

#[tokio::test]
async fn a_doubtful_draft_is_warned_of_and_its_rejection_names_the_next_step() {
    let mut net = start().await;
    net.draft("sound").await;
    let sound = net.json(&Net::request_line("sound")).await;
    assert_eq!(tags(&sound), [""; 0]);

    // Without a node, nothing shows that 100 sat is too little for this one.
    let draft = new_draft(&mut net, "cheap").await;
    write_changed(&net, "cheap", &draft, |psbt| pay_fee(psbt, 100));
    let line = format!("{} --json", Net::request_line("cheap"));
    assert_eq!(
        tags(&net.run_offline(&line).await.json()),
        ["draft-unchecked"]
    );
    net.sign_funding("cheap");
    net.run("bond fund cheap.json cheap.signed")
        .await
        .fails(1, "fee cannot be changed")
        .fails(1, "covenant bond bump cheap.json --signed cheap.signed");

    let draft = new_draft(&mut net, "early").await;
    let from = net.tip().await.0 + 2;
    write_changed(&net, "early", &draft, |psbt| {
        psbt.unsigned_tx.lock_time = LockTime::from_consensus(from);
        psbt.unsigned_tx.input[0].sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
    });
    let early = net.json(&Net::request_line("early")).await;
    assert_eq!(tags(&early), ["funding-not-final"]);
    net.sign_funding("early");
    let fund = "bond fund early.json early.signed";
    net.mine(1).await;
    let wait = format!("until the chain reaches block {from}");
    net.run(fund).await.fails(1, &wait);
    net.mine(1).await;
    let ran = net.run(&format!("{fund} --max-fee 1000sat")).await;
    ran.fails(1, "--max-fee");
    assert!(net.mempool().await.is_empty());
    net.run(fund).await.prints("Sent the funding");
    // A step that is done needs no consent.
    let ran = net.run(&format!("{fund} --max-fee 1000sat")).await;
    ran.prints("was sent already");

    let stake = Amount::from_sat(10_000_000);
    let unconfirmed = net.faucet().draft(stake).await.unwrap();
    let unconfirmed = unconfirmed.to_base64().parse().unwrap();
    write_changed(&net, "risky", &unconfirmed, |psbt| {
        psbt.unsigned_tx.output.pop();
        psbt.outputs.pop();
    });
    let risky = net.json(&Net::request_line("risky")).await;
    assert_eq!(tags(&risky), ["no-change", "unconfirmed-coin"]);
    net.sign_funding("risky");
    let funded = net.json("bond fund risky.json risky.signed").await;
    assert_eq!(tags(&funded), ["unconfirmed-coin"]);

    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.alter(|call, result| {
        if call.method == "getmempoolinfo" {
            result["mempoolminfee"] = json!(0.0005);
        }
    });
    net.draft("outbid").await;
    let line = Net::request_line("outbid");
    let line = format!("{line} --bitcoin-rpc {}", proxy.access().url);
    assert_eq!(tags(&net.json(&line).await), ["below-mempool-minimum"]);
}
