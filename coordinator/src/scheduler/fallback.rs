//! When to challenge, for which request, and what a challenge's end means for the requests.
//!
//! The scheduler does not remember which challenge is its own. It works that out from the ledger
//! and the poster's reports in every look at Bitcoin, so a restart, a failover or a reorg needs no
//! special case.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{ChainError, Post, PostState, Report};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Height, Package, Refusal, Request, RequestId, Tag};

use super::budget::spent_in_period;
use super::leadership::Term;
use super::queue::Phase;
use super::state::{Scheduler, Turn};
use super::types::{Accounts, FallbackStep, RequestEnd};

/// Drafts whose sizes fall in one step of this many bytes count as equally small.
const DRAFT_SIZE_STEP_BYTES: usize = 500;

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Takes the ledger that was read from disk at the start, before the node has been asked.
    pub fn handle_stored_ledger(&mut self, now: Duration, ledger: &Ledger) {
        self.adopt_roster(now, ledger, None);
    }

    /// Takes the news that the ledger could not be brought to the node's tip.
    pub fn handle_sync_failed(&mut self, now: Duration, ledger: &Ledger, error: &ChainError) {
        self.adopt_roster(now, ledger, None);
        self.fallback.turn = None;
        self.fallback.obstacle = Some(Refusal::new(Tag::ChainUnknown, error.to_string()));
    }

    /// Takes a ledger that is at the node's `tip`, and begins one look at Bitcoin.
    ///
    /// `packages` are those of [`Ledger::settled_packages`] for the waiting requests. The driver
    /// finds them, because assembling and verifying a package is slow.
    pub fn handle_ledger(
        &mut self,
        now: Duration,
        ledger: &Ledger,
        tip: Height,
        packages: Vec<Package>,
    ) {
        // The packages come first. Otherwise the verdict's roster would sign the same requests
        // again off chain.
        self.take_packages(packages);
        self.adopt_roster(now, ledger, Some(tip));

        let mut turn = Turn {
            term: self.term,
            ..Turn::default()
        };
        if let Some(term) = self.term {
            if self.fallback.posts_term != Some(term) {
                turn.steps.push_back(FallbackStep::TakeOverPosts(term));
            }
            turn.steps.push_back(FallbackStep::DrivePosts);
        } else {
            // A standby has no posts, but it can tell stakers of the leader's challenge.
            turn.challenge = ledger
                .open_challenges()
                .filter(|open| self.is_waiting(open.request_id))
                .find_map(|open| open.status(&self.committee, tip));
        }
        self.fallback.turn = Some(turn);
    }

    /// Ends the requests that a challenge, anyone's, has signed for good.
    fn take_packages(&mut self, packages: Vec<Package>) {
        self.fallback.signed_on_chain.clear();
        for package in packages {
            let id = package.id;
            let Some(waiting) = self.queue.get(id) else {
                continue;
            };
            self.fallback.signed_on_chain.insert(id);
            if waiting.phase() != Phase::Ending {
                self.cancel_attempt(id);
                self.end(id, RequestEnd::Signed(Box::new(package)));
            }
        }
    }

    /// The next step of this look at Bitcoin. `None` ends the look.
    pub fn poll_fallback_step(&mut self) -> Option<FallbackStep> {
        let step = self.fallback.turn.as_mut()?.steps.pop_front();
        if step.is_none()
            && let Some(turn) = self.fallback.turn.take()
        {
            self.fallback.challenge = turn.challenge;
            self.fallback.obstacle = turn.obstacle;
        }
        step
    }

    /// Takes the news that a step failed, which ends this look at Bitcoin. The next look begins
    /// afresh.
    pub fn handle_step_failed(&mut self, error: &ChainError) {
        let tag = match error {
            ChainError::Store(_) => Tag::StoreUnwritable,
            _ => Tag::ChainUnknown,
        };
        self.fallback.turn = None;
        self.fallback.obstacle = Some(Refusal::new(tag, error.to_string()));
    }

    /// Answers [`FallbackStep::TakeOverPosts`].
    pub fn handle_posts_taken_over(&mut self, term: Term) {
        self.fallback.posts_term = Some(term);
    }

    /// Answers [`FallbackStep::DrivePosts`].
    pub fn handle_post_reports(&mut self, now: Duration, ledger: &Ledger, reports: &[Report]) {
        let Some(mut turn) = self.fallback.turn.take() else {
            return;
        };
        turn.challenge = reports
            .iter()
            .find_map(|report| report.challenge_status(ledger));
        turn.obstacle = None;
        for report in reports {
            if report.spent > Amount::ZERO {
                let step = FallbackStep::RecordSpending(report.id, report.spent);
                turn.steps.push_back(step);
            }
            if let PostState::Stuck(error) = &report.state {
                let message = format!("the challenge is stuck: {error}");
                turn.obstacle = Some(Refusal::new(Tag::CannotPay, message));
            }
        }
        // One challenge at a time is enough: its verdict serves every request that waits for the
        // same members.
        let may_challenge = turn.challenge.is_none() && !turn.has_added_challenge;
        if may_challenge && self.request_to_challenge(now, ledger).is_some() {
            turn.steps.push_back(FallbackStep::ReadAccounts);
        }
        self.fallback.turn = Some(turn);
    }

    /// Answers [`FallbackStep::ReadAccounts`]. `now_unix_secs` is the wall time.
    pub fn handle_accounts(
        &mut self,
        now: Duration,
        now_unix_secs: i64,
        ledger: &Ledger,
        accounts: &Accounts,
    ) {
        // The request is chosen again, since it may have ended while the store was read.
        let Some(request) = self.request_to_challenge(now, ledger) else {
            return;
        };
        let Some(turn) = &mut self.fallback.turn else {
            return;
        };
        if turn.term != self.term || others_challenge_may_confirm(ledger, accounts) {
            return;
        }
        let spent = spent_in_period(&accounts.spending, now_unix_secs);
        let budget = self.limits.daily_fee_budget.checked_sub(spent);
        let budget = budget.unwrap_or(Amount::ZERO);
        match Post::challenge(ledger, &request, budget) {
            Ok(post) => {
                turn.has_added_challenge = true;
                turn.steps.push_back(FallbackStep::AddChallenge {
                    post: Box::new(post),
                    request,
                    budget,
                });
                turn.steps.push_back(FallbackStep::DrivePosts);
            }
            Err(refusal) => turn.obstacle = Some(refusal),
        }
    }

    /// The best request for a challenge, among those that have failed for `challenge_after`.
    fn request_to_challenge(&self, now: Duration, ledger: &Ledger) -> Option<Arc<Request>> {
        // A verdict that is not deep yet may be all that the requests need.
        if ledger.roster_at(ledger.height()) != self.chain.roster {
            return None;
        }
        let needs_challenge = |id: RequestId| {
            !self.fallback.signed_on_chain.contains(&id)
                && ledger.open_challenges().all(|open| open.request_id != id)
        };
        let due = self.queue.iter().filter_map(|(id, waiting)| {
            let since = waiting.history.failing_since?;
            let is_due = now.saturating_sub(since) >= self.limits.challenge_after;
            let is_ending = waiting.phase() == Phase::Ending;
            (is_due && !is_ending && needs_challenge(id)).then_some((since, waiting))
        });
        // Small drafts come first, or one that is too dear to post would hold up all the others.
        let (_, best) = due
            .min_by_key(|(since, waiting)| (waiting.draft_bytes / DRAFT_SIZE_STEP_BYTES, *since))?;
        Some(Arc::clone(&best.request))
    }
}

/// Whether a challenge that another coordinator sent from a wallet of its own may still confirm.
///
/// Such a challenge is invalid in the block after its deadline. Until then, only the verdict of a
/// challenge that was mined since it was drafted shows that it is done.
fn others_challenge_may_confirm(ledger: &Ledger, accounts: &Accounts) -> bool {
    let Some(deadline) = accounts.others_deadline else {
        return false;
    };
    if ledger.height() >= deadline {
        return false;
    }
    let drafted = deadline.minus(ledger.committee().terms().fallback.max_fee_age);
    let has_verdict = ledger
        .challenges()
        .rev()
        .take_while(|challenge| challenge.record.height > drafted)
        // A void challenge ends in its own block, and has no verdict.
        .any(|challenge| {
            challenge
                .ended
                .is_some_and(|ended| ended > challenge.record.height)
        });
    !has_verdict
}
