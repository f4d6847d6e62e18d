//! The coordinator's HTTP API, from the outside. Nothing that it returns is verified here.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use covenant_chain::{Api, CallError};
use covenant_config::Token;
use covenant_protocol::api::{BondPage, BondState, BondStatus, CommitteeStatus};
use covenant_protocol::{Package, PublicKey, Refusal, Request, RequestId, Tag};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use crate::StakerError;

/// How long the coordinator holds each answer, and so how often progress is reported.
const POLL: Duration = Duration::from_millis(500);

/// After this long without an answer, the next coordinator is asked.
const PATIENCE: Duration = Duration::from_secs(10);

/// A client for a committee's coordinators. It stays with one for as long as that answers.
#[derive(Debug, Clone)]
pub struct Coordinator {
    apis: Arc<[Api]>,
    current: Arc<AtomicUsize>,
}

impl Coordinator {
    /// Does not call the coordinator yet.
    pub fn new(url: &str) -> Result<Self, StakerError> {
        Self::any_of(&[url], None)
    }

    /// A client for coordinators that share a database, and may ask for a token.
    pub fn any_of(urls: &[impl AsRef<str>], token: Option<&Token>) -> Result<Self, StakerError> {
        let unusable = |flaw: &str| StakerError::Coordinator("this URL".into(), flaw.into());
        let apis = urls
            .iter()
            .map(|url| Api::new(url.as_ref(), token.cloned()).map_err(unusable));
        let apis: Arc<[_]> = apis.collect::<Result<_, _>>()?;
        if apis.is_empty() {
            return Err(unusable("none is given"));
        }
        Ok(Self {
            apis,
            current: Arc::default(),
        })
    }

    /// Tries each in turn. Of their failures it returns the one that waiting is most likely to end.
    async fn call<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&Request>,
    ) -> Result<T, StakerError> {
        let first = self.current.load(Ordering::Relaxed);
        let count = self.apis.len();
        let mut failures = Vec::new();
        for position in (first..first + count).map(|position| position % count) {
            let api = &self.apis[position];
            let patience = if count > 1 { PATIENCE } else { Duration::MAX };
            let call = async {
                match body {
                    Some(body) => api.post(path, body).await,
                    None => api.get(path).await,
                }
            };
            let answer = timeout(patience, call)
                .await
                .unwrap_or(Err(CallError::Lost("no answer in time".into())));
            let url = api.url().to_owned();
            failures.push(match answer {
                Ok(answer) => {
                    self.current.store(position, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(CallError::Refused(refusal))
                    if !is_passing(refusal.tag) && refusal.tag != Tag::ChainUnknown =>
                {
                    return Err(refusal.into());
                }
                Err(CallError::Refused(refusal)) => refusal.into(),
                Err(CallError::Unreachable(cause) | CallError::Garbled(cause)) => {
                    StakerError::Coordinator(url, cause)
                }
                Err(CallError::Lost(cause)) => StakerError::Lost(url, cause),
            });
        }
        let hopeful = failures
            .iter()
            .position(|failure| !matches!(failure, StakerError::Coordinator(..)));
        Err(failures.swap_remove(hopeful.unwrap_or(0)))
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, StakerError> {
        self.call(path, None).await
    }

    /// The committee as the coordinator sees it.
    pub async fn committee(&self) -> Result<CommitteeStatus, StakerError> {
        self.get("v1/committee").await
    }

    /// One bond's status.
    pub async fn bond(&self, id: RequestId) -> Result<BondStatus, StakerError> {
        self.get(&format!("v1/bonds/{id}")).await
    }

    /// One page of a validator's bonds. `after` is the `next` of the page before.
    pub async fn bonds(
        &self,
        validator: PublicKey,
        after: Option<u64>,
    ) -> Result<BondPage, StakerError> {
        self.get(&format!(
            "v1/bonds?validator={validator}&after={}",
            after.unwrap_or(0)
        ))
        .await
    }

    /// Sends `request` and waits up to `wait` for its package, through any restart of the coordinator.
    ///
    /// The package is for this very request, and has still to be verified.
    pub async fn request(
        &self,
        request: &Request,
        wait: Duration,
        mut progress: impl FnMut(&BondStatus),
    ) -> Result<Package, StakerError> {
        let began = Instant::now();
        let mut reached = false;
        loop {
            let asked = Instant::now();
            let hold = POLL.min(wait.saturating_sub(began.elapsed()));
            let answer = self
                .call(
                    &format!("v1/bonds?wait_ms={}", hold.as_millis()),
                    Some(request),
                )
                .await;
            let unfinished = match answer {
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
                    return Err(reason
                        .unwrap_or_else(|| Refusal::new(Tag::Unknown, "the coordinator refused"))
                        .into());
                }
                Ok(status) => {
                    reached = true;
                    progress(&status);
                    StakerError::Pending(Box::new(status))
                }
                Err(StakerError::Refused(busy)) if is_passing(busy.tag) => {
                    reached = true;
                    busy.into()
                }
                // At first contact this is more likely a wrong URL, which waiting would only hide.
                Err(StakerError::Coordinator(url, cause)) if reached => {
                    StakerError::Lost(url, cause)
                }
                Err(lost @ StakerError::Lost(..)) => {
                    reached = true;
                    lost
                }
                Err(error) => return Err(error),
            };
            if began.elapsed() >= wait {
                return Err(unfinished);
            }
            sleep(hold.saturating_sub(asked.elapsed())).await;
        }
    }
}

/// Whether a refusal is about the coordinator's present state, and not about the request.
fn is_passing(tag: Tag) -> bool {
    matches!(tag, Tag::Busy | Tag::StoreUnwritable)
}
