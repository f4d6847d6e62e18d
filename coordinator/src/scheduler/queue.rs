//! The waiting requests, indexed by phase so that finding the next one needs no scan.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_protocol::rounds::Fault;
use covenant_protocol::{AttemptId, MemberIndex, Request, RequestId};

use super::caller::Caller;
use super::turns::{InLine, Position, Turns};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// What a request waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The chain must change before an attempt can begin.
    Held,
    /// An attempt begins once it is first in line, every link is up, and this coordinator leads.
    Ready,
    /// This attempt is running.
    Running(AttemptId),
    /// It backs off until this time.
    Paused(Duration),
    /// Its end is being stored.
    Ending,
}

/// What has been tried for a request with the present roster.
#[derive(Debug)]
pub(super) struct History {
    /// Whether an attempt has failed. The next one is then a retry.
    pub(super) has_failed: bool,
    /// How many attempts were withdrawn because of each member's signers.
    pub(super) withdrawals: BTreeMap<MemberIndex, u32>,
    /// What went wrong in the last failed attempt.
    pub(super) faults: Vec<Fault>,
    /// Since when members have kept the request from being signed.
    pub(super) failing_since: Option<Duration>,
    /// The pauses between its attempts.
    pub(super) backoff: Backoff,
    /// Whether the store has failed to take the request's end.
    pub(super) store_failed: bool,
}

impl Default for History {
    fn default() -> Self {
        Self {
            has_failed: false,
            withdrawals: BTreeMap::new(),
            faults: Vec::new(),
            failing_since: None,
            backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
            store_failed: false,
        }
    }
}

/// A request that is stored and has not ended.
pub(super) struct Waiting<C> {
    pub(super) request: Arc<Request>,
    /// The size of its funding draft.
    pub(super) draft_bytes: usize,
    pub(super) history: History,
    /// Whose share and turns it uses. A request that the first release stored has no caller.
    caller: Option<Caller<C>>,
    phase: Phase,
    position: Position,
}

impl<C: Copy> Waiting<C> {
    pub(super) fn caller(&self) -> Option<Caller<C>> {
        self.caller
    }

    /// Whether its caller showed a token.
    pub(super) fn has_token(&self) -> bool {
        self.caller.is_some_and(Caller::has_token)
    }

    pub(super) fn phase(&self) -> Phase {
        self.phase
    }
}

/// The requests of each phase that is ever searched. It always agrees with the requests' own
/// phases.
struct Index<C> {
    held: BTreeMap<Position, RequestId>,
    ready: BTreeMap<Position, RequestId>,
    /// The ready requests that have not failed, by client.
    turns: Turns<C>,
    /// The other ready requests. A client has the same place in both lines.
    retries: Turns<C>,
    paused: BTreeMap<(Duration, Position), RequestId>,
}

impl<C: Copy + Eq + Hash> Index<C> {
    fn new() -> Self {
        Self {
            held: BTreeMap::new(),
            ready: BTreeMap::new(),
            turns: Turns::new(),
            retries: Turns::new(),
            paused: BTreeMap::new(),
        }
    }

    fn add(&mut self, id: RequestId, waiting: &Waiting<C>) {
        let position = waiting.position;
        match waiting.phase {
            Phase::Held => {
                self.held.insert(position, id);
            }
            Phase::Ready => {
                self.ready.insert(position, id);
                if waiting.history.has_failed {
                    self.retries.add_ready(waiting.caller, position, id);
                } else {
                    self.turns.add_ready(waiting.caller, position, id);
                }
            }
            Phase::Paused(until) => {
                self.paused.insert((until, position), id);
            }
            Phase::Running(_) | Phase::Ending => {}
        }
    }

    fn remove(&mut self, waiting: &Waiting<C>) {
        let position = waiting.position;
        match waiting.phase {
            Phase::Held => {
                self.held.remove(&position);
            }
            Phase::Ready => {
                self.ready.remove(&position);
                self.turns.remove_ready(waiting.caller, position);
                self.retries.remove_ready(waiting.caller, position);
            }
            Phase::Paused(until) => {
                self.paused.remove(&(until, position));
            }
            Phase::Running(_) | Phase::Ending => {}
        }
    }
}

