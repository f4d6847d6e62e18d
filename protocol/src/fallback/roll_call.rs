//! Roll calls: whom each binds, who has answered, and when it ends.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitcoin::{Amount, ScriptBuf, TxOut, Txid};

use super::Posted;
use super::record::{Hint, hint};
use crate::{Committee, Height, MemberIndex};

/// A paid demand that some members show on Bitcoin that they are alive.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RollCall {
    /// The transaction that completed it and pays the members.
    pub txid: Txid,
    /// Where its record is.
    pub record: Posted<()>,
    /// What it had to pay a member in order to bind it.
    pub pay: Amount,
    /// The last block in which an answer counts. The roll call ends with that block, even if all
    /// have answered.
    pub end: Height,
    /// The block that ended it, which is [`Self::end`] once the ledger has taken that block.
    pub ended: Option<Height>,
    /// The members that it binds, each with its first valid answer. There is at least one.
    pub called: BTreeMap<MemberIndex, Option<Posted<()>>>,
}

impl RollCall {
    /// The members that it binds and that have no answer. Once it has ended, they are absent.
    pub fn unanswered(&self) -> impl Iterator<Item = MemberIndex> {
        let silent = self.called.iter().filter(|(_, answer)| answer.is_none());
        silent.map(|(&member, _)| member)
    }

    /// Whether it is open, binds `member`, and has no answer from it yet.
    pub fn awaits(&self, member: MemberIndex) -> bool {
        self.ended.is_none() && self.called.get(&member).is_some_and(Option::is_none)
    }
}

/// The roll calls of one committee. Only those that bind someone are kept.
#[derive(Debug, Clone)]
pub(super) struct RollCalls {
    /// Each member by the script that pays it. Deriving a script takes a curve multiplication,
    /// which a stranger's record must not cost.
    payees: Arc<BTreeMap<ScriptBuf, MemberIndex>>,
    /// In chain order. All have the same window, so they end in this order too.
    listed: Vec<Arc<RollCall>>,
    /// The position of the first one that is open.
    first_open: usize,
    /// The position of the one open roll call that binds each member.
    binding: BTreeMap<MemberIndex, usize>,
}

impl RollCalls {
    pub(super) fn new(committee: &Committee) -> Self {
        let mut payees = BTreeMap::new();
        if committee.roll_call_rules().is_some() {
            for member in committee.indices() {
                payees.insert(committee.member(member).identity.wallet_script(), member);
            }
        }
        Self {
            payees: Arc::new(payees),
            listed: Vec::new(),
            first_open: 0,
            binding: BTreeMap::new(),
        }
    }

    pub(super) fn all(&self) -> &[Arc<RollCall>] {
        &self.listed
    }

    pub(super) fn open(&self) -> &[Arc<RollCall>] {
        &self.listed[self.first_open..]
    }

    pub(super) fn open_of(&self, member: MemberIndex) -> Option<&RollCall> {
        let position = *self.binding.get(&member)?;
        Some(&self.listed[position])
    }

    /// The members that get at least `pay` in one of `outputs`. Many small outputs would cost more
    /// to spend than they bring.
    pub(super) fn paid_by(&self, outputs: &[TxOut], pay: Amount) -> BTreeSet<MemberIndex> {
        let enough = outputs.iter().filter(|output| output.value >= pay);
        enough
            .filter_map(|output| self.payees.get(&output.script_pubkey).copied())
            .collect()
    }

    /// Lists a new roll call. None of its members may have another open.
    pub(super) fn begin(&mut self, roll_call: RollCall) {
        for &member in roll_call.called.keys() {
            self.binding.insert(member, self.listed.len());
        }
        self.listed.push(Arc::new(roll_call));
    }

    /// Takes an answer if the member's open roll call awaits it, and `is_signed` says that the
    /// member signed that roll call's txid.
    pub(super) fn take_answer(
        &mut self,
        hinted: Hint,
        member: MemberIndex,
        posted: Posted<()>,
        is_signed: impl FnOnce(Txid) -> bool,
    ) {
        let Some(&position) = self.binding.get(&member) else {
            return;
        };
        let roll_call = &mut self.listed[position];
        // The signature is checked last, since it costs the most.
        if hint(roll_call.txid) == hinted && roll_call.awaits(member) && is_signed(roll_call.txid) {
            Arc::make_mut(roll_call).called.insert(member, Some(posted));
        }
    }

    /// Ends the roll calls whose last block is at `height`, and returns them.
    pub(super) fn end_block(&mut self, height: Height) -> &[Arc<RollCall>] {
        let first_ended = self.first_open;
        while let Some(roll_call) = self.listed.get_mut(self.first_open)
            && roll_call.end <= height
        {
            Arc::make_mut(roll_call).ended = Some(height);
            for member in roll_call.called.keys() {
                self.binding.remove(member);
            }
            self.first_open += 1;
        }
        &self.listed[first_ended..self.first_open]
    }
}
