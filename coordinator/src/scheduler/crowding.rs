//! Whose lack of room holds up the queue.
//!
//! A member that states a tiny capacity and answers just in time fails no attempt, and yet slows
//! the whole committee. So each member has a level, which rises while its room is what keeps a ready
//! request from beginning, and falls at all other times.

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_protocol::MemberIndex;

/// The level from which a member is named.
const NAMED_FROM: Duration = Duration::from_secs(60);

/// The highest level, so that a member is named for at most a minute after it has made room.
const HIGHEST: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy)]
struct Level {
    value: Duration,
    at: Duration,
    is_rising: bool,
}

impl Level {
    fn value_at(self, now: Duration) -> Duration {
        let elapsed = now.saturating_sub(self.at);
        if self.is_rising {
            HIGHEST.min(self.value + elapsed)
        } else {
            self.value.saturating_sub(elapsed)
        }
    }
}

/// The levels that are rising, or above zero.
#[derive(Debug, Default)]
pub(super) struct Crowding(BTreeMap<MemberIndex, Level>);

impl Crowding {
    /// Takes the members, in order, whose room holds up a ready request from here on.
    pub(super) fn note_full(&mut self, now: Duration, full: &[MemberIndex]) {
        let at_zero = Level {
            value: Duration::ZERO,
            at: now,
            is_rising: true,
        };
        for &member in full {
            self.0.entry(member).or_insert(at_zero);
        }
        self.0.retain(|member, level| {
            *level = Level {
                value: level.value_at(now),
                at: now,
                is_rising: full.binary_search(member).is_ok(),
            };
            level.is_rising || !level.value.is_zero()
        });
    }

    pub(super) fn is_holding_up(&self, now: Duration, member: MemberIndex) -> bool {
        let level = self.0.get(&member);
        level.is_some_and(|level| level.value_at(now) >= NAMED_FROM)
    }
}