/// All waiting requests. Its maps are ordered, so that a simulation repeats exactly.
pub(super) struct Queue<C> {
    requests: BTreeMap<RequestId, Waiting<C>>,
    index: Index<C>,
    positions_given: u64,
}

impl<C: Copy + Eq + Hash> Queue<C> {
    pub(super) fn new() -> Self {
        Self {
            requests: BTreeMap::new(),
            index: Index::new(),
            positions_given: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.requests.len()
    }

    pub(super) fn get(&self, id: RequestId) -> Option<&Waiting<C>> {
        self.requests.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: RequestId) -> Option<&mut Waiting<C>> {
        self.requests.get_mut(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (RequestId, &Waiting<C>)> {
        self.requests.iter().map(|(&id, waiting)| (id, waiting))
    }

    fn next_position(&mut self) -> Position {
        self.positions_given += 1;
        Position(self.positions_given)
    }

    /// Adds a request that is not here yet, held and last in its client's line.
    pub(super) fn insert(
        &mut self,
        id: RequestId,
        request: Arc<Request>,
        caller: Option<Caller<C>>,
    ) {
        let waiting = Waiting {
            draft_bytes: request.funding.total_size(),
            request,
            caller,
            history: History::default(),
            phase: Phase::Held,
            position: self.next_position(),
        };
        self.index.turns.join(caller, waiting.has_token());
        self.index.retries.join(caller, waiting.has_token());
        self.index.add(id, &waiting);
        self.requests.insert(id, waiting);
    }

    pub(super) fn remove(&mut self, id: RequestId) -> Option<Waiting<C>> {
        let waiting = self.requests.remove(&id)?;
        self.index.remove(&waiting);
        self.index.turns.leave(waiting.caller);
        self.index.retries.leave(waiting.caller);
        Some(waiting)
    }

    /// Changes a request's phase. One that leaves a pause goes to the end of its client's line, so
    /// that it starves no other. Every attempt, a retry too, uses up its client's turn.
    pub(super) fn set_phase(&mut self, id: RequestId, phase: Phase) {
        let last = self.next_position();
        let Some(waiting) = self.requests.get_mut(&id) else {
            return;
        };
        self.index.remove(waiting);
        if matches!(waiting.phase, Phase::Paused(_)) {
            waiting.position = last;
        }
        if matches!(phase, Phase::Running(_)) {
            self.index.turns.use_turn(waiting.caller);
            self.index.retries.use_turn(waiting.caller);
        }
        waiting.phase = phase;
        self.index.add(id, waiting);
    }

    pub(super) fn has_ready(&self) -> bool {
        !self.index.ready.is_empty()
    }

    pub(super) fn has_client(&self, caller: Option<Caller<C>>) -> bool {
        self.index.turns.has_client(caller)
    }

    /// The next of the ready requests that have not failed, among the clients that `may_begin`.
    pub(super) fn first_untried(
        &self,
        may_begin: impl Fn(Option<Caller<C>>) -> bool,
    ) -> Option<InLine> {
        self.index.turns.first_ready(may_begin)
    }

    /// The next of the ready requests that have failed, among the clients that `may_begin`.
    pub(super) fn first_retry(
        &self,
        may_begin: impl Fn(Option<Caller<C>>) -> bool,
    ) -> Option<InLine> {
        self.index.retries.first_ready(may_begin)
    }

    /// The paused request that wakes first, and when it does.
    pub(super) fn first_paused(&self) -> Option<(Duration, RequestId)> {
        let (&(until, _), &id) = self.index.paused.first_key_value()?;
        Some((until, id))
    }

    /// The requests that are held or ready.
    pub(super) fn idle(&self) -> Vec<RequestId> {
        let held = self.index.held.values();
        held.chain(self.index.ready.values()).copied().collect()
    }

    /// Starts the failure clock of every ready request whose clock is not running.
    pub(super) fn mark_ready_as_failing(&mut self, now: Duration) {
        for id in self.index.ready.values() {
            if let Some(waiting) = self.requests.get_mut(id) {
                waiting.history.failing_since.get_or_insert(now);
            }
        }
    }
}
