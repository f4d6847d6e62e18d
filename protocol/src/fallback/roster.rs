//! Who is suspended, since when, and until when.

use bitcoin::Txid;

use super::{Challenge, Posted, Rules, Verdict};
use crate::{Height, MemberIndex};

/// One suspension.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offence {
    /// The challenge that the member failed.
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

    /// Takes the verdicts of a challenge that ended at `height`.
    pub(crate) fn judge(&mut self, challenge: &Challenge, rules: &Rules, height: Height) {
        for &member in challenge.parts.keys() {
            let Some(verdict) = challenge
                .verdict(member)
                .filter(|verdict| verdict.is_offence())
            else {
                continue;
            };
            let offences = &mut self.0[usize::from(member.0)];
            // A challenge that was already open at the last verdict is part of the same outage.
            if offences
                .last()
                .is_none_or(|last| challenge.record.height > last.height)
            {
                let until_height = height.plus(rules.backoff(offences.len()));
                offences.push(Offence {
                    challenge: challenge.txid,
                    verdict,
                    height,
                    until_height,
                    rejoin: None,
                });
            }
        }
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
