//! Who is suspended, since when, and until when.

use bitcoin::Txid;

use super::{Challenge, Posted, RollCall, Verdict};
use crate::{Committee, Height, MemberIndex};

/// One suspension.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offence {
    /// The challenge or roll call that the member failed.
    pub challenge: Txid,
    /// How.
    pub verdict: Verdict,
    /// The block of the verdict.
    pub height: Height,
    /// The first block in which a rejoin record counts.
    pub until_height: Height,
    /// The record that ended it.
    pub rejoin: Option<Posted<()>>,
}

impl Offence {
    /// The first block whose verdicts do not count this offence towards a back-off. In a committee
    /// of format 1 there is none.
    pub fn expiry_height(&self, committee: &Committee) -> Option<Height> {
        let rules = committee.roll_call_rules()?;
        Some(self.height.plus(rules.offence_memory_blocks))
    }
}

/// A challenge or roll call that has ended.
#[derive(Clone, Copy)]
struct Summons {
    txid: Txid,
    began: Height,
    ended: Height,
}

/// Every member's offences, oldest first.
#[derive(Debug, Clone)]
pub(crate) struct Roster(Vec<Vec<Offence>>);

impl Roster {
    pub(crate) fn new(members: usize) -> Self {
        Self(vec![Vec::new(); members])
    }

    pub(crate) fn offences(&self, member: MemberIndex) -> &[Offence] {
        self.0.get(usize::from(member.0)).map_or(&[], Vec::as_slice)
    }

    /// The offence for which the member stands suspended after the block at `height`.
    pub(crate) fn suspension_at(&self, member: MemberIndex, height: Height) -> Option<&Offence> {
        let latest = self
            .offences(member)
            .iter()
            .rfind(|offence| offence.height <= height)?;
        latest
            .rejoin
            .as_ref()
            .is_none_or(|rejoin| rejoin.height > height)
            .then_some(latest)
    }

    /// Takes the verdicts of a challenge, if it has ended.
    pub(crate) fn judge(&mut self, challenge: &Challenge, committee: &Committee) {
        let Some(ended) = challenge.ended else {
            return;
        };
        let summons = Summons {
            txid: challenge.txid,
            began: challenge.record.height,
            ended,
        };
        for &member in challenge.parts.keys() {
            if let Some(verdict) = challenge.verdict(member)
                && verdict.is_offence()
            {
                self.suspend(member, verdict, summons, committee);
            }
        }
    }

    /// Takes the absences of a roll call that has ended.
    pub(crate) fn judge_roll_call(&mut self, roll_call: &RollCall, committee: &Committee) {
        let summons = Summons {
            txid: roll_call.txid,
            began: roll_call.record.height,
            ended: roll_call.end,
        };
        for member in roll_call.unanswered() {
            self.suspend(member, Verdict::Absent, summons, committee);
        }
    }

    fn suspend(
        &mut self,
        member: MemberIndex,
        verdict: Verdict,
        failed: Summons,
        committee: &Committee,
    ) {
        let offences = &mut self.0[usize::from(member.0)];
        // What was already open at the last verdict is part of the same outage, even if that
        // offence has expired.
        if offences
            .last()
            .is_some_and(|last| failed.began <= last.height)
        {
            return;
        }
        let expired = offences.partition_point(|offence| {
            let expiry = offence.expiry_height(committee);
            expiry.is_some_and(|expiry| expiry <= failed.ended)
        });
        let backoff = committee.terms().fallback.backoff(offences.len() - expired);
        offences.push(Offence {
            challenge: failed.txid,
            verdict,
            height: failed.ended,
            until_height: failed.ended.plus(backoff),
            rejoin: None,
        });
    }

    /// Takes a rejoin record if it ends the member's suspension and `is_signed` says that it is the
    /// member's.
    pub(crate) fn rejoin(
        &mut self,
        member: MemberIndex,
        ends: Txid,
        posted: Posted<()>,
        is_signed: impl FnOnce() -> bool,
    ) {
        let Some(offences) = self.0.get_mut(usize::from(member.0)) else {
            return;
        };
        // The signature is checked last, since it costs the most.
        if let Some(offence) = offences.last_mut()
            && offence.challenge == ends
            && offence.rejoin.is_none()
            && posted.height >= offence.until_height
            && is_signed()
        {
            offence.rejoin = Some(posted);
        }
    }
}
