//! `bond bump`.

use std::path::PathBuf;

use anyhow::Context;
use bitcoin::FeeRate;
use covenant_config::read_spending_key;
use covenant_protocol::TxKind;
use covenant_staker::workflow::Urgency;
use covenant_staker::{
    Bumped, CoreWallet, FeeSource, Signed, Spend, waiting_transaction, workflow,
};

use super::PackageArg;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::Reply;
use crate::progress::Terminal;
use crate::values;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("payer").required(true))]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// The rate for parent and child together, in sat/vB [default: the node's estimate for the next blocks]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    /// Pay from this wallet of your Bitcoin Core
    #[arg(long, value_name = "NAME", group = "payer")]
    wallet: Option<String>,
    /// Pay from the Taproot address of the private key in this file
    #[arg(long, value_name = "FILE", group = "payer", value_parser = values::KEY_FILE)]
    fee_key_file: Option<PathBuf>,
    /// For a transaction that is not in the mempool: slash, unbond or slash_unbonding
    #[arg(long, value_name = "NAME", requires = "key_file", value_parser = kind)]
    tx: Option<TxKind>,
    /// The private key that signs it: the validator's, or the owner's for a delegation's unbond
    #[arg(long, value_name = "FILE", requires = "tx", value_parser = values::KEY_FILE)]
    key_file: Option<PathBuf>,
    /// Or that transaction as an outside signer returned it
    #[arg(long, value_name = "FILE", conflicts_with = "tx")]
    signed: Option<PathBuf>,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

fn kind(text: &str) -> Result<TxKind, &'static str> {
    TxKind::ALL
        .into_iter()
        .find(|kind| kind.to_string() == text.replace('-', "_"))
        .ok_or("expected slash, unbond or slash_unbonding")
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let bond = args.package.read()?.bond;
    let network = bond.package().network;
    let node = args.bitcoin.required(network).await?;
    let parent = if let Some(kind) = args.tx
        && let Some(path) = &args.key_file
    {
        Spend::presigned(&bond, kind).sign(&read_spending_key(path, network)?)?
    } else if let Some(path) = &args.signed {
        Spend::complete(&bond, Signed::read(path)?)?
    } else {
        waiting_transaction(&bond, &node).await?.context(
            "none of this bond's pre-signed transactions is in the mempool; \
             to send one with its child, give --tx and --key-file, or --signed",
        )?
    };
    let source = match args.fee_key_file {
        Some(path) => FeeSource::Key(read_spending_key(&path, network)?),
        None => FeeSource::Wallet(CoreWallet::new(&node, &args.wallet.unwrap_or_default())),
    };
    let rate = workflow::choose_rate(args.fee_rate, Urgency::NextBlocks, &node, &Terminal).await?;
    let bumped = covenant_staker::bump(&bond, &parent, &source, rate, &node).await?;
    Ok(describe(bumped))
}

fn describe(bumped: Bumped) -> Reply {
    let child = match bumped.child {
        Some(child) => format!(" with its child {child}"),
        None => String::new(),
    };
    let verb = if bumped.sent {
        "now pays"
    } else {
        "already pays"
    };
    let sat_per_vbyte = bumped.fee_sat as f64 / bumped.vbytes as f64;
    let text = format!(
        "{} {}{child} {verb} {sat_per_vbyte:.1} sat/vB ({} sat).",
        bumped.transaction, bumped.txid, bumped.fee_sat
    );
    Reply::new(bumped, text)
}
