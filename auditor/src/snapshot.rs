//! The latest report on each committee, and the loop that keeps it at Bitcoin's tip.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_chain::Follower;
use covenant_daemon::{FollowLoop, Problems};
use covenant_protocol::CommitteeId;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::Report;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// All that one committee's pages show.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) report: Arc<Report>,
    /// Whether the node has stopped answering, so that the report may be old.
    pub(crate) is_stale: bool,
    pub(crate) synced_at: Instant,
    /// The path of this committee's overview.
    pub(crate) root: Arc<str>,
    /// The other committees that are served.
    pub(crate) others: Arc<[CommitteeId]>,
}

/// The things that can go wrong while a committee is followed.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ProblemKey {
    Following,
}

impl Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Following => f.write_str("following the chain"),
        }
    }
}

/// Keeps one committee's snapshot current.
pub(crate) struct Updater {
    follower: Follower,
    snapshot: watch::Sender<Snapshot>,
}

impl Updater {
    /// Makes an updater for each follower. The first committee's overview is the front page.
    pub(crate) fn for_each_of(followers: Vec<Follower>) -> Vec<Self> {
        let id_of = |follower: &Follower| follower.ledger().committee().id();
        let ids: Vec<_> = followers.iter().map(id_of).collect();
        let mut updaters = Vec::new();
        for follower in followers {
            let id = id_of(&follower);
            let root = if id == ids[0] {
                "/".to_owned()
            } else {
                format!("/{id}/")
            };
            let snapshot = watch::Sender::new(Snapshot {
                report: Arc::new(Report::new(&follower)),
                is_stale: false,
                synced_at: Instant::now(),
                root: root.into(),
                others: ids.iter().copied().filter(|&other| other != id).collect(),
            });
            updaters.push(Self { follower, snapshot });
        }
        updaters
    }

    pub(crate) fn committee(&self) -> CommitteeId {
        self.follower.ledger().committee().id()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Snapshot> {
        self.snapshot.subscribe()
    }

    /// Follows Bitcoin until `stop`.
    pub(crate) async fn run(mut self, stop: CancellationToken) {
        let problems = Problems::default();
        let mut reported_tip = self.follower.tip();
        let mut turns = FollowLoop::new(POLL_INTERVAL, stop);
        while let Some(synced) = turns.next(&mut self.follower).await {
            // Changed in a copy, so that no request waits while a long report is made.
            let mut snapshot = self.snapshot.borrow().clone();
            snapshot.is_stale = synced.is_err();
            // A sync that failed half way holds a shorter history, which is never shown.
            if synced.is_ok() {
                snapshot.synced_at = Instant::now();
                if self.follower.tip() != reported_tip {
                    reported_tip = self.follower.tip();
                    snapshot.report = Arc::new(Report::new(&self.follower));
                }
            }
            self.snapshot.send_replace(snapshot);
            problems.set(ProblemKey::Following, synced.err());
        }
        self.follower.close().await;
    }
}
