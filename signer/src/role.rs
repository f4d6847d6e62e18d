//! The role in which a signer acts.

use covenant_config::SignerConfig;
use covenant_protocol::Height;
use covenant_protocol::wire::Role;

/// What a signer does at present. It follows the config, except while a commitment is finished.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ActingRole {
    Primary,
    Standby,
    /// The config says standby, but the signer holds an on-chain commitment. It finishes that as a
    /// primary, by the block `until`.
    Finishing {
        until: Height,
    },
}

impl ActingRole {
    /// The role that `config` asks for.
    pub(crate) fn configured(config: &SignerConfig) -> Self {
        if config.standby {
            Self::Standby
        } else {
            Self::Primary
        }
    }

    /// The role that the signer announces to its coordinators.
    pub(crate) fn role(self) -> Role {
        match self {
            Self::Primary | Self::Finishing { .. } => Role::Primary,
            Self::Standby => Role::Standby,
        }
    }

    /// The problem that it is if the coordinator at `address` lists another primary.
    pub(crate) fn explain_other_primary(self, address: &str) -> Option<String> {
        let claim =
            format!("the coordinator at {address} has another primary with this member's seed");
        match self {
            Self::Primary => Some(format!(
                "{claim}. Both would answer challenges from one fee wallet, which can get the member suspended; set `standby = true` on all but one, and restart those"
            )),
            Self::Finishing { until } => Some(format!(
                "{claim}. This signer becomes a standby once it has finished its commitment on Bitcoin, by block {until}; keep it running"
            )),
            Self::Standby => None,
        }
    }

    /// The block until which a configured standby acts as a primary.
    pub(crate) fn finishing_until(self) -> Option<Height> {
        match self {
            Self::Finishing { until } => Some(until),
            Self::Primary | Self::Standby => None,
        }
    }
}
