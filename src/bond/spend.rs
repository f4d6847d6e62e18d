//! `bond unbond`, `bond slash`, `bond withdraw` and `bond broadcast`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use bitcoin::address::NetworkUnchecked;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, FeeRate, Transaction, Txid};
use covenant_chain::Node;
use covenant_config::read_spending_key;
use covenant_protocol::{Bond, Stage, TxKind};
use covenant_staker::workflow::{
    self, Remedy, SendOutcome, StoredBond, Withdrawal, WithdrawalOutcome,
};
use covenant_staker::{Key, Signed, Spend};
use serde_json::json;

use super::{PackageArg, describe};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Advised, Reply, confirm, note, shown};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Source {
    Bond,
    Unbonding,
    /// What the slash of a delegation left
    Refund,
}

impl From<Source> for Stage {
    fn from(source: Source) -> Self {
        match source {
            Source::Bond => Self::Bond,
            Source::Unbonding => Self::Unbonding,
            Source::Refund => Self::Refund,
        }
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("signing").required(true))]
pub(crate) struct SpendArgs {
    #[command(flatten)]
    package: PackageArg,
    /// Sign with the private key in this file, hex or WIF. With a node the result is sent, without one printed
    #[arg(long, value_name = "FILE", group = "signing", value_parser = values::KEY_FILE)]
    key_file: Option<PathBuf>,
    /// Write a PSBT for an outside signer instead
    #[arg(long, value_name = "FILE", group = "signing")]
    psbt_out: Option<PathBuf>,
    /// A key of the bond with its place in your wallet, [fingerprint/path]hex, if the package lacks that
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    origin: Vec<Key>,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

#[derive(clap::Args)]
pub(crate) struct SlashArgs {
    /// The output to burn [default: where the node finds the stake; without a node, the bond]
    #[arg(long, value_name = "OUTPUT")]
    from: Option<Source>,
    /// Do not ask first. Only a terminal is ever asked
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    spend: SpendArgs,
}

#[derive(clap::Args)]
pub(crate) struct WithdrawArgs {
    /// An address of your wallet
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    to: Address<NetworkUnchecked>,
    /// In sat/vB [default: the node's estimate]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    /// Take only the stake from this output, without looking for other coins. This also works without a node
    #[arg(long, value_name = "OUTPUT")]
    from: Option<Source>,
    #[command(flatten)]
    spend: SpendArgs,
}

#[derive(clap::Args)]
pub(crate) struct BroadcastArgs {
    #[command(flatten)]
    package: PackageArg,
    /// What the signer returned: a PSBT or a transaction; - for standard input
    signed: PathBuf,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

fn address(text: &str) -> Result<Address<NetworkUnchecked>, &'static str> {
    text.trim()
        .parse()
        .map_err(|_| "not a Bitcoin address; check that it was copied whole")
}

/// What the flags that all spends share have named.
struct Spender {
    stored: StoredBond,
    node: Option<Node>,
    key_file: Option<PathBuf>,
    psbt_out: Option<PathBuf>,
    package: PathBuf,
    bitcoin: BitcoinArgs,
}

impl Spender {
    async fn open(args: SpendArgs) -> anyhow::Result<Self> {
        let mut stored = args.package.read()?;
        stored.add_origins(&args.origin)?;
        Ok(Self {
            node: args.bitcoin.optional(stored.bond.package().network).await?,
            stored,
            key_file: args.key_file,
            psbt_out: args.psbt_out,
            package: args.package.package,
            bitcoin: args.bitcoin,
        })
    }

    fn bond(&self) -> &Bond {
        &self.stored.bond
    }

    /// Writes the PSBT; or signs, and then prints or sends. It asks `question` before it sends.
    async fn finish(&self, spend: Spend, question: Option<String>) -> anyhow::Result<Reply> {
        let Some(key_file) = &self.key_file else {
            let path = self.psbt_out.clone().unwrap_or_default();
            return self.write_psbt(spend, &path).await;
        };
        let key = read_spending_key(key_file, self.bond().package().network)?;
        let tx = spend.sign(&key)?;
        let Some(node) = &self.node else {
            return Ok(describe_unsent(self.bond(), &tx));
        };
        if let Some(question) = question {
            anyhow::ensure!(confirm(&question), "nothing was sent");
        }
        send(self.bond(), &tx, node).await
    }

