//! Finds out whether a daemon's Bitcoin node could do what the daemon will need, before the daemon
//! needs it.
//!
//! A member posts only when it is challenged. Without this it would learn that its node cannot
//! carry a record in the very hours in which that gets it suspended.

mod judge;
mod methods;
mod survey;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use covenant_chain::Node;
use covenant_config::BitcoinConfig;
use tokio::time::{sleep, timeout};

pub use self::methods::NodeUse;

/// The bounds of the pause between two examinations while something is wrong.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE_WHILE_WRONG: Duration = Duration::from_secs(5);

const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What is wrong with a node. Each text stays the same for as long as its cause does.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NodeFindings {
    /// Why the daemon could not do its job on this node. The daemon is not ready meanwhile.
    pub unfit: Option<String>,
    /// That the node's own peers claim more blocks than it has. This is only a warning.
    pub behind_peers: Option<String>,
}

/// Examines `node` at once and from then on, and gives `report` the findings of each examination.
/// It never returns, and it sends nothing to the network.
///
/// That a node is down is no finding, because the loop that follows it reports that. The last
/// findings stand meanwhile, so that one lost call does not make an unfit node look fit.
pub async fn watch_node(
    node: Node,
    usage: NodeUse,
    config: BitcoinConfig,
    report: impl Fn(NodeFindings),
) {
    let mut findings = NodeFindings::default();
    loop {
        let found = examine(&node, usage, &config).await;
        let is_well = found == Some(NodeFindings::default());
        if let Some(found) = found {
            findings = found;
        }
        report(findings.clone());
        let short = pause(config.poll_interval, false);
        let long = pause(config.poll_interval, is_well);
        _ = timeout(long, next_outage(&node, short)).await;
    }
}

/// Resolves once another task has found the node down, since it may come back with other options.
async fn next_outage(node: &Node, check_every: Duration) {
    let outages = node.outages();
    while node.outages() == outages {
        sleep(check_every).await;
    }
}

/// Returns `None` if the node is down.
async fn examine(node: &Node, usage: NodeUse, config: &BitcoinConfig) -> Option<NodeFindings> {
    let survey = survey::take(node, usage).await?;
    let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Some(judge::judge(&survey, usage, config, unix_time))
}

/// An examination takes about a dozen calls, so a node that is well has one for every 15 polls.
fn pause(poll_interval: Duration, is_well: bool) -> Duration {
    let (polls, longest) = if is_well {
        (15, LONGEST_PAUSE)
    } else {
        (2, LONGEST_PAUSE_WHILE_WRONG)
    };
    poll_interval
        .saturating_mul(polls)
        .clamp(SHORTEST_PAUSE, longest)
}
