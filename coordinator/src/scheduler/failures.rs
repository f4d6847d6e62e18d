//! For how long each member of the roster has kept requests from being signed.
//!
//! A member's clock starts when a request first waits for it. It runs while the member has no link,
//! whatever becomes of the requests, and while attempts fail through the member. At other times it
//! pauses. Only a sign that the member has mended sets it back: a package, or a link that lasts for
//! `challenge_after` with nothing to try.
//!
//! Packages would hide a member that signs all requests but one, so a request that has failed has a
//! clock too.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::{Committee, Height, MemberIndex, RequestId};

use super::queue::Phase;
use super::state::Scheduler;

/// One gap between a request's attempts counts for at most this share of `challenge_after`. A
/// request that fails once before a long outage and once after it has not been singled out.
const MOST_OF_ONE_GAP: u32 = 4;

/// What a member is doing, as far as its clock is concerned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Conduct {
    /// It has no link.
    Unlinked,
    /// It has a link, and makes attempts fail.
    Failing,
    /// It has a link, and the next attempt will tell whether it has mended.
    Untried,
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

/// The time since a member last showed that it works.
#[derive(Debug)]
struct Outage {
    /// The ledger's height at its start. What the member did on Bitcoin up to then is no news.
    began: Height,
    failed_for: Duration,
    /// The part of `failed_for` in which it had no link.
    unlinked_for: Duration,
    /// For how long its conduct has been [`Conduct::Quiet`] without a break.
    quiet_for: Duration,
    conduct: Conduct,
    blame: Blame,
}

impl Outage {
    fn new(began: Height, conduct: Conduct) -> Self {
        Self {
            began,
            failed_for: Duration::ZERO,
            unlinked_for: Duration::ZERO,
            quiet_for: Duration::ZERO,
            conduct,
            blame: Blame::None,
        }
    }

    fn advance(&mut self, elapsed: Duration) {
        match self.conduct {
            Conduct::Unlinked => {
                self.failed_for += elapsed;
                self.unlinked_for += elapsed;
            }
            Conduct::Failing => self.failed_for += elapsed,
            Conduct::Untried => {}
            Conduct::Quiet => self.quiet_for += elapsed,
        }
    }

    fn has_link(&self) -> bool {
        self.conduct != Conduct::Unlinked
    }

    /// Judges the member's conduct from here on.
    fn observe(&mut self, has_link: bool, work: Work, challenge_after: Duration) {
        let has_lost_link = self.has_link() && !has_link;
        let has_new_link = !self.has_link() && has_link;
        if has_lost_link && self.failed_for >= challenge_after {
            self.blame = Blame::Relapsed;
        }
        if work == Work::None || (has_new_link && self.blame == Blame::Failed) {
            self.blame = Blame::None;
        }
        self.conduct = match work {
            _ if !has_link => Conduct::Unlinked,
            Work::None => Conduct::Quiet,
            Work::Running if self.blame != Blame::None => Conduct::Failing,
            Work::Running | Work::Blocked => Conduct::Untried,
        };
        if self.conduct != Conduct::Quiet {
            self.quiet_for = Duration::ZERO;
        }
    }
}

/// Whether this coordinator's attempts can show how a member with a link behaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Work {
    /// It has no request to try, or does not lead.
    None,
    /// Its requests wait for a member that has no link.
    Blocked,
    Running,
}

/// A waiting request whose last attempt failed.
#[derive(Debug)]
struct FailedRequest {
    /// The ledger's height at its first failure.
    began: Height,
    /// [`Failures::packages`] at its first failure.
    packages_before: u64,
    last_failed_at: Duration,
    failed_for: Duration,
    /// Whether it has failed for `challenge_after`, and did so again after others were signed.
    is_singled_out: bool,
    culprits: BTreeSet<MemberIndex>,
}

/// The clocks. There is at most one for each member of the roster, and one for each waiting request.
#[derive(Debug)]
pub(super) struct Failures {
    outages: BTreeMap<MemberIndex, Outage>,
    requests: BTreeMap<RequestId, FailedRequest>,
    /// The members whose outage may be older than this process.
    never_linked: BTreeSet<MemberIndex>,
    /// How many attempts have made a package.
    packages: u64,
    /// The height of the last ledger.
    height: Height,
    /// The time up to which the clocks have run.
    timed_at: Duration,
}

impl Failures {
    pub(super) fn new(committee: &Committee) -> Self {
        Self {
            outages: BTreeMap::new(),
            requests: BTreeMap::new(),
            never_linked: committee.indices().collect(),
            packages: 0,
            height: Height(0),
            timed_at: Duration::ZERO,
        }
    }

    /// Takes the start of a look at Bitcoin.
    pub(super) fn begin_look(&mut self, height: Height) {
        self.height = height;
        // A relapse counts so that no member can hide between two looks. This look finds it.
        for outage in self.outages.values_mut() {
            if !outage.has_link() {
                outage.blame = Blame::None;
            }
        }
    }

    /// Gives every member with a link one more try, since what failed with one roster may work with
    /// the next. No clock is set back.
    pub(super) fn grant_retry(&mut self) {
        for outage in self.outages.values_mut() {
            outage.blame = Blame::None;
        }
        for failed in self.requests.values_mut() {
            failed.is_singled_out = false;
        }
    }

    /// Whether any member has failed, and has not shown since that it works.
    pub(super) fn has_outage(&self) -> bool {
        !self.outages.is_empty()
    }

    /// The height at which the outage of `member` began, if it has one.
    pub(super) fn outage_began(&self, member: MemberIndex) -> Option<Height> {
        Some(self.outages.get(&member)?.began)
    }

