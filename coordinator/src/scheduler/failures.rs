//! For how long each member of the roster has kept requests from being signed.
//!
//! A member's clock starts when a request first waits for it. It runs while the member has no link,
//! whatever becomes of the requests, and while attempts fail through the member. At other times it
//! pauses. Only a sign that the member has mended sets it back: a package, or a link that lasts for
//! `challenge_after` while there is nothing to try or another member is overdue.
//!
//! Packages would hide a member that signs all requests but one, so a request that has failed has
//! clocks too.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::{Committee, Height, MemberIndex, RequestId};

use super::outage::{Onset, Outage, Work};
use super::queue::Phase;
use super::state::Scheduler;

/// One gap between a request's attempts counts for at most this share of `challenge_after`. A
/// request that fails once before a long outage and once after it has not been singled out.
const MOST_OF_ONE_GAP: u32 = 4;

/// A waiting request whose last attempt failed.
#[derive(Debug)]
struct FailedRequest {
    /// The ledger's height at its first failure.
    began: Height,
    last_failed_at: Duration,
    /// [`Failures::packages`] at its last failure.
    packages_seen: u64,
    /// For how long each member has failed it. A member's time starts when it fails the request
    /// after others were signed, so an outage that stopped all requests does not count.
    failed_for: BTreeMap<MemberIndex, Duration>,
    /// The culprits of its last attempt that have failed it for `challenge_after`, and did so again
    /// after others were signed.
    singled_out_by: BTreeSet<MemberIndex>,
}

