//! The fallback without a coordinator: challenge the committee on Bitcoin, and read the package off
//! the chain.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{ChainError, Follower, Node, Post, PostState, Poster};
use covenant_config::BitcoinConfig;
use covenant_protocol::api::{BondState, BondStatus, FallbackStatus};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{
    Committee, Height, IdentityKey, MemberName, Refusal, Request, Tag, VerifiedPackage,
};
use tokio::time::{Instant, sleep};

use super::verifier::verify_with_ledger;
use crate::StakerError;
use crate::rules::deadline::check_challenge;
use crate::rules::waiting::awaited_members;

/// Pays for challenges from the address `tr(key)`.
pub struct Challenger {
    follower: Follower,
    poster: Poster,
    poll_interval: Duration,
}

/// How far a request has come on Bitcoin.
enum RequestState {
    Signed(Box<VerifiedPackage>),
    /// A challenge for it is in the ledger, and waits for these members.
    Challenged(FallbackStatus, Vec<MemberName>),
    /// It has no challenge in the ledger. The status is that of one that is being posted.
    Pending(Option<FallbackStatus>),
}

/// What the poster reports of this staker's own challenges for a request.
struct Posted {
    /// The status of the challenge that is on its way into the ledger.
    in_flight: Option<FallbackStatus>,
    /// What all of them have cost.
    spent: Amount,
}

impl Challenger {
    /// Opens `index`, which keeps what was posted, so that a second run goes on where the first
    /// stopped.
    pub async fn open(
        node: Node,
        committee: Arc<Committee>,
        index: &Path,
        key: IdentityKey,
        config: &BitcoinConfig,
    ) -> Result<Self, StakerError> {
        let ledger = Ledger::lean(committee);
        let (follower, poster) =
            Poster::with_follower(node, ledger, index, Arc::new(key), config).await?;
        Ok(Self {
            follower,
            poster,
            poll_interval: config.poll_interval,
        })
    }

    /// Reads the chain up to its tip. `progress` gets each height and the one aimed for.
    pub async fn sync(&mut self, progress: impl FnMut(Height, Height)) -> Result<(), StakerError> {
        self.follower.sync(progress).await?;
        Ok(())
    }

    /// Challenges until `request` is signed, again without those who fail, for up to `wait` and
    /// `budget`.
    ///
    /// A challenge for the same request that is in the chain already, anyone's, is followed and not
    /// repeated.
    pub async fn run(
        mut self,
        request: &Request,
        budget: Amount,
        wait: Duration,
        mut progress: impl FnMut(&BondStatus),
    ) -> Result<VerifiedPackage, StakerError> {
        let began = Instant::now();
        let outcome = loop {
            let mut pending = |fallback, waiting_for| {
                let status = BondStatus {
                    fallback,
                    waiting_for,
                    ..BondStatus::new(request.id(), BondState::Pending)
                };
                progress(&status);
                StakerError::Pending(Box::new(status))
            };
            // This is the error to return if the time is up.
            let unfinished = match self.advance(request, budget).await {
                Ok(RequestState::Signed(package)) => break Ok(*package),
                Ok(RequestState::Challenged(status, members)) => pending(Some(status), members),
                Ok(RequestState::Pending(posting)) => pending(posting, Vec::new()),
                // A challenge takes hours, and a restart of the node must not end it.
                Err(error) if is_node_outage(&error) => error,
                Err(error) => break Err(error),
            };
            if began.elapsed() >= wait {
                break Err(unfinished);
            }
            sleep(self.poll_interval).await;
        };
        self.follower.close().await;
        outcome
    }

    /// Reads new blocks, and posts a challenge unless one is under way or has given a package.
    async fn advance(
        &mut self,
        request: &Request,
        budget: Amount,
    ) -> Result<RequestState, StakerError> {
        self.sync(|_, _| ()).await?;
        if let Some(state) = self.state_in_ledger(request).await? {
            return Ok(state);
        }
        let posted = self.drive_posts(request).await?;
        if posted.in_flight.is_some() {
            return Ok(RequestState::Pending(posted.in_flight));
        }
        // The post that a damaged index lost may be this very challenge.
        if self.follower.may_have_lost_a_post() {
            return Ok(RequestState::Pending(None));
        }
        let ledger = self.follower.ledger();
        check_challenge(request, ledger.committee(), ledger.height())?;
        let budget_left = budget.checked_sub(posted.spent).unwrap_or_default();
        match Post::challenge(self.follower.ledger(), request, budget_left) {
            Ok(post) => self.poster.add(post),
            // Later blocks end both of these.
            Err(refusal)
                if matches!(refusal.tag, Tag::TooManyChallenges | Tag::FeeBlockInvalid) =>
            {
                return Ok(RequestState::Pending(None));
            }
            Err(refusal) => return Err(with_advice(refusal).into()),
        }
        let posted = self.drive_posts(request).await?;
        Ok(RequestState::Pending(posted.in_flight))
    }

    /// The request's state, if the ledger has a challenge for it that is open or has a usable
    /// package.
    async fn state_in_ledger(
        &mut self,
        request: &Request,
    ) -> Result<Option<RequestState>, StakerError> {
        let ledger = Arc::clone(self.follower.ledger());
        let committee = ledger.committee();
        let id = request.id();
        for challenge in ledger
            .challenges()
            .filter(|challenge| challenge.request_id == id)
        {
            if let Some(status) = challenge.status(committee, ledger.height()) {
                let awaited = committee.names(awaited_members(challenge));
                return Ok(Some(RequestState::Challenged(status, awaited)));
            }
            let Some(package) = challenge.package(committee) else {
                continue;
            };
            match verify_with_ledger(&package, self.follower.node(), &ledger).await {
                Ok(package) => return Ok(Some(RequestState::Signed(Box::new(package)))),
                // This package was not funded in time, so the request needs another.
                Err(StakerError::Refused(refusal)) if refusal.tag == Tag::RosterTooOld => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Has the poster send or replace what it must, and sums up its reports on `request`.
    async fn drive_posts(&mut self, request: &Request) -> Result<Posted, StakerError> {
        let mut posted = Posted {
            in_flight: None,
            spent: Amount::ZERO,
        };
        for report in self.poster.drive(&self.follower).await? {
            if report.request != Some(request.id()) {
                continue;
            }
            if posted.in_flight.is_none() {
                posted.in_flight = report.challenge_status(self.follower.ledger());
            }
            posted.spent += report.spent;
            // A challenge that has been paid for may still be mined, although its fee cannot be
            // raised.
            if report.spent == Amount::ZERO
                && let PostState::Stuck(error) = report.state
            {
                return Err(error.into());
            }
        }
        Ok(posted)
    }
}

/// A challenge binds only the roster. Suspended members still sign off chain, so a roster that is
/// too small for a challenge need not be the end of the request.
fn with_advice(mut refusal: Refusal) -> Refusal {
    if refusal.tag == Tag::TooFewMembers {
        refusal.message += "; a challenge would be void, but suspended members may still sign through `covenant bond request`";
    }
    refusal
}

/// Whether `error` is one that a node gives while it restarts.
fn is_node_outage(error: &StakerError) -> bool {
    matches!(
        error,
        StakerError::Chain(
            ChainError::Unreachable(..)
                | ChainError::Behind(..)
                | ChainError::WentBack { .. }
                | ChainError::NotDownloaded(_)
                | ChainError::Rpc { .. }
                | ChainError::Cookie(_)
        )
    )
}
