//! Whether a coordinator of the first release may still share the database.

use std::time::{Duration, Instant};

/// For how long every look must find none. A crash or a failover of the server empties the table of
/// heartbeats, and while the server is down nobody can write to it.
const GONE_AFTER: Duration = Duration::from_secs(5 * 60);

/// What one look at the table of heartbeats showed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Look {
    Found,
    NotFound,
    Failed,
}

/// What the looks so far say. Time alone never changes it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum FirstRelease {
    #[default]
    Gone,
    Present,
    /// Every look since this time has succeeded, and found none.
    UnseenSince(Instant),
}

impl FirstRelease {
    pub(super) fn after(self, look: Look, now: Instant) -> Self {
        match (self, look) {
            (Self::Gone, Look::NotFound | Look::Failed) => Self::Gone,
            (_, Look::Found | Look::Failed) => Self::Present,
            (Self::Present, Look::NotFound) => Self::UnseenSince(now),
            (Self::UnseenSince(since), Look::NotFound) if now >= since + GONE_AFTER => Self::Gone,
            (Self::UnseenSince(_), Look::NotFound) => self,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_release_is_gone_only_after_five_unbroken_minutes_of_looks_that_find_none() {
        let start = Instant::now();
        let mut state = FirstRelease::default();
        for (minute, look, is_gone) in [
            (0, Look::Failed, true),
            (1, Look::Found, false),
            (2, Look::NotFound, false),
            (60, Look::Failed, false),
            (61, Look::NotFound, false),
            (65, Look::NotFound, false),
            (66, Look::NotFound, true),
            (67, Look::Found, false),
        ] {
            state = state.after(look, start + Duration::from_secs(60 * minute));
            assert_eq!(state == FirstRelease::Gone, is_gone, "minute {minute}");
        }
    }
}
