//! One look at Bitcoin: its steps, what it posts, and what it finds for the requests.
//!
//! The scheduler does not remember which posts are its own. It works that out from the ledger and
//! the poster's reports in every look, so a restart, a failover or a reorg needs no special case.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{ChainError, Post, PostId, PostState, Report};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Height, MemberIndex, Package, Refusal, Request, Tag};

use super::budget::{budget_left, roll_call_budget};
use super::call_posts::{CallPost, is_abandoned};
use super::challenges::{Aim, others_challenge_may_confirm};
use super::findings::{ChallengeTry, Turn};
use super::leadership::Term;
use super::outage::stale_height;
use super::own_request::is_own_request;
use super::queue::Phase;
use super::state::Scheduler;
use super::types::{Accounts, FallbackStep, RequestEnd};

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
        self.time_failures(now);
        self.failures.begin_look(ledger.height());

        // A standby has no posts, but it can tell stakers of what the ledger shows.
        let mut turn = Turn {
            term: self.term,
            awaited_challenge: self.awaited_challenge(ledger),
            unanswered_calls: self.unanswered_calls(ledger, &[]),
            ..Turn::default()
        };
        if let Some(term) = self.term {
            if self.fallback.posts_term != Some(term) {
                turn.steps.push_back(FallbackStep::TakeOverPosts(term));
            }
            turn.steps.push_back(FallbackStep::DrivePosts);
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
            self.fallback.posting_deadline = turn.posting_deadline();
            self.fallback.challenge = turn.own_challenge.or(turn.awaited_challenge);
            self.fallback.unanswered_calls = turn.unanswered_calls;
            self.fallback.obstacle = turn.challenge_obstacle.or(turn.roll_call_obstacle);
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

    /// Answers [`FallbackStep::DrivePosts`]. `roll_calls` has the members that each of the poster's
    /// roll calls pays.
    pub fn handle_post_reports(
        &mut self,
        now: Duration,
        ledger: &Ledger,
        reports: &[Report],
        roll_calls: &BTreeMap<PostId, Vec<MemberIndex>>,
    ) {
        let Some(mut turn) = self.fallback.turn.take() else {
            return;
        };
        turn.own_challenge = reports
            .iter()
            .find_map(|report| report.challenge_status(ledger));
        turn.call_posts = reports
            .iter()
            .filter(|report| report.deadline > stale_height(ledger))
            .filter_map(|report| CallPost::from_report(report, roll_calls.get(&report.id)?))
            .collect();
        turn.unanswered_calls = self.unanswered_calls(ledger, &turn.call_posts);
        turn.challenge_obstacle = None;
        for report in reports {
            if report.spent > Amount::ZERO {
                let step = FallbackStep::RecordSpending(report.id, report.spent);
                turn.steps.push_back(step);
            }
            let PostState::Stuck(error) = &report.state else {
                continue;
            };
            let stuck = |what| Refusal::new(Tag::CannotPay, format!("{what} is stuck: {error}"));
            if roll_calls.contains_key(&report.id) {
                turn.roll_call_obstacle = Some(stuck("the roll call"));
            } else {
                turn.challenge_obstacle = Some(stuck("the challenge"));
            }
        }
        if turn.challenge_obstacle.is_none() && turn.challenge_try != ChallengeTry::NotYet {
            turn.challenge_try = ChallengeTry::Done;
        }

        self.time_failures(now);
        let members = self.next_roll_call(&turn, ledger, &turn.call_posts);
        let challenge = self.next_challenge(&turn, ledger, &turn.call_posts);
        if !members.is_empty() || challenge.is_some() {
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
        let Some(mut turn) = self.fallback.turn.take() else {
            return;
        };
        // All is decided again, since links and requests may have gone while the store was read.
        self.time_failures(now);
        if turn.term == self.term {
            self.add_post(&mut turn, now_unix_secs, ledger, accounts);
        }
        self.fallback.turn = Some(turn);
    }

    /// Adds the roll call that is due, or else the challenge. The reports that follow a roll call
    /// tell whether a challenge is due as well.
    fn add_post(&self, turn: &mut Turn, now_unix_secs: i64, ledger: &Ledger, accounts: &Accounts) {
        let others = accounts.others_roll_calls.iter();
        let mut calls = turn.call_posts.clone();
        calls.extend(others.filter_map(|others| CallPost::from_others(ledger, others)));
        turn.unanswered_calls = self.unanswered_calls(ledger, &calls);

        let daily = self.limits.daily_fee_budget;
        let unmined_calls = calls.iter().filter(|post| post.may_be_mined()).count();
        let left = budget_left(daily, &accounts.spending, now_unix_secs, unmined_calls);
        let awaits_others_challenge = accounts
            .others_deadline
            .is_some_and(|deadline| others_challenge_may_confirm(ledger, deadline));
        let is_just_sent = |deadline| !is_abandoned(ledger, deadline);
        let is_being_posted = awaits_others_challenge && ledger.open_challenges().len() == 0;
        if is_being_posted && accounts.others_deadline.is_some_and(is_just_sent) {
            return;
        }

        let members = self.next_roll_call(turn, ledger, &calls);
        if !members.is_empty() {
            turn.has_tried_roll_call = true;
            match roll_call_step(ledger, members, daily, left) {
                Ok(step) => {
                    turn.steps.extend([step, FallbackStep::DrivePosts]);
                    return;
                }
                Err(refusal) => turn.roll_call_obstacle = Some(refusal),
            }
        }

        if !awaits_others_challenge
            && let Some((aim, request)) = self.next_challenge(turn, ledger, &calls)
        {
            let has_cheaper = aim != Aim::Sign && !is_own_request(&request);
            turn.challenge_try = if has_cheaper {
                ChallengeTry::WaitingRequest
            } else {
                ChallengeTry::Done
            };
            match self.challenge_step(ledger, request, left) {
                Ok(step) => turn.steps.extend([step, FallbackStep::DrivePosts]),
                Err(refusal) => turn.challenge_obstacle = Some(refusal),
            }
        }
    }

    /// The members that this look has yet to call.
    fn next_roll_call(&self, turn: &Turn, ledger: &Ledger, calls: &[CallPost]) -> Vec<MemberIndex> {
        // A challenge that is not mined yet may still raise its fee to all that the budget left it.
        if turn.has_tried_roll_call || turn.challenge_deadline().is_some() {
            return Vec::new();
        }
        self.members_to_call(ledger, calls)
    }

    /// The challenge that this look has yet to try.
    fn next_challenge(
        &self,
        turn: &Turn,
        ledger: &Ledger,
        calls: &[CallPost],
    ) -> Option<(Aim, Arc<Request>)> {
        // One challenge at a time is enough: its verdict serves every request that waits for the
        // same members.
        if turn.own_challenge.is_some() {
            return None;
        }
        let aim = self.challenge_due(ledger, calls)?;
        let request = match (turn.challenge_try, aim) {
            (ChallengeTry::NotYet, _) => self.request_to_challenge(ledger, aim)?,
            (ChallengeTry::WaitingRequest, Aim::Sign) | (ChallengeTry::Done, _) => return None,
            (ChallengeTry::WaitingRequest, _) => self.own_request(ledger),
        };
        Some((aim, request))
    }

    fn challenge_step(
        &self,
        ledger: &Ledger,
        request: Arc<Request>,
        budget: Amount,
    ) -> Result<FallbackStep, Refusal> {
        self.check_not_void_later(ledger, &request)?;
        Ok(FallbackStep::AddChallenge {
            post: Box::new(Post::challenge(ledger, &request, budget)?),
            request,
            budget,
        })
    }
}

fn roll_call_step(
    ledger: &Ledger,
    members: Vec<MemberIndex>,
    daily: Amount,
    left: Amount,
) -> Result<FallbackStep, Refusal> {
    let (_, payments, _) = ledger.draft_roll_call(&members)?;
    let budget = roll_call_budget(daily, left, &payments);
    Ok(FallbackStep::AddRollCall {
        post: Box::new(Post::roll_call(ledger, &members, budget)?),
        members,
        budget,
    })
}