/// The clocks: at most one for each member of the roster, and one for each culprit of a waiting
/// request.
#[derive(Debug)]
pub(super) struct Failures {
    outages: BTreeMap<MemberIndex, Outage>,
    requests: BTreeMap<RequestId, FailedRequest>,
    /// The members whose outage may be older than this process.
    never_linked: BTreeSet<MemberIndex>,
    /// How many attempts have made a package.
    packages: u64,
    /// The height of the last ledger that was at the node's tip.
    height: Option<Height>,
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
            height: None,
            timed_at: Duration::ZERO,
        }
    }

    /// Takes the start of a look at Bitcoin.
    pub(super) fn begin_look(&mut self, height: Height) {
        let is_first = self.height.replace(height).is_none();
        if is_first {
            for failed in self.requests.values_mut() {
                failed.began = height;
            }
        }
        for outage in self.outages.values_mut() {
            if is_first {
                outage.onset.height = height;
            }
            // A relapse counts so that no member can hide between two looks. This look finds it.
            if !outage.has_link() {
                outage.acquit();
            }
        }
    }

    /// The height for what begins at present. The first look corrects it, if there has been none.
    fn height(&self) -> Height {
        self.height.unwrap_or(Height(0))
    }

    /// Gives every member with a link one more try, since what failed with one roster may work with
    /// the next. No clock is set back.
    pub(super) fn grant_retry(&mut self) {
        self.outages.values_mut().for_each(Outage::acquit);
        for failed in self.requests.values_mut() {
            failed.singled_out_by.clear();
        }
    }

    /// Starts the clock of `member`, unless it has one.
    fn start_clock(&mut self, member: MemberIndex, has_link: bool) {
        let onset = Onset {
            height: self.height(),
            may_be_earlier: self.never_linked.contains(&member),
        };
        let outage = Outage::new(onset, has_link);
        self.outages.entry(member).or_insert(outage);
    }

    /// Whether any member has failed, and has not shown since that it works.
    pub(super) fn has_outage(&self) -> bool {
        !self.outages.is_empty()
    }

    /// When the outage of `member` began, if it has one.
    pub(super) fn onset(&self, member: MemberIndex) -> Option<Onset> {
        Some(self.outages.get(&member)?.onset)
    }

    /// The members that have no link, and have had none for `time` in all since they last worked.
    pub(super) fn unlinked_for(&self, time: Duration) -> impl Iterator<Item = MemberIndex> {
        self.outages
            .iter()
            .filter(move |(_, outage)| outage.is_unlinked_for(time))
            .map(|(&member, _)| member)
    }

    /// The members that have stopped all requests for `time`, and still do.
    pub(super) fn failed_for(&self, time: Duration) -> impl Iterator<Item = MemberIndex> {
        self.outages
            .iter()
            .filter(move |(_, outage)| outage.has_failed_for(time))
            .map(|(&member, _)| member)
    }

    /// Whether a member keeps failing this request while others are signed.
    pub(super) fn is_singled_out(&self, id: RequestId) -> bool {
        let failed = self.requests.get(&id);
        failed.is_some_and(|failed| !failed.singled_out_by.is_empty())
    }

    /// For each request that is singled out, its culprits and the height of its first failure.
    pub(super) fn singling_out(&self) -> impl Iterator<Item = (MemberIndex, Height)> {
        self.requests.values().flat_map(|failed| {
            let culprits = failed.singled_out_by.iter();
            culprits.map(|&member| (member, failed.began))
        })
    }
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Runs the members' clocks up to `now`, and decides from the present links and requests how
    /// they go on.
    pub(super) fn time_failures(&mut self, now: Duration) {
        let failures = &mut self.failures;
        let elapsed = now.saturating_sub(failures.timed_at);
        failures.timed_at = now;
        failures
            .never_linked
            .retain(|member| !self.connected.contains(member));
        failures.outages.retain(|member, outage| {
            self.chain.roster.binary_search(member).is_ok() && outage.advance(elapsed, &self.limits)
        });

        let work = self.work();
        for (member, outage) in &mut self.failures.outages {
            outage.observe(self.connected.contains(member), work, &self.limits);
        }
        if self.queue.len() > 0 {
            for &member in &self.missing {
                self.failures.start_clock(member, false);
            }
        }
    }

    fn work(&self) -> Work {
        let mut overdue = self.failures.failed_for(self.limits.challenge_after);
        if self.queue.len() == 0 || self.term.is_none() || !self.has_enough_guests() {
            Work::None
        } else if self.missing.is_empty() {
            Work::Running
        } else if overdue.any(|member| self.missing.contains(&member)) {
            Work::BlockedByOverdue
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
        for member in &culprits {
            let has_link = self.connected.contains(member);
            self.failures.start_clock(*member, has_link);
        }
        for (member, outage) in &mut self.failures.outages {
            if culprits.contains(member) {
                outage.blame(&self.limits);
            } else {
                outage.acquit();
            }
        }
        self.time_request(now, id, &culprits);
        self.time_failures(now);
    }

    fn time_request(&mut self, now: Duration, id: RequestId, culprits: &BTreeSet<MemberIndex>) {
        let challenge_after = self.limits.challenge_after;
        let packages = self.failures.packages;
        let first = FailedRequest {
            began: self.failures.height(),
            last_failed_at: now,
            packages_seen: packages,
            failed_for: BTreeMap::new(),
            singled_out_by: BTreeSet::new(),
        };
        let failed = self.failures.requests.entry(id).or_insert(first);
        let gap = now.saturating_sub(failed.last_failed_at);
        let others_were_signed = packages > failed.packages_seen;
        failed.last_failed_at = now;
        failed.packages_seen = packages;

        failed
            .singled_out_by
            .retain(|member| culprits.contains(member));
        for &member in culprits {
            if let Some(failed_for) = failed.failed_for.get_mut(&member) {
                *failed_for += gap.min(challenge_after / MOST_OF_ONE_GAP);
                if others_were_signed && *failed_for >= challenge_after {
                    failed.singled_out_by.insert(member);
                }
            } else if others_were_signed {
                failed.failed_for.insert(member, Duration::ZERO);
            }
        }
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
        let soon = self.failures.height().plus(margin);
        let is_far_from_expiry = self.committee.admit(&waiting.request, Some(soon)).is_ok();
        if self.chain.tip.is_some() && is_far_from_expiry {
            self.note_signed_attempt();
        }
    }
}
