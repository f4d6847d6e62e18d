//! Stakers that keep a coordinator busy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use covenant_protocol::{Committee, Request, Tag};
use covenant_staker::{Coordinator, StakerError};
use tokio::task::JoinSet;

use super::{Net, until, until_some, with_fee};

const STAKERS: usize = 4;

#[derive(Default)]
struct Progress {
    sent: AtomicU32,
    signed: AtomicU32,
    is_over: AtomicBool,
}

/// Stakers that each send a new request as soon as their last is signed.
pub(crate) struct Load {
    stakers: JoinSet<()>,
    progress: Arc<Progress>,
}

impl Load {
    /// Starts the stakers, and returns once they are being served.
    pub(crate) async fn start(net: &mut Net) -> Self {
        let template = net.request("load").await;
        let progress = Arc::new(Progress::default());
        let mut stakers = JoinSet::new();
        for _ in 0..STAKERS {
            let coordinator = net.coordinator();
            let committee = Arc::clone(net.committee());
            let template = template.clone();
            let progress = Arc::clone(&progress);
            stakers.spawn(async move {
                while !progress.is_over.load(Ordering::Relaxed) {
                    let number = progress.sent.fetch_add(1, Ordering::Relaxed);
                    let request = with_fee(&template, template.fee_sat + number);
                    stake(&coordinator, &committee, &request).await;
                    progress.signed.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        let load = Self { stakers, progress };
        load.wait_for_signatures().await;
        load
    }

    /// Waits until a request that is not sent yet has been signed.
    pub(crate) async fn wait_for_signatures(&self) {
        let sent = self.progress.sent.load(Ordering::Relaxed);
        until!(self.progress.signed.load(Ordering::Relaxed) > sent);
    }

    /// Sends no more requests, and asserts that every one so far gets its package.
    pub(crate) async fn finish(self) {
        self.progress.is_over.store(true, Ordering::Relaxed);
        self.stakers.join_all().await;
    }
}

/// Sends a request until it is accepted and never again, so that one which the coordinator loses is
/// noticed. Its package must be valid without a node.
async fn stake(coordinator: &Coordinator, committee: &Committee, request: &Request) {
    until!(matches!(
        coordinator.request(request, Duration::ZERO, |_| ()).await,
        Ok(_) | Err(StakerError::Pending(_))
    ));
    let package = until_some!(match coordinator.bond(request.id()).await {
        Ok(status) => status.package,
        Err(StakerError::Refused(refusal)) if refusal.tag == Tag::NotFound => {
            panic!("an accepted request is lost")
        }
        Err(_) => None,
    });
    package.verify(committee, None).unwrap();
}
