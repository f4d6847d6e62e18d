//! When one of several coordinators tries for the lead, and when it makes way.
//!
//! These rules only choose a good leader. The store's lock is what keeps two from leading at once.

use std::time::Duration;

/// For how long another must be fitter before the leader makes way, so that a brief outage moves
/// nothing.
const GRACE: Duration = Duration::from_secs(5);

/// One unbroken time as leader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Term(pub u64);

/// How well a coordinator could lead. More is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fitness(pub i64);

/// What a coordinator does about the lead after a heartbeat.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LeadChange {
    /// Take the lock, if it is free.
    TryToLead,
    /// Give up the lock.
    MakeWay,
}

/// One coordinator's standing among the others.
#[derive(Debug, Default)]
pub struct Candidacy {
    /// Since when another has been fitter without a break.
    outdone_since: Option<Duration>,
}

impl Candidacy {
    /// Takes this coordinator's fitness, and the best of those that others have stated lately.
    pub fn handle_heartbeat(
        &mut self,
        now: Duration,
        is_leading: bool,
        ours: Fitness,
        best_other: Option<Fitness>,
    ) -> Option<LeadChange> {
        if best_other.is_none_or(|other| other <= ours) {
            self.outdone_since = None;
            return (!is_leading).then_some(LeadChange::TryToLead);
        }
        let since = *self.outdone_since.get_or_insert(now);
        let grace_is_over = now.saturating_sub(since) > GRACE;
        (is_leading && grace_is_over).then_some(LeadChange::MakeWay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: Fitness = Fitness(5);

    #[test]
    fn a_standby_tries_for_the_lead_unless_another_is_fitter() {
        let mut standby = Candidacy::default();
        let mut heartbeat = |secs, other: Option<i64>| {
            standby.handle_heartbeat(Duration::from_secs(secs), false, OURS, other.map(Fitness))
        };
        assert_eq!(heartbeat(0, None), Some(LeadChange::TryToLead));
        assert_eq!(heartbeat(1, Some(5)), Some(LeadChange::TryToLead));
        assert_eq!(heartbeat(2, Some(6)), None);
        assert_eq!(heartbeat(60, Some(6)), None);
    }

    #[test]
    fn a_leader_makes_way_only_after_another_has_been_fitter_for_five_unbroken_seconds() {
        let mut leader = Candidacy::default();
        let mut heartbeat = |secs, other| {
            leader.handle_heartbeat(Duration::from_secs(secs), true, OURS, Some(Fitness(other)))
        };
        assert_eq!(heartbeat(0, 6), None);
        assert_eq!(heartbeat(4, 5), None);
        assert_eq!(heartbeat(6, 6), None);
        assert_eq!(heartbeat(11, 6), None);
        assert_eq!(heartbeat(12, 6), Some(LeadChange::MakeWay));
    }
}
