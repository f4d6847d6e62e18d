//! Which bonds are stake, and who has how much of it.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{OutPoint, Txid};
use covenant_protocol::{
    BlockRef, Height, Lock, PublicKey, Refusal, Stage, VerifiedPackage, hex_bytes,
};
use serde::{Deserialize, Serialize};

use crate::hash::Domain;
use crate::{ChainId, Consumer, Registry, TreeNode, Vote, Window};

hex_bytes!(
    /// The hash of a validator set.
    SetId,
    32
);

/// Where the blocks show a bond's coins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Place {
    /// The coins are in the bond.
    Bonded {
        /// The funding's block.
        height: Height,
    },
    /// The coins are in the unbonding output.
    Unbonding {
        /// The block of `unbond`.
        height: Height,
    },
    /// The coins have left the contract.
    Ended {
        /// The transaction that spent them.
        txid: Txid,
        /// That transaction's block.
        height: Height,
    },
    /// The coins are nowhere, since a reorg has undone the funding.
    Missing,
}

/// The facts of a verified, slashable package that decide its stake.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holding {
    /// The bond's coin.
    pub outpoint: OutPoint,
    /// The coin that `unbond` creates.
    pub unbonding: OutPoint,
    /// The validator whose votes the bond backs.
    pub validator: PublicKey,
    /// The amount that a slash burns.
    pub burn_sat: u64,
    /// The bond's timelock.
    pub lock: Lock,
    /// The unbonding delay.
    pub unbonding_blocks: u16,
    /// The last block in which the funding counts, if there is one.
    pub fund_by: Option<Height>,
    /// The block that holds the funding, as far as that is known.
    pub funded: Option<BlockRef>,
}

impl Holding {
    /// Refuses a delegation without its owner's signatures.
    pub fn new(package: &VerifiedPackage, funded: Option<BlockRef>) -> Result<Self, Refusal> {
        package.bond().check_slashable()?;
        let contract = package.bond().contract();
        let request = contract.request();
        Ok(Self {
            outpoint: contract.outpoint(Stage::Bond),
            unbonding: contract.outpoint(Stage::Unbonding),
            validator: request.validator,
            burn_sat: contract.burn().to_sat(),
            lock: request.lock,
            unbonding_blocks: request.unbonding_blocks,
            fund_by: package.fund_by(),
            funded,
        })
    }

    /// Where the bond's coins are, on the chain that the registry has read.
    pub fn place(&self, registry: &Registry) -> Place {
        if let Some((txid, height)) = registry.spend(self.unbonding) {
            return Place::Ended { txid, height };
        }
        match registry.spend(self.outpoint) {
            Some((txid, height)) if txid == self.unbonding.txid => Place::Unbonding { height },
            Some((txid, height)) => Place::Ended { txid, height },
            None => match self.funding_height(registry) {
                Some(height) => Place::Bonded { height },
                None => Place::Missing,
            },
        }
    }

    /// The height of the funding, unless a reorg has undone it. A block before the registry's first
    /// is taken to stay.
    fn funding_height(&self, registry: &Registry) -> Option<Height> {
        let stands = |block: &BlockRef| {
            block.height < registry.consumer().start_height
                || registry.block(block.height) == Some(*block)
        };
        self.funded.filter(stands).map(|block| block.height)
    }

    /// The first tip at which the owner can withdraw from `place`.
    pub fn free_at(&self, place: Place) -> Option<Height> {
        match place {
            Place::Bonded { height } => Some(self.lock.free_at(height)),
            Place::Unbonding { height } => {
                Some(Lock::Blocks(self.unbonding_blocks).free_at(height))
            }
            Place::Ended { .. } | Place::Missing => None,
        }
    }

    /// Whether the bond is stake after the block at `at`: funded in a confirmed block, unspent, and
    /// with its unbonding delay or more left on its lock.
    pub fn counts(&self, registry: &Registry, at: Height) -> bool {
        let Some(funded) = self.funding_height(registry) else {
            return false;
        };
        let is_confirmed = funded <= at.min(registry.confirmed_height());
        let is_in_time = self.fund_by.is_none_or(|last| funded <= last);
        let spend = registry.spend(self.outpoint);
        let is_unspent = spend.is_none_or(|(_, spent)| spent > at);
        // A lock that ends sooner would let a cheat withdraw before a slash could reach it.
        let stays_locked = self.lock.free_at(funded).since(at) >= self.unbonding_blocks.into();
        is_confirmed && is_in_time && is_unspent && stays_locked
    }
}

