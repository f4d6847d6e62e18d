//! Which members are due a roll call, and when a roll call takes the place of a challenge.
//!
//! The ledger and the stored posts tell who has been called, so a restart, a failover or a reorg
//! needs no special case.

use std::hash::Hash;

use bitcoin::Txid;
use covenant_protocol::api::{BondDetails, BondState, BondStatus, RollCallStatus};
use covenant_protocol::fallback::{Challenge, Ledger, RollCall};
use covenant_protocol::{Height, MemberIndex};

use super::call_posts::{CallPost, UnansweredCall, calls_of};
use super::outage::stale_height;
use super::state::Scheduler;

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// The members to call at present, in order.
    pub(super) fn members_to_call(&self, ledger: &Ledger, posts: &[CallPost]) -> Vec<MemberIndex> {
        let Some((after, end)) = self.limits.roll_call_after.zip(earliest_end(ledger)) else {
            return Vec::new();
        };
        let resumes = end.plus(self.committee.terms().fallback.settling_blocks());
        if self.committee.check_serving(Some(resumes)).is_err() || !self.requests_wait() {
            return Vec::new();
        }
        let is_due = |&member: &MemberIndex| {
            let is_called = calls_of(ledger, member, ledger.confirmed_height())
                .next()
                .is_some();
            let is_being_called = posts
                .iter()
                .any(|post| post.is_on_its_way_to(ledger, member));
            let mut challenges = ledger.open_challenges();
            let is_judged_sooner = challenges.any(|open| judges_by(open, member, end));
            ledger.suspension(member).is_none()
                && !is_called
                && !is_being_called
                && !is_judged_sooner
                && !self.has_answered_a_call(ledger, member)
        };
        self.failures.unlinked_for(after).filter(is_due).collect()
    }

    /// Whether `member` has no link, and a roll call is about to decide its case.
    pub(super) fn awaits_roll_call(
        &self,
        ledger: &Ledger,
        posts: &[CallPost],
        member: MemberIndex,
    ) -> bool {
        // With a short `challenge_after`, a killed signer is overdue before its link has ended.
        if self.connected.contains(&member) {
            let calls_the_roll =
                self.limits.roll_call_after.is_some() && self.committee.roll_call_rules().is_some();
            return calls_the_roll && self.failures.may_have_dead_link(member);
        }
        // A member that answers on Bitcoin could otherwise call itself for ever.
        if self.has_answered_a_call(ledger, member) {
            return false;
        }
        if unanswered_call(ledger, member).is_some() {
            return true;
        }
        // Only the first post holds a challenge back, since the next may fare no better.
        let since = self.news_since(ledger, member);
        let one_has_missed = posts
            .iter()
            .any(|post| post.deadline() > since && post.has_missed(ledger, member));
        let one_is_sent = posts
            .iter()
            .any(|post| post.is_sent() && post.is_on_its_way_to(ledger, member));
        one_is_sent && !one_has_missed
    }

    /// Whether `member` has lately answered a roll call in its present outage. Another would only
    /// show the same.
    fn has_answered_a_call(&self, ledger: &Ledger, member: MemberIndex) -> bool {
        let since = self.news_since(ledger, member);
        let onset = self.failures.onset(member);
        // After a restart, a roll call whose end was not deep yet is taken to be of this outage.
        if onset.is_some_and(|onset| onset.may_be_earlier) {
            let deep = since.minus(self.committee.terms().fallback.settling_blocks());
            let mut calls = calls_of(ledger, member, deep);
            return calls.any(|call| call.called.get(&member).is_some_and(Option::is_some));
        }
        calls_of(ledger, member, since)
            .filter_map(|call| call.called.get(&member)?.as_ref())
            .any(|answer| answer.height > since)
    }

    /// The height above which the chain tells of the present outage of `member`.
    fn news_since(&self, ledger: &Ledger, member: MemberIndex) -> Height {
        let onset = self.failures.onset(member);
        let began = onset.map_or(ledger.height(), |onset| onset.height);
        began.max(stale_height(ledger))
    }

    /// The roll calls, anyone's, that members of the roster have yet to answer.
    pub(super) fn unanswered_calls(
        &self,
        ledger: &Ledger,
        posts: &[CallPost],
    ) -> Vec<UnansweredCall> {
        let Some(earliest_end) = earliest_end(ledger) else {
            return Vec::new();
        };
        let mut calls = Vec::new();
        for &member in &self.chain.roster {
            if let Some(call) = unanswered_call(ledger, member) {
                calls.push(UnansweredCall {
                    member,
                    txid: Some(call.txid),
                    end: call.end,
                });
            } else if posts
                .iter()
                .any(|post| post.is_on_its_way_to(ledger, member))
            {
                calls.push(UnansweredCall {
                    member,
                    txid: None,
                    end: earliest_end,
                });
            }
        }
        calls
    }

    /// The roll call that all requests wait for. Of several, it is the one that ends last.
    pub fn roll_call(&self) -> Option<RollCallStatus> {
        let height = self.chain.tip?;
        let calls = self.fallback.unanswered_calls.iter();
        let awaited: Vec<_> = calls
            .filter(|call| self.missing.contains(&call.member))
            .collect();
        let last = awaited.iter().max_by_key(|call| call.end)?;
        let members = self.committee.names(awaited.iter().map(|call| call.member));

        let mut status = RollCallStatus::new(members, last.end, height);
        status.txid = last.txid;
        if self.committee.check_quorum(self.connected.len()).is_ok() {
            let settling_blocks = self.committee.terms().fallback.settling_blocks();
            status.resume_height = Some(last.end.plus(settling_blocks));
        }
        Some(status)
    }

    /// Adds to the status of a pending request the roll call that it waits for.
    pub fn detail(&self, status: BondStatus) -> BondDetails {
        let mut details = BondDetails::from(status);
        if details.status.state == BondState::Pending {
            details.roll_call = self.roll_call();
        }
        details
    }

    /// The roll calls that members of the roster have not answered, with or without a link: each
    /// member, the txid once it is mined, and the last block for the answer.
    pub fn open_calls(&self) -> impl Iterator<Item = (MemberIndex, Option<Txid>, Height)> {
        let calls = self.fallback.unanswered_calls.iter();
        calls.map(|call| (call.member, call.txid, call.end))
    }

    /// How many members of the roster have a roll call to answer, or have missed one whose verdict
    /// is not deep.
    pub fn called_members(&self) -> usize {
        self.fallback.unanswered_calls.len()
    }
}

/// The end of a roll call that is mined in the next block. A format 1 committee has none.
fn earliest_end(ledger: &Ledger) -> Option<Height> {
    let rules = ledger.committee().roll_call_rules()?;
    Some(ledger.height().next().plus(rules.roll_call_blocks))
}

/// The roll call that `member` has not answered, if it is open or its verdict is not deep.
fn unanswered_call(ledger: &Ledger, member: MemberIndex) -> Option<&RollCall> {
    calls_of(ledger, member, ledger.confirmed_height())
        .find(|call| call.called.get(&member) == Some(&None))
}

/// Whether an open challenge suspends `member` no later than `height`, if the member stays silent.
fn judges_by(challenge: &Challenge, member: MemberIndex, height: Height) -> bool {
    let Some(part) = challenge.parts.get(&member) else {
        return false;
    };
    match (&part.commitment, &part.partials) {
        // The others can sign in the first block of their window.
        (None, _) => challenge.sign_start.next() <= height,
        (Some(_), None) => challenge.sign_end <= height,
        (Some(_), Some(_)) => false,
    }
}
