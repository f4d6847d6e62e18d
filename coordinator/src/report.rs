//! How a running coordinator describes itself, to `status` and in its metrics.

use std::collections::BTreeMap;
use std::sync::Arc;

use covenant_daemon::StatusSocket;
use covenant_protocol::wire::{VERSION, VERSION_2};
use covenant_protocol::{MemberIndex, MemberName};

use crate::health::{self, ConnectedSigner, Health, MemberRecord, UnansweredRollCall};
use crate::problem::Problem;
use crate::scheduler::SignerView;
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
    let records = records(coordinator);
    let roll_calls = roll_calls(coordinator);
    let scheduler = coordinator.scheduler.lock();
    let status = scheduler.committee_status();
    Health {
        leading: scheduler.is_leading(),
        members: status.members,
        records,
        roll_calls,
        height: status.height,
        reserve_sat,
        problems,
    }
}

fn roll_calls(coordinator: &Coordinator) -> Vec<UnansweredRollCall> {
    let scheduler = coordinator.scheduler.lock();
    let calls = scheduler.open_calls();
    let calls = calls.map(|(member, txid, until_height)| UnansweredRollCall {
        member: coordinator.committee.member(member).name.clone(),
        txid,
        until_height,
    });
    calls.collect()
}

/// Each member's signers and off-chain record.
fn records(coordinator: &Coordinator) -> Vec<MemberRecord> {
    let describe_signer = |signer: &SignerView| {
        Some(ConnectedSigner {
            role: signer.role,
            instance: signer.instance,
            wire_version: signer.instance.map_or(VERSION, |_| VERSION_2),
            address: coordinator.links.address(signer.link)?,
            silent: signer.is_silent,
        })
    };
    let now = coordinator.scheduler.now();
    let views = coordinator.scheduler.lock().member_views(now);
    let records = views.into_iter().map(|view| MemberRecord {
        name: coordinator.committee.member(view.member).name.clone(),
        attempts: view.attempts,
        failures: view.failures,
        withdrawals: view.withdrawals,
        unlinked_secs: view.time_unlinked.as_secs(),
        suspected: view.suspicion,
        signers: view.signers.iter().filter_map(describe_signer).collect(),
    });
    records.collect()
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
    let list = |members: Vec<MemberIndex>| {
        let names = coordinator.committee.names(members);
        (!names.is_empty()).then(|| MemberName::list(&names))
    };
    let called = scheduler.open_calls().map(|(member, ..)| member).collect();
    let first_end = scheduler.open_calls().map(|(.., end)| end).min();
    if let Some((names, end)) = list(called).zip(first_end) {
        let problem = format!(
            "no answer to a roll call from {names}, which means suspension after block {end}; \
             ask them to start their primary, or to promote a standby"
        );
        problems.insert(Problem::CalledMembers.to_string(), problem);
    }
    let now = coordinator.scheduler.now();
    if let Some(names) = list(scheduler.members_without_room(now)) {
        let problem =
            format!("requests wait for room at {names}; ask them to raise their `max_attempts`");
        problems.insert(Problem::SignerCapacity.to_string(), problem);
    }
    if let Some(names) = list(scheduler.members_without_primary()) {
        let problem = format!(
            "only standbys are connected for {names}, and those do not answer on Bitcoin; ask them to start the primary or promote a standby"
        );
        problems.insert(Problem::NoPrimary.to_string(), problem);
    }
    if let Some(names) = list(scheduler.members_with_two_primaries()) {
        let problem = format!(
            "more than one primary is connected for {names}; ask them to set `standby = true` on all but one"
        );
        problems.insert(Problem::TwoPrimaries.to_string(), problem);
    }
    if let Some(names) = list(scheduler.members_with_too_many_signers(now)) {
        let problem =
            format!("turned away a fourth signer of {names}; ask them to run at most three");
        problems.insert(Problem::TooManySigners.to_string(), problem);
    }
    let has_node = coordinator.config.bitcoin.rpc.is_some();
    if has_node && scheduler.tip().is_none() {
        let label = Problem::FollowingBitcoin.to_string();
        let waiting = "it has not read Bitcoin yet".to_owned();
        problems.entry(label).or_insert(waiting);
    }
    problems
}
