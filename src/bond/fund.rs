//! `bond fund`.

use std::path::PathBuf;

use covenant_chain::Node;
use covenant_protocol::{Height, Stage, VerifiedPackage};
use covenant_staker::{Funding, PackageFile, Place, Signed, StakerError};
use serde_json::json;

use super::{PackageArg, VerifierArgs, inspect};
use crate::output::Reply;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// The funding as your wallet signed it: a PSBT or a transaction; - for standard input
    signed: PathBuf,
    #[command(flatten)]
    verifier: VerifierArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let package = PackageFile::read(&args.package.package)?.package;
    let signed = Signed::read(&args.signed)?;
    let verifier = args.verifier.open(Some(package.request.committee)).await?;
    let node = args
        .verifier
        .bitcoin
        .required(verifier.committee().terms().network)
        .await?;
    send(
        &verifier.verify(&package, Progress::scan()).await?,
        signed,
        &node,
    )
    .await
}

pub(super) async fn send(
    package: &VerifiedPackage,
    signed: Signed,
    node: &Node,
) -> anyhow::Result<Reply> {
    let bond = package.bond();
    let txid = package.bond().contract().outpoint(Stage::Bond).txid;
    let funding = match covenant_staker::fund(package, signed, node).await {
        Err(StakerError::Coins(_)) => {
            let status = inspect::locate(bond, node, Height(0)).await?;
            let was_funded = !matches!(status.state, Place::Unfunded | Place::Voided);
            anyhow::ensure!(
                was_funded,
                "a coin of the funding is spent or unknown.\n{}",
                inspect::describe_status(bond, &status).text
            );
            Funding::AlreadySent
        }
        funding => funding?,
    };
    let deadline = package
        .fund_by()
        .map(|height| format!("\nIt counts as stake only if it is in a block by {height}."));
    let text = match funding {
        Funding::Sent => format!(
            "Sent the funding transaction {txid}.{}\nNever replace it: that voids the package.",
            deadline.unwrap_or_default()
        ),
        Funding::AlreadySent => format!("The funding transaction {txid} was sent already."),
    };
    Ok(Reply::new(
        json!({"txid": txid, "funding": funding, "fund_by_height": package.fund_by()}),
        text,
    ))
}
