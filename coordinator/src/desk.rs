//! The requests in progress, and the state that the coordinator's tasks share.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use covenant_chain::Troubles;
use covenant_config::CoordinatorConfig;
use covenant_protocol::api::{
    BondState, BondStatus, CommitteeStatus, FallbackStatus, MemberFault, MemberStatus,
};
use covenant_protocol::{
    BlockRef, Committee, Height, MemberIndex, Package, Refusal, Request, RequestId, Tag,
};
use covenant_service::Client;
use covenant_store::StoreError;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::health::Meters;
use crate::links::Links;
use crate::places::{Place, Places};
use crate::store::{Lead, Store, Term};
use crate::worker;

pub(crate) const WRITING: &str = "storing requests";
const LOOK_AGAIN: Duration = Duration::from_millis(20);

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
    /// `None` while another coordinator leads, or none does.
    pub(crate) term: Option<Term>,
}

/// A pending request.
pub(crate) struct Pending {
    pub(crate) request: Arc<Request>,
    /// Who has yet to answer in the running attempt.
    pub(crate) waiting: Option<BTreeSet<MemberIndex>>,
    pub(crate) faults: Vec<MemberFault>,
    /// Since when members of the present roster have kept it from being signed.
    pub(crate) failing_since: Option<Instant>,
    /// Dropped with this, which ends the worker and wakes whoever waits.
    ended: watch::Sender<()>,
    place: Place,
}

pub(crate) struct Desk {
    pub(crate) committee: Arc<Committee>,
    pub(crate) config: CoordinatorConfig,
    pub(crate) store: Store,
    pub(crate) links: Links,
    pub(crate) view: watch::Sender<View>,
    pub(crate) attempt_places: Semaphore,
    pub(crate) lead: Arc<Lead>,
    pub(crate) meters: Meters,
    pub(crate) troubles: Troubles,
    places: Places,
    pending: Mutex<HashMap<RequestId, Pending>>,
}

/// The cause may name files or hosts, so it is for `status` and the log.
pub(crate) fn unavailable(error: StoreError) -> Refusal {
    if matches!(error, StoreError::Damaged(_)) {
        tracing::error!("{error}");
    }
    Refusal::new(
        Tag::StoreUnwritable,
        "the coordinator cannot use its database; try again later",
    )
}

impl Desk {
    pub(crate) fn new(
        committee: Arc<Committee>,
        config: &CoordinatorConfig,
        store: Store,
    ) -> Arc<Self> {
        let view = View {
            roster: committee.indices().collect(),
            as_of: None,
            tip: None,
            challenge: None,
            obstacle: None,
            term: None,
        };
        Arc::new(Self {
            committee,
            config: config.clone(),
            lead: Lead::new(Arc::clone(&store.backend)),
            store,
            links: Links::default(),
            view: watch::Sender::new(view),
            attempt_places: Semaphore::new(config.max_attempts),
            meters: Meters::default(),
            troubles: Troubles::default(),
            places: Places::default(),
            pending: Mutex::default(),
        })
    }

    pub(crate) fn pending(&self) -> MutexGuard<'_, HashMap<RequestId, Pending>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn update(&self, id: RequestId, change: impl FnOnce(&mut Pending)) {
        self.pending().get_mut(&id).map(change);
    }

    /// Stores a new request and begins to work on it. A known one is left as it is.
    ///
    /// Not to be cancelled: that would give up the client's place, and leave the request idle for a while.
    pub(crate) async fn accept(
        self: Arc<Self>,
        request: Request,
        client: Client,
    ) -> Result<RequestId, Refusal> {
        // Before the id, which is defined only for a request within the limits.
        self.committee.check(&request)?;
        let id = request.id();
        if self.pending().contains_key(&id)
            || self.store.get(id).await.map_err(unavailable)?.is_some()
        {
            return Ok(id);
        }
        let view = self.view.borrow().clone();
        self.committee.admit(&request, view.tip)?;
        self.committee.check_quorum(view.roster.len())?;
        let place = self.places.take(client, &self.config)?;
        if self
            .written(self.store.insert(id, &request).await)
            .map_err(unavailable)?
        {
            tracing::info!(request = %id, "accepted");
            self.begin(id, request, Some(place));
        }
        Ok(id)
    }

    fn written<T>(&self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        self.troubles.set(WRITING, outcome.as_ref().err());
        outcome
    }

    /// Takes up a stored request, unless that is done.
    pub(crate) fn begin(self: &Arc<Self>, id: RequestId, request: Request, place: Option<Place>) {
        let request = Arc::new(request);
        let (ended, mut end) = watch::channel(());
        let desk = Arc::clone(self);
        match self.pending().entry(id) {
            Entry::Occupied(mut known) => {
                return place
                    .into_iter()
                    .for_each(|place| known.get_mut().place = place);
            }
            Entry::Vacant(free) => free.insert(Pending {
                request: Arc::clone(&request),
                waiting: None,
                faults: Vec::new(),
                failing_since: None,
                ended,
                place: place.unwrap_or_else(|| self.places.add()),
            }),
        };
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
        match (self.written(self.store.finish(id, end).await)?, end) {
            (true, Ok(package)) => {
                tracing::info!(request = %id, members = package.members.len(), "signed")
            }
            (true, Err(refusal)) => tracing::warn!(request = %id, "refused: {refusal}"),
            (false, _) => {}
        }
        self.pending().remove(&id);
        Ok(())
    }

    /// What is stored of a request, once it has ended or `deadline` has come.
    async fn stored(&self, id: RequestId, deadline: Instant) -> Result<BondStatus, Refusal> {
        loop {
            let mut end = self
                .pending()
                .get(&id)
                .map(|pending| pending.ended.subscribe());
            if let Some(end) = &mut end {
                _ = timeout_at(deadline, end.changed()).await;
            }
            let status = self.store.get(id).await.map_err(unavailable)?;
            let status = status
                .ok_or_else(|| Refusal::new(Tag::NotFound, format!("there is no bond {id}")))?;
            if end.is_some() || status.state != BondState::Pending || Instant::now() >= deadline {
                return Ok(status);
            }
            // Another task or coordinator has stored it, and it is not taken up here yet.
            sleep_until(deadline.min(Instant::now() + LOOK_AGAIN)).await;
        }
    }

    /// A request's status, after waiting up to `wait` for it to end.
    pub(crate) async fn status(
        &self,
        id: RequestId,
        wait: Duration,
    ) -> Result<BondStatus, Refusal> {
        let mut status = self.stored(id, Instant::now() + wait).await?;
        let view = self.view.borrow().clone();
        if let (BondState::Pending, Some(pending)) = (status.state, self.pending().get(&id)) {
            let mut waiting = pending
                .waiting
                .clone()
                .unwrap_or_else(|| self.links.missing(&view.roster).into_iter().collect());
            let at_fault = pending
                .faults
                .iter()
                .filter_map(|fault| self.committee.find(|member| member.name == fault.member));
            waiting.extend(at_fault);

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
        let terms = self.committee.terms();
        let view = self.view.borrow().clone();
        let members =
            self.committee
                .indices()
                .zip(self.committee.members())
                .map(|(index, member)| MemberStatus {
                    name: member.name.clone(),
                    identity: member.identity,
                    connected: self.links.is_connected(index),
                    suspended: view.roster.binary_search(&index).is_err(),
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