    /// The members that have no link, and have had none for `time` in all since they last worked.
    pub(super) fn unlinked_for(&self, time: Duration) -> impl Iterator<Item = MemberIndex> {
        self.outages
            .iter()
            .filter(move |(_, outage)| !outage.has_link() && outage.unlinked_for >= time)
            .map(|(&member, _)| member)
    }

    /// The members that have stopped all requests for `time`, and still do.
    pub(super) fn failed_for(&self, time: Duration) -> impl Iterator<Item = MemberIndex> {
        self.outages
            .iter()
            .filter(move |(_, outage)| outage.failed_for >= time)
            .filter(|(_, outage)| !outage.has_link() || outage.blame != Blame::None)
            .map(|(&member, _)| member)
    }

    /// Whether a member keeps failing this request while others are signed.
    pub(super) fn is_singled_out(&self, id: RequestId) -> bool {
        let failed = self.requests.get(&id);
        failed.is_some_and(|failed| failed.is_singled_out)
    }

    /// For each request that is singled out, its culprits and the height of its first failure.
    pub(super) fn singling_out(&self) -> impl Iterator<Item = (MemberIndex, Height)> {
        let singled_out = self
            .requests
            .values()
            .filter(|failed| failed.is_singled_out);
        singled_out.flat_map(|failed| failed.culprits.iter().map(|&member| (member, failed.began)))
    }
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Runs the members' clocks up to `now`, and decides from the present links and requests how
    /// they go on.
    pub(super) fn time_failures(&mut self, now: Duration) {
        let work = self.work();
        let challenge_after = self.limits.challenge_after;
        let failures = &mut self.failures;
        let elapsed = now.saturating_sub(failures.timed_at);
        failures.timed_at = now;
        failures
            .never_linked
            .retain(|member| !self.connected.contains(member));

        failures.outages.retain(|member, outage| {
            outage.advance(elapsed);
            let has_mended =
                outage.conduct == Conduct::Quiet && outage.quiet_for >= challenge_after;
            outage.observe(self.connected.contains(member), work, challenge_after);
            !has_mended && self.chain.roster.binary_search(member).is_ok()
        });
        if self.queue.len() == 0 {
            return;
        }
        for &member in &self.missing {
            let began = if failures.never_linked.contains(&member) {
                Height(0)
            } else {
                failures.height
            };
            let outage = Outage::new(began, Conduct::Unlinked);
            failures.outages.entry(member).or_insert(outage);
        }
    }

    fn work(&self) -> Work {
        if self.queue.len() == 0 || self.term.is_none() || !self.has_enough_guests() {
            Work::None
        } else if self.missing.is_empty() {
            Work::Running
        } else {
            Work::Blocked
        }
    }

    /// Takes the news that `culprits` made an attempt fail. Suspended members have no clock.
    pub(super) fn note_failed_attempt(
        &mut self,
        now: Duration,
        id: RequestId,
        culprits: impl IntoIterator<Item = MemberIndex>,
    ) {
        let culprits: BTreeSet<MemberIndex> = culprits
            .into_iter()
            .filter(|&member| self.is_on_roster(member))
            .collect();
        if culprits.is_empty() {
            return;
        }
        self.time_failures(now);
        self.blame_only(&culprits);
        self.time_request(now, id, culprits);
        self.time_failures(now);
    }

    fn blame_only(&mut self, culprits: &BTreeSet<MemberIndex>) {
        let failures = &mut self.failures;
        for &member in culprits {
            let outage = Outage::new(failures.height, Conduct::Untried);
            failures.outages.entry(member).or_insert(outage);
        }
        for (member, outage) in &mut failures.outages {
            outage.blame = if !culprits.contains(member) {
                Blame::None
            } else if outage.has_link() && outage.failed_for >= self.limits.challenge_after {
                Blame::Relapsed
            } else {
                outage.blame.max(Blame::Failed)
            };
        }
    }

    fn time_request(&mut self, now: Duration, id: RequestId, culprits: BTreeSet<MemberIndex>) {
        let challenge_after = self.limits.challenge_after;
        let failures = &mut self.failures;
        let failed = failures.requests.entry(id).or_insert(FailedRequest {
            began: failures.height,
            packages_before: failures.packages,
            last_failed_at: now,
            failed_for: Duration::ZERO,
            is_singled_out: false,
            culprits: BTreeSet::new(),
        });
        let gap = now.saturating_sub(failed.last_failed_at);
        failed.failed_for += gap.min(challenge_after / MOST_OF_ONE_GAP);
        failed.last_failed_at = now;
        failed.culprits = culprits;
        let others_were_signed = failures.packages > failed.packages_before;
        failed.is_singled_out = others_were_signed && failed.failed_for >= challenge_after;
    }

    /// Takes the news that an attempt made a package, which the whole roster must have signed.
    pub(super) fn note_signed_attempt(&mut self) {
        self.failures.packages += 1;
        self.failures.outages.clear();
    }

    /// Takes the news that a request is about to leave the queue.
    pub(super) fn note_ended(&mut self, id: RequestId) {
        self.failures.requests.remove(&id);
        let Some(waiting) = self.queue.get(id) else {
            return;
        };
        if self.term.is_some() || waiting.phase() == Phase::Ending || !self.failures.has_outage() {
            return;
        }
        // A standby sees no attempts. But the leader has ended this request, and has signed it
        // unless it has expired. The margin is for a leader whose node is ahead.
        let margin = self.committee.terms().fallback.confirmations;
        let soon = self.failures.height.plus(margin);
        let is_far_from_expiry = self.committee.admit(&waiting.request, Some(soon)).is_ok();
        if self.chain.tip.is_some() && is_far_from_expiry {
            self.note_signed_attempt();
        }
    }
}
