//! The loop that keeps each committee's snapshot at Bitcoin's tip, and true to what is wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_chain::{ChainError, Follower};
use covenant_config::BitcoinConfig;
use covenant_daemon::{FollowLoop, NodeFindings, NodeUse, Problems, watch_node};
use covenant_protocol::CommitteeId;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::Report;
use crate::problem::ProblemKey;
use crate::snapshot::{Links, Snapshot};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// What the routes know of one committee.
#[derive(Clone)]
pub(crate) struct Latest {
    pub(crate) committee: CommitteeId,
    /// There is none until the first scan has ended.
    pub(crate) snapshot: Option<Arc<Snapshot>>,
    /// When the auditor was last at its node's tip, or else started.
    pub(crate) synced_at: Instant,
}

/// Keeps one committee's snapshot current. The page, the JSON and the probes all read that
/// snapshot, so they cannot disagree.
pub(crate) struct Updater {
    latest: watch::Sender<Latest>,
    problems: Problems<ProblemKey>,
    links: Links,
}

impl Updater {
    /// Makes an updater for each committee. The first one's overview is the front page.
    pub(crate) fn for_each_of(committees: &[CommitteeId]) -> Vec<Self> {
        let new = |&committee: &CommitteeId| {
            let root = if committee == committees[0] {
                "/".to_owned()
            } else {
                format!("/{committee}/")
            };
            let others = committees.iter().filter(|&&other| other != committee);
            Self {
                latest: watch::Sender::new(Latest {
                    committee,
                    snapshot: None,
                    synced_at: Instant::now(),
                }),
                problems: Problems::default(),
                links: Links {
                    root: root.into(),
                    others: others.copied().collect(),
                },
            }
        };
        committees.iter().map(new).collect()
    }

    pub(crate) fn committee(&self) -> CommitteeId {
        self.latest.borrow().committee
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Latest> {
        self.latest.subscribe()
    }

    /// Publishes the first snapshot, of a follower that is in sync.
    pub(crate) fn begin(&self, follower: &Follower, findings: NodeFindings) {
        self.take_findings(findings);
        self.note_synced();
        self.publish(Report::new(follower));
    }

    /// Follows Bitcoin and watches the node until `stop`.
    pub(crate) async fn run(
        self,
        mut follower: Follower,
        mut config: BitcoinConfig,
        stop: CancellationToken,
    ) {
        config.poll_interval = POLL_INTERVAL;
        let node = follower.node().clone();
        let report = |findings| self.take_findings(findings);
        // Both run in one task, so that neither publishes over the other's change.
        tokio::select! {
            () = self.follow(&mut follower, stop) => {}
            () = watch_node(node, NodeUse::Follows, config, report) => {}
        }
        follower.close().await;
    }

    async fn follow(&self, follower: &mut Follower, stop: CancellationToken) {
        let mut reported_tip = follower.tip();
        let mut turns = FollowLoop::new(POLL_INTERVAL, stop);
        while let Some(synced) = turns.next(follower).await {
            let index_problem = follower.check_index().await;
            self.problems.set(ProblemKey::ChainIndex, index_problem);
            let (of_cache, of_node) = match &synced {
                Ok(_) => (None, None),
                Err(error @ ChainError::Store(_)) => (Some(error), None),
                Err(error) => (None, Some(error)),
            };
            self.problems.set(ProblemKey::Database, of_cache);
            self.problems.set(ProblemKey::Following, of_node);

            if synced.is_ok() {
                self.note_synced();
            }
            // A sync that failed half way holds a shorter history, which is never shown.
            if synced.is_ok() && follower.tip() != reported_tip {
                reported_tip = follower.tip();
                self.publish(Report::new(follower));
            } else {
                self.publish_problems();
            }
        }
    }

    fn take_findings(&self, findings: NodeFindings) {
        for (key, problem) in ProblemKey::of_findings(findings) {
            self.problems.set(key, problem);
        }
        self.publish_problems();
    }

    fn note_synced(&self) {
        self.latest
            .send_modify(|latest| latest.synced_at = Instant::now());
    }

    fn public_problems(&self) -> BTreeMap<ProblemKey, String> {
        let public = |key: ProblemKey| Some((key, key.in_public(self.problems.get(&key)?)));
        ProblemKey::ALL.into_iter().filter_map(public).collect()
    }

    /// Publishes the last report again, if the problems have changed since.
    fn publish_problems(&self) {
        let snapshot = self.latest.borrow().snapshot.clone();
        if let Some(snapshot) = snapshot
            && snapshot.problems != self.public_problems()
        {
            self.publish(snapshot.report.clone());
        }
    }

    fn publish(&self, report: Report) {
        // It is made first, so that no request waits while a long report is written.
        let snapshot = Snapshot::new(report, self.public_problems(), self.links.clone());
        self.latest
            .send_modify(|latest| latest.snapshot = Some(Arc::new(snapshot)));
    }
}
