//! The waiting requests, indexed by phase so that finding the next one needs no scan.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_protocol::rounds::Fault;
use covenant_protocol::{AttemptId, MemberIndex, Request, RequestId};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// A position in the queue. Lower ones are served first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(u64);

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
    /// The members that have yet to answer in the running attempt's round.
    pub(super) unanswered: Option<BTreeSet<MemberIndex>>,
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
            unanswered: None,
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
    /// The client whose quota it uses. A request that came from the store has none.
    pub(super) client: Option<C>,
    pub(super) history: History,
    phase: Phase,
    position: Position,
}

impl<C> Waiting<C> {
    pub(super) fn phase(&self) -> Phase {
        self.phase
    }
}

/// The requests of each phase that is ever searched. It always agrees with the requests' own
/// phases.
#[derive(Default)]
struct Index {
    held: BTreeMap<Position, RequestId>,
    ready: BTreeMap<Position, RequestId>,
    paused: BTreeMap<(Duration, Position), RequestId>,
    running: usize,
}

impl Index {
    fn add<C>(&mut self, id: RequestId, waiting: &Waiting<C>) {
        let position = waiting.position;
        match waiting.phase {
            Phase::Held => {
                self.held.insert(position, id);
            }
            Phase::Ready => {
                self.ready.insert(position, id);
            }
            Phase::Paused(until) => {
                self.paused.insert((until, position), id);
            }
            Phase::Running(_) => self.running += 1,
            Phase::Ending => {}
        }
    }

    fn remove<C>(&mut self, waiting: &Waiting<C>) {
        let position = waiting.position;
        match waiting.phase {
            Phase::Held => {
                self.held.remove(&position);
            }
            Phase::Ready => {
                self.ready.remove(&position);
            }
            Phase::Paused(until) => {
                self.paused.remove(&(until, position));
            }
            Phase::Running(_) => self.running -= 1,
            Phase::Ending => {}
        }
    }
}

/// All waiting requests. Its maps are ordered, so that a simulation repeats exactly.
pub(super) struct Queue<C> {
    requests: BTreeMap<RequestId, Waiting<C>>,
    index: Index,
    positions_given: u64,
}

impl<C> Queue<C> {
    pub(super) fn new() -> Self {
        Self {
            requests: BTreeMap::new(),
            index: Index::default(),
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

    /// Adds a request that is not here yet, held and last in line.
    pub(super) fn insert(&mut self, id: RequestId, request: Arc<Request>, client: Option<C>) {
        let waiting = Waiting {
            draft_bytes: request.funding.total_size(),
            request,
            client,
            history: History::default(),
            phase: Phase::Held,
            position: self.next_position(),
        };
        self.index.add(id, &waiting);
        self.requests.insert(id, waiting);
    }

    pub(super) fn remove(&mut self, id: RequestId) -> Option<Waiting<C>> {
        let waiting = self.requests.remove(&id)?;
        self.index.remove(&waiting);
        Some(waiting)
    }

    /// Changes a request's phase. One that leaves a pause goes to the end of the line, so that it
    /// starves no other.
    pub(super) fn set_phase(&mut self, id: RequestId, phase: Phase) {
        let last = self.next_position();
        let Some(waiting) = self.requests.get_mut(&id) else {
            return;
        };
        self.index.remove(waiting);
        if matches!(waiting.phase, Phase::Paused(_)) {
            waiting.position = last;
        }
        waiting.phase = phase;
        self.index.add(id, waiting);
    }

    /// The ready request that is first in line.
    pub(super) fn first_ready(&self) -> Option<RequestId> {
        self.index.ready.values().next().copied()
    }

    /// The paused request that wakes first, and when it does.
    pub(super) fn first_paused(&self) -> Option<(Duration, RequestId)> {
        let (&(until, _), &id) = self.index.paused.first_key_value()?;
        Some((until, id))
    }

    pub(super) fn running_attempts(&self) -> usize {
        self.index.running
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
