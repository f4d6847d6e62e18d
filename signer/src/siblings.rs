//! What to make of the coordinators' lists of the member's signers. This has no I/O and no clock.
//!
//! A coordinator can claim anything, so a list may only lead to a warning.

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_protocol::wire::{InstanceId, Role, Siblings};

/// How long one other primary, or none, must be listed before that counts. A coordinator lists a
/// killed process for a few seconds, and that may be this signer's own predecessor.
const GRACE: Duration = Duration::from_secs(8);
/// A coordinator that has sent no list for this long claims nothing.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// One coordinator's last list.
struct Claim {
    heard_at: Duration,
    siblings: Siblings,
    /// Each other primary in the list, and since when every list has named it.
    other_primaries: BTreeMap<Option<InstanceId>, Duration>,
    /// Since when no list has named another primary.
    alone_since: Option<Duration>,
}

impl Claim {
    fn is_fresh(&self, now: Duration) -> bool {
        now.saturating_sub(self.heard_at) < LONGEST_SILENCE
    }
}

/// The last list of each coordinator, by its address.
pub(crate) struct SiblingClaims {
    own_instance: InstanceId,
    claims: BTreeMap<String, Claim>,
}

impl SiblingClaims {
    pub(crate) fn new(own_instance: InstanceId) -> Self {
        Self {
            own_instance,
            claims: BTreeMap::new(),
        }
    }

    pub(crate) fn handle_siblings(&mut self, now: Duration, coordinator: &str, siblings: Siblings) {
        let earlier = self.claims.get(coordinator);
        let earlier = earlier.filter(|claim| claim.is_fresh(now));
        let mut other_primaries = BTreeMap::new();
        for &(role, instance) in &siblings.0 {
            if role == Role::Primary && instance != Some(self.own_instance) {
                let since = earlier.and_then(|claim| claim.other_primaries.get(&instance));
                other_primaries.insert(instance, since.copied().unwrap_or(now));
            }
        }
        let was_alone_since = earlier.and_then(|claim| claim.alone_since);
        let is_alone = other_primaries.is_empty();
        let claim = Claim {
            alone_since: is_alone.then_some(was_alone_since.unwrap_or(now)),
            heard_at: now,
            siblings,
            other_primaries,
        };
        self.claims.insert(coordinator.to_owned(), claim);
    }

    pub(crate) fn handle_disconnected(&mut self, coordinator: &str) {
        self.claims.remove(coordinator);
    }

    /// Each coordinator that has sent a list lately, with that list.
    pub(crate) fn lists(&self, now: Duration) -> impl Iterator<Item = (&str, &Siblings)> {
        self.fresh(now)
            .map(|(coordinator, claim)| (coordinator, &claim.siblings))
    }

    /// Whether any coordinator lists a primary other than this signer, or `None` if none has said.
    pub(crate) fn lists_other_primary(&self, now: Duration) -> Option<bool> {
        self.fresh(now)
            .map(|(_, claim)| !claim.other_primaries.is_empty())
            .max()
    }

    /// A coordinator that has for some time listed one and the same other primary.
    pub(crate) fn witness_of_other_primary(&self, now: Duration) -> Option<&str> {
        // Time counts only up to the last list, so a coordinator's silence confirms nothing.
        let has_lasted = |claim: &Claim| {
            let mut beginnings = claim.other_primaries.values();
            beginnings.any(|&since| claim.heard_at.saturating_sub(since) >= GRACE)
        };
        self.fresh(now)
            .find_map(|(coordinator, claim)| has_lasted(claim).then_some(coordinator))
    }

    /// Whether no coordinator lists another primary, and one has not for some time.
    pub(crate) fn has_lacked_other_primary(&self, now: Duration) -> bool {
        let has_lasted = |claim: &Claim| {
            let since = claim.alone_since;
            since.is_some_and(|since| claim.heard_at.saturating_sub(since) >= GRACE)
        };
        self.lists_other_primary(now) == Some(false)
            && self.fresh(now).any(|(_, claim)| has_lasted(claim))
    }

