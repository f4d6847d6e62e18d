//! For how long a suspended member that has failed is left out of attempts.
//!
//! A pause belongs to the member and not to a link, so connecting again does not shorten it.

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_protocol::MemberIndex;

const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// A member that has not failed for this long after its pause starts again with the first.
const FORGIVE_AFTER: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy)]
struct Pause {
    length: Duration,
    until: Duration,
    /// When the member last failed, which may be during the pause if it was needed.
    failed_at: Duration,
}

/// The last pause of each member that has failed while it was suspended.
#[derive(Debug, Default)]
pub(super) struct Invitations(BTreeMap<MemberIndex, Pause>);

impl Invitations {
    /// When the member last failed, if its pause is not over.
    pub(super) fn paused_for_failure_at(
        &self,
        now: Duration,
        member: MemberIndex,
    ) -> Option<Duration> {
        let pause = self.0.get(&member).filter(|pause| now < pause.until)?;
        Some(pause.failed_at)
    }

    /// Leaves the member out for twice as long as the time before.
    pub(super) fn note_failure(&mut self, now: Duration, member: MemberIndex) {
        let length = match self.0.get_mut(&member) {
            // The attempts that ran together fail together, and count once.
            Some(last) if now < last.until => {
                last.failed_at = now;
                return;
            }
            Some(last) if now < last.until + FORGIVE_AFTER => LONGEST_PAUSE.min(2 * last.length),
            _ => FIRST_PAUSE,
        };
        let pause = Pause {
            length,
            until: now + length,
            failed_at: now,
        };
        self.0.insert(member, pause);
    }
}
