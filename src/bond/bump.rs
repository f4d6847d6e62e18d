//! `bond bump`.

use std::path::PathBuf;

use bitcoin::{Amount, FeeRate};
use covenant_chain::Node;
use covenant_config::read_spending_key;
use covenant_protocol::TxKind;
use covenant_staker::workflow::{
    self, BumpTarget, BumpedBond, Committees, FeePayer, Lifted, Lifting, NextCommand, Sighting,
    StoredBond, WrittenPsbt,
};
use covenant_staker::{CoreWallet, FeeSource, PackageFile, Signed, Spend};
use serde_json::json;

use super::PackageArg;
use super::committees::CommitteeArgs;
use super::fee_limit::FeeLimitArgs;
use super::next_command::with_node;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, shown};
use crate::progress::Terminal;
use crate::values;

/// What every reply about a funding ends with.
const REPLACE_ONLY_THE_CHILD: &str = "To pay more, run `covenant bond bump` with a higher --fee-rate: a child may be replaced.\n\
    Never replace the funding itself: that voids the package.";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("payer").required(true))]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// The rate for parent and child together, in sat/vB [default: the node's estimate for the next blocks]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    #[command(flatten)]
    limit: FeeLimitArgs,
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
    /// Or that transaction as an outside signer returned it. With --committee it may be the funding
    #[arg(long, value_name = "FILE", conflicts_with = "tx")]
    signed: Option<PathBuf>,
    /// With --wallet: write the child for an outside signer, and send nothing [default: beside the package, if the wallet cannot sign]
    #[arg(long, value_name = "FILE", conflicts_with = "fee_key_file")]
    psbt_out: Option<PathBuf>,
    /// With --wallet: check and send the child that an outside signer returned; - for standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["fee_key_file", "fee_rate", "psbt_out"])]
    child: Option<PathBuf>,
    #[command(flatten)]
    committees: CommitteeArgs,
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
    let path = &args.package.package;
    let file = PackageFile::read(path)?;
    let stored = StoredBond::open(file.clone(), path)?;
    let network = file.package.network;
    let node = args.bitcoin.required(network).await?;
    let committees = args.committees.read();
    let bond = BumpedBond {
        file: &file,
        stored: &stored,
        committees: &committees,
    };
    let target = args.target(bond, &node).await?;
    let source = match &args.fee_key_file {
        Some(path) => FeeSource::Key(read_spending_key(path, network)?),
        None => FeeSource::Wallet(CoreWallet::new(&node, args.wallet_name())),
    };
    let payer = FeePayer {
        source: &source,
        limit: args.limit.limit(),
        psbt_out: args.psbt_out.as_deref(),
        package: path,
        node: &node,
    };
    let lifting = match &args.child {
        Some(path) => {
            let child = Signed::read(path)?;
            Lifting::Done(payer.send_child(&target, child, &Terminal).await?)
        }
        None => {
            let stem = workflow::beside(path, "bump");
            payer.bump(&target, args.fee_rate, &stem, &Terminal).await?
        }
    };
    match lifting {
        Lifting::Done(lifted) => {
            // This may have been the run that funded the bond.
            if target.kind().is_none() && lifted.is_new {
                workflow::forget_claim(path, &stored.bond);
                workflow::watch(&stored.bond, &node, &Terminal).await;
            }
            Ok(describe(&target, lifted))
        }
        Lifting::Written { child, agreed_fee } => {
            let next = args.next_command(&target, &committees, &child, agreed_fee);
            Ok(describe_written(&target, &child, &next))
        }
    }
}

impl Args {
    /// The parser has made sure that there is one, unless a key pays.
    fn wallet_name(&self) -> &str {
        self.wallet.as_deref().unwrap_or_default()
    }

