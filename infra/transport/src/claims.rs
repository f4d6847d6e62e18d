//! What to make of peers' heartbeats. This has no I/O and no clock.
//!
//! A peer can claim anything, so a finding may only lead to a warning.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::time::Duration;

use covenant_protocol::Height;
use covenant_protocol::wire::Heartbeat;

/// Two nodes may differ by this many blocks, which are taken to be in transit.
const BLOCKS_IN_TRANSIT: u32 = 2;
/// How long a finding must hold before it counts, so that a burst of blocks or a start is none.
const GRACE: Duration = Duration::from_secs(8);
/// A peer that has sent no heartbeat for this long claims nothing.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
/// How often a finding takes up new heights. A peer must not be able to fill the log with them.
const REWORD_EVERY: Duration = Duration::from_secs(60);

/// How a peer's Bitcoin node differs from ours.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// The peer claims this many blocks more than our node has.
    Ahead(u32),
    /// The peer claims this many blocks fewer.
    Behind(u32),
    /// The peer has no node that it can use.
    NoNode,
}

impl Finding {
    fn of(ours: Option<Height>, theirs: Option<Height>) -> Option<Self> {
        let Some(theirs) = theirs else {
            return Some(Self::NoNode);
        };
        let ours = ours?;
        if theirs.since(ours) > BLOCKS_IN_TRANSIT {
            Some(Self::Ahead(theirs.since(ours)))
        } else if ours.since(theirs) > BLOCKS_IN_TRANSIT {
            Some(Self::Behind(ours.since(theirs)))
        } else {
            None
        }
    }
}

/// A finding of one kind that every heartbeat since some time has borne out.
#[derive(Debug, Clone, Copy)]
struct Streak {
    finding: Finding,
    since: Duration,
    worded_at: Duration,
}

impl Streak {
    fn counts_at(&self, now: Duration) -> bool {
        now.saturating_sub(self.since) >= GRACE
    }
}

#[derive(Debug)]
struct Claim {
    heard_at: Duration,
    refuses_attempts: bool,
    streak: Option<Streak>,
}

/// The last claim of each peer. `P` names a peer, of which a committee has a fixed number.
#[derive(Debug)]
pub struct Claims<P>(BTreeMap<P, Claim>);

impl<P> Default for Claims<P> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<P: Ord> Claims<P> {
    /// Takes a peer's heartbeat, and the height of our own node at that time.
    pub fn handle_heartbeat(
        &mut self,
        now: Duration,
        ours: Option<Height>,
        peer: P,
        heartbeat: Heartbeat,
    ) {
        let earlier = self.0.get(&peer).filter(|claim| claim.is_fresh(now));
        let streak = Finding::of(ours, heartbeat.height).map(|finding| {
            let new = Streak {
                finding,
                since: now,
                worded_at: now,
            };
            earlier.map_or(new, |earlier| earlier.continued_by(new))
        });
        let claim = Claim {
            heard_at: now,
            refuses_attempts: heartbeat.refuses_attempts,
            streak,
        };
        self.0.insert(peer, claim);
    }

    /// The peers whose nodes have differed from ours for some time, in order.
    pub fn findings(&self, now: Duration) -> impl Iterator<Item = (&P, Finding)> {
        self.fresh(now).filter_map(|(peer, claim)| {
            let streak = claim.streak?;
            let counts = streak.counts_at(claim.heard_at);
            counts.then_some((peer, streak.finding))
        })
    }

    /// The peers that say that they would refuse any new attempt, in order.
    pub fn refusing(&self, now: Duration) -> impl Iterator<Item = &P> {
        self.fresh(now)
            .filter_map(|(peer, claim)| claim.refuses_attempts.then_some(peer))
    }

    fn fresh(&self, now: Duration) -> impl Iterator<Item = (&P, &Claim)> {
        self.0.iter().filter(move |(_, claim)| claim.is_fresh(now))
    }
}

impl Claim {
    fn is_fresh(&self, now: Duration) -> bool {
        now.saturating_sub(self.heard_at) < LONGEST_SILENCE
    }

    /// This claim's streak with one more heartbeat, or `new` if that is of another kind.
    fn continued_by(&self, new: Streak) -> Streak {
        let is_same_kind = |old: &Streak| discriminant(&old.finding) == discriminant(&new.finding);
        let Some(old) = self.streak.filter(is_same_kind) else {
            return new;
        };
        let was_just_worded = new.worded_at.saturating_sub(old.worded_at) < REWORD_EVERY;
        if old.counts_at(self.heard_at) && was_just_worded {
            return old;
        }
        Streak {
            since: old.since,
            ..new
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One peer, which sends a heartbeat every two seconds.
    struct Peer {
        claims: Claims<()>,
        ours: Option<Height>,
        now: Duration,
    }

    impl Peer {
        /// Our own node is at block 100.
        fn new() -> Self {
            Self {
                claims: Claims::default(),
                ours: Some(Height(100)),
                now: Duration::ZERO,
            }
        }

        fn claim(&mut self, height: Option<u32>, times: u32) -> Option<Finding> {
            let heartbeat = Heartbeat {
                height: height.map(Height),
                refuses_attempts: true,
            };
            for _ in 0..times {
                self.now += Duration::from_secs(2);
                self.claims
                    .handle_heartbeat(self.now, self.ours, (), heartbeat);
            }
            self.finding()
        }

        fn finding(&self) -> Option<Finding> {
            let mut findings = self.claims.findings(self.now);
            findings.next().map(|(_, finding)| finding)
        }
    }

    #[test]
    fn two_blocks_are_in_transit_and_three_are_a_finding() {
        for (height, finding) in [
            (Some(97), Some(Finding::Behind(3))),
            (Some(98), None),
            (Some(102), None),
            (Some(103), Some(Finding::Ahead(3))),
            (None, Some(Finding::NoNode)),
        ] {
            assert_eq!(Peer::new().claim(height, 100), finding);
        }
    }

    #[test]
    fn a_gap_counts_after_eight_unbroken_seconds_and_ends_at_once() {
        let mut peer = Peer::new();
        assert_eq!(peer.claim(Some(150), 4), None);
        assert_eq!(peer.claim(Some(50), 4), None);
        assert_eq!(peer.claim(Some(60), 1), Some(Finding::Behind(40)));
        assert_eq!(peer.claim(Some(100), 1), None);
    }

    #[test]
    fn a_peer_that_falls_silent_claims_nothing() {
        let mut peer = Peer::new();
        assert_eq!(peer.claim(None, 1), None);
        peer.now += Duration::from_secs(9);
        assert_eq!(peer.finding(), None);

        assert_eq!(peer.claim(None, 5), Some(Finding::NoNode));
        assert_eq!(peer.claims.refusing(peer.now).count(), 1);
        peer.now += Duration::from_secs(10);
        assert_eq!(peer.finding(), None);
        assert_eq!(peer.claims.refusing(peer.now).count(), 0);
    }

    #[test]
    fn a_finding_changes_its_number_once_a_minute_at_most() {
        let mut peer = Peer::new();
        assert_eq!(peer.claim(Some(110), 5), Some(Finding::Ahead(10)));
        assert_eq!(peer.claim(Some(120), 29), Some(Finding::Ahead(10)));
        assert_eq!(peer.claim(Some(130), 1), Some(Finding::Ahead(30)));
    }

    #[test]
    fn without_a_height_of_our_own_no_peer_is_ahead() {
        let mut peer = Peer::new();
        peer.ours = None;
        assert_eq!(peer.claim(Some(500), 100), None);
    }
}
