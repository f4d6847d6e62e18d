//! The clocks of all failing members and requests. The rules that drive them are in `failures`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use covenant_protocol::{Committee, Height, MemberIndex, RequestId};

use super::outage::{Onset, Outage};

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
    pub(super) outages: BTreeMap<MemberIndex, Outage>,
    requests: BTreeMap<RequestId, FailedRequest>,
    /// The members whose outage may be older than this process.
    pub(super) never_linked: BTreeSet<MemberIndex>,
    /// How many attempts have made a package.
    packages: u64,
    /// The height of the last ledger that was at the node's tip.
    height: Option<Height>,
    /// The time up to which the clocks have run.
    pub(super) timed_at: Duration,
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
    pub(super) fn height(&self) -> Height {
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
    pub(super) fn start_clock(&mut self, member: MemberIndex, has_link: bool) {
        let onset = Onset {
            height: self.height(),
            may_be_earlier: self.never_linked.contains(&member),
        };
        let outage = Outage::new(onset, has_link);
        self.outages.entry(member).or_insert(outage);
    }

    /// Runs the clocks of a request whose attempt `culprits` have just made fail.
    pub(super) fn time_request(
        &mut self,
        now: Duration,
        id: RequestId,
        culprits: &BTreeSet<MemberIndex>,
        challenge_after: Duration,
    ) {
        let packages = self.packages;
        let first = FailedRequest {
            began: self.height(),
            last_failed_at: now,
            packages_seen: packages,
            failed_for: BTreeMap::new(),
            singled_out_by: BTreeSet::new(),
        };
        let failed = self.requests.entry(id).or_insert(first);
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

    /// Takes the news that a signer of `member` is alive.
    pub(super) fn note_heard(&mut self, member: MemberIndex) {
        if let Some(outage) = self.outages.get_mut(&member) {
            outage.note_heard();
        }
    }

    pub(super) fn may_have_dead_link(&self, member: MemberIndex) -> bool {
        let outage = self.outages.get(&member);
        outage.is_some_and(Outage::may_have_dead_link)
    }

    pub(super) fn forget_request(&mut self, id: RequestId) {
        self.requests.remove(&id);
    }

    /// Ends every outage, since the whole roster has signed a package.
    pub(super) fn note_package(&mut self) {
        self.packages += 1;
        self.outages.clear();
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
