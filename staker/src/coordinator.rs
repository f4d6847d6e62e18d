//! A client of the coordinator's HTTP API. Nothing that it returns is verified here.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use covenant_chain::{Api, CallError};
use covenant_config::Token;
use covenant_protocol::api::{
    BondDetails, BondPage, BondState, BondStatus, CommitteeDetails, CommitteeStatus,
};
use covenant_protocol::{Package, PublicKey, Refusal, Request, RequestId, Tag};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use crate::StakerError;
use crate::rules::waiting::Wait;

/// How long the coordinator holds each answer, and so how often progress is reported.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// After this long without an answer, the next coordinator is asked.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(10);

/// A client for a committee's coordinators. It stays with one for as long as that answers.
#[derive(Debug, Clone)]
pub struct Coordinator {
    apis: Arc<[Api]>,
    /// The index of the coordinator that answered last.
    current: Arc<AtomicUsize>,
}

impl Coordinator {
    /// A client for one coordinator, which is not called yet.
    pub fn new(url: &str) -> Result<Self, StakerError> {
        Self::any_of(&[url], None)
    }

    /// A client for coordinators that share a database, and may ask for a token.
    pub fn any_of(urls: &[impl AsRef<str>], token: Option<&Token>) -> Result<Self, StakerError> {
        // The URL is not repeated, since it may hold a password.
        let unusable = |cause: &str| StakerError::Coordinator("this URL".into(), cause.into());
        let mut apis = Vec::new();
        for url in urls {
            apis.push(Api::new(url.as_ref(), token.cloned()).map_err(unusable)?);
        }
        if apis.is_empty() {
            return Err(unusable("none is given"));
        }
        Ok(Self {
            apis: apis.into(),
            current: Arc::default(),
        })
    }

    /// The committee as the coordinator sees it.
    pub async fn committee(&self) -> Result<CommitteeStatus, StakerError> {
        self.call("v1/committee", None).await
    }

    /// One bond's status.
    pub async fn bond(&self, id: RequestId) -> Result<BondStatus, StakerError> {
        self.call(&format!("v1/bonds/{id}"), None).await
    }

    /// Like [`Self::committee`], with the committee's format and its rules for roll calls.
    pub async fn committee_details(&self) -> Result<CommitteeDetails, StakerError> {
        self.call("v1/committee", None).await
    }

    /// Like [`Self::bond`], with the roll call that the request waits for.
    pub async fn bond_details(&self, id: RequestId) -> Result<BondDetails, StakerError> {
        self.call(&format!("v1/bonds/{id}"), None).await
    }

    /// One page of a validator's bonds. `after` is the `next` of the page before.
    pub async fn bonds(
        &self,
        validator: PublicKey,
        after: Option<u64>,
    ) -> Result<BondPage, StakerError> {
        let after = after.unwrap_or(0);
        let path = format!("v1/bonds?validator={validator}&after={after}");
        self.call(&path, None).await
    }

    /// Sends `request` and waits up to `wait` for its package, through any restart of the
    /// coordinator.
    ///
    /// The package is for this very request, and has still to be verified.
    pub async fn request(
        &self,
        request: &Request,
        wait: Duration,
        mut progress: impl FnMut(&BondStatus),
    ) -> Result<Package, StakerError> {
        self.request_watching(request, wait, move |wait| {
            if let Wait::Pending(status) = wait {
                progress(status);
            }
        })
        .await
    }

    /// Like [`Self::request`], and also reports the times at which the coordinator gives no status.
    pub(crate) async fn request_watching(
        &self,
        request: &Request,
        wait: Duration,
        mut progress: impl FnMut(Wait<'_>),
    ) -> Result<Package, StakerError> {
        let began = Instant::now();
        let mut reached = false;
        loop {
            let asked = Instant::now();
            let hold = POLL_INTERVAL.min(wait.saturating_sub(began.elapsed()));
            let path = format!("v1/bonds?wait_ms={}", hold.as_millis());
            // This is the error to return if the time is up.
            let unfinished = match self.call(&path, Some(request)).await {
                Ok(BondStatus {
                    package: Some(package),
                    ..
                }) => {
                    package.check_answers(request)?;
                    return Ok(package);
                }
                Ok(BondStatus {
                    state: BondState::Refused,
                    reason,
                    ..
                }) => {
                    let unexplained = || Refusal::new(Tag::Unknown, "the coordinator refused");
                    return Err(reason.unwrap_or_else(unexplained).into());
                }
                Ok(status) => {
                    progress(Wait::Pending(&status));
                    StakerError::Pending(Box::new(status))
                }
                Err(StakerError::Refused(refusal)) if is_temporary(refusal.tag) => {
                    progress(Wait::NotTaken(&refusal));
                    refusal.into()
                }
                // At first contact this is more likely a wrong URL, which waiting would only hide.
                Err(StakerError::Coordinator(url, cause)) if reached => {
                    StakerError::Lost(url, cause)
                }
                Err(lost @ StakerError::Lost(..)) => lost,
                Err(error) => return Err(error),
            };
            reached = true;
            if matches!(unfinished, StakerError::Lost(..)) {
                progress(Wait::Unreachable);
            }
            if began.elapsed() >= wait {
                return Err(unfinished);
            }
            sleep(hold.saturating_sub(asked.elapsed())).await;
        }
    }

    /// Tries each coordinator in turn. Of their failures it returns the one that waiting is most
    /// likely to end.
    async fn call<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&Request>,
    ) -> Result<T, StakerError> {
        let first = self.current.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        for offset in 0..self.apis.len() {
            let index = (first + offset) % self.apis.len();
            let api = &self.apis[index];
            let url = api.shown();
            let failure = match self.call_one(api, path, body).await {
                Ok(answer) => {
                    self.current.store(index, Ordering::Relaxed);
                    return Ok(answer);
                }
                // Another coordinator may have room, or a Bitcoin node that works.
                Err(CallError::Refused(refusal))
                    if is_temporary(refusal.tag) || refusal.tag == Tag::ChainUnknown =>
                {
                    refusal.into()
                }
                Err(CallError::Refused(refusal)) => return Err(refusal.into()),
                Err(CallError::Unreachable(cause) | CallError::Garbled(cause)) => {
                    StakerError::Coordinator(url, cause)
                }
                Err(CallError::Lost(cause)) => StakerError::Lost(url, cause),
            };
            failures.push(failure);
        }
        let reached = failures
            .iter()
            .position(|failure| !matches!(failure, StakerError::Coordinator(..)));
        Err(failures.swap_remove(reached.unwrap_or(0)))
    }

    async fn call_one<T: DeserializeOwned>(
        &self,
        api: &Api,
        path: &str,
        body: Option<&Request>,
    ) -> Result<T, CallError> {
        let call = async {
            match body {
                Some(body) => api.post(path, body).await,
                None => api.get(path).await,
            }
        };
        if self.apis.len() == 1 {
            return call.await;
        }
        match timeout(FAILOVER_TIMEOUT, call).await {
            Ok(answer) => answer,
            Err(_) => Err(CallError::Lost("no answer in time".into())),
        }
    }
}

/// Whether a refusal is about the coordinator's present state, and not about the request.
fn is_temporary(tag: Tag) -> bool {
    matches!(tag, Tag::Busy | Tag::StoreUnwritable)
}