    async fn target<'a>(
        &self,
        bond: BumpedBond<'a>,
        node: &Node,
    ) -> anyhow::Result<BumpTarget<'a>> {
        if let Some(kind) = self.tx
            && let Some(path) = &self.key_file
        {
            let key = read_spending_key(path, node.network())?;
            let tx = Spend::presigned(&bond.stored.bond, kind).sign(&key)?;
            return Ok(bond.presigned(tx));
        }
        Ok(match &self.signed {
            Some(path) => bond.signed(Signed::read(path)?, node, &Terminal)?,
            None => bond.waiting(node).await?,
        })
    }

    /// The command that sends `child` once it is signed, with its parent if this one was given that.
    fn next_command(
        &self,
        target: &BumpTarget<'_>,
        committees: &Committees,
        child: &WrittenPsbt,
        agreed_fee: Amount,
    ) -> NextCommand {
        let mut command = NextCommand::new("bond bump")
            .path(&self.package.package)
            .word("--wallet")
            .word(self.wallet_name())
            .word("--child")
            .path(&workflow::signed_path(&child.path))
            .word("--max-fee")
            .word(format_args!("{}sat", agreed_fee.to_sat()));
        if let Some(kind) = self.tx
            && let Some(path) = &self.key_file
        {
            command = command.word("--tx").word(kind);
            command = command.word("--key-file").path(path);
        }
        if let Some(path) = &self.signed {
            command = command.word("--signed").path(path);
        }
        if target.kind().is_none() {
            for path in committees.files() {
                command = command.word("--committee").path(path);
            }
        }
        with_node(command, &self.bitcoin)
    }
}

fn name_of(target: &BumpTarget<'_>) -> String {
    match target.kind() {
        Some(kind) => kind.to_string(),
        None => "funding".to_owned(),
    }
}

fn describe(target: &BumpTarget<'_>, lifted: Lifted) -> Reply {
    let name = name_of(target);
    let fee_sat = lifted.paid.fee.to_sat();
    let vbytes = lifted.paid.weight.to_vbytes_ceil();
    let mut subject = format!("{name} {}", lifted.txid);
    if let Some(child) = lifted.child {
        subject += &format!(" with its child {child}");
    }
    let sat_per_vbyte = fee_sat as f64 / vbytes as f64;
    let price = format!("{sat_per_vbyte:.1} sat/vB ({fee_sat} sat)");
    let mut text = match lifted.seen {
        Sighting::InMempool if lifted.is_new => format!("{subject} now pays {price}."),
        Sighting::InMempool => format!("{subject} already pays {price}."),
        Sighting::InBlock => format!("{subject} is in a block, for {price}."),
        Sighting::NotShown => format!(
            "Handed {subject} to the node, at {price}.\n{}",
            Sighting::NOT_SHOWN
        ),
    };
    if target.kind().is_none() && lifted.seen != Sighting::InBlock {
        text += &format!("\n{REPLACE_ONLY_THE_CHILD}");
    }
    let json = json!({
        "transaction": name,
        "txid": lifted.txid,
        "child": lifted.child,
        "sent": lifted.is_new && lifted.seen.is_shown(),
        "seen": lifted.seen,
        "fee_sat": fee_sat,
        "vbytes": vbytes,
    });
    Reply::new(json, text)
}

fn describe_written(target: &BumpTarget<'_>, child: &WrittenPsbt, next: &NextCommand) -> Reply {
    let name = name_of(target);
    let fee_sat = child.fee.to_sat();
    let mut text = format!(
        "Wrote a child that pays {fee_sat} sat for {name} to {}. Nothing has been sent.\n\
         Sign it, save the result as {}, and run:\n  {next}",
        shown(&child.path),
        shown(&workflow::signed_path(&child.path)),
    );
    if target.kind().is_none() {
        text += &format!("\n{REPLACE_ONLY_THE_CHILD}");
    }
    let json = json!({
        "transaction": name,
        "txid": target.txid(),
        "child": child.txid,
        "sent": false,
        "child_fee_sat": fee_sat,
        "psbt_file": child.path.to_string_lossy(),
        "next_command": next.to_string(),
    });
    Reply::new(json, text)
}
