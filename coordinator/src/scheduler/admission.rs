//! How requests enter the scheduler, and how they leave it.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::{Refusal, Request, RequestId, Tag};

use super::caller::Caller;
use super::own_request::check_not_own;
use super::queue::Phase;
use super::quota::{Charge, Shortage, stored_bytes};
use super::state::Scheduler;
use super::types::Action;

/// A request that may be stored. It counts against the quota until the scheduler gets it back.
#[derive(Debug)]
#[must_use = "pass it to `handle_inserted` or `handle_not_inserted`, or its share of the quota is lost"]
pub struct Admission<C> {
    id: RequestId,
    request: Arc<Request>,
    caller: Caller<C>,
    charge: Option<Charge>,
}

impl<C: Copy> Admission<C> {
    /// The request's id.
    pub fn id(&self) -> RequestId {
        self.id
    }

    /// The request.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// Who sent it. The store keeps this for as long as the request is pending.
    pub fn caller(&self) -> Caller<C> {
        self.caller
    }

    /// What the store must add to the caller's daily total, together with the request.
    pub fn charge(&self) -> Option<Charge> {
        self.charge
    }
}

/// Why a request is not admitted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rejection {
    /// The committee cannot take it, whoever asks.
    Refused(Refusal),
    /// There is no room for it at present.
    Busy(Shortage),
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(refusal) => refusal,
            Rejection::Busy(shortage) => Self::new(Tag::Busy, shortage.to_string()),
        }
    }
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Decides whether a request that is not in the store may be stored.
    ///
    /// The driver looks in the store first: a known request keeps its answer and costs nothing, even
    /// if it would be refused today.
    pub fn admit(
        &mut self,
        request: Request,
        caller: Caller<C>,
    ) -> Result<Admission<C>, Rejection> {
        check_not_own(&request)?;
        self.committee.admit(&request, self.chain.tip)?;
        self.check_signers()?;
        self.quota.take(caller).map_err(Rejection::Busy)?;
        Ok(Admission {
            id: request.id(),
            request: Arc::new(request),
            caller,
            charge: None,
        })
    }

    /// Counts an admitted request against its caller's daily quota, if there is one. After an error
    /// the driver stores nothing, and calls [`Self::handle_not_inserted`].
    ///
    /// `stored_today` is the caller's total in the store. The driver reads it after [`Self::admit`],
    /// from when the scheduler remembers every charge that the reading could miss.
    pub fn charge(
        &mut self,
        admission: &mut Admission<C>,
        now_unix_secs: i64,
        stored_today: u64,
    ) -> Result<(), Rejection> {
        let bytes = stored_bytes(&admission.request, self.committee.members().len());
        let charged = self
            .quota
            .charge(admission.caller, bytes, now_unix_secs, stored_today);
        admission.charge = charged.map_err(Rejection::Busy)?;
        Ok(())
    }

    /// Takes the news that the store has added an admitted request, and begins to work on it.
    pub fn handle_inserted(&mut self, now: Duration, admission: Admission<C>) {
        let id = admission.id;
        let caller = Some(admission.caller);
        if self.is_waiting(id) {
            // The store's own notice of the row came first, and the request counts once.
            self.quota.release(caller);
            return;
        }
        self.queue.insert(id, admission.request, caller);
        self.review(now, id);
    }

    /// Takes the news that the store did not add an admitted request, because it failed or had the
    /// request already.
    pub fn handle_not_inserted(&mut self, admission: Admission<C>) {
        if let Some(charge) = admission.charge {
            self.quota.refund(admission.caller, charge);
        }
        self.quota.release(Some(admission.caller));
    }

    /// Takes a pending row that an earlier run or another coordinator stored. A known one is left
    /// as it is. A row of the first release has no `caller`.
    ///
    /// The request was accepted once, so it is taken even past `max_pending`.
    pub fn handle_stored_request(
        &mut self,
        now: Duration,
        id: RequestId,
        request: Request,
        caller: Option<Caller<C>>,
    ) {
        if self.is_waiting(id) {
            return;
        }
        self.quota.take_for_stored(caller);
        self.queue.insert(id, Arc::new(request), caller);
        self.review(now, id);
    }

    /// Takes the news that the store does not hold this request as pending, whichever coordinator
    /// ended it.
    pub fn handle_ended(&mut self, id: RequestId) {
        self.note_ended(id);
        self.cancel_attempt(id);
        if let Some(waiting) = self.queue.remove(id) {
            self.quota.release(waiting.caller());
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
