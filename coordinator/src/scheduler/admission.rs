//! How requests enter the scheduler, and how they leave it.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::{Refusal, Request, RequestId};

use super::queue::Phase;
use super::state::Scheduler;
use super::types::{Action, Admission};

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Decides whether a request that is not in the store may be stored.
    ///
    /// The driver looks in the store first: a known request keeps its answer, even if it would be
    /// refused today.
    pub fn admit(&mut self, request: Request, client: C) -> Result<Admission<C>, Refusal> {
        self.committee.admit(&request, self.chain.tip)?;
        self.committee.check_quorum(self.chain.roster.len())?;
        self.quota.take(client)?;
        Ok(Admission {
            id: request.id(),
            request: Arc::new(request),
            client,
        })
    }

    /// Takes the news that the store has added an admitted request, and begins to work on it.
    pub fn handle_inserted(&mut self, now: Duration, admission: Admission<C>) {
        let Admission {
            id,
            request,
            client,
        } = admission;
        if let Some(waiting) = self.queue.get_mut(id) {
            // The store's own notice of the row came first. The request counts once, and as this
            // client's.
            let counted_for = waiting.client.replace(client);
            self.quota.release(counted_for);
            return;
        }
        self.queue.insert(id, request, Some(client));
        self.review(now, id);
    }

    /// Takes the news that the store did not add an admitted request, because it failed or had the
    /// request already.
    pub fn handle_not_inserted(&mut self, admission: Admission<C>) {
        self.quota.release(Some(admission.client));
    }

    /// Takes a pending row that an earlier run or another coordinator stored. A known one is left
    /// as it is.
    ///
    /// The request was accepted once, so it is taken even past `max_pending`.
    pub fn handle_stored_request(&mut self, now: Duration, id: RequestId, request: Request) {
        if self.is_waiting(id) {
            return;
        }
        self.quota.take_for_stored();
        self.queue.insert(id, Arc::new(request), None);
        self.review(now, id);
    }

    /// Takes the news that the store does not hold this request as pending, whichever coordinator
    /// ended it.
    pub fn handle_ended(&mut self, id: RequestId) {
        self.cancel_attempt(id);
        if let Some(waiting) = self.queue.remove(id) {
            self.quota.release(waiting.client);
            self.actions.push_back(Action::AnnounceEnd(id));
        }
    }

    /// Takes the news that an [`Action::StoreEnd`] failed. Nobody has seen that end, so the request
    /// starts over.
    pub fn handle_end_not_stored(&mut self, now: Duration, id: RequestId) {
        if let Some(waiting) = self.queue.get_mut(id)
            && waiting.phase() == Phase::Ending
        {
            waiting.history.store_failed = true;
            self.back_off(now, id);
        }
    }
}
