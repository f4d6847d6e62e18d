//! One member's clock: when it runs, pauses and is set back.

use std::time::Duration;

use covenant_protocol::Height;
use covenant_protocol::fallback::Ledger;

use super::types::Limits;

/// The link of a signer that was killed has ended after this long.
const DEAD_LINK_LASTS: Duration = Duration::from_secs(30);

/// Whether this coordinator's attempts can show how a member with a link behaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    /// It has no request to try, or does not lead.
    None,
    /// Its requests wait for a member that has no link.
    Blocked,
    /// The same, and that member is overdue. So the wait is that member's doing, and not the work of
    /// several that take turns to be absent.
    BlockedByOverdue,
    Running,
}

/// What a member is doing, as far as its clock is concerned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Conduct {
    /// It has no link.
    Unlinked,
    /// It has a link, and makes attempts fail.
    Failing,
    /// It has a link, and the running attempts will tell whether it has mended.
    OnTrial,
    /// It has a link, and no attempt can begin.
    Untried,
    /// It has a link, and another member is overdue without one.
    Bystander,
    /// It has a link, and this coordinator has nothing to try.
    Quiet,
}

/// What speaks against a member while it has a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Blame {
    None,
    /// It failed the last attempt. A new link earns it another try.
    Failed,
    /// It failed again when it was overdue already, so a new link earns it nothing.
    Relapsed,
}

/// When an outage began. What the member did on Bitcoin before is no news.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Onset {
    /// The ledger's height when the clock started.
    pub(super) height: Height,
    /// Whether the member has never had a link to this process, so that it may have failed earlier.
    pub(super) may_be_earlier: bool,
}

/// What a member did on Bitcoin up to this height no longer shows that it lives.
pub(super) fn stale_height(ledger: &Ledger) -> Height {
    let backoff_blocks = ledger.committee().terms().fallback.backoff_blocks;
    ledger.confirmed_height().minus(backoff_blocks)
}

/// The time since a member last showed that it works.
#[derive(Debug)]
pub(super) struct Outage {
    pub(super) onset: Onset,
    failed_for: Duration,
    /// The part of `failed_for` in which it had no link.
    unlinked_for: Duration,
    /// The length of its present trial, which counts only if it fails that.
    on_trial_for: Duration,
    /// For how long it has been quiet or a bystander without a break.
    blameless_for: Duration,
    /// Whether any of its signers has been heard, so that its link is not that of a dead process.
    was_heard: bool,
    conduct: Conduct,
    blame: Blame,
}

impl Outage {
    pub(super) fn new(onset: Onset, has_link: bool) -> Self {
        Self {
            onset,
            failed_for: Duration::ZERO,
            unlinked_for: Duration::ZERO,
            on_trial_for: Duration::ZERO,
            blameless_for: Duration::ZERO,
            was_heard: false,
            conduct: if has_link {
                Conduct::Untried
            } else {
                Conduct::Unlinked
            },
            blame: Blame::None,
        }
    }

    pub(super) fn has_link(&self) -> bool {
        self.conduct != Conduct::Unlinked
    }

    /// Whether the member has no link, and has had none for `time` in all.
    pub(super) fn is_unlinked_for(&self, time: Duration) -> bool {
        !self.has_link() && self.unlinked_for >= time
    }

    /// Whether the member has failed for `time` in all, and still does.
    pub(super) fn has_failed_for(&self, time: Duration) -> bool {
        self.failed_for >= time && (!self.has_link() || self.blame != Blame::None)
    }

    pub(super) fn note_heard(&mut self) {
        self.was_heard = true;
    }

    /// Whether the member's link may be that of a dead process, which has yet to time out.
    pub(super) fn may_have_dead_link(&self) -> bool {
        self.has_link() && !self.was_heard && self.failed_for < DEAD_LINK_LASTS
    }

    /// Runs the clock, and returns whether the outage goes on.
    pub(super) fn advance(&mut self, elapsed: Duration, limits: &Limits) -> bool {
        match self.conduct {
            Conduct::Unlinked => {
                self.failed_for += elapsed;
                self.unlinked_for += elapsed;
            }
            Conduct::Failing => self.failed_for += elapsed,
            Conduct::OnTrial => {
                // A longer trial without a fault of its own was drawn out by others.
                let longest = limits.attempt_timeout.saturating_mul(2);
                self.on_trial_for = longest.min(self.on_trial_for + elapsed);
            }
            Conduct::Untried => {}
            Conduct::Bystander | Conduct::Quiet => self.blameless_for += elapsed,
        }
        let has_mended = self.blameless_for >= limits.challenge_after;
        // A bystander keeps its onset. Two members could otherwise take turns for ever, each behind
        // a roll call that it answers at the last moment.
        if has_mended && self.conduct == Conduct::Bystander {
            *self = Self::new(self.onset, true);
        }
        !(has_mended && self.conduct == Conduct::Quiet)
    }

    /// Judges the member's conduct from here on.
    pub(super) fn observe(&mut self, has_link: bool, work: Work, limits: &Limits) {
        let has_lost_link = self.has_link() && !has_link;
        let has_new_link = !self.has_link() && has_link;
        if has_lost_link {
            self.fail_trial(limits);
            // A link on which nothing was heard was as good as none.
            if !self.was_heard {
                self.unlinked_for = self.failed_for;
            }
        }
        if work == Work::None || (has_new_link && self.blame == Blame::Failed) {
            self.acquit();
        }
        self.conduct = match work {
            _ if !has_link => Conduct::Unlinked,
            Work::None => Conduct::Quiet,
            Work::Blocked => Conduct::Untried,
            Work::BlockedByOverdue => Conduct::Bystander,
            Work::Running if self.blame == Blame::None => Conduct::OnTrial,
            Work::Running => Conduct::Failing,
        };
        if !matches!(self.conduct, Conduct::Bystander | Conduct::Quiet) {
            self.blameless_for = Duration::ZERO;
        }
    }

    /// Takes the news that the member has made an attempt fail.
    pub(super) fn blame(&mut self, limits: &Limits) {
        self.blame = self.blame.max(Blame::Failed);
        if self.has_link() {
            self.fail_trial(limits);
        }
    }

    /// Holds nothing against the member until it fails again. Its clock is not set back.
    pub(super) fn acquit(&mut self) {
        self.blame = Blame::None;
        self.on_trial_for = Duration::ZERO;
    }

    fn fail_trial(&mut self, limits: &Limits) {
        self.failed_for += std::mem::take(&mut self.on_trial_for);
        if self.failed_for >= limits.challenge_after {
            self.blame = Blame::Relapsed;
        }
    }
}
