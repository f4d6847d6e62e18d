//! Lets signers connect, and tells the scheduler of their links and of their signs of life.

use std::sync::Arc;

use covenant_protocol::MemberIndex;
use covenant_protocol::wire::{Heartbeat, Role};
use covenant_transport::{Arrival, LinkError, Listener, SignerLink};
use tokio::time::Instant;

use crate::problem::Problem;
use crate::scheduler::{CloseReason, LinkId};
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
    let introduction = link.introduction();
    let role = introduction.map_or(Role::Primary, |said| said.role);

    tracing::info!("{name} connected from {address}, as a {role}");
    let id = coordinator.links.insert(link.clone());
    let is_complete = coordinator.scheduler.update(|scheduler, now| {
        scheduler.handle_link_up(now, id, member, introduction);
        scheduler.is_everyone_connected()
    });
    if is_complete {
        problems.clear(Problem::TurnedAwaySigner);
    }

    let cause = exchange_heartbeats(&coordinator, id, &link).await;
    coordinator
        .scheduler
        .update(|scheduler, now| scheduler.handle_link_down(now, id));
    // A link that the scheduler had closed is gone from the table, and was logged then.
    if coordinator.links.remove(id).is_some() {
        tracing::warn!("{name} disconnected, as a {role} at {address}: {cause}");
    }
}

/// Tells the signer the node's height and its siblings, and notes its claims, until the link
/// closes.
async fn exchange_heartbeats(
    coordinator: &Coordinator,
    id: LinkId,
    link: &SignerLink,
) -> LinkError {
    let ours = || {
        report_if_heard(coordinator, id);
        let siblings = coordinator.scheduler.lock().siblings(id);
        link.tell_siblings(&siblings);
        Heartbeat {
            height: coordinator.scheduler.lock().tip(),
            refuses_attempts: false,
        }
    };
    let heard = |theirs| {
        report_if_heard(coordinator, id);
        note_claims(coordinator, id, link.member(), theirs);
    };
    link.exchange_heartbeats(ours, heard).await
}

/// Takes a heartbeat as the member's claim, if it comes from the signer that speaks for the member.
///
/// That is the live primary, whose node is the one that would answer a challenge, or else a
/// standby. The member refuses attempts only if all of its live signers do.
fn note_claims(coordinator: &Coordinator, id: LinkId, member: MemberIndex, theirs: Heartbeat) {
    let links = &coordinator.links;
    links.set_refusing(id, theirs.refuses_attempts);
    let mut live = coordinator.scheduler.lock().signer_views(member);
    live.retain(|signer| !signer.is_silent);
    if live.first().is_none_or(|speaker| speaker.link != id) {
        return;
    }
    let heartbeat = Heartbeat {
        height: theirs.height,
        refuses_attempts: live.iter().all(|signer| links.is_refusing(signer.link)),
    };
    let now = coordinator.scheduler.now();
    let tip = coordinator.scheduler.lock().tip();
    coordinator
        .claims
        .send_modify(|claims| claims.handle_heartbeat(now, tip, member, heartbeat));
}

fn report_if_heard(coordinator: &Coordinator, id: LinkId) {
    if coordinator.links.has_heard(id) {
        coordinator
            .scheduler
            .update(|scheduler, now| scheduler.handle_heard(now, id));
    }
}

/// Reports whether the last ping was acknowledged, and sends the next.
pub(crate) fn ping(coordinator: &Coordinator, id: LinkId) {
    report_if_heard(coordinator, id);
    let siblings = coordinator.scheduler.lock().siblings(id);
    if let Some(link) = coordinator.links.get(id) {
        link.ping(&siblings);
    }
}

/// Closes a link that the scheduler has no place for.
pub(crate) fn close(coordinator: &Coordinator, id: LinkId, reason: CloseReason) {
    if let Some(link) = coordinator.links.remove(id) {
        let name = &coordinator.committee.member(link.member()).name;
        let reason = reason.as_str();
        tracing::info!("closed the link to {name} at {}: {reason}", link.address());
        link.close(reason);
    }
}
