//! `bond fund`.

use std::path::PathBuf;

use covenant_protocol::Bond;
use covenant_staker::workflow::{FundOutcome, SavedPackage};
use covenant_staker::{Funding, PackageFile, Signed};
use serde_json::json;

use super::{PackageArg, VerifierArgs, describe};
use crate::output::{Advised, Reply};
use crate::progress::Terminal;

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
    let file = PackageFile::read(&args.package.package)?;
    let signed = Signed::read(&args.signed)?;
    let verifier = args
        .verifier
        .open(Some(file.package.request.committee))
        .await?;
    let network = verifier.committee().terms().network;
    let node = args.verifier.bitcoin.required(network).await?;
    let saved = SavedPackage::verify(&file, &verifier, &Terminal).await?;
    let outcome = saved.fund(signed, &node, &Terminal).await?;
    report(saved.bond(), outcome)
}

/// The reply or the error for an attempt to fund `bond`.
pub(super) fn report(bond: &Bond, outcome: FundOutcome) -> anyhow::Result<Reply> {
    let funded = match outcome {
        FundOutcome::Funded(funded) => funded,
        FundOutcome::CoinGone(status) => {
            anyhow::bail!(Advised {
                cause: "a coin of the funding is spent or unknown, or the node is behind.".into(),
                advice: describe::status(bond, &status).text,
            });
        }
    };
    let txid = funded.txid;
    let deadline = match funded.fund_by {
        Some(height) => format!("\nIt counts as stake only if it is in a block by {height}."),
        None => String::new(),
    };
    let text = match funded.funding {
        Funding::Sent => {
            format!(
                "Sent the funding transaction {txid}.{deadline}\nNever replace it: that voids the package."
            )
        }
        Funding::AlreadySent => format!("The funding transaction {txid} was sent already."),
    };
    let json = json!({"txid": txid, "funding": funded.funding, "fund_by_height": funded.fund_by});
    Ok(Reply::new(json, text))
}
