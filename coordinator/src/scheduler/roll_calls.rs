//! Which members are due a roll call, and when a roll call takes the place of a challenge.
//!
//! The ledger and the stored posts tell who has been called, so a restart, a failover or a reorg
//! needs no special case.

use std::hash::Hash;

use bitcoin::Txid;
use covenant_chain::{PostState, Report};
use covenant_protocol::api::{BondDetails, BondState, BondStatus, RollCallStatus};
use covenant_protocol::fallback::{Challenge, Ledger, RollCall};
use covenant_protocol::{Height, MemberIndex};

use super::challenges::stale_height;
use super::state::Scheduler;
use super::types::OthersRollCall;

/// For how many blocks another fee wallet's post keeps this coordinator from calling the roll.
const AWAIT_OTHERS_BLOCKS: u32 = 3;

/// How far the post of a roll call has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum CallState {
    /// It waits for a block.
    Sent,
    /// It may still be mined, but it cannot be sent again or its fee cannot be raised.
    Stuck,
    /// It is mined, or has expired.
    Over,
}

/// A roll call that this coordinator or another has signed.
#[derive(Debug, Clone)]
pub(super) struct CallPost {
    members: Vec<MemberIndex>,
    deadline: Height,
    state: CallState,
}

impl CallPost {
    /// This coordinator's post, unless the poster has dropped it unsigned.
    pub(super) fn from_report(report: &Report, members: &[MemberIndex]) -> Option<Self> {
        let state = match report.state {
            PostState::Pending => CallState::Sent,
            PostState::Stuck(_) if report.is_being_posted() => CallState::Stuck,
            PostState::Stuck(_) => return None,
            PostState::Confirmed { .. } | PostState::Expired => CallState::Over,
        };
        Some(Self {
            members: members.to_vec(),
            deadline: report.deadline,
            state,
        })
    }

    /// Another fee wallet's post, unless that seems abandoned.
    pub(super) fn from_others(ledger: &Ledger, others: &OthersRollCall) -> Option<Self> {
        let mut post = Self {
            members: others.members.clone(),
            deadline: others.deadline,
            state: CallState::Sent,
        };
        // Only the ledger can tell whether it is mined.
        let has_bound = |&member: &MemberIndex| post.has_bound(ledger, member);
        if others.members.iter().all(has_bound) {
            post.state = CallState::Over;
        }
        (!is_abandoned(ledger, post.deadline)).then_some(post)
    }

    /// Whether it is not mined yet, and still can be.
    pub(super) fn may_be_mined(&self) -> bool {
        self.state != CallState::Over
    }

    /// The last block in which it can be mined.
    pub(super) fn deadline(&self) -> Height {
        self.deadline
    }

    /// Whether a roll call, this or anyone's, has bound `member` in the blocks that this one had.
    fn has_bound(&self, ledger: &Ledger, member: MemberIndex) -> bool {
        let max_fee_age = ledger.committee().terms().fallback.max_fee_age;
        let drafted = self.deadline.minus(max_fee_age);
        calls_of(ledger, member, drafted)
            .any(|call| drafted < call.record.height && call.record.height <= self.deadline)
    }

    fn is_on_its_way_to(&self, ledger: &Ledger, member: MemberIndex) -> bool {
        self.may_be_mined() && self.members.contains(&member) && !self.has_bound(ledger, member)
    }

    fn has_missed(&self, ledger: &Ledger, member: MemberIndex) -> bool {
        !self.may_be_mined() && self.members.contains(&member) && !self.has_bound(ledger, member)
    }
}

/// A roll call that one member has not answered, and whose verdict is not deep.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct UnansweredCall {
    member: MemberIndex,
    /// It is `None` until the roll call is mined.
    txid: Option<Txid>,
    /// The last block for the answer. Until the roll call is mined, this is the earliest that it
    /// can be.
    end: Height,
}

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
        // A member that answers on Bitcoin could otherwise call itself for ever.
        if self.connected.contains(&member) || self.has_answered_a_call(ledger, member) {
            return false;
        }
        if unanswered_call(ledger, member).is_some() {
            return true;
        }
        // Only the first post holds a challenge back, since the next may fare no better.
        let since = self.news_since(ledger, member);
        let one_has_missed = posts
            .iter()
            .any(|post| post.deadline > since && post.has_missed(ledger, member));
        let one_is_sent = posts
            .iter()
            .any(|post| post.state == CallState::Sent && post.is_on_its_way_to(ledger, member));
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

    /// How many members of the roster have a roll call to answer, or have missed one whose verdict
    /// is not deep.
    pub fn called_members(&self) -> usize {
        self.fallback.unanswered_calls.len()
    }
}

/// Whether another fee wallet's post with this `deadline` should have been mined by now. Its
/// coordinator may have stopped before sending it, and nobody else can send it or raise its fee.
pub(super) fn is_abandoned(ledger: &Ledger, deadline: Height) -> bool {
    let rules = ledger.committee().terms().fallback;
    let fee_height = deadline.minus(rules.max_fee_age);
    let drafted = fee_height.plus(rules.settling_blocks());
    ledger.height() >= deadline.min(drafted.plus(AWAIT_OTHERS_BLOCKS))
}

/// The end of a roll call that is mined in the next block. A format 1 committee has none.
fn earliest_end(ledger: &Ledger) -> Option<Height> {
    let rules = ledger.committee().roll_call_rules()?;
    Some(ledger.height().next().plus(rules.roll_call_blocks))
}

/// The roll calls that bind `member` and end above `height`, newest first.
fn calls_of(
    ledger: &Ledger,
    member: MemberIndex,
    height: Height,
) -> impl Iterator<Item = &RollCall> {
    ledger
        .roll_calls()
        .rev()
        .take_while(move |call| call.end > height)
        .filter(move |call| call.called.contains_key(&member))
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
