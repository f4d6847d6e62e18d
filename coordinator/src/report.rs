//! How a running coordinator describes itself, to `status` and in its metrics.

use std::collections::BTreeMap;
use std::sync::Arc;

use covenant_daemon::StatusSocket;
use covenant_protocol::MemberName;

use crate::health::{self, Health};
use crate::problem::Problem;
use crate::state::Coordinator;

/// Answers `status` for as long as the daemon runs.
pub(crate) async fn serve(coordinator: Arc<Coordinator>) {
    let socket = StatusSocket::beside(&health::file(&coordinator.config));
    let report = |problem| coordinator.problems.set(Problem::StatusSocket, problem);
    socket.serve(|| describe(&coordinator), report).await;
}

fn describe(coordinator: &Coordinator) -> Health {
    let reserve_sat = coordinator.meters.chain.borrow().reserve_sat;
    let problems = problems(coordinator);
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

/// All that is wrong at present, by label.
///
/// The scheduler is asked anew each time, as `/readyz` asks it, so that the two cannot disagree.
pub(crate) fn problems(coordinator: &Coordinator) -> BTreeMap<String, String> {
    let mut problems = coordinator.problems.by_label();
    let scheduler = coordinator.scheduler.lock();
    if let Err(refusal) = scheduler.check_committee() {
        problems.insert(Problem::Committee.to_string(), refusal.message);
    }
    let absent = scheduler.absent_members();
    if !absent.is_empty() {
        let names = MemberName::list(&absent);
        let problem = format!("not connected: {names}; ask them to run `covenant signer status`");
        problems.insert(Problem::AbsentMembers.to_string(), problem);
    }
    let has_node = coordinator.config.bitcoin.rpc.is_some();
    if has_node && scheduler.tip().is_none() {
        let label = Problem::FollowingBitcoin.to_string();
        let waiting = "it has not read Bitcoin yet".to_owned();
        problems.entry(label).or_insert(waiting);
    }
    problems
}
