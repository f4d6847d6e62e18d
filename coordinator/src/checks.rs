//! The checks that a coordinator repeats unasked, so that a problem begins and ends with its cause
//! and needs no request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use covenant_chain::Node;
use covenant_chain::fees::from_sat_per_vbyte;
use covenant_daemon::{NodeFindings, NodeUse, judge_cap, watch_node};
use covenant_protocol::MemberIndex;
use covenant_transport::Finding;
use tokio::time::sleep;

use crate::problem::Problem;
use crate::state::Coordinator;

const CHECK_EVERY: Duration = Duration::from_secs(2);
const READ_FEES_EVERY: Duration = Duration::from_secs(5);
/// A signer that is turned away dials again within ten seconds, so one that has not for this long
/// is gone or mended.
const FORGET_TURNED_AWAY_AFTER: Duration = Duration::from_secs(20);

/// Finds out whether the database could be written.
pub(crate) async fn watch_database(coordinator: Arc<Coordinator>) {
    let problems = &coordinator.problems;
    loop {
        let checked = coordinator.store.backend.check().await;
        // A load balancer sends an unready coordinator no request that could end this problem.
        if checked.is_ok() {
            problems.clear(Problem::StoringRequests);
        }
        problems.set(Problem::Database, checked.err());
        sleep(CHECK_EVERY).await;
    }
}

/// Finds out whether the node is recent, and could carry a challenge.
pub(crate) async fn examine_node(coordinator: Arc<Coordinator>, node: Node) {
    let problems = &coordinator.problems;
    let report = |findings: NodeFindings| {
        let is_fit = findings.unfit.is_none();
        coordinator.scheduler.lock().handle_node_examined(is_fit);
        problems.set(Problem::Node, findings.unfit);
        problems.set(Problem::BehindNodesPeers, findings.behind_peers);
    };
    let config = coordinator.config.bitcoin.clone();
    watch_node(node, NodeUse::Posts, config, report).await;
}

/// Compares the fee cap with the rate at which a challenge would be mined in time.
pub(crate) async fn watch_fees(coordinator: Arc<Coordinator>, node: Node) {
    let cap = from_sat_per_vbyte(coordinator.config.bitcoin.max_sat_per_vbyte.into());
    // The poster aims at half of the time that a challenge has.
    let blocks = u32::from(coordinator.committee.terms().fallback.max_fee_age) / 2;
    loop {
        // Other tasks report a node that is down or refuses the call.
        if let Ok(market) = node.fee_rate(blocks).await {
            let problem = judge_cap("a challenge", from_sat_per_vbyte(market), cap);
            coordinator.problems.set(Problem::FeeCap, problem);
        }
        sleep(READ_FEES_EVERY).await;
    }
}

/// Looks at the machine, and at what the members claim and do.
pub(crate) async fn watch_surroundings(coordinator: Arc<Coordinator>) {
    let problems = &coordinator.problems;
    loop {
        problems.set(Problem::Host, covenant_secret::exposure());
        compare_heights(&coordinator);
        problems.set(Problem::RefusingMembers, refusing_members(&coordinator));
        problems.set(Problem::UnlistedProxy, unlisted_proxy(&coordinator));
        let turned_away_at = *coordinator.turned_away_at.borrow();
        if turned_away_at.is_some_and(|at| at.elapsed() > FORGET_TURNED_AWAY_AFTER) {
            problems.clear(Problem::TurnedAwaySigner);
        }
        sleep(CHECK_EVERY).await;
    }
}

/// Behind a proxy that is not listed, one stranger can use up the share and the quota of all.
fn unlisted_proxy(coordinator: &Coordinator) -> Option<String> {
    const FORGET_AFTER: Duration = Duration::from_secs(3_600);
    let (proxy, seen_at) = (*coordinator.unlisted_proxy.borrow())?;
    (seen_at.elapsed() < FORGET_AFTER).then(|| {
        format!(
            "all callers behind {} count as one client, with one share and one quota; \
             if that is your proxy, add it to `trusted_proxies` under [http]",
            proxy.0
        )
    })
}

fn compare_heights(coordinator: &Coordinator) {
    let now = coordinator.scheduler.now();
    let mut ahead = Vec::new();
    let mut lagging = Vec::new();
    for (&member, finding) in coordinator.claims.borrow().findings(now) {
        let name = &coordinator.committee.member(member).name;
        match finding {
            Finding::Ahead(blocks) => {
                ahead.push(format!("{name} claims to be {blocks} blocks ahead"));
            }
            Finding::Behind(blocks) => lagging.push(format!("{name} is {blocks} blocks behind")),
            Finding::NoNode => lagging.push(format!("{name} cannot follow Bitcoin")),
        }
    }
    let behind = listed(&ahead, "check the peers of this coordinator's node");
    coordinator.problems.set(Problem::BehindMembers, behind);
    let advice = "a challenge would suspend them, so ask them to run `covenant signer status`";
    let lagging = listed(&lagging, advice);
    coordinator.problems.set(Problem::LaggingMembers, lagging);
}

/// Names the members of the roster that say they would refuse, or that keep attempts failing.
fn refusing_members(coordinator: &Coordinator) -> Option<String> {
    let now = coordinator.scheduler.now();
    let announced: Vec<MemberIndex> = coordinator.claims.borrow().refusing(now).copied().collect();
    let scheduler = coordinator.scheduler.lock();
    let mut reasons = BTreeMap::new();
    for (member, tag) in scheduler.failing_members(now) {
        let reason = match tag {
            Some(tag) => format!("fails attempts with [{tag}]"),
            None => "does not answer in time".to_owned(),
        };
        reasons.insert(member, reason);
    }
    for member in announced {
        if scheduler.roster().contains(&member) {
            reasons.insert(member, "takes no new attempts".to_owned());
        }
    }
    let name = |member| &coordinator.committee.member(member).name;
    let sentences: Vec<_> = reasons
        .into_iter()
        .map(|(member, reason)| format!("{} {reason}", name(member)))
        .collect();
    listed(&sentences, "ask them to run `covenant signer status`")
}

/// Joins `facts` and the advice into one problem, if there are any facts.
fn listed(facts: &[String], advice: &str) -> Option<String> {
    (!facts.is_empty()).then(|| format!("{}; {advice}", facts.join(", ")))
}
