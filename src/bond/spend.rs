//! `bond unbond`, `bond slash`, `bond withdraw` and `bond broadcast`.

use std::io::IsTerminal;
use std::path::PathBuf;

use bitcoin::address::NetworkUnchecked;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, FeeRate, Transaction};
use covenant_chain::{ChainError, Node};
use covenant_config::read_spending_key;
use covenant_protocol::{Bond, Height, Stage, TxKind};
use covenant_staker::{BondCoin, Key, KeyOrigins, Place, Signed, Spend, Status, Step, find_coins};
use serde_json::json;

use super::{PackageArg, inspect};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, Usage, confirm, note, shown};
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

pub(super) fn add_origins(
    bond: &Bond,
    origins: &mut KeyOrigins,
    keys: &[Key],
) -> anyhow::Result<()> {
    let request = bond.contract().request();
    for key in keys {
        anyhow::ensure!(
            [request.validator, request.owner].contains(&key.public),
            "--origin names neither the validator nor the owner key"
        );
        origins.add(key);
    }
    Ok(())
}

/// An opened package, and the node if there is one.
struct Opened {
    bond: Bond,
    origins: KeyOrigins,
    node: Option<Node>,
}

impl SpendArgs {
    async fn open(&self) -> anyhow::Result<Opened> {
        let (bond, mut origins) = self.package.open()?;
        add_origins(&bond, &mut origins, &self.origin)?;
        Ok(Opened {
            node: self.bitcoin.optional(bond.package().network).await?,
            bond,
            origins,
        })
    }

    /// Writes the PSBT; or signs, and then sends or prints.
    async fn finish(
        &self,
        opened: &Opened,
        spend: Spend,
        question: Option<String>,
    ) -> anyhow::Result<Reply> {
        let bond = &opened.bond;
        let txid = spend.psbt().unsigned_tx.compute_txid();
        let name = name_of(bond.contract().kind_of(txid));
        let Some(key_file) = &self.key_file else {
            let path = self.psbt_out.clone().unwrap_or_default();
            if let Some(node) = &opened.node
                && node
                    .utxo(spend.psbt().unsigned_tx.input[0].previous_output, false)
                    .await?
                    .is_none()
            {
                note(format_args!(
                    "Warning: the coin that {name} spends is unconfirmed or gone; see `covenant bond status`."
                ));
            }
            spend.save(&path, &opened.origins)?;
            let text = format!(
                "Wrote {name} to {}. Sign it, and send it with `covenant bond broadcast`.",
                shown(&path)
            );
            return Ok(Reply::new(
                json!({"transaction": name, "txid": txid, "psbt_file": path.to_string_lossy(), "sent": false}),
                text,
            ));
        };
        let tx = spend.sign(&read_spending_key(key_file, bond.package().network)?)?;
        let Some(node) = &opened.node else {
            note(format_args!(
                "No node is named, so {name} was signed but NOT sent."
            ));
            let hex = serialize_hex(&tx);
            return Ok(Reply::new(
                json!({"transaction": name, "txid": txid, "hex": hex, "sent": false}),
                &hex,
            ));
        };
        anyhow::ensure!(
            question.is_none_or(|question| confirm(&question)),
            "nothing was sent"
        );
        send(bond, node, &tx).await
    }
}

fn name_of(kind: Option<TxKind>) -> String {
    kind.map_or("withdraw".to_owned(), |kind| kind.to_string())
}

async fn send(bond: &Bond, node: &Node, tx: &Transaction) -> anyhow::Result<Reply> {
    let txid = tx.compute_txid();
    let kind = bond.contract().kind_of(txid);
    let name = name_of(kind);
    let text = match node.broadcast(tx).await {
        Ok(_) if node.in_mempool(txid).await? => format!("Sent {name}: {txid}"),
        Ok(_) => format!("{name} is in a block already: {txid}"),
        Err(ChainError::Rejected(cause)) => {
            let status = inspect::locate(bond, node, Height(0)).await?;
            if status.txid != Some(txid) {
                let follows_unbond =
                    kind == Some(TxKind::SlashUnbonding) && status.waiting == Some(Step::Unbond);
                let advice = if follows_unbond || status.state == Place::InMempool {
                    "The coin that it spends is not in a block yet. Run this again once it is."
                        .to_owned()
                } else if kind.is_some() && cause.contains("fee") {
                    "Its fixed fee is not enough now; `covenant bond bump` sends it with a child that pays."
                        .to_owned()
                } else {
                    inspect::describe_status(bond, &status).text
                };
                anyhow::bail!(
                    "{name} was not sent: {}\n{advice}",
                    ChainError::Rejected(cause)
                );
            }
            format!("{name} is in a block already: {txid}")
        }
        Err(error) => return Err(error.into()),
    };
    Ok(Reply::new(
        json!({"transaction": name, "txid": txid, "hex": serialize_hex(tx), "sent": true}),
        text,
    ))
}

