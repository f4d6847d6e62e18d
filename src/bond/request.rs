//! `bond request` and `bond challenge`: two ways to a package, and one way to save it.

use std::path::PathBuf;
use std::time::Duration;

use bitcoin::{Amount, FeeRate};
use covenant_config::read_spending_key;
use covenant_protocol::{BondKind, Height};
use covenant_staker::Draft;
use covenant_staker::workflow::{
    self, BondRequest, ChallengeSource, Handover, PackageSource, SavedPackage, UnfundedBond,
    WalletStart,
};
use serde_json::json;

use super::order::OrderArgs;
use super::{CoordinatorArgs, VerifierArgs, describe, fund};
use crate::output::{Reply, confirm, note, shown};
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
    /// Where to save the funding PSBT for your wallet to sign [default: print it]
    #[arg(long, value_name = "FILE")]
    funding_out: Option<PathBuf>,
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
    /// Draft, sign and send with this wallet of your Bitcoin Core
    #[arg(long, value_name = "NAME", group = "source", conflicts_with_all = ["funding_out", "stake_output"])]
    wallet: Option<String>,
    /// With --wallet: the funding's fee rate in sat/vB [default: the wallet's estimate]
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
    /// The most to spend on challenges for this bond in any two weeks
    #[arg(long, value_name = "AMOUNT", default_value = "0.01btc", value_parser = values::amount)]
    budget: Amount,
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
        return Ok(describe_handover(&request, &handover));
    }
    let wallet = args.wallet.unwrap_or_default();
    match workflow::start_with_wallet(&request, &wallet, args.fee_rate, &verifier, &Terminal)
        .await?
    {
        WalletStart::Funded(saved, status) => {
            Ok(describe_saved(&request, &saved).and(describe::status(saved.bond(), &status)))
        }
        WalletStart::Drafted(draft) => {
            let unfunded = draft.obtain(&coordinator, &Terminal).await?;
            let node = verifier.node().ok_or(workflow::Misuse::WalletWithoutNode)?;
            confirm_and_fund(&request, unfunded, node, args.yes).await
        }
    }
}

/// Shows the terms, asks unless `yes`, and funds the bond from its wallet.
async fn confirm_and_fund(
    request: &BondRequest,
    unfunded: UnfundedBond<'_>,
    node: &covenant_chain::Node,
    yes: bool,
) -> anyhow::Result<Reply> {
    let terms = describe_saved(request, unfunded.saved());
    let fee_sat = unfunded.fee().to_sat();
    note(format_args!(
        "{}\nThe funding transaction pays a fee of {fee_sat} sat.",
        terms.text
    ));
    if !yes && !confirm("Lock these coins in the bond?") {
        unfunded.decline().await?;
        anyhow::bail!(
            "not funded. Run the same command again to fund this bond, with --yes to skip the question"
        );
    }
    let outcome = unfunded.fund(&Terminal).await?;
    let sent = fund::report(unfunded.saved().bond(), outcome, node).await?;
    // The person has seen the terms above, so only the JSON repeats them.
    let text = sent.text.clone();
    let fee = Reply::new(json!({"funding_fee_sat": fee_sat}), "");
    Ok(Reply::new(terms.and(sent).and(fee).json, text))
}

pub(super) async fn challenge(args: ChallengeArgs) -> anyhow::Result<Reply> {
    let verifier = args.verifier.open(None).await?;
    let draft = Draft::read(&args.funding)?;
    let network = verifier.committee().terms().network;
    let node = args.verifier.bitcoin.required(network).await?;
    let fee_key = read_spending_key(&args.fee_key_file, network)?;
    let challenge = ChallengeSource::new(
        verifier.committee(),
        node,
        args.verifier.cache.cache(),
        fee_key,
        args.budget,
        args.scan_from_height,
    )?;
    let source = PackageSource::Challenge(Box::new(challenge));
    let request = args.bond.request(args.wait);
    let handover = request
        .prepare(&draft, source, &verifier, &Terminal)
        .await?;
    Ok(describe_handover(&request, &handover))
}

fn describe_saved(request: &BondRequest, saved: &SavedPackage) -> Reply {
    let path = &request.package_path;
    let text = format!(
        "Saved the package as {}. Back it up: you need it to get the coins back.",
        shown(path)
    );
    let file = Reply::new(json!({"package_file": path.to_string_lossy()}), text);
    describe::verified(saved.package()).and(file)
}

fn describe_handover(request: &BondRequest, handover: &Handover) -> Reply {
    let psbt = handover.funding.to_base64();
    let sign = match &request.funding_path {
        Some(path) => format!("Sign {} in your wallet", shown(path)),
        None => format!("{psbt}\n\nSign this PSBT in your wallet"),
    };
    let text = format!(
        "{sign} without changing it, and send it with `covenant bond fund`.\n\
         Never raise its fee by replacing it: that voids the package."
    );
    let funding = Reply::new(json!({"funding_psbt": psbt}), text);
    describe_saved(request, &handover.saved).and(funding)
}
