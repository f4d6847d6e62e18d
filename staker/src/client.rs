//! The coordinator's HTTP API, from the outside. Nothing that it returns is verified here.

use std::time::Duration;

use covenant_chain::{Endpoint, describe_http_error, read_body};
use covenant_protocol::api::{BondPage, BondState, BondStatus, CommitteeStatus, ErrorBody};
use covenant_protocol::{Package, PublicKey, Refusal, Request, RequestId, Tag};
use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use crate::StakerError;

const MAX_ANSWER_BYTES: usize = 32 * 1024 * 1024;
const TIMEOUT: Duration = Duration::from_secs(60);

/// How long the coordinator holds each answer, and so how often progress is reported.
const POLL: Duration = Duration::from_millis(500);

/// A client for one coordinator.
#[derive(Debug, Clone)]
pub struct Coordinator(Endpoint);

impl Coordinator {
    /// Does not call the coordinator yet.
    pub fn new(url: &str) -> Result<Self, StakerError> {
        Endpoint::new(url, TIMEOUT)
            .map(Self)
            .map_err(|flaw| StakerError::Coordinator("this URL".into(), flaw.into()))
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.0.client.get(format!("{}{path}", self.0.url))
    }

    async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, StakerError> {
        let failed = |cause| StakerError::Coordinator(self.0.url.to_string(), cause);
        let lost = |cause| StakerError::Lost(self.0.url.to_string(), cause);
        let response = request.send().await.map_err(|error| {
            let cause = describe_http_error(&error);
            if error.is_connect() { failed(cause) } else { lost(cause) }
        })?;
        let status = response.status();
        let body = read_body(response, MAX_ANSWER_BYTES).await.map_err(lost)?;
        if status.is_success() {
            return serde_json::from_slice(&body)
                .map_err(|error| failed(format!("its answer cannot be read: {error}")));
        }
        Err(serde_json::from_slice::<ErrorBody>(&body)
            .map_or_else(|_| failed(format!("HTTP status {status}")), |body| body.error.into()))
    }

    /// The committee as the coordinator sees it.
    pub async fn committee(&self) -> Result<CommitteeStatus, StakerError> {
        self.send(self.get("v1/committee")).await
    }

    /// One bond's status.
    pub async fn bond(&self, id: RequestId) -> Result<BondStatus, StakerError> {
        self.send(self.get(&format!("v1/bonds/{id}"))).await
    }

    /// One page of a validator's bonds. `after` is the `next` of the page before.
    pub async fn bonds(&self, validator: PublicKey, after: Option<u64>) -> Result<BondPage, StakerError> {
        self.send(self.get(&format!("v1/bonds?validator={validator}&after={}", after.unwrap_or(0)))).await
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
            let post = self.0.client.post(format!("{}v1/bonds?wait_ms={}", self.0.url, hold.as_millis()));
            let unfinished = match self.send::<BondStatus>(post.json(request)).await {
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
