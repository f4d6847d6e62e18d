//! Reading a committee's history from Bitcoin.

use std::path::Path;
use std::sync::Arc;

use covenant_chain::{Follower, Node};
use covenant_config::BitcoinConfig;
use covenant_protocol::{BlockRef, Committee, Height};

use crate::problem::{ProblemKey, examine};
use crate::{AuditError, Report};

/// Reads `committee`'s history up to the node's tip. Returns the follower that holds it, and that
/// tip.
#[doc(hidden)]
pub async fn scan(
    node: Node,
    committee: Committee,
    cache: Option<&Path>,
    progress: impl FnMut(Height, Height),
) -> Result<(Follower, BlockRef), AuditError> {
    let mut follower = Follower::open_cache(node, Arc::new(committee), cache).await?;
    let tip = follower.sync(progress).await?;
    Ok((follower, tip))
}

/// Reports on `committee` as of the node's tip.
///
/// `cache` names a file that keeps what was read, so that the next audit reads only the blocks
/// since. `progress` gets each height that is read, and the height of the tip.
pub async fn audit(
    node: Node,
    committee: Committee,
    cache: Option<&Path>,
    progress: impl FnMut(Height, Height),
) -> Result<Report, AuditError> {
    audit_with(node, committee, cache, &BitcoinConfig::default(), progress).await
}

/// Like [`audit`], with the `config` that says when a node is stale.
#[doc(hidden)]
pub async fn audit_with(
    node: Node,
    committee: Committee,
    cache: Option<&Path>,
    config: &BitcoinConfig,
    progress: impl FnMut(Height, Height),
) -> Result<Report, AuditError> {
    let start = committee.terms().start_height;
    let (mut follower, tip) = scan(node, committee, cache, progress).await?;
    let mut report = Report::new(&follower);
    let findings = ProblemKey::of_findings(examine(follower.node(), config).await);
    let of_index = (ProblemKey::ChainIndex, follower.check_index().await);
    for (key, problem) in findings.into_iter().chain([of_index]) {
        if let Some(problem) = problem {
            report.problems.insert(key.to_string(), problem);
        }
    }
    follower.close().await;
    // An empty report from a node that is behind would look like a clean record.
    let tip = tip.height;
    if tip.next() < start {
        return Err(AuditError::NotStarted { start, tip });
    }
    Ok(report)
}
