//! `bond unbond` and `bond slash`, and the ways of signing that `bond withdraw` shares with them.

mod send;
mod withdraw;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use bitcoin::{Amount, Transaction};
use covenant_chain::Node;
use covenant_config::read_spending_key;
use covenant_protocol::{Bond, Stage, TxKind};
use covenant_staker::workflow::{
    self, Misuse, Need, NextCommand, Sighting, StoredBond, WorkflowError,
};
use covenant_staker::{CoreWallet, Key, Spend};
use serde_json::json;

pub(super) use self::send::{BroadcastArgs, broadcast};
use self::send::{Sender, SignedWith};
pub(super) use self::withdraw::{WithdrawArgs, withdraw};
use super::next_command::with_node;
use super::{PackageArg, describe};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Advised, Reply, confirm, shown};
use crate::progress::Terminal;
use crate::values::{self, btc};

/// Why a PSBT was written although a wallet was named. More text follows it.
pub(super) const WATCHES_KEY: &str =
    "The wallet knows the key, but has not signed: it may be watch-only.\n";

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
#[command(group = clap::ArgGroup::new("signing").required(true).multiple(true))]
pub(crate) struct SpendArgs {
    #[command(flatten)]
    package: PackageArg,
    /// Sign with the private key in this file, hex or WIF. With a node the result is sent, without one printed
    #[arg(long, value_name = "FILE", group = "signing", value_parser = values::KEY_FILE)]
    #[arg(conflicts_with_all = ["wallet", "psbt_out"])]
    key_file: Option<PathBuf>,
    /// Sign with this wallet of your Bitcoin Core, and send. For a watch-only one, a PSBT is written beside the package
    #[arg(long, value_name = "NAME", group = "signing")]
    wallet: Option<String>,
    /// Write a PSBT for an outside signer instead. Nothing is signed or sent, even with --wallet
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

/// The flags that all spends share, and what they have named.
struct Spender {
    args: SpendArgs,
    stored: StoredBond,
    node: Option<Node>,
    wallet: Option<CoreWallet>,
    /// The `--max-fee` that `bond broadcast` will need for a PSBT.
    max_fee: Option<Amount>,
}

/// How far signing has brought a spend.
enum Signature {
    Made(Transaction),
    /// Nothing is left to send: a PSBT was written, or the node has the transaction already.
    Skipped(Reply),
}

impl Spender {
    async fn open(args: SpendArgs) -> anyhow::Result<Self> {
        let mut stored = args.package.read()?;
        stored.add_origins(&args.origin)?;
        let node = args.bitcoin.optional(stored.bond.package().network).await?;
        let wallet = match (&args.wallet, &node) {
            (Some(name), Some(node)) => Some(CoreWallet::new(node, name)),
            (Some(_), None) => return Err(WorkflowError::from(Misuse::WalletWithoutNode).into()),
            (None, _) => None,
        };
        Ok(Self {
            args,
            stored,
            node,
            wallet,
            max_fee: None,
        })
    }

    fn bond(&self) -> &Bond {
        &self.stored.bond
    }

    fn package(&self) -> &Path {
        &self.args.package.package
    }

    fn sender<'a>(&'a self, node: &'a Node) -> Sender<'a> {
        Sender {
            bond: self.bond(),
            package: self.package(),
            node,
            bitcoin: &self.args.bitcoin,
            signed_with: match &self.args.key_file {
                Some(path) => SignedWith::KeyFile(path),
                None => SignedWith::Wallet(self.args.wallet.as_deref().unwrap_or_default()),
            },
        }
    }

    /// Signs, and then prints or sends; or writes the PSBT. It asks `question` before it sends.
    async fn finish(&mut self, spend: Spend, question: Option<String>) -> anyhow::Result<Reply> {
        let tx = match self.sign(spend).await? {
            Signature::Made(tx) => tx,
            Signature::Skipped(reply) => return Ok(reply),
        };
        let Some(node) = &self.node else {
            return Ok(send::describe_unsent(self.bond(), &tx));
        };
        if let Some(question) = question {
            anyhow::ensure!(confirm(&question), "nothing was sent");
        }
        self.sender(node).send(&tx).await
    }

