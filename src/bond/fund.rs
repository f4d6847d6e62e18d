//! `bond fund`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use covenant_chain::Node;
use covenant_protocol::Bond;
use covenant_staker::workflow::{
    self, FundOutcome, FundingObstacle, NextCommand, OwnerKey, SavedPackage, Sighting,
    WorkflowError,
};
use covenant_staker::{Funding, PackageFile, Signed, StakerError};
use serde_json::json;

use super::fee_limit::FeeLimitArgs;
use super::next_command::with_node;
use super::{PackageArg, VerifierArgs, describe};
use crate::output::{Advised, Afterword, Reply, confirm};
use crate::progress::Terminal;

const NEVER_REPLACE: &str = "Never replace it: that voids the package.";

const NEW_BOND: &str = "request a new bond with another --out";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// The funding as your wallet signed it: a PSBT or a transaction; - for standard input
    signed: PathBuf,
    /// Do not ask whether the owner's key is yours. Only a terminal is ever asked
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    limit: FeeLimitArgs,
    #[command(flatten)]
    verifier: VerifierArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let path = &args.package.package;
    let outcome = send(&args).await;
    outcome.map_err(|error| super::cancel::name_held_coins(error, path, &args.verifier.bitcoin))
}

async fn send(args: &Args) -> anyhow::Result<Reply> {
    let path = &args.package.package;
    let file = PackageFile::read(path).map_err(|error| args.package.explain(error.into()))?;
    let signed = file.finish_renewal(Signed::read(&args.signed)?)?;
    let verifier = args
        .verifier
        .open(Some(file.package.request.committee))
        .await?;
    let network = verifier.committee().terms().network;
    let node = args.verifier.bitcoin.required(network).await?;
    let saved = SavedPackage::verify(&file, &verifier, &Terminal).await?;
    workflow::check_note(&file, saved.package(), &node).await?;
    let origins = &file.key_origins;
    let limit = args.limit.limit();
    let owner_key = workflow::review_funding(&saved, &signed, origins, limit, &node, &Terminal)
        .await
        .map_err(explain_fixed_fee)?;
    let must_ask = !args.yes && std::io::stdin().is_terminal();
    if must_ask && let Some(question) = owner_key.and_then(question_about) {
        anyhow::ensure!(confirm(question), "nothing was sent");
    }
    let outcome = match saved.fund(signed, &node, &Terminal).await {
        Ok(outcome) => outcome,
        Err(error) => {
            let signed = Some(args.signed.as_path());
            return Err(advise(error, saved.bond(), &node, path, signed, &args.verifier).await);
        }
    };
    let mut reply = report(path, saved.bond(), outcome, &node).await?;
    workflow::forget_claim(path, saved.bond());
    if let Some(owner_key) = owner_key {
        reply.json["owner_key"] = json!(owner_key);
    }
    Ok(reply.and(describe::countdown(saved.package(), Some(&node)).await))
}

/// What to ask a person who has just been told of the owner's key.
fn question_about(owner_key: OwnerKey) -> Option<&'static str> {
    match owner_key {
        OwnerKey::Held => None,
        OwnerKey::NotHeld => Some("Fund a bond that the paying wallet cannot withdraw?"),
        _ => Some("Is the owner key yours?"),
    }
}

/// A fee that is refused is too high, and the usual advice is to choose a lower one.
fn explain_fixed_fee(error: WorkflowError) -> anyhow::Error {
    let is_about_fee = matches!(error, WorkflowError::Fee(_));
    let error = super::unwrap_layers(error);
    if !is_about_fee {
        return error;
    }
    error.context(Afterword(format!(
        "The package fixes this fee. For a lower one, {NEW_BOND} and a new draft."
    )))
}

