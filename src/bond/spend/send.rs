//! `bond broadcast`, and what is said of any spend that is handed to the node.

use std::path::{Path, PathBuf};

use bitcoin::Transaction;
use bitcoin::consensus::encode::serialize_hex;
use covenant_chain::Node;
use covenant_protocol::Bond;
use covenant_staker::workflow::{
    self, NextCommand, Remedy, SendOutcome, Sighting, WaitingSpend, is_renewal, name_of,
};
use covenant_staker::{Signed, Spend};
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::bond::fee_limit::FeeLimitArgs;
use crate::bond::next_command::with_node;
use crate::bond::{PackageArg, describe};
use crate::output::{Advised, Reply, note};
use crate::progress::Terminal;
use crate::values::btc;

#[derive(clap::Args)]
pub(crate) struct BroadcastArgs {
    #[command(flatten)]
    package: PackageArg,
    /// What the signer returned: a PSBT or a transaction; - for standard input
    signed: PathBuf,
    #[command(flatten)]
    limit: FeeLimitArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(in crate::bond) async fn broadcast(args: BroadcastArgs) -> anyhow::Result<Reply> {
    let bond = args.package.read()?.bond;
    let network = bond.package().network;
    let mut signed = Signed::read(&args.signed)?;
    // What is wrong with the file is said even without a node.
    let node = args.bitcoin.optional(network).await?;
    if let Some(node) = &node {
        signed = signed.restore(node).await?;
    }
    let tx = Spend::complete(&bond, signed)?;
    let node = match node {
        Some(node) => node,
        None => args.bitcoin.required(network).await?,
    };
    workflow::check_broadcast(&bond, &tx, args.limit.limit(), &node, &Terminal).await?;
    let sender = Sender {
        bond: &bond,
        package: &args.package.package,
        node: &node,
        bitcoin: &args.bitcoin,
        signed_with: SignedWith::Outside(&args.signed),
    };
    sender.send(&tx).await
}

/// Where a transaction's signature came from, and so where `bond bump` can get it.
#[derive(Clone, Copy)]
pub(super) enum SignedWith<'a> {
    KeyFile(&'a Path),
    Wallet(&'a str),
    /// The file that an outside signer returned.
    Outside(&'a Path),
}

/// What it takes to send a spend, and to name the next command if that fails.
pub(super) struct Sender<'a> {
    pub(super) bond: &'a Bond,
    pub(super) package: &'a Path,
    pub(super) node: &'a Node,
    pub(super) bitcoin: &'a BitcoinArgs,
    pub(super) signed_with: SignedWith<'a>,
}

impl Sender<'_> {
    pub(super) async fn send(&self, tx: &Transaction) -> anyhow::Result<Reply> {
        let outcome = workflow::send(self.bond, tx, self.node, &Terminal).await?;
        self.report(tx, outcome)
    }

    pub(super) fn report(&self, tx: &Transaction, outcome: SendOutcome) -> anyhow::Result<Reply> {
        let (error, advice) = match outcome {
            SendOutcome::Taken(seen) => return Ok(describe_sent(self.bond, tx, seen)),
            SendOutcome::Outbid(error, rival) => (error, advise_on_rival(self.bond, &rival)),
            SendOutcome::Rejected(error, remedy) => (error, self.advise(tx, remedy)?),
        };
        anyhow::bail!(Advised {
            cause: format!("{} was not sent: {error}", name_of(self.bond, tx)),
            advice,
        })
    }

    fn advise(&self, tx: &Transaction, remedy: Remedy) -> anyhow::Result<String> {
        Ok(match remedy {
            Remedy::AwaitParent => {
                "The coin that it spends is not in a block yet. Run this again once it is."
                    .to_owned()
            }
            Remedy::Bump => format!(
                "Its fixed fee is not enough now. This sends it with a child that pays:\n  {}",
                self.bump_command(tx)?
            ),
            Remedy::SeeStatus(status) => describe::status_at(self.package, self.bond, &status).text,
        })
    }

    fn bump_command(&self, tx: &Transaction) -> anyhow::Result<NextCommand> {
        let bump = NextCommand::new("bond bump").path(self.package);
        let (bump, payer) = match self.signed_with {
            SignedWith::KeyFile(path) => {
                let bump = bump.word("--tx").word(name_of(self.bond, tx));
                (bump.word("--key-file").path(path), "NAME")
            }
            SignedWith::Wallet(name) => {
                let path = workflow::save_signed(self.package, self.bond, tx)?;
                (bump.word("--signed").path(&path), name)
            }
            SignedWith::Outside(path) => (bump.word("--signed").path(path), "NAME"),
        };
        Ok(with_node(bump.word("--wallet").word(payer), self.bitcoin))
    }
}

/// Says what replacing `waiting` takes.
pub(super) fn how_to_replace(waiting: &WaitingSpend) -> String {
    let rate = waiting.replacing_sat_per_vbyte();
    let how = format!(
        "To replace it (RBF), run `covenant bond withdraw` with --fee-rate {rate} or more."
    );
    if waiting.descendants == 0 {
        return how;
    }
    format!(
        "{how} That evicts the transactions that spend from it, and voids any bond that they fund."
    )
}

/// Says what keeps a withdrawal out of the mempool, and what would replace that.
pub(super) fn advise_on_rival(bond: &Bond, rival: &WaitingSpend) -> String {
    let txid = rival.tx.compute_txid();
    if is_renewal(&rival.tx) {
        return format!(
            "The renewal {txid} waits in the mempool, and takes the stake into a new bond. Replacing it would void that bond.\n{}",
            how_to_replace(rival)
        );
    }
    format!(
        "The withdrawal {txid} waits in the mempool, and pays {} to {}.\n{}",
        btc(rival.amount()),
        rival.address(bond.package().network),
        how_to_replace(rival)
    )
}

/// The reply for `tx`, which the node has taken. It may lack its witness if a block holds it.
pub(super) fn describe_sent(bond: &Bond, tx: &Transaction, seen: Sighting) -> Reply {
    let txid = tx.compute_txid();
    let name = name_of(bond, tx);
    let text = match seen {
        Sighting::InMempool => format!("Sent {name}: {txid}"),
        Sighting::InBlock => format!("{name} is in a block already: {txid}"),
        Sighting::NotShown => format!("Handed {name} to the node: {txid}\n{}", Sighting::NOT_SHOWN),
    };
    let mut json =
        json!({"transaction": name, "txid": txid, "sent": seen.is_shown(), "seen": seen});
    if tx.input.iter().all(|input| !input.witness.is_empty()) {
        json["hex"] = serialize_hex(tx).into();
    }
    Reply::new(json, text)
}

/// The reply for `tx`, which an earlier run has put into the mempool.
pub(super) fn describe_waiting(bond: &Bond, tx: &Transaction) -> Reply {
    let name = name_of(bond, tx);
    Reply {
        text: format!("{name} waits in the mempool already: {}", tx.compute_txid()),
        ..describe_sent(bond, tx, Sighting::InMempool)
    }
}

pub(super) fn describe_unsent(bond: &Bond, tx: &Transaction) -> Reply {
    let txid = tx.compute_txid();
    let name = name_of(bond, tx);
    note(format_args!(
        "No node is named, so {name} was signed but NOT sent."
    ));
    let hex = serialize_hex(tx);
    Reply::new(
        json!({"transaction": name, "txid": txid, "hex": hex, "sent": false}),
        hex,
    )
}