pub(super) async fn unbond(args: SpendArgs) -> anyhow::Result<Reply> {
    let opened = args.open().await?;
    args.finish(
        &opened,
        Spend::presigned(&opened.bond, TxKind::Unbond),
        None,
    )
    .await
}

pub(super) async fn slash(args: SlashArgs) -> anyhow::Result<Reply> {
    let opened = args.spend.open().await?;
    let contract = opened.bond.contract();
    let stage = match (args.from, &opened.node) {
        (Some(Source::Refund), _) => anyhow::bail!(Usage("a refund cannot be slashed".into())),
        (Some(source), _) => source.into(),
        (None, None) => Stage::Bond,
        // `slash` cannot replace an unbond that waits at the same fee, but `slash_unbonding` can follow it.
        (None, Some(node)) => match inspect::locate(&opened.bond, node, Height(0)).await? {
            Status {
                stage: Some(Stage::Unbonding),
                ..
            }
            | Status {
                waiting: Some(Step::Unbond),
                ..
            } => Stage::Unbonding,
            Status {
                txid: Some(txid), ..
            } => contract.kind_of(txid).map_or(Stage::Bond, TxKind::spends),
            _ => Stage::Bond,
        },
    };
    let kind = if stage == Stage::Bond {
        TxKind::Slash
    } else {
        TxKind::SlashUnbonding
    };
    let reveals = contract.adaptor(kind).is_some();
    if reveals {
        note(
            "Warning: slashing a delegation makes the validator's key public, so that all its bonds get slashed.",
        );
    }
    let question = (!args.yes && std::io::stdin().is_terminal()).then(|| {
        format!(
            "Burn {} for ever?",
            btc(contract.transaction(kind).output[0].value)
        )
    });
    args.spend
        .finish(&opened, Spend::presigned(&opened.bond, kind), question)
        .await
}

pub(super) async fn withdraw(args: WithdrawArgs) -> anyhow::Result<Reply> {
    let opened = args.spend.open().await?;
    let bond = &opened.bond;
    let network = opened.bond.package().network;
    let to = args.to.require_network(network).map_err(|_| {
        anyhow::anyhow!("--to is an address on another network than the bond's, {network}")
    })?;
    let (coins, tip, rate) = match (&opened.node, args.from.map(Stage::from), args.fee_rate) {
        (Some(node), only, rate) => {
            let rate = match rate {
                Some(rate) => rate,
                None => super::bump::estimate(node, 6).await?,
            };
            (
                find_coins(bond, node, only).await?,
                node.info().await?.tip.height,
                rate,
            )
        }
        (None, Some(Stage::Refund), _) => {
            anyhow::bail!(Usage(
                "a refund can come from either slash, so finding it needs a node (--bitcoin-rpc)"
                    .into()
            ))
        }
        (None, Some(stage), Some(rate)) => {
            let outpoint = bond.contract().outpoint(stage);
            let value = bond.contract().amount(stage);
            (
                vec![BondCoin {
                    stage,
                    outpoint,
                    value,
                    free_at: Height(0),
                }],
                Height(0),
                rate,
            )
        }
        _ => anyhow::bail!(Usage(
            "give a node (--bitcoin-rpc); or, to work without one, --from and --fee-rate".into()
        )),
    };
    if let (Some(node), []) = (&opened.node, &coins[..]) {
        let status = inspect::locate(bond, node, Height(0)).await?;
        let reply = inspect::describe_status(bond, &status);
        anyhow::ensure!(
            status.state == Place::Withdrawn
                || (status.state == Place::Slashed
                    && status.stage.is_none()
                    && bond.contract().refund(TxKind::Slash).is_some()),
            "there is no confirmed coin to withdraw.\n{}",
            reply.text
        );
        return Ok(reply);
    }
    let spend = Spend::withdrawal(bond, &coins, tip, &to, rate)?;
    let paid = spend.psbt().unsigned_tx.output[0].value;
    let fee = spend.psbt().fee()?;
    note(format_args!(
        "{} to {to}, for a fee of {} sat.",
        btc(paid),
        fee.to_sat()
    ));
    for coin in coins.iter().filter(|coin| coin.free_at > tip) {
        note(format_args!(
            "{} at {} stays locked until block {}.",
            btc(coin.value),
            coin.outpoint,
            coin.free_at
        ));
    }
    let reply = args.spend.finish(&opened, spend, None).await?;
    Ok(reply.and(Reply::new(
        json!({"amount_sat": paid.to_sat(), "fee_sat": fee.to_sat()}),
        "",
    )))
}

pub(super) async fn broadcast(args: BroadcastArgs) -> anyhow::Result<Reply> {
    let (bond, _) = args.package.open()?;
    let tx = Spend::complete(&bond, Signed::read(&args.signed)?)?;
    send(
        &bond,
        &args.bitcoin.required(bond.package().network).await?,
        &tx,
    )
    .await
}
