//! `top-up` and `sweep`, which fill and empty any daemon's fee wallet.

use std::path::{Path, PathBuf};

use bitcoin::{Address, Amount, FeeRate, TxOut};
use covenant_chain::Node;
use covenant_config::read_spending_key;
use covenant_protocol::{IdentityKey, PublicKey};
use covenant_staker::workflow::{
    self, FeePayer, NextCommand, SeenPayment, Sighting, TopUpOutcome, WrittenPsbt,
};
use covenant_staker::{CoreWallet, FeeSource, Signed};
use serde_json::json;

use crate::bond::fee_limit::FeeLimitArgs;
use crate::bond::unwrap_layers;
use crate::output::{Reply, shown};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(crate) struct TopUpArgs {
    /// The value of each coin
    #[arg(long, value_parser = values::amount)]
    amount: Amount,
    /// How many. A coin pays for one record at a time. A signer needs one for each of
    /// max_open_challenges, and in a committee of format 2 one more for roll calls
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=500))]
    coins: u16,
    /// Pay from this wallet of your Bitcoin Core
    #[arg(long, value_name = "NAME", group = "source")]
    wallet: Option<String>,
    /// Or from the Taproot address of the private key in this file
    #[arg(long, value_name = "FILE", group = "source", value_parser = values::KEY_FILE)]
    key_file: Option<PathBuf>,
    /// With --wallet: write the payment for an outside signer, and send nothing [default: in this folder, if the wallet cannot sign]
    #[arg(long, value_name = "FILE", conflicts_with = "key_file")]
    psbt_out: Option<PathBuf>,
    /// With --wallet: check and send the payment that an outside signer returned; - for standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key_file", "fee_rate", "psbt_out"])]
    signed: Option<PathBuf>,
    #[command(flatten)]
    fee: FeeArgs,
}

#[derive(clap::Args)]
pub(crate) struct FeeArgs {
    /// In sat/vB [default: the node's estimate]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    #[command(flatten)]
    limit: FeeLimitArgs,
}

/// Pays the fee wallet of `key`. `again` is this command as far as it names the daemon and the node.
pub(crate) async fn top_up(
    args: TopUpArgs,
    key: PublicKey,
    node: &Node,
    again: NextCommand,
) -> anyhow::Result<Reply> {
    let source = match &args.key_file {
        Some(path) => FeeSource::Key(read_spending_key(path, node.network())?),
        None => FeeSource::Wallet(CoreWallet::new(node, args.wallet_name())),
    };
    let payer = FeePayer {
        source: &source,
        limit: args.fee.limit.limit(),
        psbt_out: args.psbt_out.as_deref(),
        // A top-up has no package, so it spares those in the current folder.
        package: Path::new("top-up.json"),
        node,
    };
    let coin = TxOut {
        value: args.amount,
        script_pubkey: key.wallet_script(),
    };
    let outcome = match &args.signed {
        Some(path) => {
            let signed = Signed::read(path)?;
            let sent = payer.send_top_up(coin, args.coins, signed, &Terminal).await;
            sent.map(TopUpOutcome::Sent)
        }
        None => {
            let rate = args.fee.fee_rate;
            payer.top_up(coin, args.coins, rate, &Terminal).await
        }
    };
    let address = key.wallet_address(node.network());
    let what = format!("{} × {} to {address}", args.coins, btc(args.amount));
    Ok(match outcome.map_err(unwrap_layers)? {
        TopUpOutcome::Sent(paid) => {
            let mut text = describe(&what, paid);
            if paid.seen == Sighting::InMempool {
                text += " They count once they confirm.";
            }
            Reply::new(paid, text)
        }
        TopUpOutcome::Written(psbt) => args.describe_written(&what, &psbt, again),
    })
}

impl TopUpArgs {
    /// The parser has made sure that there is one, unless a key pays.
    fn wallet_name(&self) -> &str {
        self.wallet.as_deref().unwrap_or_default()
    }

    fn describe_written(&self, what: &str, psbt: &WrittenPsbt, again: NextCommand) -> Reply {
        let fee_sat = psbt.fee.to_sat();
        let signed = workflow::signed_path(&psbt.path);
        let next = again
            .word("--amount")
            .word(format_args!("{}sat", self.amount.to_sat()))
            .word("--coins")
            .word(self.coins)
            .word("--wallet")
            .word(self.wallet_name())
            .word("--signed")
            .path(&signed)
            .word("--max-fee")
            .word(format_args!("{fee_sat}sat"));
        let text = format!(
            "Wrote a payment of {what}, for a fee of {fee_sat} sat, to {}. Nothing has been sent.\n\
             Sign it, save the result as {}, and run:\n  {next}",
            shown(&psbt.path),
            shown(&signed),
        );
        let json = json!({
            "txid": psbt.txid,
            "fee_sat": fee_sat,
            "sent": false,
            "psbt_file": psbt.path.to_string_lossy(),
            "next_command": next.to_string(),
        });
        Reply::new(json, text)
    }
}

/// Sends the fee wallet of `key` to the address `to`.
pub(crate) async fn sweep(
    key: &IdentityKey,
    to: &Address,
    fee: FeeArgs,
    node: &Node,
) -> anyhow::Result<Reply> {
    let limit = fee.limit.limit();
    let script = to.script_pubkey();
    let paid = workflow::sweep_fee_wallet(key, script, fee.fee_rate, limit, node, &Terminal)
        .await
        .map_err(unwrap_layers)?;
    let amount = btc(Amount::from_sat(paid.payment.amount_sat));
    let what = format!("{amount} from {} coins to {to}", paid.payment.coins);
    Ok(Reply::new(paid, describe(&what, paid)))
}

/// Calls the payment of `what` sent only if the node shows it.
fn describe(what: &str, paid: SeenPayment) -> String {
    let txid = paid.payment.txid;
    if paid.seen.is_shown() {
        return format!("Sent {what} in {txid}.");
    }
    format!(
        "Handed the node {txid}, which pays {what}.\n{}",
        Sighting::NOT_SHOWN
    )
}
