//! `bond verify`, `bond show` and `bond status`.

use covenant_chain::Node;
use covenant_protocol::{Bond, Height};
use covenant_staker::workflow::{Observer, StoredBond};
use covenant_staker::{Key, PackageFile};
use serde_json::json;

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
    bitcoin: BitcoinArgs,
}

pub(super) async fn verify(args: VerifyArgs) -> anyhow::Result<Reply> {
    let package = PackageFile::read(&args.package.package)?.package;
    let verifier = args.verifier.open(Some(package.request.committee)).await?;
    let verified = verifier.verify(&package, Terminal.ledger_scan()).await?;
    verified.bond().check_slashable()?;
    Ok(describe::verified(&verified))
}

pub(super) async fn show(args: ShowArgs) -> anyhow::Result<Reply> {
    let mut stored = args.status.package.read()?;
    if args.descriptors {
        stored.add_origins(&args.origin)?;
        return Ok(descriptors(&stored));
    }
    let bond = &stored.bond;
    let status = match args.status.bitcoin.optional(bond.package().network).await? {
        Some(node) => look_up(bond, &node, args.status.from_height).await?,
        None => Reply::new(
            json!({}),
            "To see where the coins are, name a node with --bitcoin-rpc.",
        ),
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
    let bond = args.package.read()?.bond;
    let node = args.bitcoin.required(bond.package().network).await?;
    look_up(&bond, &node, args.from_height).await
}

async fn look_up(bond: &Bond, node: &Node, floor: Height) -> anyhow::Result<Reply> {
    let history = covenant_staker::workflow::History::new(node, Terminal.block_cache());
    let status = history
        .status(bond, floor, Terminal.ending_search())
        .await?;
    Ok(describe::status(bond, &status))
}
