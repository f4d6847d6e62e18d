//! The requests in progress, and the state that the coordinator's tasks share.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use covenant_config::CoordinatorConfig;
use covenant_protocol::api::{
    BondState, BondStatus, CommitteeStatus, FallbackStatus, MemberFault, MemberStatus,
};
use covenant_protocol::{
    BlockRef, Committee, Height, MemberIndex, Package, Refusal, Request, RequestId, Tag,
};
use covenant_store::StoreError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;

use crate::links::Links;
use crate::store::Store;
use crate::worker;

/// What the coordinator's node shows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct View {
    /// The roster at the last confirmed block that was read.
    pub(crate) roster: Vec<MemberIndex>,
    /// That block, if the roster is not the whole committee.
    pub(crate) as_of: Option<BlockRef>,
    /// `None` without a node, or while that is down or behind.
    pub(crate) tip: Option<Height>,
    /// The coordinator's own challenge.
    pub(crate) challenge: Option<FallbackStatus>,
    /// Why there is none, though one is due.
    pub(crate) obstacle: Option<Refusal>,
}

/// A pending request.
pub(crate) struct Pending {
    pub(crate) request: Arc<Request>,
    /// Who has yet to answer in the running attempt.
    pub(crate) waiting: Option<Vec<MemberIndex>>,
    pub(crate) faults: Vec<MemberFault>,
    /// Since when members of the present roster have kept it from being signed.
    pub(crate) failing_since: Option<Instant>,
    /// Dropped with this, which ends the worker and wakes whoever waits.
    ended: watch::Sender<()>,
    _place: Option<OwnedSemaphorePermit>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) attempts_signed: AtomicU64,
    pub(crate) attempts_failed: AtomicU64,
}

pub(crate) struct Desk {
    pub(crate) committee: Arc<Committee>,
    pub(crate) config: CoordinatorConfig,
    pub(crate) store: Store,
    pub(crate) links: Links,
    pub(crate) view: watch::Sender<View>,
    pub(crate) attempt_places: Semaphore,
    pub(crate) counters: Counters,
    pending_places: Arc<Semaphore>,
    pending: Mutex<HashMap<RequestId, Pending>>,
}

/// The cause goes to the log: it may name files.
pub(crate) fn unavailable(error: StoreError) -> Refusal {
    tracing::error!("{error}");
    Refusal::new(Tag::StoreUnwritable, "the coordinator cannot use its database; try again later")
}

impl Desk {
    pub(crate) fn new(committee: Arc<Committee>, config: &CoordinatorConfig, store: Store) -> Arc<Self> {
        let view = View {
            roster: committee.indices().collect(),
            as_of: None,
            tip: None,
            challenge: None,
            obstacle: None,
        };
        Arc::new(Self {
            committee,
            config: config.clone(),
            store,
            links: Links::default(),
            view: watch::Sender::new(view),
            attempt_places: Semaphore::new(config.max_attempts),
            counters: Counters::default(),
            pending_places: Arc::new(Semaphore::new(config.max_pending)),
            pending: Mutex::default(),
        })
    }

