//! `bond verify`, `bond show` and `bond status`.

use covenant_chain::Node;
use covenant_protocol::Height;
use covenant_staker::workflow::{self, History, Observer, StoredBond};
use covenant_staker::{Key, PackageFile};
use serde_json::json;

use super::committees::CommitteeArgs;
use super::describe::Commands;
use super::{PackageArg, VerifierArgs, describe};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::Reply;
use crate::progress::Terminal;
use crate::values;

#[derive(clap::Args)]
pub(crate) struct VerifyArgs {
    #[command(flatten)]
    package: PackageArg,
    #[command(flatten)]
    verifier: VerifierArgs,
}

#[derive(clap::Args)]
pub(crate) struct ShowArgs {
    /// Print only the descriptors, with which a wallet watches the bond
    #[arg(long)]
    descriptors: bool,
    /// A key of the bond with its place in your wallet, [fingerprint/path]hex, if the package lacks that
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    origin: Vec<Key>,
    #[command(flatten)]
    status: StatusArgs,
}

#[derive(clap::Args)]
pub(crate) struct StatusArgs {
    #[command(flatten)]
    package: PackageArg,
    /// When looking for how a bond ended, read no block below this
    #[arg(long, value_name = "HEIGHT", default_value = "0", value_parser = values::height)]
    from_height: Height,
    #[command(flatten)]
    committees: CommitteeArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(super) async fn verify(args: VerifyArgs) -> anyhow::Result<Reply> {
    let package = PackageFile::read(&args.package.package)?.package;
    let verifier = args.verifier.open(Some(package.request.committee)).await?;
    let verified = verifier.verify(&package, Terminal.ledger_scan()).await?;
    verified.bond().check_slashable()?;
    let countdown = describe::countdown(&verified, verifier.node()).await;
    Ok(describe::verified(&verified).and(countdown))
}

pub(super) async fn show(args: ShowArgs) -> anyhow::Result<Reply> {
    let mut stored = args.status.package.read()?;
    if args.descriptors {
        stored.add_origins(&args.origin)?;
        return Ok(descriptors(&stored));
    }
    let bond = &stored.bond;
    let status = match args.status.bitcoin.optional(bond.package().network).await? {
        Some(node) => args.status.look_up(&stored, &node).await?,
        None => args.status.without_node(&stored),
    };
    Ok(describe::terms(bond).and(status))
}

/// The JSON is the argument of Core's `importdescriptors`.
fn descriptors(stored: &StoredBond) -> Reply {
    let contract = stored.bond.contract();
    let mut lines = Vec::new();
    let mut imports = Vec::new();
    for &stage in contract.stages() {
        let descriptor = stored.origins.descriptor(contract, stage);
        imports.push(json!({"desc": descriptor, "timestamp": 0}));
        lines.push(descriptor);
    }
    Reply::new(imports, lines.join("\n"))
}

pub(super) async fn status(args: StatusArgs) -> anyhow::Result<Reply> {
    let stored = args.package.read()?;
    let node = args.bitcoin.required(stored.bond.package().network).await?;
    args.look_up(&stored, &node).await
}

impl StatusArgs {
    async fn look_up(&self, stored: &StoredBond, node: &Node) -> anyhow::Result<Reply> {
        let bond = &stored.bond;
        let committees = self.committees.read();
        let mut history = History::new(node, Terminal.block_cache());
        if let Some(committee) = committees.of(bond.package()) {
            history = history.knowing(committee);
        }
        let status = history
            .status(bond, self.from_height, Terminal.ending_search())
            .await?;
        let outlook = workflow::outlook(stored, &status, &committees, node, &Terminal).await?;
        let commands = Commands {
            package: &self.package.package,
            committees: committees.files(),
            bitcoin: Some(&self.bitcoin),
        };
        Ok(describe::status_with(commands, bond, &status, &outlook))
    }

    fn without_node(&self, stored: &StoredBond) -> Reply {
        let committees = self.committees.read();
        let mut reply = describe::deadline_without_node(stored, &committees);
        reply.text += "\nTo see where the coins are, name a node with --bitcoin-rpc.";
        reply
    }
}
