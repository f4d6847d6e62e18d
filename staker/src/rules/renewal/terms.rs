//! A renewed bond's terms: the old ones, as far as the staker and the present policy leave them.

use bitcoin::Amount;
use covenant_protocol::{BondKind, Lock, Policy, Request, Stage};

use super::findings::{Adjustment, RenewalError};
use crate::rules::{Key, Order};

/// The terms that the staker gives anew. Each that is left out stays as it was.
#[derive(Debug, Clone, Default)]
pub struct TermChanges {
    /// The key that can slash.
    pub validator: Option<Key>,
    /// The key that withdraws.
    pub owner: Option<Key>,
    /// Whether the new bond is a delegation even if the old one is none.
    pub delegate: bool,
    /// The lock.
    pub lock: Option<Lock>,
    /// The unbonding delay.
    pub unbonding_blocks: Option<u16>,
    /// The fee of each pre-signed transaction.
    pub fee: Option<Amount>,
}

/// The order for the new bond, and how it departs from the old terms unasked.
#[derive(Debug)]
pub(crate) struct NewTerms {
    pub(crate) order: Order,
    pub(crate) adjustments: Vec<Adjustment>,
}

impl TermChanges {
    /// The terms on which `amount` from the output `from` of the bond `old` is bonded again.
    ///
    /// An old term is moved into the policy's range. One that the staker gives is left for the policy
    /// to refuse.
    pub(crate) fn apply(
        &self,
        old: &Request,
        from: Stage,
        amount: Amount,
        policy: &Policy,
    ) -> Result<NewTerms, RenewalError> {
        let validator = self
            .validator
            .as_ref()
            .map_or(old.validator, |key| key.public);
        // A delegation's slash decrypts the committee's signature, which gives the key away.
        if from == Stage::Refund && validator == old.validator {
            return Err(RenewalError::ValidatorKeyPublic);
        }

        let mut adjustments = Vec::new();
        let mut keep = |term: Term, old: u32| {
            let new = term.nearest_allowed(old, policy);
            if new != old {
                adjustments.push(Adjustment::Term { term, old, new });
            }
            new
        };
        let lock = match (self.lock, old.lock) {
            (Some(lock), _) => lock,
            (None, Lock::Blocks(blocks)) => Lock::Blocks(short(keep(Term::Lock, blocks.into()))),
            (None, Lock::Until(end)) => return Err(RenewalError::LockNeeded(end)),
        };
        let unbonding_blocks = self
            .unbonding_blocks
            .unwrap_or_else(|| short(keep(Term::Unbonding, old.unbonding_blocks.into())));
        let fee = self
            .fee
            .unwrap_or_else(|| Amount::from_sat(keep(Term::Fee, old.fee_sat).into()));
        if let Some((old, new)) = old.slash_rate.zip(policy.slash_rate)
            && new != old
        {
            adjustments.push(Adjustment::SlashRate { old, new });
        }

        let mut order = Order::new(validator, amount, lock);
        order.kind = if self.delegate {
            BondKind::Delegated
        } else {
            old.kind
        };
        order.owner = self.owner.as_ref().map_or(old.owner, |key| key.public);
        order.unbonding_blocks = Some(unbonding_blocks);
        order.fee = Some(fee);
        Ok(NewTerms { order, adjustments })
    }

    /// Whether `request` has every term that the staker gives.
    pub(crate) fn hold_for(&self, request: &Request) -> bool {
        let fee = Amount::from_sat(request.fee_sat.into());
        let is = |given: &Option<Key>, key| given.as_ref().is_none_or(|given| given.public == key);
        is(&self.validator, request.validator)
            && is(&self.owner, request.owner)
            && (!self.delegate || request.kind == BondKind::Delegated)
            && self.lock.is_none_or(|lock| lock == request.lock)
            && self
                .unbonding_blocks
                .is_none_or(|blocks| blocks == request.unbonding_blocks)
            && self.fee.is_none_or(|given| given == fee)
    }
}

/// A relative lock holds 16 bits (BIP-68). A policy that asks for more then refuses it.
fn short(blocks: u32) -> u16 {
    blocks.try_into().unwrap_or(u16::MAX)
}

/// Refuses a stake that the renewal's fee has left below the policy's minimum.
pub(crate) fn check_amount(
    amount: Amount,
    policy: &Policy,
    withdraw_command: impl FnOnce() -> String,
) -> Result<(), RenewalError> {
    let least = Amount::from_sat(policy.min_stake_sat);
    if amount >= least {
        return Ok(());
    }
    Err(RenewalError::BelowMinimum {
        amount,
        least,
        withdraw_command: withdraw_command(),
    })
}

/// A term for which a policy has a range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Term {
    Lock,
    Unbonding,
    Fee,
}

impl Term {
    fn nearest_allowed(self, value: u32, policy: &Policy) -> u32 {
        let (least, most) = match self {
            Self::Lock => (policy.min_lock_blocks, policy.max_lock_blocks),
            Self::Unbonding => (
                policy.min_unbonding_blocks.into(),
                policy.max_unbonding_blocks.into(),
            ),
            Self::Fee => (policy.min_fee_sat, policy.max_fee_sat),
        };
        value.max(least).min(most)
    }
}
