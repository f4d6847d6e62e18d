//! Lets signers connect, and tells the scheduler who has a link.

use std::sync::Arc;

use covenant_protocol::MemberIndex;
use covenant_protocol::wire::Heartbeat;
use covenant_transport::{Arrival, LinkError, Listener, SignerLink};
use tokio::time::Instant;

use crate::problem::Problem;
use crate::state::Coordinator;

/// Gives each party that connects a task of its own, until the listener is closed.
pub(crate) async fn accept(coordinator: Arc<Coordinator>, listener: Arc<Listener>) {
    while let Some(arrival) = listener.accept().await {
        let link = keep_link(Arc::clone(&coordinator), arrival);
        coordinator.supervisor.spawn("link to a signer", link);
    }
}

/// Runs the handshake, and offers the link to attempts until it closes.
async fn keep_link(coordinator: Arc<Coordinator>, arrival: Arrival) {
    let address = arrival.address();
    let problems = &coordinator.problems;
    let link = match arrival.admit().await {
        Ok(link) => link,
        // Only a member's key gets this far, so it is a mistake that an operator can mend.
        Err(error @ LinkError::OtherCommittee(_)) => {
            let problem = format!("{}: {error}", address.ip());
            coordinator
                .turned_away_at
                .send_replace(Some(Instant::now()));
            problems.raise(Problem::TurnedAwaySigner, problem);
            return;
        }
        // Anyone can cause these, so they must not be able to fill the log.
        Err(error) => {
            tracing::debug!("turned away {address}: {error}");
            return;
        }
    };
    let member = link.member();
    let name = &coordinator.committee.member(member).name;

    tracing::info!("{name} connected from {address}");
    coordinator.links.insert(link.clone());
    report_link(&coordinator, member);
    if coordinator.links.count() == coordinator.committee.members().len() {
        problems.clear(Problem::TurnedAwaySigner);
    }

    let cause = exchange_heartbeats(&coordinator, &link).await;
    if coordinator.links.remove(&link) {
        report_link(&coordinator, member);
        tracing::warn!("{name} disconnected: {cause}");
    }
}

/// Tells the signer the node's height and notes its claims, until the link closes.
async fn exchange_heartbeats(coordinator: &Coordinator, link: &SignerLink) -> LinkError {
    let tip = || coordinator.scheduler.lock().tip();
    let ours = || Heartbeat {
        height: tip(),
        refuses_attempts: false,
    };
    let heard = |theirs| {
        let now = coordinator.scheduler.now();
        let tip = tip();
        coordinator
            .claims
            .send_modify(|claims| claims.handle_heartbeat(now, tip, link.member(), theirs));
    };
    link.exchange_heartbeats(ours, heard).await
}

/// Tells the scheduler whether `member` has a link.
///
/// The tasks of an old and a new link may get here in either order, so each looks at the table
/// under the lock.
fn report_link(coordinator: &Coordinator, member: MemberIndex) {
    coordinator.scheduler.update(|scheduler, now| {
        if coordinator.links.is_connected(member) {
            scheduler.handle_connected(member);
        } else {
            scheduler.handle_disconnected(now, member);
        }
    });
}
