//! Fetches the periodic timestamps that a finality node makes, and queues them for posting.

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Tasks;
use covenant_finality::timestamping::Schedule;

use crate::api::Due;
use crate::health::Source;
use crate::health::peer::{PeerFlaw, ask_node};
use crate::node::checks;
use crate::node::collector::Collector;
use crate::node::problem::{ProblemKey, SourceKind};
use crate::{GadgetError, NodeClient};

/// The most posts that a finality node can make a watchtower pay for at one time.
const MAX_UNCONFIRMED: usize = 32;

/// Starts a check of `node`. One that is of no use offers no timestamps, just as an idle one does.
pub(super) fn spawn_check(tasks: &Tasks, collector: &Arc<Collector>, node: NodeClient) {
    let source = Source::new(0, node.url());
    let chain = collector.consumer.chain_id.clone();
    let ask = move || {
        let node = node.clone();
        let chain = chain.clone();
        async move {
            let tips = ask_node(&node, &chain).await?;
            tips.consumer.ok_or(PeerFlaw::NoFinalityNode)?;
            Ok(tips)
        }
    };
    checks::spawn_for_source(tasks, collector, SourceKind::Timestamps, source, ask);
}

pub(super) async fn run(
    collector: Arc<Collector>,
    source: NodeClient,
    schedule: Schedule,
    poll_interval: Duration,
) {
    collector.wait_for_bitcoin().await;
    loop {
        let outcome = queue_due(&collector, &source, &schedule).await;
        let problems = &collector.problems;
        problems.set(ProblemKey::FetchingTimestamps, outcome.err());
        tokio::time::sleep(poll_interval).await;
    }
}

async fn queue_due(
    collector: &Collector,
    source: &NodeClient,
    schedule: &Schedule,
) -> Result<(), GadgetError> {
    let outbox = &collector.outbox;
    let mut offered = source.due_timestamps().await?;
    let tip = collector.registry().height();
    // A height gets one record. A later one would differ by a latecomer's signature, and cost the
    // same again.
    let is_wanted = |due: &Due| match due.heights[..] {
        [height] => schedule.is_last(height) && !outbox.holds(height) && due.deadline > tip,
        _ => false,
    };
    offered.retain(is_wanted);
    offered.truncate(MAX_UNCONFIRMED.saturating_sub(outbox.unconfirmed()));
    // No true deadline is later than this, so a faulty source cannot keep a post alive for ever.
    let last_deadline = tip.plus(schedule.delays(&collector.consumer).timestamp());
    for due in &mut offered {
        due.deadline = due.deadline.min(last_deadline);
    }
    Ok(outbox.add(&collector.feed.db, offered).await?)
}