    async fn write_psbt(&self, spend: Spend, path: &Path) -> anyhow::Result<Reply> {
        let txid = spend.psbt().unsigned_tx.compute_txid();
        let name = name_of(self.bond(), txid);
        if let Some(node) = &self.node
            && !workflow::has_confirmed_coin(&spend, node).await?
        {
            note(format_args!(
                "Warning: the coin that {name} spends is unconfirmed or gone; see `covenant bond status`."
            ));
        }
        spend.save(path, &self.stored.origins)?;
        let json = json!({
            "transaction": name,
            "txid": txid,
            "psbt_file": path.to_string_lossy(),
            "sent": false,
        });
        let signed = workflow::signed_path(path);
        let next = workflow::NextCommand::new("bond broadcast")
            .path(&self.package)
            .path(&signed);
        let text = format!(
            "Wrote {name} to {}. Sign it, save the result as {}, and run:\n  {}",
            shown(path),
            shown(&signed),
            super::next_command::with_node(next, &self.bitcoin)
        );
        Ok(Reply::new(json, text))
    }
}

fn name_of(bond: &Bond, txid: Txid) -> String {
    match bond.contract().kind_of(txid) {
        Some(kind) => kind.to_string(),
        None => "withdraw".to_owned(),
    }
}

fn describe_unsent(bond: &Bond, tx: &Transaction) -> Reply {
    let txid = tx.compute_txid();
    let name = name_of(bond, txid);
    note(format_args!(
        "No node is named, so {name} was signed but NOT sent."
    ));
    let hex = serialize_hex(tx);
    Reply::new(
        json!({"transaction": name, "txid": txid, "hex": hex, "sent": false}),
        hex,
    )
}

async fn send(bond: &Bond, tx: &Transaction, node: &Node) -> anyhow::Result<Reply> {
    let txid = tx.compute_txid();
    let name = name_of(bond, txid);
    let text = match workflow::send(bond, tx, node, &Terminal).await? {
        SendOutcome::InMempool => format!("Sent {name}: {txid}"),
        SendOutcome::InBlock => format!("{name} is in a block already: {txid}"),
        SendOutcome::Rejected(error, remedy) => {
            anyhow::bail!(Advised {
                cause: format!("{name} was not sent: {error}"),
                advice: advice(bond, remedy),
            });
        }
    };
    let json = json!({"transaction": name, "txid": txid, "hex": serialize_hex(tx), "sent": true});
    Ok(Reply::new(json, text))
}

fn advice(bond: &Bond, remedy: Remedy) -> String {
    match remedy {
        Remedy::AwaitParent => {
            "The coin that it spends is not in a block yet. Run this again once it is.".to_owned()
        }
        Remedy::Bump => {
            "Its fixed fee is not enough now; `covenant bond bump` sends it with a child that pays."
                .to_owned()
        }
        Remedy::SeeStatus(status) => describe::status(bond, &status).text,
    }
}

pub(super) async fn unbond(args: SpendArgs) -> anyhow::Result<Reply> {
    let spender = Spender::open(args).await?;
    let spend = Spend::presigned(spender.bond(), TxKind::Unbond);
    spender.finish(spend, None).await
}

pub(super) async fn slash(args: SlashArgs) -> anyhow::Result<Reply> {
    let spender = Spender::open(args.spend).await?;
    let bond = spender.bond();
    let from = args.from.map(Stage::from);
    let kind = workflow::choose_slash(bond, from, spender.node.as_ref(), &Terminal).await?;
    if bond.contract().adaptor(kind).is_some() {
        note(
            "Warning: slashing a delegation makes the validator's key public, so that all its bonds get slashed.",
        );
    }
    let burned = bond.contract().transaction(kind).output[0].value;
    let must_ask = !args.yes && std::io::stdin().is_terminal();
    let question = must_ask.then(|| format!("Burn {} for ever?", btc(burned)));
    spender.finish(Spend::presigned(bond, kind), question).await
}

pub(super) async fn withdraw(args: WithdrawArgs) -> anyhow::Result<Reply> {
    let spender = Spender::open(args.spend).await?;
    let bond = spender.bond();
    let from = args.from.map(Stage::from);
    let node = spender.node.as_ref();
    let withdrawal =
        match workflow::plan_withdrawal(bond, args.to, from, args.fee_rate, node, &Terminal).await?
        {
            WithdrawalOutcome::Ready(withdrawal) => withdrawal,
            WithdrawalOutcome::PaidOut(status) => return Ok(describe::status(bond, &status)),
            WithdrawalOutcome::NoCoin(status) => {
                anyhow::bail!(Advised {
                    cause: "there is no confirmed coin to withdraw.".into(),
                    advice: describe::status(bond, &status).text,
                });
            }
        };
    announce(&withdrawal);
    let amounts =
        json!({"amount_sat": withdrawal.amount.to_sat(), "fee_sat": withdrawal.fee.to_sat()});
    let reply = spender.finish(withdrawal.spend, None).await?;
    Ok(reply.and(Reply::new(amounts, "")))
}

/// Says what a withdrawal takes, and what it leaves.
fn announce(withdrawal: &Withdrawal) {
    let amount = btc(withdrawal.amount);
    let fee_sat = withdrawal.fee.to_sat();
    note(format_args!(
        "{amount} to {}, for a fee of {fee_sat} sat.",
        withdrawal.to
    ));
    for coin in &withdrawal.locked {
        let value = btc(coin.value);
        note(format_args!(
            "{value} at {} stays locked until block {}.",
            coin.outpoint, coin.free_at
        ));
    }
}

pub(super) async fn broadcast(args: BroadcastArgs) -> anyhow::Result<Reply> {
    let bond = args.package.read()?.bond;
    let tx = Spend::complete(&bond, Signed::read(&args.signed)?)?;
    let node = args.bitcoin.required(bond.package().network).await?;
    send(&bond, &tx, &node).await
}
