//! The coordinator's HTTP API, from the outside. Nothing that it returns is verified here.

use std::time::Duration;

use covenant_chain::{Api, CallError};
use covenant_config::Token;
use covenant_protocol::api::{BondPage, BondState, BondStatus, CommitteeStatus};
use covenant_protocol::{Package, PublicKey, Refusal, Request, RequestId, Tag};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use crate::StakerError;

/// How long the coordinator holds each answer, and so how often progress is reported.
const POLL: Duration = Duration::from_millis(500);

/// A client for one coordinator.
#[derive(Debug, Clone)]
pub struct Coordinator(Api);

impl Coordinator {
    /// Does not call the coordinator yet.
    pub fn new(url: &str) -> Result<Self, StakerError> {
        Self::with_token(url, None)
    }

    /// A client for a coordinator that may ask for a token.
    pub fn with_token(url: &str, token: Option<Token>) -> Result<Self, StakerError> {
        Api::new(url, token)
            .map(Self)
            .map_err(|flaw| StakerError::Coordinator("this URL".into(), flaw.into()))
    }

    fn explain(&self, error: CallError) -> StakerError {
        let url = self.0.url().to_owned();
        match error {
            CallError::Unreachable(cause) | CallError::Garbled(cause) => StakerError::Coordinator(url, cause),
            CallError::Lost(cause) => StakerError::Lost(url, cause),
            CallError::Refused(refusal) => refusal.into(),
        }
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, StakerError> {
        self.0.get(path).await.map_err(|error| self.explain(error))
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
    pub async fn bonds(&self, validator: PublicKey, after: Option<u64>) -> Result<BondPage, StakerError> {
        self.get(&format!("v1/bonds?validator={validator}&after={}", after.unwrap_or(0))).await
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
        let (began, mut reached) = (Instant::now(), false);
        loop {
            let (asked, hold) = (Instant::now(), POLL.min(wait.saturating_sub(began.elapsed())));
            let answer = self.0.post(&format!("v1/bonds?wait_ms={}", hold.as_millis()), request).await;
            let unfinished = match answer.map_err(|error| self.explain(error)) {
                Ok(BondStatus { package: Some(package), .. }) => {
                    package.check_answers(request)?;
                    return Ok(package);
                }
                Ok(BondStatus { state: BondState::Refused, reason, .. }) => {
                    return Err(reason
                        .unwrap_or_else(|| Refusal::new(Tag::Unknown, "the coordinator refused"))
                        .into());
                }
                Ok(status) => {
                    reached = true;
                    progress(&status);
                    StakerError::Pending(Box::new(status))
                }
                Err(StakerError::Refused(busy)) if busy.tag == Tag::Busy => busy.into(),
                // At first contact this is more likely a wrong URL, which waiting would only hide.
                Err(StakerError::Coordinator(url, cause)) if reached => StakerError::Lost(url, cause),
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
