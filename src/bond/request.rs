//! `bond request` and `bond challenge`: two ways to a package, and one way to save it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use bitcoin::{Amount, FeeRate, Network};
use covenant_chain::ChainError;
use covenant_config::{BitcoinConfig, FileError, read_spending_key};
use covenant_protocol::{BondKind, Height, Request, Tag, VerifiedPackage};
use covenant_staker::{Challenger, Coordinator, Draft, Order, PackageFile, StakerError, Verifier};
use serde_json::json;

use super::order::OrderArgs;
use super::{CoordinatorArgs, VerifierArgs, inspect, presign, wallet};
use crate::output::{Reply, Usage, note, shown};
use crate::progress::Progress;
use crate::values;

/// How long the staker's node may lag behind the coordinator's.
const NODE_LAG: Duration = Duration::from_secs(30);

/// What both commands take.
#[derive(clap::Args)]
pub(super) struct Common {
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
    pub(super) out: PathBuf,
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
    pub(super) common: Common,
    /// Your wallet's unsigned PSBT that pays the stake to an address of its own; - for standard input
    #[arg(long, value_name = "FILE", group = "source")]
    funding: Option<PathBuf>,
    /// Draft, sign and send with this wallet of your Bitcoin Core
    #[arg(long, value_name = "NAME", group = "source", conflicts_with_all = ["funding_out", "stake_output"])]
    wallet: Option<String>,
    /// With --wallet: the funding's fee rate in sat/vB [default: the wallet's estimate]
    #[arg(long, value_name = "RATE", conflicts_with = "funding", value_parser = values::fee_rate)]
    pub(super) fee_rate: Option<FeeRate>,
    /// With --wallet: fund without asking
    #[arg(long, short)]
    pub(super) yes: bool,
    /// How long to wait for the committee
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    pub(super) wait: Duration,
    #[command(flatten)]
    verifier: VerifierArgs,
}