    fn fresh(&self, now: Duration) -> impl Iterator<Item = (&str, &Claim)> {
        let claims = self.claims.iter();
        claims
            .filter(move |(_, claim)| claim.is_fresh(now))
            .map(|(coordinator, claim)| (coordinator.as_str(), claim))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HUB: &str = "hub:7400";
    const OWN: (Role, Option<InstanceId>) = primary(1);

    const fn primary(byte: u8) -> (Role, Option<InstanceId>) {
        (Role::Primary, Some(InstanceId([byte; 16])))
    }

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn claims() -> SiblingClaims {
        SiblingClaims::new(InstanceId([1; 16]))
    }

    /// Gives `claims` the same list every two seconds.
    fn repeat(
        claims: &mut SiblingClaims,
        seconds: std::ops::RangeInclusive<u64>,
        signers: &[(Role, Option<InstanceId>)],
    ) {
        for second in seconds.step_by(2) {
            claims.handle_siblings(at(second), HUB, Siblings(signers.to_vec()));
        }
    }

    #[test]
    fn another_primary_of_either_version_counts_after_eight_seconds_and_until_it_is_gone() {
        for other in [primary(2), (Role::Primary, None)] {
            let mut claims = claims();
            repeat(&mut claims, 0..=6, &[OWN, other]);
            assert_eq!(claims.witness_of_other_primary(at(9)), None);
            repeat(&mut claims, 8..=8, &[OWN, other]);
            assert_eq!(claims.witness_of_other_primary(at(9)), Some(HUB));
            repeat(&mut claims, 10..=10, &[OWN]);
            assert_eq!(claims.witness_of_other_primary(at(10)), None);
        }
    }

    #[test]
    fn the_stale_links_of_killed_predecessors_do_not_add_up_to_another_primary() {
        let mut claims = claims();
        repeat(&mut claims, 0..=6, &[OWN, primary(2)]);
        repeat(&mut claims, 8..=14, &[OWN, primary(3)]);
        assert_eq!(claims.witness_of_other_primary(at(14)), None);
    }

    #[test]
    fn the_signer_itself_and_its_standbys_are_no_other_primary() {
        let mut claims = claims();
        assert_eq!(claims.lists_other_primary(at(0)), None);
        let standby = (Role::Standby, Some(InstanceId([2; 16])));
        repeat(&mut claims, 0..=60, &[OWN, OWN, standby]);
        assert_eq!(claims.witness_of_other_primary(at(60)), None);
        assert_eq!(claims.lists_other_primary(at(60)), Some(false));

        claims.handle_siblings(at(60), "other:7400", Siblings(vec![primary(3)]));
        assert_eq!(claims.lists_other_primary(at(60)), Some(true));
    }

    #[test]
    fn a_primary_is_lacking_once_no_coordinator_has_listed_it_for_eight_seconds() {
        let mut claims = claims();
        assert!(!claims.has_lacked_other_primary(at(60)));
        repeat(&mut claims, 0..=6, &[OWN]);
        assert!(!claims.has_lacked_other_primary(at(9)));
        repeat(&mut claims, 8..=8, &[OWN]);
        assert!(claims.has_lacked_other_primary(at(9)));

        claims.handle_siblings(at(9), "other:7400", Siblings(vec![primary(2)]));
        assert!(!claims.has_lacked_other_primary(at(9)));
    }

    #[test]
    fn a_list_is_forgotten_with_its_link_or_after_ten_seconds_of_silence() {
        let mut claims = claims();
        repeat(&mut claims, 0..=8, &[OWN, primary(2)]);
        assert_eq!(claims.lists(at(17)).count(), 1);
        assert_eq!(claims.lists(at(18)).count(), 0);
        assert_eq!(claims.witness_of_other_primary(at(18)), None);

        repeat(&mut claims, 18..=18, &[OWN, primary(2)]);
        assert_eq!(claims.witness_of_other_primary(at(18)), None);
        claims.handle_disconnected(HUB);
        assert_eq!(claims.lists(at(18)).count(), 0);
    }
}
