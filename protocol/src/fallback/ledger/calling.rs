//! The ledger's rules for roll calls, which only a committee of format 2 has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitcoin::{Amount, TxOut, Txid};

use super::Ledger;
use crate::fallback::record::{Hint, roll_call_answer_digest};
use crate::fallback::{Excerpt, Posted, Record, RollCall, RollCallRules};
use crate::refusal::require;
use crate::{Height, MemberIndex, Refusal, Signature, Tag};

impl Ledger {
    /// Every roll call that binds someone, in chain order.
    pub fn roll_calls(&self) -> impl DoubleEndedIterator<Item = &RollCall> + ExactSizeIterator {
        self.roll_calls.all().iter().map(Arc::as_ref)
    }

    /// The roll calls in which an answer in the next block counts, in chain order.
    pub fn open_roll_calls(
        &self,
    ) -> impl DoubleEndedIterator<Item = &RollCall> + ExactSizeIterator {
        self.roll_calls.open().iter().map(Arc::as_ref)
    }

    /// The roll call that the transaction `txid` completed.
    pub fn roll_call(&self, txid: Txid) -> Option<&RollCall> {
        self.roll_calls().rfind(|roll_call| roll_call.txid == txid)
    }

    /// The open roll call that binds `member`, whether or not the member has answered it.
    pub fn open_roll_call_of(&self, member: MemberIndex) -> Option<&RollCall> {
        self.roll_calls.open_of(member)
    }

    /// What a roll call that names `fee_height` must pay a member. It is `None` if the ledger has
    /// no such block, or the committee has format 1.
    pub fn roll_call_pay(&self, fee_height: Height) -> Option<Amount> {
        let rules = self.committee.roll_call_rules()?;
        self.price(rules.roll_call_vbytes, fee_height)
    }

    /// The record and payments of a roll call for the next block, and the last block in which its
    /// fee rate is still recent.
    ///
    /// It pays those of `members` whom it would bind, in the committee's order. So it leaves out
    /// a member that is suspended or has a roll call open, and is refused if nobody is left.
    pub fn draft_roll_call(
        &self,
        members: &[MemberIndex],
    ) -> Result<(Record, Vec<TxOut>, Height), Refusal> {
        let fee_height = self.draft_fee_height();
        let (_, value) = self.admit_roll_call(fee_height)?;
        let wanted = BTreeSet::from_iter(members.iter().copied());
        let payments: Vec<_> = self
            .committee
            .indices()
            .filter(|member| wanted.contains(member) && self.can_be_called(*member))
            .map(|member| self.payment(member, value))
            .collect();
        require!(
            !payments.is_empty(),
            NobodyToCall,
            "each of these members is suspended, or has a roll call open"
        );
        let record = Record::roll_call(self.committee.id(), fee_height);
        Ok((record, payments, fee_height.plus(self.rules().max_fee_age)))
    }

    /// The rules and the pay of a roll call in the next block.
    ///
    /// A roster below `min_members` is no obstacle. Suspended members may still sign, so the
    /// committee can go on once a dead member has left the roster.
    fn admit_roll_call(&self, fee_height: Height) -> Result<(RollCallRules, Amount), Refusal> {
        let Some(rules) = self.committee.roll_call_rules() else {
            let message = "a committee of format 1 has no roll calls; use a challenge";
            return Err(Refusal::new(Tag::NobodyToCall, message));
        };
        // As with a challenge, members must be free to stop once their committee has ended.
        self.committee.check_serving(Some(self.next_height()))?;
        let pay = self.recent_price(rules.roll_call_vbytes, fee_height)?;
        Ok((rules, pay))
    }

    /// Whether a roll call in the next block binds `member` by paying it.
    fn can_be_called(&self, member: MemberIndex) -> bool {
        self.suspension(member).is_none() && self.open_roll_call_of(member).is_none()
    }

    pub(super) fn take_roll_call(
        &mut self,
        record: Posted<()>,
        fee_height: Height,
        tx: Excerpt<'_>,
    ) {
        let Ok((rules, pay)) = self.admit_roll_call(fee_height) else {
            return;
        };
        let paid = self.roll_calls.paid_by(&tx.kept.output, pay);
        let called: BTreeMap<_, _> = paid
            .into_iter()
            .filter(|&member| self.can_be_called(member))
            .map(|member| (member, None))
            .collect();
        // Anyone can post one that binds nobody for a fee alone, so it must leave no trace.
        if called.is_empty() {
            return;
        }
        self.roll_calls.begin(RollCall {
            txid: tx.txid(),
            end: record.height.plus(rules.roll_call_blocks),
            record,
            pay,
            ended: None,
            called,
        });
    }

    pub(super) fn take_roll_call_answer(
        &mut self,
        record: Posted<()>,
        hint: Hint,
        member: MemberIndex,
        signature: &Signature,
    ) {
        let committee = &self.committee;
        // This is asked only about a member that a roll call binds, so the index is in range.
        let is_signed = |roll_call| {
            let digest = roll_call_answer_digest(committee.id(), roll_call);
            let identity = committee.member(member).identity;
            identity.verifies(digest, signature)
        };
        self.roll_calls.take_answer(hint, member, record, is_signed);
    }
}