#[derive(clap::Args)]
pub(crate) struct ChallengeArgs {
    #[command(flatten)]
    common: Common,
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

pub(super) async fn request(args: RequestArgs) -> anyhow::Result<Reply> {
    let verifier = args.verifier.open(None).await?;
    let coordinator = args.coordinator.open(verifier.committee())?;
    let Some(path) = &args.funding else {
        return wallet::request(
            &args,
            args.wallet.as_deref().unwrap_or_default(),
            &verifier,
            &coordinator,
        )
        .await;
    };
    let draft = Draft::read(path)?;
    let obtain = async |request: &Request| ask(&coordinator, &verifier, request, args.wait).await;
    let package = args.common.package(&verifier, &draft, obtain).await?;
    args.common.hand_over(&package, &draft)
}

pub(super) async fn challenge(args: ChallengeArgs) -> anyhow::Result<Reply> {
    let verifier = args.verifier.open(None).await?;
    let draft = Draft::read(&args.funding)?;
    let committee = verifier.committee();
    let network = verifier.committee().terms().network;
    let node = args.verifier.bitcoin.required(network).await?;
    let key = read_spending_key(&args.fee_key_file, network)?;
    let index = args
        .verifier
        .cache
        .index(format_args!("{}-{}", committee.id(), key.public()))?;
    let index = index.ok_or_else(|| {
        Usage("give --cache-dir, where the challenge is kept between runs".into())
    })?;
    let mut config = BitcoinConfig::default();
    config.scan_from_height = args.scan_from_height;
    if network == Network::Regtest {
        config.poll_interval = Duration::from_millis(100);
    }
    let obtain = async |request: &Request| {
        let mut challenger =
            Challenger::open(node, Arc::clone(committee), &index, key, &config).await?;
        challenger.sync(Progress::scan()).await?;
        let mut progress = Progress::new();
        match challenger
            .run(request, args.budget, args.wait, |status| {
                progress.say(status.describe())
            })
            .await
        {
            Err(error @ StakerError::Chain(ChainError::Budget(..))) => {
                Err(error).context("--budget does not cover a challenge")
            }
            outcome => Ok(outcome?),
        }
    };
    let package = args.common.package(&verifier, &draft, obtain).await?;
    args.common.hand_over(&package, &draft)
}

/// Gets the package from the coordinator, and verifies it.
pub(super) async fn ask(
    coordinator: &Coordinator,
    verifier: &Verifier,
    request: &Request,
    wait: Duration,
) -> anyhow::Result<VerifiedPackage> {
    let mut progress = Progress::new();
    let package = coordinator
        .request(request, wait, move |status| progress.say(status.describe()))
        .await?;
    let began = Instant::now();
    loop {
        match verifier.verify(&package, Progress::scan()).await {
            Err(StakerError::Refused(refusal))
                if refusal.tag == Tag::RosterUnconfirmed
                    && began.elapsed() < NODE_LAG.min(wait) =>
            {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            Err(StakerError::Refused(refusal)) if refusal.tag == Tag::NeedsNode => {
                return Err(refusal)
                    .context("nothing was saved; run this again with --bitcoin-rpc");
            }
            verdict => {
                return verdict
                    .context("the coordinator's package does not verify, so nothing was saved");
            }
        }
    }
}

impl Common {
    pub(super) fn order(&self) -> Order {
        let mut order = self.terms.order();
        order.stake_output = self.stake_output;
        if self.delegate {
            order.kind = BondKind::Delegated;
        }
        order
    }

    /// The verified package for this order and `draft`: the one saved earlier, or else one from `obtain`.
    pub(super) async fn package(
        &self,
        verifier: &Verifier,
        draft: &Draft,
        obtain: impl AsyncFnOnce(&Request) -> anyhow::Result<VerifiedPackage>,
    ) -> anyhow::Result<VerifiedPackage> {
        let order = self.order();
        if let Some(path) = &self.key_file {
            let found = read_spending_key(path, verifier.committee().terms().network)?.public();
            let wrong = StakerError::WrongKey {
                role: "owner",
                expected: order.owner.into(),
                found: found.into(),
            };
            anyhow::ensure!(found == order.owner, wrong);
        }
        let request = order.request(verifier.committee(), draft)?;
        self.check_paths()?;
        if let Some(saved) = PackageFile::existing(&self.out, request.id())? {
            saved.package.check_answers(&request)?;
            return self.presigned(
                verifier
                    .verify(&saved.package, Progress::scan())
                    .await
                    .with_context(|| shown(&self.out))?,
            );
        }
        if let Some(node) = verifier.node() {
            order.check(verifier.committee(), Some(node.info().await?.tip.height))?;
        }
        if order.owner != order.validator && !self.delegate {
            note(
                "Note: the validator key alone can burn this bond. Use a separate owner only if both keys are yours; otherwise give --delegate.",
            );
        }
        self.presigned(obtain(&request).await?)
    }

    fn presigned(&self, mut package: VerifiedPackage) -> anyhow::Result<VerifiedPackage> {
        if let Some(path) = &self.key_file {
            let mut bond = package.bond().clone();
            presign::with_key_file(&mut bond, path)?;
            bond.owner_signatures()
                .map(|signatures| package.add_owner_signatures(*signatures))
                .transpose()?;
        }
        Ok(package)
    }

    /// Before anything is asked of anyone, since a challenge takes hours and costs money.
    pub(super) fn check_paths(&self) -> anyhow::Result<()> {
        for path in [&self.out].into_iter().chain(&self.funding_out) {
            anyhow::ensure!(
                path != Path::new("-"),
                Usage("--out and --funding-out must name files".into())
            );
            let folder = std::path::absolute(path)?.with_file_name("");
            folder.metadata().map_err(FileError::io(&folder))?;
        }
        let same = self.funding_out.as_ref().is_some_and(|path| {
            std::path::absolute(path).ok() == std::path::absolute(&self.out).ok()
        });
        anyhow::ensure!(
            !same,
            Usage("--out and --funding-out name the same file".into())
        );
        Ok(())
    }

    pub(super) fn save(&self, package: &VerifiedPackage) -> anyhow::Result<Reply> {
        let known = PackageFile::existing(&self.out, package.bond().package().id)?
            .map(|saved| saved.key_origins);
        PackageFile::save(
            &self.out,
            package.bond(),
            self.terms.origins(known.unwrap_or_default()),
        )?;
        let saved = format!(
            "Saved the package as {}. Back it up: you need it to get the coins back.",
            shown(&self.out)
        );
        Ok(inspect::verified(package).and(Reply::new(
            json!({"package_file": self.out.to_string_lossy()}),
            saved,
        )))
    }

    /// The package is written first, so that a funding PSBT never exists without it.
    fn hand_over(&self, package: &VerifiedPackage, draft: &Draft) -> anyhow::Result<Reply> {
        let funding = draft.funding(package)?;
        self.funding_out
            .as_deref()
            .map(|path| funding.is_saved_at(path))
            .transpose()?;
        let saved = self.save(package)?;
        let text = match &self.funding_out {
            Some(path) => funding
                .save(path)
                .map(|()| format!("Sign {} in your wallet", shown(path)))?,
            None => format!("{}\n\nSign this PSBT in your wallet", funding.to_base64()),
        };
        let text = format!(
            "{text} without changing it, and send it with `covenant bond fund`.\nNever raise its fee by replacing it: that voids the package."
        );
        Ok(saved.and(Reply::new(
            json!({"funding_psbt": funding.to_base64()}),
            text,
        )))
    }
}
