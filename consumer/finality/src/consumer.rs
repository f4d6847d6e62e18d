//! What a consumer chain's validators and clients agree on.

use std::collections::BTreeMap;

use bitcoin::Network;
use covenant_protocol::{Height, MemberName, PublicKey, Refusal, require};
use serde::{Deserialize, Serialize};

use crate::contexts::DEPTHS;
use crate::timestamping::Schedule;
use crate::{ChainId, ConsumerHeight, Window};

pub(crate) const MAX_VALIDATORS: usize = 10_000;

/// A validator that a chain admits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listed {
    /// The name that people know the validator by.
    pub name: MemberName,
    /// The validator's key, which alone identifies it.
    pub key: PublicKey,
}

/// The content of a consumer file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Consumer {
    format: u32,
    /// The CometBFT chain.
    pub chain_id: ChainId,
    /// The Bitcoin network that holds the chain's bonds and roots.
    pub network: Network,
    /// The first Bitcoin block whose records count. A bond that was spent before it is not seen.
    pub start_height: Height,
    /// The first consumer block that is voted on.
    pub first_height: ConsumerHeight,
    /// The depth at which a Bitcoin block is taken to stay.
    pub confirmations: u16,
    /// A window has 2 to this power heights.
    pub tree_depth: u8,
    /// With less stake than this, nothing is finalised.
    pub min_stake_sat: u64,
    /// The only validators that may vote. If the list is empty, anyone with stake may.
    #[serde(default, rename = "validator")]
    pub validators: Vec<Listed>,
    /// The chain's periods. With them, the validators change from period to period and Bitcoin
    /// decides forks. Without them, each node counts the stake that it sees at present.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timestamps: Option<Schedule>,
}

impl Consumer {
    /// A chain that anyone may stake for, from its first block on.
    pub fn new(chain_id: ChainId, network: Network, start_height: Height) -> Self {
        Self {
            format: 1,
            chain_id,
            network,
            start_height,
            first_height: ConsumerHeight(1),
            confirmations: 6,
            tree_depth: 16,
            min_stake_sat: 1,
            validators: Vec::new(),
            timestamps: None,
        }
    }

    /// Refuses terms that cannot work.
    pub fn check(&self) -> Result<(), Refusal> {
        require!(
            DEPTHS.contains(&self.tree_depth),
            Malformed,
            "tree_depth must be from {} to {}",
            DEPTHS.start(),
            DEPTHS.end()
        );
        require!(
            (1..=1_000).contains(&self.confirmations),
            Malformed,
            "confirmations must be from 1 to 1000"
        );
        require!(
            (1..1 << 62).contains(&self.first_height.0),
            Malformed,
            "first_height must be from 1 to 2^62"
        );
        require!(
            self.validators.len() <= MAX_VALIDATORS,
            Malformed,
            "at most {MAX_VALIDATORS} validators can be listed"
        );
        let mut keys = BTreeMap::new();
        for Listed { name, key } in &self.validators {
            let first_key = *keys.entry(name).or_insert(key);
            require!(
                first_key == key,
                Malformed,
                "{name} is listed with two keys"
            );
        }
        if let Some(schedule) = &self.timestamps {
            schedule.check(self)?;
        }
        Ok(())
    }

    /// The window that holds `height`.
    pub fn window(&self, height: ConsumerHeight) -> Window {
        Window(height.0 >> self.tree_depth)
    }

    /// How many heights a window has.
    pub fn window_heights(&self) -> u64 {
        1 << self.tree_depth
    }

    /// Whether `key` may be a validator.
    pub fn admits(&self, key: PublicKey) -> bool {
        self.validators.is_empty() || self.validators.iter().any(|listed| listed.key == key)
    }

    /// Every name under which `key` is listed.
    pub fn names(&self, key: PublicKey) -> Vec<MemberName> {
        self.validators
            .iter()
            .filter(|listed| listed.key == key)
            .map(|listed| listed.name.clone())
            .collect()
    }
}
