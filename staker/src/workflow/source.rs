//! The two ways to get a verified package for a request: from a coordinator, or on Bitcoin.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::{Amount, Network};
use covenant_chain::{ChainError, Node};
use covenant_config::BitcoinConfig;
use covenant_protocol::{Committee, Height, IdentityKey, Request, Tag, VerifiedPackage};

use super::waiting::{self, StillPending};
use super::{BlockCache, FailedStep, Misuse, Observer, WorkflowError};
use crate::rules::waiting::Wait;
use crate::{Challenger, Coordinator, StakerError, Verifier};

/// How long the staker's node may lag behind the coordinator's.
const MAX_NODE_LAG: Duration = Duration::from_secs(30);

/// How often a package is verified again while the node lags.
const LAG_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// On regtest a block comes whenever someone asks for one.
const REGTEST_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Where a package comes from.
pub enum PackageSource<'a> {
    /// A coordinator runs the signing.
    Coordinator(&'a Coordinator),
    /// The staker challenges the committee itself.
    Challenge(Box<ChallengeSource>),
}

impl PackageSource<'_> {
    /// Gets the package for `request` within `wait`, and verifies it.
    pub(super) async fn obtain(
        self,
        request: &Request,
        wait: Duration,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<VerifiedPackage, WorkflowError> {
        match self {
            Self::Coordinator(coordinator) => {
                ask(coordinator, request, wait, verifier, observer).await
            }
            Self::Challenge(source) => {
                source
                    .run(request, wait, verifier.committee(), observer)
                    .await
            }
        }
    }
}

async fn ask(
    coordinator: &Coordinator,
    request: &Request,
    wait: Duration,
    verifier: &Verifier,
    observer: &impl Observer,
) -> Result<VerifiedPackage, WorkflowError> {
    let package =
        waiting::for_coordinator(coordinator, request, wait, verifier.committee(), observer)
            .await?;
    let began = Instant::now();
    loop {
        let error = match verifier.verify(&package, observer.ledger_scan()).await {
            Ok(verified) => return Ok(verified),
            Err(error) => error,
        };
        if may_be_lag(&error) && began.elapsed() < MAX_NODE_LAG.min(wait) {
            tokio::time::sleep(LAG_POLL_INTERVAL).await;
            continue;
        }
        match error.refusal_tag() {
            Some(Tag::NeedsNode) => return Err(FailedStep::VerifyOffline.because(error)),
            _ => return Err(FailedStep::Verify.because(error)),
        }
    }
}

/// Whether a valid package gives `error` on a node that lacks the latest blocks.
fn may_be_lag(error: &StakerError) -> bool {
    match error {
        StakerError::Chain(ChainError::Behind(..) | ChainError::WentBack { .. }) => true,
        other => other.refusal_tag() == Some(Tag::RosterUnconfirmed),
    }
}

/// What a staker needs to challenge the committee.
pub struct ChallengeSource {
    node: Node,
    fee_key: IdentityKey,
    budget: Amount,
    index: PathBuf,
    config: BitcoinConfig,
}

impl ChallengeSource {
    /// Pays up to `budget` from the coins of `fee_key`, which are looked for from
    /// `scan_from_height`.
    pub fn new(
        committee: &Committee,
        node: Node,
        cache: BlockCache<'_>,
        fee_key: IdentityKey,
        budget: Amount,
        scan_from_height: Option<Height>,
    ) -> Result<Self, WorkflowError> {
        // The index holds the key's coins and posts too, so each key has its own.
        let index = cache.index(format_args!("{}-{}", committee.id(), fee_key.public()))?;
        let index = index.ok_or(Misuse::NoCacheFolder)?;
        let mut config = BitcoinConfig::default();
        config.scan_from_height = scan_from_height;
        if committee.terms().network == Network::Regtest {
            config.poll_interval = REGTEST_POLL_INTERVAL;
        }
        Ok(Self {
            node,
            fee_key,
            budget,
            index,
            config,
        })
    }

    async fn run(
        self,
        request: &Request,
        wait: Duration,
        committee: &Arc<Committee>,
        observer: &impl Observer,
    ) -> Result<VerifiedPackage, WorkflowError> {
        super::fees::warn_of_challenge_rate(&self.node, &self.config, observer).await;
        let mut challenger = Challenger::open(
            self.node,
            Arc::clone(committee),
            &self.index,
            self.fee_key,
            &self.config,
        )
        .await?;
        challenger.sync(observer.ledger_scan()).await?;
        let mut say = observer.committee_wait();
        let progress = |status: &_| say(Wait::Challenge(status).explain(committee));
        match challenger.run(request, self.budget, wait, progress).await {
            Err(error @ StakerError::Chain(ChainError::Budget(..))) => {
                Err(FailedStep::PayChallenge.because(error))
            }
            Err(StakerError::Pending(status)) => {
                let news = Wait::Challenge(&status).explain(committee);
                Err(StillPending { status, news }.into())
            }
            outcome => Ok(outcome?),
        }
    }
}
