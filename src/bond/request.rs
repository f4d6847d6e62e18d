//! `bond request` and `bond challenge`: two ways to a package, and one way to save it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bitcoin::{Amount, FeeRate};
use covenant_chain::Node;
use covenant_config::read_spending_key;
use covenant_protocol::{BondKind, Height};
use covenant_staker::workflow::{
    self, BondRequest, ChallengeSource, Committees, Handover, NextCommand, PackageSource,
    SavedPackage, StoredBond, WalletRequest, signed_path,
};
use covenant_staker::{Draft, Status, Verifier};
use serde_json::json;

use super::fee_limit::FeeLimitArgs;
use super::next_command::with_node;
use super::order::OrderArgs;
use super::{CoordinatorArgs, VerifierArgs, describe, wallet_request};
use crate::output::{Reply, shown};
use crate::progress::Terminal;
use crate::values;

/// What both commands take.
#[derive(clap::Args)]
struct BondArgs {
    #[command(flatten)]
    terms: OrderArgs,
    /// Stake your coins, as --owner, with someone else's validator
    #[arg(long, requires = "owner")]
    delegate: bool,
    /// With --delegate: pre-sign the two slashes with the owner's private key in this file [default: with --wallet, or later with `bond presign`]
    #[arg(long, value_name = "FILE", requires = "delegate", value_parser = values::KEY_FILE)]
    key_file: Option<PathBuf>,
    /// Which of the draft's outputs is the stake, if two pay that amount
    #[arg(long, value_name = "I")]
    stake_output: Option<u16>,
    /// Where to save the package. Back it up: you need it to get the coins back
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Where to save the funding PSBT for your wallet to sign [default: print it]. With --wallet, nothing is then signed or sent
    #[arg(long, value_name = "FILE")]
    funding_out: Option<PathBuf>,
    #[command(flatten)]
    limit: FeeLimitArgs,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(crate) struct RequestArgs {
    #[command(flatten)]
    coordinator: CoordinatorArgs,
    #[command(flatten)]
    bond: BondArgs,
    /// Your wallet's unsigned PSBT that pays the stake to an address of its own; - for standard input
    #[arg(long, value_name = "FILE", group = "source")]
    funding: Option<PathBuf>,
    /// Draft, sign and send with this wallet of your Bitcoin Core. A watch-only one gives a PSBT to sign
    #[arg(
        long,
        value_name = "NAME",
        group = "source",
        conflicts_with = "stake_output"
    )]
    wallet: Option<String>,
    /// With --wallet: the funding's fee rate in sat/vB [default: the node's estimate]
    #[arg(long, value_name = "RATE", conflicts_with = "funding", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    /// With --wallet: fund without asking
    #[arg(long, short)]
    yes: bool,
    /// How long to wait for the committee
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    wait: Duration,
    #[command(flatten)]
    verifier: VerifierArgs,
}

#[derive(clap::Args)]
pub(crate) struct ChallengeArgs {
    #[command(flatten)]
    bond: BondArgs,
    /// Your wallet's unsigned PSBT that pays the stake to an address of its own; - for standard input
    #[arg(long, value_name = "FILE")]
    funding: PathBuf,
    /// A private key whose Taproot address pays the stipends and fees. If it is empty, the error names it
    #[arg(long, value_name = "FILE", value_parser = values::KEY_FILE)]
    fee_key_file: PathBuf,
    /// The most to spend on challenges for this bond in any two weeks [default: 0.01btc, but no more than --max-fee]
    #[arg(long, value_name = "AMOUNT", value_parser = values::amount)]
    budget: Option<Amount>,
    /// Where to look for that key's coins, if it was paid before the committee's start
    #[arg(long, value_name = "HEIGHT", value_parser = values::height)]
    scan_from_height: Option<Height>,
    /// How long to wait for the verdict
    #[arg(long, value_name = "TIME", default_value = "48h", value_parser = values::duration)]
    wait: Duration,
    #[command(flatten)]
    verifier: VerifierArgs,
}

impl BondArgs {
    fn request(&self, wait: Duration) -> BondRequest {
        let mut order = self.terms.order();
        order.stake_output = self.stake_output;
        if self.delegate {
            order.kind = BondKind::Delegated;
        }
        BondRequest {
            order,
            keys: self.terms.keys(),
            owner_key_file: self.key_file.clone(),
            package_path: self.out.clone(),
            funding_path: self.funding_out.clone(),
            wait,
            fee_limit: self.limit.limit(),
        }
    }
}

