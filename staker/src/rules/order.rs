//! A staker's wishes, and the request that follows from them and a draft.

use bitcoin::{
    Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute, transaction,
};
use covenant_protocol::ctv::TemplateTerms;
use covenant_protocol::{
    BondKind, Committee, Height, Lock, Policy, PublicKey, Refusal, Request, Tag,
};

use super::Draft;
use crate::StakerError;

/// The terms that a staker chooses.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Order {
    /// The shape of the contract. A delegation needs an `owner`.
    pub kind: BondKind,
    /// The key that can slash.
    pub validator: PublicKey,
    /// The key that withdraws.
    pub owner: PublicKey,
    /// The stake.
    pub amount: Amount,
    /// The bond's lock.
    pub lock: Lock,
    /// The unbonding delay; the policy's shortest by default.
    pub unbonding_blocks: Option<u16>,
    /// The fee of each pre-signed transaction; the policy's lowest by default.
    pub fee: Option<Amount>,
    /// The draft's output that is the stake; by default the one that pays `amount`.
    pub stake_output: Option<u16>,
}

impl Order {
    /// An order whose owner is its validator.
    pub fn new(validator: PublicKey, amount: Amount, lock: Lock) -> Self {
        Self {
            kind: BondKind::Validator,
            validator,
            owner: validator,
            amount,
            lock,
            unbonding_blocks: None,
            fee: None,
            stake_output: None,
        }
    }

    /// The request for `draft`, checked against the committee's policy.
    pub fn request(&self, committee: &Committee, draft: &Draft) -> Result<Request, StakerError> {
        // The terms are checked first, since a draft for a wrong amount would hide what is wrong.
        self.check(committee, None)?;
        let stake_output = draft.stake_output(self.amount, self.stake_output)?;
        let request = self.with_funding(committee, draft.transaction().clone(), stake_output)?;
        committee.check(&request)?;
        Ok(request)
    }

    /// Checks the terms before there is a draft. With `tip`, it also checks how far away a lock to
    /// a height is.
    pub fn check(&self, committee: &Committee, tip: Option<Height>) -> Result<(), Refusal> {
        let request = self.with_funding(committee, self.stand_in_funding(), 0)?;
        match tip {
            Some(_) => committee.admit(&request, tip),
            None => committee.check(&request),
        }
    }

    /// Whether `request` is this order with some draft.
    pub fn matches(&self, committee: &Committee, request: &Request) -> bool {
        self.with_funding(committee, request.funding.clone(), request.stake_output)
            .is_ok_and(|ours| ours == *request)
    }

    /// The same terms for a bond without a committee, with the default policy's defaults. `None` if
    /// the fee is out of range.
    pub(crate) fn template_terms(&self, network: Network) -> Option<TemplateTerms> {
        let policy = Policy::default();
        Some(TemplateTerms {
            network,
            validator: self.validator,
            owner: self.owner,
            amount_sat: self.amount.to_sat(),
            lock: self.lock,
            unbonding_blocks: self.unbonding_blocks_under(&policy),
            fee_sat: self.fee_sat_under(&policy)?,
        })
    }

    fn unbonding_blocks_under(&self, policy: &Policy) -> u16 {
        self.unbonding_blocks.unwrap_or(policy.min_unbonding_blocks)
    }

    /// `None` if the fee does not fit a request.
    fn fee_sat_under(&self, policy: &Policy) -> Option<u32> {
        match self.fee {
            Some(fee) => fee.to_sat().try_into().ok(),
            None => Some(policy.min_fee_sat),
        }
    }

    /// The smallest transaction that passes for a draft of this order.
    fn stand_in_funding(&self) -> Transaction {
        // The null outpoint itself would make it a coinbase.
        let coin = OutPoint {
            vout: 0,
            ..OutPoint::null()
        };
        Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: coin,
                ..TxIn::default()
            }],
            output: vec![TxOut {
                value: self.amount,
                script_pubkey: ScriptBuf::new(),
            }],
        }
    }

    fn with_funding(
        &self,
        committee: &Committee,
        funding: Transaction,
        stake_output: u16,
    ) -> Result<Request, Refusal> {
        let policy = &committee.terms().policy;
        if !policy.bond_kinds.contains(&self.kind) {
            return Err(Refusal::new(
                Tag::KindNotOffered,
                "this kind of bond is not on offer",
            ));
        }
        let Some(fee_sat) = self.fee_sat_under(policy) else {
            return Err(Refusal::new(
                Tag::FeeTooHigh,
                "the fee is above any committee's range",
            ));
        };
        Ok(Request {
            committee: committee.id(),
            network: committee.terms().network,
            kind: self.kind,
            slash_rate: policy
                .slash_rate
                .filter(|_| self.kind == BondKind::Delegated),
            validator: self.validator,
            owner: self.owner,
            amount_sat: self.amount.to_sat(),
            lock: self.lock,
            unbonding_blocks: self.unbonding_blocks_under(policy),
            fee_sat,
            funding,
            stake_output,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{committee, delegation, draft, order};

    #[test]
    fn a_request_matches_only_the_order_that_it_was_made_from() {
        let request = order().request(&committee(), &draft()).unwrap();
        assert!(order().matches(&committee(), &request));
        let longer = Order {
            lock: Lock::Blocks(101),
            ..order()
        };
        assert!(!longer.matches(&committee(), &request));
        assert!(!delegation().matches(&committee(), &request));
    }

    #[test]
    fn a_template_has_the_documented_defaults_and_no_fee_beyond_32_bits() {
        let terms = order().template_terms(Network::Signet).unwrap();
        assert_eq!(terms.unbonding_blocks, 1_008);
        assert_eq!(terms.fee_sat, 1_000);
        let dear = Order {
            fee: Some(Amount::from_sat(1 << 32)),
            ..order()
        };
        assert!(dear.template_terms(Network::Signet).is_none());
    }
}
