//! The coordinator's look at Bitcoin: it carries out the scheduler's steps with the poster.

use std::rc::Rc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{ChainError, Post, PostId, PostState};
use covenant_coordinator::scheduler::{Accounts, FallbackStep, Spending};
use covenant_protocol::fallback::{Fold, Ledger};
use covenant_protocol::{Lock, MemberIndex, Request};

use super::super::env::{Env, Failure};
use super::super::referee::{Allowance, Party};
use super::Coordinator;

fn unreachable_node() -> ChainError {
    ChainError::Unreachable("the simulator".into(), "a fault".into())
}

impl Coordinator {
    /// Reads the new blocks, and acts on them.
    pub(crate) fn poll(&mut self, env: &mut Env<'_>) {
        if env.run.strikes("node failed", env.faults.lag / 4) {
            self.scheduler
                .handle_sync_failed(env.now, &self.view.ledger, &unreachable_node());
            self.act(env);
            return;
        }
        self.view.sync(&env.chain);
        self.poster.sync(&env.chain);
        self.look(env);
    }

    /// Acts on the blocks that it has read, whether or not more have come since.
    pub(crate) fn look(&mut self, env: &mut Env<'_>) {
        let ledger = Rc::clone(&self.view.ledger);
        let packages = ledger.settled_packages(|id| self.scheduler.is_waiting(id));
        let packages = packages.collect();
        self.scheduler
            .handle_ledger(env.now, &ledger, ledger.height(), packages);
        while let Some(step) = self.scheduler.poll_fallback_step() {
            match self.carry_out(env, &ledger, step) {
                Ok(()) => {}
                Err(Failure::Crash) => self.crash(env),
                Err(_) => self.scheduler.handle_step_failed(&unreachable_node()),
            }
        }
        self.act(env);
    }

    fn carry_out(
        &mut self,
        env: &mut Env<'_>,
        ledger: &Ledger,
        step: FallbackStep,
    ) -> Result<(), Failure> {
        match step {
            FallbackStep::TakeOverPosts(term) => {
                self.poster.restore();
                self.scheduler.handle_posts_taken_over(term);
            }
            FallbackStep::DrivePosts => {
                let roll_calls = self.poster.roll_calls(&env.committee);
                let reports = self.poster.drive(env, ledger.interest_blocks())?;
                for report in &reports {
                    if matches!(report.state, PostState::Stuck(ChainError::Budget(..))) {
                        env.run.note("budget exhausted", ());
                    }
                }
                self.scheduler
                    .handle_post_reports(env.now, ledger, &reports, &roll_calls);
            }
            FallbackStep::RecordSpending(id, amount) => self.record_spending(env, id, amount)?,
            FallbackStep::ReadAccounts => {
                let accounts = Accounts {
                    spending: self.spending.values().copied().collect(),
                    ..Accounts::default()
                };
                self.scheduler
                    .handle_accounts(env.now, env.unix_secs, ledger, &accounts);
            }
            FallbackStep::AddChallenge {
                post,
                request,
                budget,
            } => {
                self.check_challenge(env, ledger, &post, &request, budget);
                self.poster.add(*post);
            }
            FallbackStep::AddRollCall {
                post,
                members,
                budget,
            } => {
                self.check_roll_call(env, ledger, &post, members, budget);
                self.poster.add(*post);
            }
        }
        Ok(())
    }

    fn record_spending(
        &mut self,
        env: &mut Env<'_>,
        id: PostId,
        amount: Amount,
    ) -> Result<(), Failure> {
        if self
            .spending
            .get(&id)
            .is_some_and(|known| known.amount >= amount)
        {
            return Ok(());
        }
        let spending = Spending {
            at_unix_secs: env.unix_secs,
            amount,
        };
        env.write(|| {
            self.spending.insert(id, spending);
        })
    }

    /// Whether a request waits, as far as the coordinator can know. A write that it saw fail may
    /// have stored an end all the same.
    fn may_have_work(&self) -> bool {
        self.rows.iter().any(|row| !row.is_known_to_have_ended)
    }

    /// For how long requests have waited, at most, since all members last signed one.
    fn longest_failure(&self, env: &Env<'_>) -> Duration {
        let recent = self.rows.iter().filter(|row| !row.is_history);
        let waits = recent.map(|row| env.now - row.accepted_at);
        waits.max().unwrap_or_default()
    }

    fn check_challenge(
        &self,
        env: &mut Env<'_>,
        ledger: &Ledger,
        post: &Post,
        request: &Request,
        budget: Amount,
    ) {
        env.run.note("challenge", (request.id().0, budget));
        let is_due = self.longest_failure(env) >= self.limits.challenge_after;
        assert!(
            self.is_leading && self.may_have_work() && is_due,
            "the coordinator challenges too soon"
        );
        if self.row(request.id()).is_none() {
            env.run.note("challenge with the coordinator's request", ());
            env.referee.admit(request);
        }
        let (record, _, deadline) = ledger.draft_challenge(request).expect("it was drafted");
        if let Lock::Until(end) = request.lock {
            assert!(
                end >= deadline.plus(env.committee.terms().policy.min_lock_blocks),
                "the coordinator pays for a challenge that its request can make void"
            );
        }
        let allowance = Allowance {
            budget,
            unix_secs: env.unix_secs,
            called: Vec::new(),
        };
        let posts = &mut env.referee.posts;
        posts.note_added(Party::Coordinator, post.id(), &record, deadline);
        posts.check_only_challenge(&env.chain, ledger, post.id());
        let daily_budget = self.limits.daily_fee_budget;
        posts.allow(&env.chain, post.id(), allowance, daily_budget);
    }

    fn check_roll_call(
        &self,
        env: &mut Env<'_>,
        ledger: &Ledger,
        post: &Post,
        called: Vec<MemberIndex>,
        budget: Amount,
    ) {
        env.run.note("coordinator's roll call", (&called, budget));
        let waited = self.longest_failure(env);
        let is_due = self
            .limits
            .roll_call_after
            .is_some_and(|after| waited >= after);
        assert!(
            self.is_leading && self.may_have_work() && is_due,
            "the coordinator calls the roll too soon"
        );
        assert!(
            !called.iter().any(|&member| self.has_link(member)),
            "the coordinator calls a member that has a link"
        );
        let (record, _, deadline) = ledger.draft_roll_call(&called).expect("it was drafted");
        let posts = &mut env.referee.posts;
        posts.note_added(Party::Coordinator, post.id(), &record, deadline);
        posts.check_only_roll_call(&env.chain, ledger, post.id(), &called);
        let allowance = Allowance {
            budget,
            unix_secs: env.unix_secs,
            called,
        };
        let daily_budget = self.limits.daily_fee_budget;
        posts.allow(&env.chain, post.id(), allowance, daily_budget);
    }
}