/// The reply or the error for an attempt to fund `bond`. It calls the funding sent only if `node`
/// shows it.
pub(super) async fn report(
    package: &Path,
    bond: &Bond,
    outcome: FundOutcome,
    node: &Node,
) -> anyhow::Result<Reply> {
    let funded = match outcome {
        FundOutcome::Funded(funded) => funded,
        FundOutcome::CoinGone(status) => {
            anyhow::bail!(Advised {
                cause: "a coin of the funding is spent or unknown, or the node is behind.".into(),
                advice: describe::status_at(package, bond, &status).text,
            });
        }
    };
    let txid = funded.txid;
    let mut json =
        json!({"txid": txid, "funding": funded.funding, "fund_by_height": funded.fund_by});
    if funded.funding == Funding::AlreadySent {
        let text = format!("The funding transaction {txid} was sent already.");
        return Ok(Reply::new(json, text));
    }
    // The node has the transaction, so a failure to look it up must not read as a failure to fund.
    let sighting = workflow::sighting(bond.contract().funding(), node).await;
    let handed = |doubt: &str| {
        format!(
            "Handed the funding transaction {txid} to the node.\n{doubt}\n\
             `covenant bond status` shows when it has arrived."
        )
    };
    let outcome = match &sighting {
        Ok(seen) if seen.is_shown() => format!("Sent the funding transaction {txid}."),
        Ok(_) => handed(Sighting::NOT_SHOWN),
        Err(error) => handed(&format!("Looking for it there failed: {error}.")),
    };
    json["seen"] = json!(sighting.unwrap_or(Sighting::NotShown));
    Ok(Reply::new(json, format!("{outcome}\n{NEVER_REPLACE}")))
}

/// Adds the next step to the node's rejection of the funding of `bond`. Any other error passes
/// through. `signed` is the file that holds the signed funding, if there is one.
pub(super) async fn advise(
    error: StakerError,
    bond: &Bond,
    node: &Node,
    package: &Path,
    signed: Option<&Path>,
    verifier: &VerifierArgs,
) -> anyhow::Error {
    let Some(obstacle) = workflow::funding_obstacle(&error, bond, node).await else {
        return error.into();
    };
    let advised = Advised {
        cause: error.to_string(),
        advice: next_step(obstacle, package, signed, verifier),
    };
    advised.into()
}

fn next_step(
    obstacle: FundingObstacle,
    package: &Path,
    signed: Option<&Path>,
    verifier: &VerifierArgs,
) -> String {
    const FIXED_FEE: &str =
        "Nothing was sent. The funding's fee cannot be changed, since the package names its txid.";
    match obstacle {
        FundingObstacle::LowFee => format!(
            "{FIXED_FEE} To send it with a child that pays for both (CPFP), run:\n  {}\n\
             Or run this again once fees have fallen, or {NEW_BOND} and a higher rate.",
            bump_command(package, signed, verifier)
        ),
        FundingObstacle::LowFeeWithoutChange => format!(
            "{FIXED_FEE} It has no change output, so no child can pay for it.\n\
             Run this again once fees have fallen, or {NEW_BOND} and a higher rate."
        ),
        FundingObstacle::Early(delay) => format!(
            "Nothing was sent. The funding cannot be sent yet: {delay}.\nRun this again then."
        ),
        FundingObstacle::CoinGone => format!(
            "A coin of the funding has just been spent. To see by what, run:\n  {}",
            with_node(
                NextCommand::new("bond status").path(package),
                &verifier.bitcoin
            )
        ),
        FundingObstacle::UnconfirmedCoin => {
            "Nothing was sent. The funding spends an unconfirmed coin, \
             for which mempools have further rules.\nRun this again once that coin has confirmed."
                .to_owned()
        }
        _ => format!(
            "Nothing was sent. If the node names a script or a signature, sign the original funding PSBT again.\n\
             Otherwise this node does not relay the transaction that the package fixes: try another node, or {NEW_BOND} and another draft."
        ),
    }
}

fn bump_command(package: &Path, signed: Option<&Path>, verifier: &VerifierArgs) -> NextCommand {
    // Standard input cannot be read a second time.
    let signed = signed.filter(|path| *path != Path::new("-"));
    let mut command = NextCommand::new("bond bump")
        .path(package)
        .word("--signed")
        .path(signed.unwrap_or(Path::new("SIGNED_FUNDING")));
    for committee in &verifier.committee {
        command = command.word("--committee").path(committee);
    }
    with_node(command.word("--wallet").word("NAME"), &verifier.bitcoin)
}
