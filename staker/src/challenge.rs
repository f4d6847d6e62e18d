//! The fallback without a coordinator: challenge the committee on Bitcoin, and read the package off the chain.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{ChainError, Follower, Node, Post, PostState, Poster};
use covenant_config::BitcoinConfig;
use covenant_protocol::api::{BondState, BondStatus, FallbackStatus};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Committee, Height, IdentityKey, Request, Tag, VerifiedPackage};
use tokio::time::{Instant, sleep};

use crate::StakerError;
use crate::verify::with_ledger;

/// Pays for challenges from the address `tr(key)`.
pub struct Challenger {
    follower: Follower,
    poster: Poster,
    poll_interval: Duration,
}

impl Challenger {
    /// `index` keeps what was posted, so that a second run goes on where the first stopped.
    pub async fn open(
        node: Node,
        committee: Arc<Committee>,
        index: &Path,
        key: IdentityKey,
        config: &BitcoinConfig,
    ) -> Result<Self, StakerError> {
        let (follower, poster) =
            Poster::with_follower(node, Ledger::new(committee), index, Arc::new(key), config)
                .await?;
        Ok(Self {
            follower,
            poster,
            poll_interval: config.poll_interval,
        })
    }

    /// Reads the chain up to its tip. `progress` gets each height and the one aimed for.
    pub async fn sync(&mut self, progress: impl FnMut(Height, Height)) -> Result<(), StakerError> {
        Ok(self.follower.sync(progress).await.map(drop)?)
    }

    /// Challenges until `request` is signed, again without those who fail, for up to `wait` and `budget`.
    ///
    /// A challenge for the same request that is in the chain already, anyone's, is followed and not repeated.
    pub async fn run(
        mut self,
        request: &Request,
        budget: Amount,
        wait: Duration,
        mut progress: impl FnMut(&BondStatus),
    ) -> Result<VerifiedPackage, StakerError> {
        let began = Instant::now();
        let outcome = loop {
            let pending = match self.step(request, budget).await {
                Ok(Ok(package)) => break Ok(package),
                Ok(Err(fallback)) => {
                    let status = BondStatus {
                        fallback,
                        ..BondStatus::new(request.id(), BondState::Pending)
                    };
                    progress(&status);
                    StakerError::Pending(Box::new(status))
                }
                // A challenge takes hours; a node's restart must not end it.
                Err(
                    error @ StakerError::Chain(
                        ChainError::Unreachable(..)
                        | ChainError::Behind(..)
                        | ChainError::Rpc { .. }
                        | ChainError::Cookie(_),
                    ),
                ) => error,
                Err(error) => break Err(error),
            };
            if began.elapsed() >= wait {
                break Err(pending);
            }
            sleep(self.poll_interval).await;
        };
        self.follower.close().await;
        outcome
    }

    async fn step(
        &mut self,
        request: &Request,
        budget: Amount,
    ) -> Result<Result<VerifiedPackage, Option<FallbackStatus>>, StakerError> {
        self.sync(|_, _| ()).await?;
        let ledger = Arc::clone(self.follower.ledger());
        let id = request.id();
        let committee = ledger.committee();
        for challenge in ledger
            .challenges()
            .filter(|challenge| challenge.request_id == id)
        {
            if let Some(status) = challenge.status(committee, ledger.height()) {
                return Ok(Err(Some(status)));
            }
            let Some(package) = challenge.package(committee) else {
                continue;
            };
            match with_ledger(&package, self.follower.node(), &ledger).await {
                Err(StakerError::Refused(refusal)) if refusal.tag == Tag::RosterTooOld => {}
                verdict => return verdict.map(Ok),
            }
        }
        let (status, spent) = self.drive(request).await?;
        if status.is_some() {
            return Ok(Err(status));
        }
        match Post::challenge(
            &ledger,
            request,
            budget.checked_sub(spent).unwrap_or_default(),
        ) {
            Ok(post) => self.poster.add(post),
            Err(refusal)
                if matches!(refusal.tag, Tag::TooManyChallenges | Tag::FeeBlockInvalid) =>
            {
                return Ok(Err(None));
            }
            Err(refusal) => return Err(refusal.into()),
        }
        Ok(Err(self.drive(request).await?.0))
    }

    /// The request's challenge in flight, and what all of its challenges have cost.
    async fn drive(
        &mut self,
        request: &Request,
    ) -> Result<(Option<FallbackStatus>, Amount), StakerError> {
        let mut status = None;
        let mut spent = Amount::ZERO;
        for report in self
            .poster
            .drive(&self.follower)
            .await?
            .into_iter()
            .filter(|report| report.request == Some(request.id()))
        {
            (status, spent) = (
                status.or(report.challenge_status(self.follower.ledger())),
                spent + report.spent,
            );
            if let (PostState::Stuck(error), Amount::ZERO) = (report.state, report.spent) {
                return Err(error.into());
            }
        }
        Ok((status, spent))
    }
}
