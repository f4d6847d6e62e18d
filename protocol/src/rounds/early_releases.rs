//! The attempts that were released while they held no secret.
//!
//! A release and its attempt's round 1 travel on different streams, so the release may arrive
//! first. If the signer forgot it, the late round 1 would make a secret that nobody releases.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::AttemptId;

/// How many releases of each coordinator are remembered. A link has at most 256 streams open, so
/// this many releases take 16 round trips, and a lost packet is sent again long before that.
pub(super) const REMEMBERED_RELEASES: usize = 4_096;

/// Each coordinator has a list of its own, so that one's flood cannot push out another's releases.
#[derive(Default)]
pub(super) struct EarlyReleases(BTreeMap<usize, Recent>);

#[derive(Default)]
struct Recent {
    attempts: BTreeSet<AttemptId>,
    oldest_first: VecDeque<AttemptId>,
}

impl EarlyReleases {
    pub(super) fn insert(&mut self, coordinator: usize, attempt: AttemptId) {
        let recent = self.0.entry(coordinator).or_default();
        if !recent.attempts.insert(attempt) {
            return;
        }
        if recent.oldest_first.len() == REMEMBERED_RELEASES
            && let Some(oldest) = recent.oldest_first.pop_front()
        {
            recent.attempts.remove(&oldest);
        }
        recent.oldest_first.push_back(attempt);
    }

    pub(super) fn contains(&self, attempt: AttemptId) -> bool {
        let mut lists = self.0.values();
        lists.any(|recent| recent.attempts.contains(&attempt))
    }
}
