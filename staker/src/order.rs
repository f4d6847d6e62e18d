//! A staker's wishes, and the request that follows from them and a draft.

use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute, transaction};
use covenant_protocol::{BondKind, Committee, Height, Lock, PublicKey, Refusal, Request, Tag};

use crate::{Draft, StakerError};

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
        self.check(committee, None)?;
        let stake_output = draft.stake_output(self.amount, self.stake_output)?;
        let request = self.with_funding(committee, draft.transaction().clone(), stake_output)?;
        committee.check(&request)?;
        Ok(request)
    }

    /// Checks the terms before there is a draft; with `tip`, also how far away a lock to a height is.
    pub fn check(&self, committee: &Committee, tip: Option<Height>) -> Result<(), Refusal> {
        let stand_in = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: OutPoint {
                    vout: 0,
                    ..OutPoint::null()
                },
                ..TxIn::default()
            }],
            output: vec![TxOut {
                value: self.amount,
                script_pubkey: ScriptBuf::new(),
            }],
        };
        let request = self.with_funding(committee, stand_in, 0)?;
        if tip.is_some() {
            committee.admit(&request, tip)
        } else {
            committee.check(&request)
        }
    }

    /// Whether `request` is this order with some draft.
    pub fn matches(&self, committee: &Committee, request: &Request) -> bool {
        self.with_funding(committee, request.funding.clone(), request.stake_output)
            .is_ok_and(|ours| ours == *request)
    }

    fn with_funding(
        &self,
        committee: &Committee,
        funding: Transaction,
        stake_output: u16,
    ) -> Result<Request, Refusal> {
        let terms = committee.terms();
        if !terms.policy.bond_kinds.contains(&self.kind) {
            return Err(Refusal::new(
                Tag::KindNotOffered,
                "this kind of bond is not on offer",
            ));
        }
        let fee_sat = self
            .fee
            .map_or(Ok(terms.policy.min_fee_sat), |fee| fee.to_sat().try_into());
        Ok(Request {
            committee: committee.id(),
            network: terms.network,
            kind: self.kind,
            slash_rate: terms
                .policy
                .slash_rate
                .filter(|_| self.kind == BondKind::Delegated),
            validator: self.validator,
            owner: self.owner,
            amount_sat: self.amount.to_sat(),
            lock: self.lock,
            unbonding_blocks: self
                .unbonding_blocks
                .unwrap_or(terms.policy.min_unbonding_blocks),
            fee_sat: fee_sat.map_err(|_| {
                Refusal::new(Tag::FeeTooHigh, "the fee is above any committee's range")
            })?,
            funding,
            stake_output,
        })
    }
}
