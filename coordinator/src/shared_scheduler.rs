//! The scheduler as the daemon's tasks share it: behind a lock, with a clock and with ways to wait.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use covenant_protocol::RequestId;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::client_key::ClientKey;
use crate::scheduler::Scheduler;

/// A panic may have left the state half changed. Passing it on stops the daemon, which restarts
/// from the store.
const NOT_POISONED: &str = "no task has panicked while it held the scheduler";

/// The daemon's one scheduler. Nothing slow happens while its lock is held.
pub(crate) struct SharedScheduler {
    scheduler: Mutex<Scheduler<ClientKey>>,
    /// The scheduler's time counts from here.
    started: Instant,
    /// Wakes the task that carries out the scheduler's actions.
    changed: Notify,
    /// A token for each waiting request that a staker has asked about. It is cancelled when the
    /// request ends.
    ends: Mutex<HashMap<RequestId, CancellationToken>>,
}

impl SharedScheduler {
    pub(crate) fn new(scheduler: Scheduler<ClientKey>) -> Self {
        Self {
            scheduler: Mutex::new(scheduler),
            started: Instant::now(),
            changed: Notify::new(),
            ends: Mutex::default(),
        }
    }

    /// The time on the scheduler's clock.
    pub(crate) fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// The scheduler, for reading and for events that can lead to no action. Other events need
    /// [`Self::update`].
    pub(crate) fn lock(&self) -> MutexGuard<'_, Scheduler<ClientKey>> {
        self.scheduler.lock().expect(NOT_POISONED)
    }

    /// Gives the scheduler an event and the time, and has its actions carried out.
    pub(crate) fn update<T>(
        &self,
        event: impl FnOnce(&mut Scheduler<ClientKey>, Duration) -> T,
    ) -> T {
        // The clock is read under the lock, so that the scheduler never sees it go back.
        let output = event(&mut self.lock(), self.now());
        self.changed.notify_one();
        output
    }

    /// Waits until the scheduler may have an action. Only one task may call this.
    pub(crate) async fn changed(&self) {
        let wake_at = self.lock().poll_timeout();
        let notified = self.changed.notified();
        if let Some(at) = wake_at {
            _ = timeout(at.saturating_sub(self.now()), notified).await;
        } else {
            notified.await;
        }
    }

    /// A token that is cancelled when the request ends, if the scheduler has the request.
    pub(crate) fn watch_end(&self, id: RequestId) -> Option<CancellationToken> {
        // The lock is held throughout, or the end could be announced before the token is there.
        let scheduler = self.lock();
        if !scheduler.is_waiting(id) {
            return None;
        }
        let mut ends = self.ends.lock().expect(NOT_POISONED);
        Some(ends.entry(id).or_default().clone())
    }

    /// Wakes all who wait for the request's end.
    pub(crate) fn announce_end(&self, id: RequestId) {
        let token = self.ends.lock().expect(NOT_POISONED).remove(&id);
        if let Some(token) = token {
            token.cancel();
        }
    }
}
