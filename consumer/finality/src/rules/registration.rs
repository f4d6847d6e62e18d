//! Which of a consumer block's registrations count. Every client must reach the same verdict at any
//! later time.
//!
//! A registration counts if it is [`examined`], it passes [`Claim::check`], its package verifies,
//! and [`Claim::funding`] finds its funding.

use bitcoin::{Block, OutPoint};
use covenant_protocol::{BlockRef, CommitteeId, Height, Package, PublicKey, Refusal, Tag, require};

use crate::timestamping::{Client, Content, Schedule};
use crate::{BlockHash, Registry};

/// Returns those registrations in a child of `parent` that are looked at: the first few whose bonds
/// are neither registered nor spent. `bond_of` gives the bond that a registration names.
pub fn examined<R>(
    mut registrations: Vec<R>,
    bond_of: impl Fn(&R) -> OutPoint,
    client: &Client,
    parent: BlockHash,
    registry: &Registry,
) -> Vec<R> {
    // Most blocks have none, and the set of registered bonds is costly to build.
    if registrations.is_empty() {
        return registrations;
    }
    let registered = client.registered(parent);
    let reference = client.reference(parent);
    // Clients may disagree about the Bitcoin blocks above the chain's reference, so a spend there
    // is ignored.
    let is_spent = |bond| {
        let spend = registry.spend(bond);
        spend.is_some_and(|(_, height)| Some(height) <= reference)
    };
    registrations.retain(|registration| {
        let bond = bond_of(registration);
        !registered.contains(&bond) && !is_spent(bond)
    });
    registrations.truncate(Content::MAX_REGISTRATIONS);
    registrations
}

/// Whether a refusal of a registration is one that every client reaches, so that the registration
/// is passed over. Otherwise this client cannot judge it yet, and must not take its block.
pub fn is_verdict(refusal: &Refusal) -> bool {
    refusal.tag != Tag::ChainUnknown
}

/// What a registration, or a genesis bond in the consumer file, says about a bond. None of it is
/// verified.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    /// The bond's coin.
    pub bond: OutPoint,
    /// The validator that the bond backs.
    pub validator: PublicKey,
    /// The committee that signed the package.
    pub committee: CommitteeId,
    /// The Bitcoin block that is said to hold the funding.
    pub funded: Height,
}

/// What the Bitcoin node's block shows about a claim.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum FundingCheck {
    /// The block holds the funding.
    Found,
    /// The block does not hold it.
    Absent(Refusal),
    /// The node served another block than the confirmed one, which says nothing about the claim.
    BlockReplaced,
}

impl Claim {
    /// The claim that block `funded` holds the funding of `package`.
    pub fn new(package: &Package, funded: Height) -> Self {
        Self {
            bond: package.bond.outpoint,
            validator: package.request.validator,
            committee: package.request.committee,
            funded,
        }
    }

    /// Makes the cheap checks, and returns the confirmed block that must hold the funding.
    pub fn check(&self, schedule: &Schedule, registry: &Registry) -> Result<BlockRef, Refusal> {
        require!(
            schedule.committees.contains(&self.committee),
            WrongCommittee,
            "the consumer file does not list committee {}",
            self.committee
        );
        let block = registry
            .block(self.funded)
            .filter(|&block| registry.is_confirmed(block))
            .ok_or_else(|| self.unfunded())?;
        require!(
            registry.consumer().admits(self.validator),
            ValidatorUnknown,
            "the consumer file does not list {}",
            self.validator
        );
        Ok(block)
    }

    /// Looks for the funding in `block`, which the Bitcoin node served for the height of
    /// `confirmed`.
    pub fn funding(&self, confirmed: BlockRef, block: &Block) -> FundingCheck {
        if block.block_hash() != confirmed.hash {
            return FundingCheck::BlockReplaced;
        }
        let mut txids = block.txdata.iter().map(|tx| tx.compute_txid());
        if txids.any(|txid| txid == self.bond.txid) {
            FundingCheck::Found
        } else {
            FundingCheck::Absent(self.unfunded())
        }
    }

    fn unfunded(&self) -> Refusal {
        let Self { bond, funded, .. } = self;
        Refusal::new(
            Tag::BondUnfunded,
            format!("no confirmed block {funded} holds the funding {bond}"),
        )
    }
}