    async fn sign(&mut self, spend: Spend) -> anyhow::Result<Signature> {
        if let Some(key_file) = &self.args.key_file {
            let key = read_spending_key(key_file, self.bond().package().network)?;
            return Ok(Signature::Made(spend.sign(&key)?));
        }
        let (Some(wallet), Some(node)) = (&self.wallet, &self.node) else {
            return self.write_psbt(spend, "").await;
        };
        if self.args.psbt_out.is_some() {
            workflow::find_origin(&spend, &mut self.stored.origins, wallet, &Terminal).await?;
            return self.write_psbt(spend, "").await;
        }
        if let Some(reply) = self.reply_if_sent(&spend, node).await? {
            return Ok(Signature::Skipped(reply));
        }
        let origins = &mut self.stored.origins;
        match workflow::sign_with_wallet(&spend, origins, wallet, &Terminal).await? {
            Some(tx) => Ok(Signature::Made(tx)),
            None => self.write_psbt(spend, WATCHES_KEY).await,
        }
    }

    /// The reply for a spend that the node shows already. It is an error if its coin is gone.
    async fn reply_if_sent(&self, spend: &Spend, node: &Node) -> anyhow::Result<Option<Reply>> {
        let bond = self.bond();
        let unsigned = &spend.psbt().unsigned_tx;
        match workflow::need_of(bond, spend, node, &Terminal).await? {
            Need::Signature => Ok(None),
            Need::InMempool(tx) => Ok(Some(send::describe_waiting(bond, &tx))),
            Need::InBlock => Ok(Some(send::describe_sent(bond, unsigned, Sighting::InBlock))),
            Need::NoCoin(status) => anyhow::bail!(Advised {
                cause: format!(
                    "{} was not signed: the coin that it spends is not there.",
                    workflow::name_of(bond, unsigned)
                ),
                advice: describe::status_at(self.package(), bond, &status).text,
            }),
        }
    }

    /// Hands `spend` to an outside signer. The text begins with `reason`.
    async fn write_psbt(&self, spend: Spend, reason: &str) -> anyhow::Result<Signature> {
        let tx = &spend.psbt().unsigned_tx;
        let txid = tx.compute_txid();
        let name = workflow::name_of(self.bond(), tx);
        let path = match &self.args.psbt_out {
            Some(path) => path.clone(),
            None => workflow::default_path(self.package(), self.bond(), tx, "psbt"),
        };
        workflow::write_spend(&self.stored, spend, &path, self.node.as_ref(), &Terminal).await?;

        let signed = workflow::signed_path(&path);
        let mut next = NextCommand::new("bond broadcast")
            .path(self.package())
            .path(&signed);
        if let Some(fee) = self.max_fee {
            next = next
                .word("--max-fee")
                .word(format_args!("{}sat", fee.to_sat()));
        }
        let next = with_node(next, &self.args.bitcoin);
        let json = json!({
            "transaction": name,
            "txid": txid,
            "psbt_file": path.to_string_lossy(),
            "sent": false,
            "next_command": next.to_string(),
        });
        let text = format!(
            "{reason}Wrote {name} to {}. Sign it, save the result as {}, and run:\n  {next}",
            shown(&path),
            shown(&signed),
        );
        Ok(Signature::Skipped(Reply::new(json, text)))
    }
}

pub(super) async fn unbond(args: SpendArgs) -> anyhow::Result<Reply> {
    let mut spender = Spender::open(args).await?;
    let spend = Spend::presigned(spender.bond(), TxKind::Unbond);
    spender.finish(spend, None).await
}

pub(super) async fn slash(args: SlashArgs) -> anyhow::Result<Reply> {
    let mut spender = Spender::open(args.spend).await?;
    let bond = spender.bond();
    let from = args.from.map(Stage::from);
    let kind = workflow::choose_slash(bond, from, spender.node.as_ref(), &Terminal).await?;
    let burned = bond.contract().transaction(kind).output[0].value;
    let must_ask = !args.yes && std::io::stdin().is_terminal();
    let question = must_ask.then(|| format!("Burn {} for ever?", btc(burned)));
    let spend = Spend::presigned(bond, kind);
    spender.finish(spend, question).await
}
