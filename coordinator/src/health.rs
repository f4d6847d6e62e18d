//! What a running coordinator answers to `status`, and where it is asked.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use bitcoin::Txid;
use covenant_config::CoordinatorConfig;
use covenant_protocol::api::MemberStatus;
use covenant_protocol::wire::{InstanceId, Role};
use covenant_protocol::{Height, MemberName};
use serde::{Deserialize, Serialize};

use crate::scheduler::Suspicion;

/// A running coordinator's view of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// Whether it is the one that runs attempts and spends the fee wallet.
    pub leading: bool,
    /// Who is connected or suspended.
    pub members: Vec<MemberStatus>,
    /// Each member's signers and off-chain record, in the order of `members`.
    pub records: Vec<MemberRecord>,
    /// The roll calls that members of the roster have not answered, one entry for each member.
    pub roll_calls: Vec<UnansweredRollCall>,
    /// Its node's height, unless that is down or behind.
    pub height: Option<Height>,
    /// The fee wallet's confirmed coins.
    pub reserve_sat: Option<u64>,
    /// What is wrong and what to do, by label.
    pub problems: BTreeMap<String, String>,
}

/// What one member has done off chain since this coordinator started. It is not stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberRecord {
    /// The member.
    pub name: MemberName,
    /// How many attempts it signed or made fail.
    pub attempts: u64,
    /// How many it made fail.
    pub failures: u64,
    /// How many attempts began again because of one of its signers, which is no failure.
    pub withdrawals: u64,
    /// For how long it has had no link, in all.
    pub unlinked_secs: u64,
    /// Why the coordinator suspects it, if it does.
    pub suspected: Option<Suspicion>,
    /// Its signers that have a link, primaries first.
    pub signers: Vec<ConnectedSigner>,
}

/// A roll call that one member has not answered, and whose verdict is not deep.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnansweredRollCall {
    /// The member.
    pub member: MemberName,
    /// The roll call's txid, once it is in a block.
    pub txid: Option<Txid>,
    /// The last block in which an answer counts. Until the roll call is in a block, this assumes
    /// that it will be in the next.
    pub until_height: Height,
}

/// One signer that has a link to this coordinator.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ConnectedSigner {
    /// The role that it states. A signer on wire version 1 is always a primary.
    pub role: Role,
    /// Its process. A signer on wire version 1 states none.
    pub instance: Option<InstanceId>,
    /// The wire version of its link.
    pub wire_version: u8,
    /// Where its packets come from. No HTTP route shows this.
    pub address: SocketAddr,
    /// Whether it has stopped acknowledging packets. A member's only signer is never tested.
    pub silent: bool,
}

/// The path whose lock a running coordinator holds, and beside which it listens for `status`.
///
/// The first release described itself in a file of this name. The name stays, so that the two
/// releases cannot run in one folder at once.
pub(crate) fn file(config: &CoordinatorConfig) -> PathBuf {
    config.chain_index.with_extension("health")
}
