//! The roll calls that coordinators have signed, and what the ledger shows of each.

use bitcoin::Txid;
use covenant_chain::{PostState, Report};
use covenant_protocol::fallback::{Ledger, RollCall};
use covenant_protocol::{Height, MemberIndex};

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

    /// Whether it waits for a block, and nothing is known to keep it out.
    pub(super) fn is_sent(&self) -> bool {
        self.state == CallState::Sent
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

    pub(super) fn is_on_its_way_to(&self, ledger: &Ledger, member: MemberIndex) -> bool {
        self.may_be_mined() && self.members.contains(&member) && !self.has_bound(ledger, member)
    }

    pub(super) fn has_missed(&self, ledger: &Ledger, member: MemberIndex) -> bool {
        !self.may_be_mined() && self.members.contains(&member) && !self.has_bound(ledger, member)
    }
}

/// A roll call that one member has not answered, and whose verdict is not deep.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct UnansweredCall {
    pub(super) member: MemberIndex,
    /// It is `None` until the roll call is mined.
    pub(super) txid: Option<Txid>,
    /// The last block for the answer. Until the roll call is mined, this is the earliest that it
    /// can be.
    pub(super) end: Height,
}

/// Whether another fee wallet's post with this `deadline` should have been mined by now. Its
/// coordinator may have stopped before sending it, and nobody else can send it or raise its fee.
pub(super) fn is_abandoned(ledger: &Ledger, deadline: Height) -> bool {
    let rules = ledger.committee().terms().fallback;
    let fee_height = deadline.minus(rules.max_fee_age);
    let drafted = fee_height.plus(rules.settling_blocks());
    ledger.height() >= deadline.min(drafted.plus(AWAIT_OTHERS_BLOCKS))
}

/// The roll calls that bind `member` and end above `height`, newest first.
pub(super) fn calls_of(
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