/// Each validator's stake in satoshis. A key is one validator, however it is named or spelled.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stakes(pub BTreeMap<PublicKey, u64>);

impl Stakes {
    /// The stake in `holdings` after the block at `at`. A coin counts once.
    pub fn of<'a>(
        holdings: impl IntoIterator<Item = &'a Holding>,
        registry: &Registry,
        at: Height,
    ) -> Self {
        let mut stakes = BTreeMap::new();
        let mut coins = BTreeSet::new();
        for holding in holdings {
            if holding.counts(registry, at) && coins.insert(holding.outpoint) {
                *stakes.entry(holding.validator).or_default() += holding.burn_sat;
            }
        }
        stakes.retain(|&key, _| registry.consumer().admits(key));
        Self(stakes)
    }

    /// The hash of each validator's key and stake.
    pub(crate) fn id(&self, chain: &ChainId) -> SetId {
        let mut bytes = Vec::new();
        for (key, stake_sat) in &self.0 {
            bytes.extend(key.to_bytes());
            bytes.extend(stake_sat.to_be_bytes());
        }
        SetId(Domain::Stakes.hash(chain, &[&bytes]))
    }

    /// The set for the heights of `window`.
    pub fn set(&self, registry: &Registry, window: Window) -> ValidatorSet {
        let weight = |(&key, &stake_sat)| Weight {
            key,
            stake_sat,
            root: registry.root(key, window),
        };
        ValidatorSet {
            window,
            validators: self.0.iter().map(weight).collect(),
        }
    }
}

/// One validator in a set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight {
    /// The validator's key.
    pub key: PublicKey,
    /// What slashing all its bonds would burn.
    pub stake_sat: u64,
    /// The validator's confirmed root for the window. Without one it cannot vote, and its stake
    /// stays in the total.
    pub root: Option<TreeNode>,
}

/// All that decides which votes at a height are a quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValidatorSet {
    /// The window of the roots.
    pub window: Window,
    /// The validators, in the order of their keys.
    pub validators: Vec<Weight>,
}

impl ValidatorSet {
    /// The hash of the window, and of each validator's key, stake and root.
    pub fn id(&self, chain: &ChainId) -> SetId {
        let mut bytes = self.window.0.to_be_bytes().to_vec();
        for weight in &self.validators {
            bytes.extend(weight.key.to_bytes());
            bytes.extend(weight.stake_sat.to_be_bytes());
            bytes.extend(weight.root.map_or([0; 32], |root| root.0));
        }
        SetId(Domain::Set.hash(chain, &[&bytes]))
    }

    /// The validator with this key.
    pub fn get(&self, key: PublicKey) -> Option<&Weight> {
        self.validators
            .binary_search_by_key(&key, |weight| weight.key)
            .ok()
            .map(|position| &self.validators[position])
    }

    /// Whether `vote` leads to the root that this set has for its validator.
    #[doc(hidden)]
    pub fn has_root_of(&self, vote: &Vote) -> bool {
        self.get(vote.validator)
            .is_some_and(|weight| weight.root == Some(vote.root()))
    }

    /// The stake of all validators.
    pub fn total_sat(&self) -> u64 {
        self.validators
            .iter()
            .fold(0, |sum, weight| sum.saturating_add(weight.stake_sat))
    }

    /// The stake of `keys`, each counted once.
    pub fn stake_of(&self, keys: impl IntoIterator<Item = PublicKey>) -> u64 {
        let keys: BTreeSet<_> = keys.into_iter().collect();
        keys.into_iter()
            .filter_map(|key| self.get(key))
            .fold(0, |sum, weight| sum.saturating_add(weight.stake_sat))
    }

    /// Whether `keys` hold more than two thirds of the stake, and there is enough of it.
    pub fn is_quorum(
        &self,
        consumer: &Consumer,
        keys: impl IntoIterator<Item = PublicKey>,
    ) -> bool {
        let total = self.total_sat();
        total >= consumer.min_stake_sat
            && 3 * u128::from(self.stake_of(keys)) > 2 * u128::from(total)
    }
}
