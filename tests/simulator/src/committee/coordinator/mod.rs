//! The coordinator: the product's `Scheduler` in a process that can die, over a store that
//! outlives it and can fail.

mod attempts;
mod fallback;
mod links;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use covenant_chain::PostId;
use covenant_coordinator::scheduler::{
    Action, Caller, Charge, Day, Limits, LinkId, RequestEnd, Scheduler, Setback, Spending, Term,
};
use covenant_protocol::{
    Attempt, AttemptId, MemberIndex, Package, Refusal, Request, RequestId, Tag,
};

use self::attempts::Running;
use self::links::End;
pub(super) use self::links::IDLE_TIMEOUT;
use super::env::{Env, Failure};
use super::network::Body;
use super::poster::Poster;
use super::referee::Party;
use super::setup::{self, Setup};
use super::view::View;

/// An accepted request, as the store holds it.
struct Row {
    id: RequestId,
    request: Request,
    caller: Caller<u8>,
    charge: Option<Charge>,
    accepted_at: Duration,
    end: Option<RequestEnd>,
    /// Whether the scheduler has been told of its end.
    is_known_to_have_ended: bool,
    /// Whether an attempt has succeeded since it ended, so that no failure dates from its time.
    is_history: bool,
}

pub(super) struct Coordinator {
    pub(super) is_rogue: bool,
    pub(super) limits: Limits,
    /// A client is known by a number.
    scheduler: Scheduler<u8>,
    running: BTreeMap<AttemptId, Running>,
    /// The request of each attempt so far.
    pub(super) started: Vec<RequestId>,
    ends: BTreeMap<LinkId, End>,
    links_made: u64,
    /// How often it has been started.
    processes: u32,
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
            running: BTreeMap::new(),
            started: Vec::new(),
            ends: BTreeMap::new(),
            links_made: 0,
            processes: 1,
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

    pub(super) fn crash(&mut self, env: &mut Env<'_>) {
        env.run.note("coordinator crashed", ());
        self.restart(env);
    }

    /// Kills the process, and starts another on the same store.
    pub(super) fn restart(&mut self, env: &mut Env<'_>) {
        self.processes += 1;
        self.scheduler = Scheduler::new(
            Arc::clone(&env.committee),
            self.limits,
            env.run.dice.u64(..),
        );
        self.running.clear();
        self.ends.clear();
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

    /// The members that it takes to be on the roster.
    pub(super) fn roster(&self) -> &[MemberIndex] {
        self.scheduler.roster()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.rows.iter().all(|row| row.end.is_some())
    }

    /// The bytes that the store has charged to `caller` today.
    fn stored_today(&self, env: &Env<'_>, caller: Caller<u8>) -> u64 {
        let own = self.rows.iter().filter(|row| row.caller == caller);
        let charges = own.filter_map(|row| row.charge);
        let todays = charges.filter(|charge| charge.day == Day::of(env.unix_secs));
        todays.map(|charge| charge.bytes).sum()
    }

    /// Takes a client's request. A known one is left as it is.
    pub(super) fn accept(
        &mut self,
        env: &mut Env<'_>,
        id: RequestId,
        request: &Request,
        caller: Caller<u8>,
    ) -> Result<(), Tag> {
        if self.row(id).is_some() {
            return Ok(());
        }
        let admitted = self.scheduler.admit(request.clone(), caller);
        let mut admission = admitted.map_err(|rejection| Refusal::from(rejection).tag)?;
        let stored_today = self.stored_today(env, caller);
        let charged = self
            .scheduler
            .charge(&mut admission, env.unix_secs, stored_today);
        if let Err(rejection) = charged {
            env.run.note("daily quota reached", caller);
            self.scheduler.handle_not_inserted(admission);
            return Err(Refusal::from(rejection).tag);
        }
        let row = Row {
            id,
            request: request.clone(),
            caller,
            charge: admission.charge(),
            accepted_at: env.now,
            end: None,
            is_known_to_have_ended: false,
            is_history: false,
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
        self.act(env);
    }

    /// When the scheduler next has something to do, if no event comes first.
    pub(super) fn wakes_at(&self) -> Option<Duration> {
        self.scheduler.poll_timeout()
    }

    /// Tells the scheduler of the rows from before a crash, and of writes that took effect
    /// although they were reported as failed.
    fn read_store(&mut self, env: &Env<'_>) {
        for row in &mut self.rows {
            if row.end.is_some() {
                row.is_known_to_have_ended = true;
                self.scheduler.handle_ended(row.id);
            } else if !self.scheduler.is_waiting(row.id) {
                let request = row.request.clone();
                self.scheduler
                    .handle_stored_request(env.now, row.id, request, Some(row.caller));
            }
        }
    }

    /// Carries out all that the scheduler wants done.
    pub(super) fn act(&mut self, env: &mut Env<'_>) {
        while let Some(action) = self.scheduler.poll_action(env.now, || env.run.bytes()) {
            match action {
                Action::StartAttempt(attempt) => self.start_attempt(env, attempt),
                Action::CancelAttempt(id) => {
                    env.run.note("attempt cancelled", ());
                    self.running.remove(&id);
                }
                Action::AbandonAttempt(id, setback) => {
                    let event = match setback {
                        Setback::Failed(_) => "attempt failed",
                        Setback::Withdrawn(..) => "attempt withdrawn",
                    };
                    env.run.note(event, id.0);
                    self.running.remove(&id);
                }
                Action::Ask {
                    question,
                    query,
                    until,
                } => self.ask(env, question, query, until),
                Action::CheckAnswers(id, answers) => self.check_answers(env, id, answers),
                Action::Release {
                    link,
                    attempt,
                    until,
                } => self.send(env, link, until, Body::Release(attempt)),
                Action::Ping(link) => self.ping(env, link),
                Action::CloseLink(link, _) => self.close_link(env, link),
                Action::StoreEnd(id, end) => self.store_end(env, id, end),
                Action::AnnounceEnd(id) => {
                    assert!(self.end(id).is_some(), "an end leaves before it is stored");
                }
            }
        }
    }

    fn store_end(&mut self, env: &mut Env<'_>, id: RequestId, end: RequestEnd) {
        match &end {
            RequestEnd::Refused(refusal) => assert_eq!(
                refusal.tag,
                Tag::LockTooShort,
                "an accepted request is dropped"
            ),
            RequestEnd::Signed(package) if matches!(package.attempt, Attempt::OffChain { .. }) => {
                for row in &mut self.rows {
                    row.is_history |= row.is_known_to_have_ended;
                }
            }
            RequestEnd::Signed(_) => {}
        }
        let row = self.rows.iter_mut().find(|row| row.id == id);
        let row = row.expect("the scheduler has only stored requests");
        let written = env.write(|| {
            row.end.get_or_insert(end);
        });
        match written {
            Ok(()) => {
                row.is_known_to_have_ended = true;
                self.scheduler.handle_ended(id);
            }
            Err(Failure::Crash) => self.crash(env),
            Err(_) => self.scheduler.handle_end_not_stored(env.now, id),
        }
    }
}