pub(super) async fn request(args: RequestArgs) -> anyhow::Result<Reply> {
    let verifier = args.verifier.open(None).await?;
    let coordinator = args.coordinator.open(verifier.committee())?;
    let request = args.bond.request(args.wait);
    if let Some(path) = &args.funding {
        let draft = Draft::read(path)?;
        let source = PackageSource::Coordinator(&coordinator);
        let handover = request
            .prepare(&draft, source, &verifier, &Terminal)
            .await?;
        return Ok(describe_handover(&request, &handover, &verifier, &args.verifier).await);
    }
    let request = WalletRequest {
        request,
        wallet: args.wallet.as_deref().unwrap_or_default(),
        rate: args.fee_rate,
        verifier: &verifier,
        coordinator: &coordinator,
    };
    wallet_request::run(request, args.yes, &args.verifier).await
}

pub(super) async fn challenge(args: ChallengeArgs) -> anyhow::Result<Reply> {
    let verifier = args.verifier.open(None).await?;
    let draft = Draft::read(&args.funding)?;
    let network = verifier.committee().terms().network;
    let node = args.verifier.bitcoin.required(network).await?;
    let fee_key = read_spending_key(&args.fee_key_file, network)?;
    let request = args.bond.request(args.wait);
    let stake = request.order.amount;
    let challenge = ChallengeSource::new(
        verifier.committee(),
        node,
        args.verifier.cache.cache(),
        fee_key,
        request.fee_limit.challenge_budget(args.budget, stake),
        args.scan_from_height,
    )?;
    let source = PackageSource::Challenge(Box::new(challenge));
    let handover = request
        .prepare(&draft, source, &verifier, &Terminal)
        .await?;
    Ok(describe_handover(&request, &handover, &verifier, &args.verifier).await)
}

/// The terms of a package, and where it has been saved.
pub(super) fn describe_saved(path: &Path, saved: &SavedPackage) -> Reply {
    let text = format!(
        "Saved the package as {}. Back it up: you need it to get the coins back.",
        shown(path)
    );
    let file = Reply::new(json!({"package_file": path.to_string_lossy()}), text);
    describe::verified(saved.package()).and(file)
}

async fn describe_handover(
    request: &BondRequest,
    handover: &Handover,
    verifier: &Verifier,
    args: &VerifierArgs,
) -> Reply {
    let path = &request.package_path;
    let saved = &handover.saved;
    let funding_path = request.funding_path.as_deref();
    let mut next = describe_signing(path, &handover.funding, funding_path, args);
    next.json["owner_key"] = json!(handover.owner_key);
    let described = describe_saved(path, saved);
    if let Some(status) = &handover.funded
        && let Some(node) = verifier.node()
    {
        next.text.clear();
        let status = describe_funded(path, saved, status, node, args).await;
        return described.and(next).and(status);
    }
    described
        .and(describe::countdown(saved.package(), verifier.node()).await)
        .and(next)
}

/// How a bond stands that an earlier run has funded.
pub(super) async fn describe_funded(
    path: &Path,
    saved: &SavedPackage,
    status: &Status,
    node: &Node,
    args: &VerifierArgs,
) -> Reply {
    let committees = Committees::read(args.committee.clone(), &Terminal);
    let outlook = async {
        let stored = StoredBond::read(path).ok()?;
        let outlook = workflow::outlook(&stored, status, &committees, node, &Terminal);
        outlook.await.ok()
    };
    // The bond is funded, so a failure to say more must not read as a failure of the request.
    let Some(outlook) = outlook.await else {
        return describe::status_at(path, saved.bond(), status);
    };
    let commands = describe::Commands {
        package: path,
        committees: committees.files(),
        bitcoin: Some(&args.bitcoin),
    };
    describe::status_with(commands, saved.bond(), status, &outlook)
}

/// How to get the `funding` of the package at `path` signed and sent. Without a file, the PSBT is
/// printed.
pub(super) fn describe_signing(
    path: &Path,
    funding: &Draft,
    funding_path: Option<&Path>,
    args: &VerifierArgs,
) -> Reply {
    let psbt = funding.to_base64();
    let sign = match funding_path {
        Some(path) => format!("Sign {} in your wallet", shown(path)),
        None => format!("{psbt}\n\nSign this PSBT in your wallet"),
    };
    let signed = funding_path.map_or_else(|| path.with_added_extension("signed.psbt"), signed_path);
    let mut command = NextCommand::new("bond fund").path(path).path(&signed);
    for committee in &args.committee {
        command = command.word("--committee").path(committee);
    }
    let command = with_node(command, &args.bitcoin);
    let text = format!(
        "{sign} without changing it, save it as {}, and send it with:\n  {command}\n\
         Never raise its fee by replacing it: that voids the package.",
        shown(&signed)
    );
    let json = json!({"funding_psbt": psbt, "next_command": command.to_string()});
    Reply::new(json, text)
}
