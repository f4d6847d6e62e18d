//! The coordinator: the product's `Scheduler` in a process that can die, over a store that
//! outlives it and can fail.

mod attempts;
mod fallback;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use covenant_chain::PostId;
use covenant_coordinator::scheduler::{Action, Limits, RequestEnd, Scheduler, Spending, Term};
use covenant_protocol::{MemberIndex, Package, Request, RequestId, Tag};

use self::attempts::Running;
use super::env::{Env, Failure};
use super::poster::Poster;
use super::referee::Party;
use super::setup::{self, Setup};
use super::view::View;

/// An accepted request, as the store holds it.
struct Row {
    id: RequestId,
    request: Request,
    accepted_at: Duration,
    end: Option<RequestEnd>,
}

pub(super) struct Coordinator {
    pub(super) is_rogue: bool,
    limits: Limits,
    /// There is one client, the staker.
    scheduler: Scheduler<()>,
    running: Vec<Running>,
    links: BTreeSet<MemberIndex>,
    is_leading: bool,
    terms: u64,
    view: View,
    poster: Poster,
    rows: Vec<Row>,
    spending: BTreeMap<PostId, Spending>,
}

impl Coordinator {
    pub(super) fn new(env: &mut Env<'_>, setup: &Setup) -> Self {
        let key = setup::coordinator();
        let mut coordinator = Self {
            is_rogue: setup.rogue_coordinator,
            limits: setup.limits,
            scheduler: Scheduler::new(
                Arc::clone(&env.committee),
                setup.limits,
                env.run.dice.u64(..),
            ),
            running: Vec::new(),
            links: BTreeSet::new(),
            is_leading: false,
            terms: 0,
            view: View::new(env),
            poster: Poster::new(env, Party::Coordinator, key, setup.has_ample_budget()),
            rows: Vec::new(),
            spending: BTreeMap::new(),
        };
        coordinator.lead(env);
        coordinator
    }

    /// Kills the process, and starts another on the same store.
    pub(super) fn crash(&mut self, env: &mut Env<'_>) {
        env.run.note("coordinator crashed", ());
        self.scheduler = Scheduler::new(
            Arc::clone(&env.committee),
            self.limits,
            env.run.dice.u64(..),
        );
        self.running.clear();
        self.links.clear();
        self.poster.crash();
        self.scheduler
            .handle_stored_ledger(env.now, &self.view.ledger);
        self.is_leading = false;
        self.lead(env);
    }

    /// Begins a new term, unless it leads already.
    pub(super) fn lead(&mut self, env: &Env<'_>) {
        if !self.is_leading {
            self.is_leading = true;
            self.terms += 1;
            self.scheduler.handle_term(env.now, Some(Term(self.terms)));
        }
    }

    pub(super) fn lose_lead(&mut self, env: &Env<'_>) {
        self.is_leading = false;
        self.scheduler.handle_term(env.now, None);
    }

    pub(super) fn set_link(&mut self, env: &Env<'_>, member: MemberIndex, is_up: bool) {
        if is_up && self.links.insert(member) {
            self.scheduler.handle_connected(member);
        } else if !is_up && self.links.remove(&member) {
            self.scheduler.handle_disconnected(env.now, member);
        }
    }

    fn row(&self, id: RequestId) -> Option<&Row> {
        self.rows.iter().find(|row| row.id == id)
    }

    /// The stored end of a request.
    pub(super) fn end(&self, id: RequestId) -> Option<&RequestEnd> {
        self.row(id)?.end.as_ref()
    }

    pub(super) fn packages(&self) -> Vec<&Package> {
        let ends = self.rows.iter().filter_map(|row| match &row.end {
            Some(RequestEnd::Signed(package)) => Some(&**package),
            _ => None,
        });
        ends.collect()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.rows.iter().all(|row| row.end.is_some())
    }

    /// Takes a staker's request. A known one is left as it is.
    pub(super) fn accept(
        &mut self,
        env: &mut Env<'_>,
        id: RequestId,
        request: &Request,
    ) -> Result<(), Tag> {
        if self.row(id).is_some() {
            return Ok(());
        }
        let admitted = self.scheduler.admit(request.clone(), ());
        let admission = admitted.map_err(|refusal| refusal.tag)?;
        let row = Row {
            id,
            request: request.clone(),
            accepted_at: env.now,
            end: None,
        };
        let written = env.write(|| self.rows.push(row));
        match written {
            Ok(()) => self.scheduler.handle_inserted(env.now, admission),
            Err(Failure::Crash) => self.crash(env),
            Err(_) => self.scheduler.handle_not_inserted(admission),
        }
        self.act(env);
        written.map_err(|_| Tag::StoreUnwritable)
    }

    /// Lets time take effect.
    pub(super) fn tick(&mut self, env: &mut Env<'_>) {
        self.read_store(env);
        self.retry_or_time_out(env);
        self.act(env);
    }

    /// Tells the scheduler of the rows from before a crash, and of writes that took effect
    /// although they were reported as failed.
    fn read_store(&mut self, env: &Env<'_>) {
        for row in &self.rows {
            if row.end.is_some() {
                self.scheduler.handle_ended(row.id);
            } else if !self.scheduler.is_waiting(row.id) {
                self.scheduler
                    .handle_stored_request(env.now, row.id, row.request.clone());
            }
        }
    }

    /// Carries out all that the scheduler wants done.
    fn act(&mut self, env: &mut Env<'_>) {
        while let Some(action) = self.scheduler.poll_action(env.now, || env.run.bytes()) {
            match action {
                Action::StartAttempt(attempt) => self.start_attempt(env, attempt),
                Action::CancelAttempt(id) => {
                    env.run.note("attempt cancelled", ());
                    self.running.retain(|running| running.attempt.id != id);
                }
                Action::StoreEnd(id, end) => self.store_end(env, id, end),
                Action::AnnounceEnd(id) => {
                    assert!(self.end(id).is_some(), "an end leaves before it is stored");
                }
            }
        }
    }

    fn store_end(&mut self, env: &mut Env<'_>, id: RequestId, end: RequestEnd) {
        let row = self.rows.iter_mut().find(|row| row.id == id);
        let row = row.expect("the scheduler has only stored requests");
        let written = env.write(|| {
            row.end.get_or_insert(end);
        });
        match written {
            Ok(()) => self.scheduler.handle_ended(id),
            Err(Failure::Crash) => self.crash(env),
            Err(_) => self.scheduler.handle_end_not_stored(env.now, id),
        }
    }
}
