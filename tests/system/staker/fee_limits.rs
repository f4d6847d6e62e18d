//! No command pays a wild rate or a large share of the amount unasked, or guesses a rate in silence.

use bitcoin::Amount;
use covenant_staker::Draft;
use serde_json::{Value, json};

use crate::rig::*;

/// A net with a bond `a` that can be withdrawn, a wallet, coins for `fee.key`, and a stopped signer.
async fn with_every_payer() -> Net {
    let mut net = Net::running(1).await;
    net.presign("a", "--lock-blocks 30").await;
    net.wallet("savings", &[50_000_000; 2]).await;
    // A sweep takes only coins that are worth their fee, even at the highest rate.
    let fee_wallet = net.seed("signer-1").identity().public().wallet_script();
    let coin = Amount::from_sat(2_000_000);
    net.faucet().pay_to(fee_wallet, coin).await.unwrap();
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.fund("a").await;
    net.mine(30).await;
    net.draft("c").await;
    net.stop("signer-1").await.unwrap();
    net
}

/// Each command that chooses a rate. The request gets no package, since the signer is stopped.
fn paying_commands(net: &Net) -> [String; 5] {
    let to = address(9);
    [
        format!("bond withdraw a.json --key-file validator.key --to {to}"),
        "bond bump a.json --tx unbond --key-file validator.key --fee-key-file fee.key".to_owned(),
        net.operate("signer-1", "top-up --amount 0.001btc --wallet savings"),
        net.operate("signer-1", &format!("sweep --to {to}")),
        format!(
            "bond request --wallet savings --validator {VALIDATOR} --amount 0.1btc --lock-blocks 30 --out b.json --yes --wait 0s"
        ),
    ]
}

/// The message of the warning that the node has no estimate.
#[track_caller]
fn estimate_warning(ran: &Ran) -> String {
    let reply: Value = serde_json::from_str(&ran.out).unwrap();
    let mut warnings = reply["warnings"].as_array().into_iter().flatten();
    let warning = warnings.find(|warning| warning["tag"] == "no-fee-estimate");
    warning.unwrap_or_else(|| panic!("{ran:#?}"))["message"].to_string()
}

#[tokio::test]
async fn no_command_pays_a_wild_rate_or_a_large_share_and_each_names_a_missing_estimate() {
    let net = with_every_payer().await;
    let commands = paying_commands(&net);
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let through_proxy = format!("--bitcoin-rpc {}", proxy.access().url);
    for (method, field) in [
        ("estimatesmartfee", "feerate"),
        ("getmempoolinfo", "mempoolminfee"),
    ] {
        proxy.alter(move |call, result| {
            if call.method == method {
                result[field] = json!(0.09);
            }
        });
        for command in &commands {
            net.run(&format!("{command} {through_proxy}"))
                .await
                .fails(1, "is 9000 sat/vB, above the limit of 5000 sat/vB");
        }
    }
    for command in &commands {
        net.run(&format!("{command} --fee-rate 5000"))
            .await
            .fails(1, "more than 5% of the amount");
        net.run(&format!("{command} --fee-rate 20 --max-fee 100sat"))
            .await
            .fails(1, "above your --max-fee of 100 sat");
    }
    assert_eq!(net.mempool().await, []);

    // The limit allows the funding's own fee, which is less than a challenge costs.
    let draft = Draft::read(&net.path("c.draft")).unwrap();
    let draft_fee_sat = draft.fee().unwrap().to_sat();
    let challenge = format!("{} --wait 0s", Net::challenge_line("c"));
    net.run(&format!("{challenge} --max-fee {draft_fee_sat}sat"))
        .await
        .fails(1, "--budget does not cover a challenge");
    for command in commands.iter().chain([&challenge]) {
        let ran = net.run(&format!("{command} --json")).await;
        assert!(estimate_warning(&ran).contains(" 1 sat/vB"), "{ran:#?}");
    }
}

#[tokio::test]
async fn a_high_fee_is_paid_with_the_flag_that_its_refusal_names() {
    let mut net = Net::running(1).await;
    net.presign("a", "--lock-blocks 30").await;
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.fund("a").await;
    let bump = "bond bump a.json --tx unbond --key-file validator.key --fee-key-file fee.key --fee-rate 2000";
    // The parent takes 174 vB and pays 1,000 sat. The child pays for 154 vB.
    let flag = format!("--max-fee {}sat", 2_000 * (174 + 154) - 1_000);
    net.run(bump).await.fails(1, &flag);
    assert_eq!(net.mempool().await, []);
    net.run(&format!("{bump} {flag}")).await.prints("now pays");
    assert_eq!(net.mempool().await.len(), 2);
}
