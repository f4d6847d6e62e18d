//! How many attempts may run after failures.
//!
//! An attempt that fails costs every other member a secret and a write. So the coordinator probes
//! with one attempt, and widens only on success. A failure may be the committee's, one client's or
//! one request's, and each has its own limit, so that the last two hold up nobody else.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use super::caller::Caller;

/// How many requests in a row must fail for the first time before a window narrows.
const FAILURES_TO_NARROW: u32 = 4;

/// For how long an attempt takes up a place in a narrow window. One that is stalled would
/// otherwise hold up the next probe until its deadline.
pub(super) const PROBE_LASTS: Duration = Duration::from_secs(1);

/// The least time from a failed retry to the next retry of any request.
const RETRY_GAP: Duration = Duration::from_millis(100);

/// Whose request it is. A request that the first release stored has no caller.
pub(super) type Client<C> = Option<Caller<C>>;

/// A limit on attempts, which failures narrow to one and each success doubles.
#[derive(Debug, Clone, Copy, Default)]
struct Window {
    /// It is `None` while only `max_attempts` limits them.
    width: Option<usize>,
    failures_in_a_row: u32,
}

impl Window {
    fn note_failure(&mut self) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        if self.failures_in_a_row >= FAILURES_TO_NARROW {
            self.width = Some(1);
        }
    }

    fn note_success(&mut self, max_attempts: usize) {
        self.failures_in_a_row = 0;
        let doubled = self.width.map(|width| 2 * width);
        self.width = doubled.filter(|&width| width < max_attempts);
    }
}

/// A running attempt, as the limits see it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Load<C> {
    pub(super) client: Client<C>,
    /// Whether its request has failed before.
    pub(super) is_retry: bool,
    /// Whether it began within the last [`PROBE_LASTS`].
    pub(super) is_young: bool,
}

/// The limits that failures have set.
pub(super) struct Pace<C> {
    max_attempts: usize,
    committee: Window,
    /// The clients whose last request failed, or whose window is narrow. The order of its entries
    /// decides nothing.
    clients: HashMap<Client<C>, Window>,
    /// How many retries may run.
    retry_width: usize,
    next_retry_at: Duration,
    /// Whether nothing has succeeded since a retry failed.
    doubts_retries: bool,
    /// Whether the last retry was a token's, and failed.
    has_token_retry_failed: bool,
    /// When a limit that holds up a ready request ends by itself.
    pub(super) wake_at: Option<Duration>,
}

impl<C: Copy + Eq + Hash> Pace<C> {
    pub(super) fn new(max_attempts: usize) -> Self {
        Self {
            max_attempts,
            committee: Window::default(),
            clients: HashMap::new(),
            retry_width: 1,
            next_retry_at: Duration::ZERO,
            doubts_retries: false,
            has_token_retry_failed: false,
            wake_at: None,
        }
    }

    pub(super) fn note_success(&mut self, client: Client<C>, is_retry: bool) {
        self.committee.note_success(self.max_attempts);
        self.doubts_retries = false;
        if let Some(window) = self.clients.get_mut(&client) {
            window.note_success(self.max_attempts);
            if window.width.is_none() {
                self.clients.remove(&client);
            }
        }
        if is_retry {
            self.retry_width = self.max_attempts.min(2 * self.retry_width);
            self.has_token_retry_failed = false;
        } else if self.retry_width < self.share_of_retries() {
            self.retry_width += 1;
        }
    }

    pub(super) fn note_failure(&mut self, now: Duration, client: Client<C>, is_retry: bool) {
        if is_retry {
            self.retry_width = 1;
            self.next_retry_at = now + RETRY_GAP;
            self.doubts_retries = true;
            self.has_token_retry_failed = client.is_some_and(Caller::has_token);
            return;
        }
        let window = self.clients.entry(client).or_default();
        // That a failing client fails again says nothing about the committee.
        if window.width != Some(1) {
            self.committee.note_failure();
        }
        window.note_failure();
    }

    /// Forgets the clients without a request, once they outnumber the `waiting` requests.
    pub(super) fn forget_clients(
        &mut self,
        waiting: usize,
        has_request: impl Fn(Client<C>) -> bool,
    ) {
        if self.clients.len() > 2 * waiting {
            self.clients.retain(|&client, _| has_request(client));
        }
    }

    /// How many retries may run while none has succeeded.
    fn share_of_retries(&self) -> usize {
        self.max_attempts.div_ceil(4)
    }

    fn width_of(&self, client: Client<C>) -> Option<usize> {
        self.clients.get(&client)?.width
    }

    /// Whether any attempt may begin beside those that are `running`.
    pub(super) fn allows_attempt(&self, running: &[Load<C>]) -> bool {
        let mut young = running.iter().filter(|load| load.is_young);
        match self.committee.width {
            None => true,
            Some(1) => young.next().is_none(),
            // The committee has signed again, so the clients that still fail have only their own
            // windows to fill.
            Some(width) => {
                let of_others = young.filter(|load| self.width_of(load.client) != Some(1));
                of_others.count() < width
            }
        }
    }

    /// Returns the test of whether a client's attempt may begin. The clients with a narrow window
    /// share half of `max_attempts`, which keeps the other half free of their stalled attempts.
    pub(super) fn allows_client(&self, running: &[Load<C>]) -> impl Fn(Client<C>) -> bool {
        let narrowed = running
            .iter()
            .filter(|load| self.width_of(load.client).is_some());
        let is_share_used = narrowed.count() >= self.max_attempts.div_ceil(2);
        move |client| {
            let young = running
                .iter()
                .filter(|load| load.is_young && load.client == client);
            self.width_of(client)
                .is_none_or(|width| !is_share_used && young.count() < width)
        }
    }

    /// Whether a request that has failed may be tried again.
    pub(super) fn allows_retry(&self, now: Duration, running: &[Load<C>]) -> bool {
        let mut retries = running.iter().filter(|load| load.is_retry);
        let count = retries.clone().count();
        let all_are_stalled = retries.all(|load| !load.is_young);
        let may_probe = all_are_stalled && count < self.share_of_retries();
        now >= self.next_retry_at && (count < self.retry_width || may_probe)
    }

    pub(super) fn next_retry_at(&self) -> Duration {
        self.next_retry_at
    }

    /// Whether nothing has succeeded since a retry failed. A client's new requests then go before
    /// its retries.
    pub(super) fn doubts_retries(&self) -> bool {
        self.doubts_retries
    }

    /// Whether the next retry should be an anonymous client's. Tokens are served first, and their
    /// failing requests would otherwise take every probe.
    pub(super) fn owes_anonymous_retry(&self) -> bool {
        self.has_token_retry_failed
    }
}
