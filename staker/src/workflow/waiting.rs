//! Waiting for a coordinator, and telling the staker why.

use std::time::Duration;

use covenant_protocol::api::BondStatus;
use covenant_protocol::{Committee, Package, Request};

use super::{Observer, WorkflowError};
use crate::rules::waiting::Wait;
use crate::{Coordinator, StakerError};

/// A request that had no package when the time to wait was over. It may still get one.
#[derive(Debug, thiserror::Error)]
#[error("bond {} is still pending. {news} Run the same command again to go on waiting", status.id)]
pub struct StillPending {
    pub(super) status: Box<BondStatus>,
    /// The status in plain sentences.
    pub(super) news: String,
}

impl StillPending {
    /// The request's last status.
    pub fn status(&self) -> &BondStatus {
        &self.status
    }
}

/// Sends `request`, and waits up to `wait` for its package, which has still to be verified.
pub(super) async fn for_coordinator(
    coordinator: &Coordinator,
    request: &Request,
    wait: Duration,
    committee: &Committee,
    observer: &impl Observer,
) -> Result<Package, WorkflowError> {
    let mut say = observer.committee_wait();
    let progress = |wait: Wait<'_>| say(wait.explain(committee));
    match coordinator.request_watching(request, wait, progress).await {
        Err(StakerError::Pending(status)) => {
            let news = Wait::Pending(&status).explain(committee);
            Err(StillPending { status, news }.into())
        }
        outcome => Ok(outcome?),
    }
}
