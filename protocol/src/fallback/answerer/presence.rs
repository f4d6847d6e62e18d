//! The two records by which a member shows that it is there: the answer to a roll call, and the
//! rejoin.
//!
//! Neither holds a secret, so either may be made again at any time.

use bitcoin::{Amount, Txid};

use super::{Answerer, Conduct};
use crate::fallback::{Keeper, Ledger, Record};
use crate::{Height, IdentityKey, MemberIndex};

/// A rejoin has no deadline, so its fee is planned for one that is always a day away.
const REJOIN_BLOCKS: u32 = 144;

/// An answer looks for unspent pay among this many of the member's earlier roll calls.
const MAX_EARLIER_PAY: usize = 32;

/// The answer that an open roll call awaits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DueAnswer {
    /// What to post.
    pub record: Record,
    /// The roll call, whose transaction pays the member.
    pub roll_call: Txid,
    /// The block that holds the roll call.
    pub called_at: Height,
    /// The block with which the roll call is `confirmations` deep.
    pub deep_at: Height,
    /// The last block in which the answer counts.
    pub deadline: Height,
    /// What the roll call had to pay.
    pub pay: Amount,
    /// The member's earlier roll calls that are deep, newest first. No reorg takes their pay back.
    pub earlier_pay: Vec<Txid>,
}

impl DueAnswer {
    /// The answer that `member` owes, if any.
    ///
    /// It is due at once. An answer to a roll call that a reorg undoes costs only its fee.
    pub fn of(ledger: &Ledger, member: MemberIndex, identity: &IdentityKey) -> Option<Self> {
        let open = ledger.open_roll_call_of(member);
        let call = open.filter(|call| call.awaits(member))?;
        let settling = ledger.committee().terms().fallback.settling_blocks();
        let earlier = ledger
            .roll_calls()
            .rev()
            .filter(|earlier| earlier.txid != call.txid && earlier.called.contains_key(&member))
            .filter(|earlier| earlier.record.height <= ledger.confirmed_height())
            .take(MAX_EARLIER_PAY);
        Some(Self {
            record: Record::roll_call_answer(ledger.committee().id(), call.txid, member, identity),
            roll_call: call.txid,
            called_at: call.record.height,
            deep_at: call.record.height.plus(settling),
            deadline: call.end,
            pay: call.pay,
            earlier_pay: earlier.map(|earlier| earlier.txid).collect(),
        })
    }
}

/// A rejoin that would count in the next block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DueRejoin {
    /// What to post.
    pub record: Record,
    /// The challenge or roll call that the member failed, whose transaction paid it.
    pub offence: Txid,
    /// The block for which to plan the fee.
    pub deadline: Height,
}

impl DueRejoin {
    /// The rejoin of `member`, if it is suspended and its back-off has passed.
    pub fn of(ledger: &Ledger, member: MemberIndex, identity: &IdentityKey) -> Option<Self> {
        let offence = ledger.suspension(member)?;
        Self::counts_after(ledger.height(), offence.until_height).then(|| Self {
            record: Record::rejoin(ledger.committee().id(), member, identity, offence.challenge),
            offence: offence.challenge,
            deadline: ledger.height().plus(REJOIN_BLOCKS),
        })
    }

    /// Whether a rejoin counts in the block after `tip`, if the back-off lasts `until_height`.
    pub fn counts_after(tip: Height, until_height: Height) -> bool {
        tip.next() >= until_height
    }
}

impl Answerer {
    /// Posts the answer to the member's roll call. It needs neither the log nor a secret.
    pub(super) fn answer_roll_call<K: Keeper>(
        &self,
        ledger: &Ledger,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        if self.conduct() == Conduct::Standby {
            return Ok(());
        }
        let Some(answer) = DueAnswer::of(ledger, self.member, &self.identity) else {
            return Ok(());
        };
        forget_if_mined(&answer.record, keeper)?;
        keeper.post_answer(answer);
        Ok(())
    }

    /// Posts the member's rejoin, if one is due and the operator wants it.
    ///
    /// A link to a coordinator is not required, or a coordinator could keep a member out by
    /// ignoring it.
    pub(super) fn rejoin<K: Keeper>(
        &self,
        ledger: &Ledger,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        if self.conduct() == Conduct::Standby {
            return Ok(());
        }
        let Some(rejoin) = DueRejoin::of(ledger, self.member, &self.identity) else {
            return Ok(());
        };
        if keeper.may_rejoin(rejoin.offence)? {
            forget_if_mined(&rejoin.record, keeper)?;
            keeper.post(rejoin.record, rejoin.deadline, Some(rejoin.offence));
        }
        Ok(())
    }
}

/// A record that is due although it is mined does not count: a reorg has put it before its roll
/// call, or into the back-off. The poster must forget it, or it would take the post to be done.
fn forget_if_mined<K: Keeper>(record: &Record, keeper: &mut K) -> Result<(), K::Error> {
    if keeper.is_mined(record) {
        keeper.withdraw(record.clone())?;
    }
    Ok(())
}
