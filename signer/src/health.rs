//! What a running signer knows of its own state.

use std::collections::BTreeMap;

use bitcoin::Txid;
use covenant_protocol::Height;
use covenant_protocol::wire::{InstanceId, Role};
use serde::{Deserialize, Serialize};

/// The signer's view of its connections and of Bitcoin.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// For each coordinator's address, why there is no connection. `None` means that there is one.
    pub coordinators: BTreeMap<String, Option<String>>,
    /// What the signer's node shows. `None` without a node, or while that is down or behind.
    pub chain: Option<ChainHealth>,
    /// The gravest thing that keeps, or could keep, the signer from answering challenges.
    pub fallback_problem: Option<String>,
    /// What keeps it from logging new attempts.
    pub log_problem: Option<String>,
    /// How its memory could reach a disk.
    pub host_problem: Option<String>,
    /// The role in which it acts. A signer of the first release does not say.
    pub role: Option<Role>,
    /// If its config says standby and it finishes an on-chain commitment as a primary, the block by
    /// which that ends.
    pub primary_until_height: Option<Height>,
    /// The name of its process, by which coordinators tell the member's signers apart.
    pub instance: Option<InstanceId>,
    /// For each coordinator's address, the member's live signers, this one included. A coordinator
    /// that is not connected or speaks wire version 1 is left out.
    pub signers: BTreeMap<String, Vec<LiveSigner>>,
}

/// One of the member's signers, as a coordinator lists it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LiveSigner {
    /// The role that it announced.
    pub role: Role,
    /// The name of its process, unless it speaks wire version 1.
    pub instance: Option<InstanceId>,
}

/// The signer's standing on Bitcoin.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainHealth {
    /// The node's height.
    pub height: Height,
    /// The fee wallet's confirmed coins.
    pub reserve_sat: u64,
    /// What answering one challenge would cost at ten times today's stipend rate, within the fee
    /// cap.
    pub advised_coin_sat: u64,
    /// How many more coins of that size it takes to answer `max_open_challenges` at once. A coin
    /// pays for one record at a time, so one large coin is no substitute.
    pub coins_lacking: usize,
    /// The member's suspension, if it has one.
    pub suspension: Option<Suspension>,
}

/// Why and for how long a member is off the roster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspension {
    /// The challenge that it failed.
    pub challenge: Txid,
    /// The first block in which a rejoin counts.
    pub until_height: Height,
}

impl ChainHealth {
    /// What the operator should do about the reserve, if anything.
    pub fn reserve_advice(&self) -> Option<String> {
        let Self {
            coins_lacking,
            advised_coin_sat,
            ..
        } = self;
        (*coins_lacking > 0).then(|| {
            format!(
                "low; make {coins_lacking} more payments of at least {advised_coin_sat} sat each"
            )
        })
    }
}

impl std::fmt::Display for Suspension {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "suspended by challenge {}; can rejoin from block {}",
            self.challenge, self.until_height
        )
    }
}

impl Health {
    /// A sentence for each thing that these fields show to be wrong, with what to do about it.
    /// [`Report::problems`](crate::Report::problems) has every problem.
    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for (address, problem) in &self.coordinators {
            if let Some(problem) = problem {
                problems.push(format!("coordinator at {address}: {problem}"));
            }
        }
        problems.extend(self.fallback_problem.clone());
        problems.extend(self.log_problem.clone());
        if let Some(chain) = &self.chain {
            if let Some(suspension) = chain.suspension {
                problems.push(suspension.to_string());
            }
            if let Some(advice) = chain.reserve_advice() {
                problems.push(format!(
                    "the fee reserve is {advice}, with `covenant signer top-up`"
                ));
            }
        }
        problems.extend(self.host_problem.clone());
        problems
    }
}
