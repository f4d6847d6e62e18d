//! Who takes part in an attempt: the whole roster, and the guests. A guest is a suspended member
//! that has a link.
//!
//! A suspension excuses a member, and does not bar it. A package with every member needs no node,
//! and guests can make up `min_members`.

use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::{MemberIndex, Refusal, Tag};

use super::state::Scheduler;

/// How long a round waits for guests once the others have answered. That leaves a guest the time
/// to turn to its standby.
const PATIENCE: Duration = Duration::from_millis(1_500);

/// A guest can come and go at will, so it causes a look at all requests at most this often.
const REVIEW_EVERY: Duration = Duration::from_secs(1);

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Takes the news that the guests have become enough, or too few.
    pub(super) fn note_change_of_guests(&mut self, now: Duration) {
        let earliest = self.guests_reviewed_at.map(|at| at + REVIEW_EVERY);
        self.review_guests_at = Some(earliest.unwrap_or(now));
        self.review_for_guests(now);
    }

    /// Holds or frees the requests after such a change, if that is due.
    pub(super) fn review_for_guests(&mut self, now: Duration) {
        if self.review_guests_at.take_if(|at| *at <= now).is_some() {
            self.guests_reviewed_at = Some(now);
            self.review_idle_requests(now);
        }
    }

    /// How many suspended members have a link.
    pub(super) fn guest_count(&self) -> usize {
        let linked_on_roster = self.chain.roster.len() - self.missing.len();
        self.connected.len() - linked_on_roster
    }

    /// How many guests an attempt needs. A package without every member can be funded only while
    /// its roster is recent, which takes a node to know.
    pub(super) fn guests_needed(&self) -> usize {
        let signers_needed = match self.chain.tip {
            Some(_) => usize::from(self.committee.terms().fallback.min_members),
            None => self.committee.members().len(),
        };
        signers_needed.saturating_sub(self.chain.roster.len())
    }

    pub(super) fn has_enough_guests(&self) -> bool {
        self.guest_count() >= self.guests_needed()
    }

    /// Whether there are enough guests with `count` fewer.
    pub(super) fn can_spare_guests(&self, count: usize) -> bool {
        self.guest_count().saturating_sub(count) >= self.guests_needed()
    }

    /// Guests may use up half of an attempt's time at most, in its two rounds together.
    pub(super) fn patience_with_guests(&self) -> Duration {
        PATIENCE.min(self.limits.attempt_timeout / 4)
    }

    /// Refuses unless the roster and the guests together number `min_members`.
    pub(super) fn check_signers(&self) -> Result<(), Refusal> {
        let on_roster = self.chain.roster.len();
        let guests = self.guest_count();
        match self.committee.check_quorum(on_roster + guests) {
            Err(_) if guests > 0 => {
                let min = self.committee.terms().fallback.min_members;
                let message = format!(
                    "the roster has {on_roster} members, {guests} more are suspended but connected, \
                     and min_members is {min}"
                );
                Err(Refusal::new(Tag::TooFewMembers, message))
            }
            checked => checked,
        }
    }

    fn guests(&self) -> impl Iterator<Item = MemberIndex> {
        let connected = self.connected.iter().copied();
        connected.filter(|&member| !self.is_on_roster(member))
    }

    /// Whether an attempt could begin without a guest whose pause is not over.
    pub(super) fn has_enough_welcome_guests(&self, now: Duration) -> bool {
        let is_welcome =
            |&guest: &MemberIndex| self.invitations.paused_for_failure_at(now, guest).is_none();
        self.guests().filter(is_welcome).count() >= self.guests_needed()
    }

    /// The members of the next attempt, in order. `promised` attempts have yet to send round 1.
    ///
    /// A guest that has failed lately, or has no room, would hold up the others. It is invited only
    /// if there could be no attempt without it, and then those that failed longest ago come first.
    pub(super) fn choose_members(&self, now: Duration, promised: usize) -> Vec<MemberIndex> {
        let drawbacks = |guest| {
            let lacks_room = !self.signers.has_room(guest, promised);
            (
                self.invitations.paused_for_failure_at(now, guest),
                lacks_room,
            )
        };
        let mut guests: Vec<_> = self
            .guests()
            .map(|guest| (drawbacks(guest), guest))
            .collect();
        guests.sort();
        let welcome = guests.partition_point(|(drawbacks, _)| *drawbacks == (None, false));
        guests.truncate(welcome.max(self.guests_needed()));

        let mut members = self.chain.roster.clone();
        members.extend(guests.into_iter().map(|(_, guest)| guest));
        members.sort();
        members
    }
}