    pub(crate) fn pending(&self) -> MutexGuard<'_, HashMap<RequestId, Pending>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn update(&self, id: RequestId, change: impl FnOnce(&mut Pending)) {
        self.pending().get_mut(&id).map(change);
    }

    /// Takes up the requests that an earlier run left pending, even past `max_pending`.
    pub(crate) async fn resume(self: &Arc<Self>) -> Result<(), StoreError> {
        for request in self.store.pending().await? {
            self.begin(request.id(), request, Arc::clone(&self.pending_places).try_acquire_owned().ok());
        }
        Ok(())
    }

    /// Stores a new request and begins to work on it. A known one is left as it is.
    ///
    /// Not to be cancelled: that could leave a stored request idle until the next start.
    pub(crate) async fn accept(self: Arc<Self>, request: Request) -> Result<RequestId, Refusal> {
        // Before the id, which is defined only for a request within the limits.
        self.committee.check(&request)?;
        let id = request.id();
        if self.store.get(id).await.map_err(unavailable)?.is_some() {
            return Ok(id);
        }
        let view = self.view.borrow().clone();
        self.committee.admit(&request, view.tip)?;
        self.committee.check_quorum(view.roster.len())?;
        let Ok(place) = Arc::clone(&self.pending_places).try_acquire_owned() else {
            return Err(Refusal::new(
                Tag::Busy,
                format!("{} requests are pending; try again later", self.config.max_pending),
            ));
        };
        if self.store.insert(id, &request).await.map_err(unavailable)? {
            tracing::info!(request = %id, "accepted");
            self.begin(id, request, Some(place));
        }
        Ok(id)
    }

    fn begin(self: &Arc<Self>, id: RequestId, request: Request, place: Option<OwnedSemaphorePermit>) {
        let (request, (ended, mut end), desk) = (Arc::new(request), watch::channel(()), Arc::clone(self));
        let pending = Pending {
            request: Arc::clone(&request),
            waiting: None,
            faults: Vec::new(),
            failing_since: None,
            ended,
            _place: place,
        };
        self.pending().insert(id, pending);
        tokio::spawn(async move {
            tokio::select! {
                () = worker::work(&desk, id, &request) => {}
                _ = end.changed() => {}
            }
        });
    }

    /// Makes a request's end durable, and only then lets anyone see it.
    pub(crate) async fn finish(
        &self,
        id: RequestId,
        end: Result<&Package, &Refusal>,
    ) -> Result<(), StoreError> {
        self.store.finish(id, end).await?;
        match end {
            Ok(package) => tracing::info!(request = %id, members = package.members.len(), "signed"),
            Err(refusal) => tracing::warn!(request = %id, "refused: {refusal}"),
        }
        self.pending().remove(&id);
        Ok(())
    }

    /// A request's status, after waiting up to `wait` for it to end.
    pub(crate) async fn status(&self, id: RequestId, wait: Duration) -> Result<BondStatus, Refusal> {
        let end = self.pending().get(&id).map(|pending| pending.ended.subscribe());
        if let Some(mut end) = end {
            _ = tokio::time::timeout(wait, end.changed()).await;
        }
        let status = self.store.get(id).await.map_err(unavailable)?;
        let mut status =
            status.ok_or_else(|| Refusal::new(Tag::NotFound, format!("there is no bond {id}")))?;
        let view = self.view.borrow().clone();
        if let (BondState::Pending, Some(pending)) = (status.state, self.pending().get(&id)) {
            let mut waiting = pending.waiting.clone().unwrap_or_else(|| self.links.missing(&view.roster));
            let at_fault = pending
                .faults
                .iter()
                .filter_map(|fault| self.committee.find(|member| member.name == fault.member));
            waiting.extend(at_fault);
            waiting.sort_unstable();
            waiting.dedup();
            status.waiting_for = self.committee.names(waiting);
            status.faults.clone_from(&pending.faults);
            status.fallback = view.challenge.filter(|_| pending.failing_since.is_some());
            status.reason = self.hindrance(&pending.request, &view).or(view.obstacle);
        }
        Ok(status)
    }

    /// Why no attempt on `request` can begin, whoever is connected.
    pub(crate) fn hindrance(&self, request: &Request, view: &View) -> Option<Refusal> {
        let stale = (view.as_of.is_some() && view.tip.is_none()).then(|| {
            Refusal::new(
                Tag::ChainUnknown,
                "members are suspended, and the coordinator's Bitcoin node is down",
            )
        });
        self.committee
            .admit(request, view.tip)
            .and(self.committee.check_quorum(view.roster.len()))
            .err()
            .or(stale)
    }

    pub(crate) fn committee_status(&self) -> CommitteeStatus {
        let (terms, view) = (self.committee.terms(), self.view.borrow().clone());
        let members =
            self.committee.indices().zip(self.committee.members()).map(|(index, member)| MemberStatus {
                name: member.name.clone(),
                identity: member.identity,
                connected: self.links.is_connected(index),
                suspended: !view.roster.contains(&index),
            });
        CommitteeStatus {
            id: self.committee.id(),
            network: terms.network,
            start_height: terms.start_height,
            policy: terms.policy.clone(),
            fallback: terms.fallback,
            members: members.collect(),
            height: view.tip,
            pending: self.pending().len(),
        }
    }
}
