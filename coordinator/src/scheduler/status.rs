//! What the scheduler tells stakers, operators and other coordinators. Nothing here changes its
//! state.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::api::{
    BondStatus, CommitteeStatus, FallbackStatus, MemberFault, MemberStatus,
};
use covenant_protocol::{Height, MAX_MEMBERS, MemberIndex, MemberName, Refusal, Tag};

use super::leadership::Fitness;
use super::queue::Phase;
use super::state::Scheduler;

const NO_DATABASE: &str = "the coordinator cannot use its database";

/// How long a request must have failed before its culprits are named, so that a retry can mend it.
const NAME_CULPRITS_AFTER: Duration = Duration::from_secs(5);

/// Stakers learn which kind of problem there is, but not the node's address or the wallet's
/// balance.
fn for_stakers(obstacle: &Refusal) -> Refusal {
    let message = match obstacle.tag {
        Tag::ChainUnknown => "the coordinator cannot use its Bitcoin node",
        Tag::StoreUnwritable => NO_DATABASE,
        Tag::CannotPay => "the coordinator's fee budget or wallet does not cover a challenge",
        _ => return obstacle.clone(),
    };
    Refusal::new(obstacle.tag, message)
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Whether this coordinator leads.
    pub fn is_leading(&self) -> bool {
        self.term.is_some()
    }

    /// The challenge that failing requests wait for.
    pub fn challenge(&self) -> Option<FallbackStatus> {
        self.fallback.challenge
    }

    /// The last block in which the challenge or roll call that is being posted can be mined.
    pub fn posting_deadline(&self) -> Option<Height> {
        self.fallback.posting_deadline
    }

    /// What keeps a challenge from being posted. It may name hosts and balances, so it is for the
    /// operator only.
    pub fn obstacle(&self) -> Option<&Refusal> {
        self.fallback.obstacle.as_ref()
    }

    /// One that can challenge is fitter than any that cannot. After that, reaching more of the
    /// members that an attempt needs counts.
    pub fn fitness(&self) -> Fitness {
        let on_roster = self.chain.roster.len() - self.missing.len();
        let reached = on_roster + self.guest_count().min(self.guests_needed());
        let can_challenge = self.chain.tip.is_some() && self.is_node_fit;
        let for_node = if can_challenge { MAX_MEMBERS + 1 } else { 0 };
        Fitness((for_node + reached).try_into().unwrap_or(i64::MAX))
    }

    /// The node's height, unless there is no node, or it is down or behind.
    pub fn tip(&self) -> Option<Height> {
        self.chain.tip
    }

    /// Refuses if the committee has ended, or if its roster and the suspended members that have a
    /// link are fewer than `min_members`.
    pub fn check_committee(&self) -> Result<(), Refusal> {
        self.committee.check_serving(self.chain.tip)?;
        self.check_signers()
    }

    /// The members of the roster that have no link. One is enough to stop all attempts.
    pub fn absent_members(&self) -> Vec<MemberName> {
        self.committee.names(self.missing.iter().copied())
    }

    /// The connected members that keep waiting requests from being signed, each with the tag of its
    /// fault, or `None` for silence.
    ///
    /// Waiting requests are tried again and again, so a member that has mended drops out by itself.
    /// A standby tries nothing, and names nobody. This looks at every request.
    pub fn failing_members(&self, now: Duration) -> BTreeMap<MemberIndex, Option<Tag>> {
        let mut members = BTreeMap::new();
        if !self.is_leading() {
            return members;
        }
        for (_, waiting) in self.queue.iter() {
            let history = &waiting.history;
            let has_lasted = |since| now.saturating_sub(since) >= NAME_CULPRITS_AFTER;
            if !history.failing_since.is_some_and(has_lasted) {
                continue;
            }
            for fault in &history.faults {
                if self.connected.contains(&fault.member) {
                    let tag = fault.refusal.as_ref().map(|refusal| refusal.tag);
                    members.entry(fault.member).or_insert(tag);
                }
            }
        }
        members
    }

    /// Refuses unless the committee still serves, and `min_members` members are connected.
    ///
    /// A few absent members leave a coordinator ready, since only a request that reaches it can
    /// start the fallback.
    pub fn readiness(&self) -> Result<(), Refusal> {
        self.check_committee()?;
        self.committee
            .check_quorum(self.connected.len())
            .map_err(|_| {
                let missing = self.absent_members();
                let message = format!("not connected: {}", MemberName::list(&missing));
                Refusal::new(Tag::TooFewMembers, message)
            })
    }

    /// Adds to the stored status of a pending request what that request waits for.
    pub fn explain(&self, status: &mut BondStatus) {
        let Some(waiting) = self.queue.get(status.id) else {
            return;
        };
        let history = &waiting.history;

        let unanswered = match waiting.phase() {
            Phase::Running(attempt) => self.unanswered(attempt),
            _ => None,
        };
        let mut awaited = unanswered.unwrap_or(&self.missing).clone();
        awaited.extend(history.faults.iter().map(|fault| fault.member));
        status.waiting_for = self.committee.names(awaited);

        let faults = history.faults.iter().map(|fault| MemberFault {
            member: self.committee.member(fault.member).name.clone(),
            refusal: fault.refusal.clone(),
        });
        status.faults = faults.collect();

        let mut failing_all = self.failures.failed_for(self.limits.challenge_after);
        let is_failing = history.failing_since.is_some() || failing_all.next().is_some();
        status.fallback = self.fallback.challenge.filter(|_| is_failing);

        let has_unstored_package =
            history.store_failed && self.fallback.signed_on_chain.contains(&status.id);
        let obstacle = if has_unstored_package {
            Some(Refusal::new(Tag::StoreUnwritable, NO_DATABASE))
        } else {
            self.obstacle().map(for_stakers)
        };
        let roll_call = || self.roll_call().map(|call| call.reason());
        let hindrance = self.hindrance(&waiting.request);
        status.reason = hindrance.or(obstacle).or_else(roll_call);
    }

    /// The committee, and who is connected or suspended.
    pub fn committee_status(&self) -> CommitteeStatus {
        let members = self.committee.indices().map(|index| {
            let member = self.committee.member(index);
            MemberStatus {
                name: member.name.clone(),
                identity: member.identity,
                connected: self.connected.contains(&index),
                suspended: !self.is_on_roster(index),
            }
        });
        let terms = self.committee.terms();
        CommitteeStatus {
            id: self.committee.id(),
            network: terms.network,
            start_height: terms.start_height,
            policy: terms.policy.clone(),
            fallback: terms.fallback,
            members: members.collect(),
            height: self.chain.tip,
            pending: self.queue.len(),
        }
    }
}
