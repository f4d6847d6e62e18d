//! Keeps the health file current, so that `status` can describe the running coordinator.

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::compute;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::health::{self, Health};
use crate::problem::Problem;
use crate::state::Coordinator;

const PUBLISH_EVERY: Duration = Duration::from_millis(250);
const CHECK_HOST_EVERY: Duration = Duration::from_secs(60);

/// Writes the file whenever its content changes, until `stop`.
///
/// A write is never cut short. Otherwise it could put the file back after the daemon has removed
/// it.
pub(crate) async fn publish(coordinator: Arc<Coordinator>, stop: CancellationToken) {
    let mut written = None;
    let mut next_host_check = Instant::now();
    while !stop.is_cancelled() {
        if Instant::now() >= next_host_check {
            let exposure = covenant_secret::exposure();
            coordinator.problems.set(Problem::Host, exposure);
            next_host_check = Instant::now() + CHECK_HOST_EVERY;
        }
        let present = present_health(&coordinator);
        if written.as_ref() != Some(&present) {
            let coordinator = Arc::clone(&coordinator);
            // After a failure nothing counts as written, so the next turn tries again.
            written = compute(move || {
                health::write(&coordinator.config, &present).ok()?;
                Some(present)
            })
            .await;
        }
        stop.run_until_cancelled(sleep(PUBLISH_EVERY)).await;
    }
}

fn present_health(coordinator: &Coordinator) -> Health {
    let reserve_sat = coordinator.meters.chain.borrow().reserve_sat;
    let problems = coordinator.problems.by_label();
    let scheduler = coordinator.scheduler.lock();
    let status = scheduler.committee_status();
    Health {
        leading: scheduler.is_leading(),
        members: status.members,
        height: status.height,
        reserve_sat,
        problems,
    }
}
