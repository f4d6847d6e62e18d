//! Finding a seed's member in its committee.

use std::sync::Arc;

use covenant_config::{SignerConfig, read_committee, read_seed};
use covenant_protocol::{Committee, IdentityKey, Member, MemberIndex, TransportKey};
use covenant_transport::NodeKey;

use crate::SignerError;

/// The member that a signer signs for, and that member's keys.
#[derive(Clone)]
pub(crate) struct Membership {
    pub(crate) committee: Arc<Committee>,
    pub(crate) index: MemberIndex,
    pub(crate) identity: Arc<IdentityKey>,
    /// The transport key that the committee file lists.
    pub(crate) transport: Arc<NodeKey>,
    /// The transport key that a rotation would move to, if the seed has another.
    pub(crate) next_transport: Option<TransportKey>,
}

impl Membership {
    /// Reads the committee file and the seed. The file must list both the seed's identity and one
    /// of its transport keys.
    pub(crate) fn load(config: &SignerConfig) -> Result<Self, SignerError> {
        let committee = Arc::new(read_committee(&config.committee)?);
        let seed = read_seed(&config.seed)?;
        let identity = Arc::new(seed.identity());
        let not_a_member = || SignerError::NotAMember(identity.public());
        let index = committee
            .find(|member| member.identity == identity.public())
            .ok_or_else(not_a_member)?;
        let listed = committee.member(index).transport_key;
        let transport = NodeKey::listed(&seed, |key| key == listed).ok_or_else(not_a_member)?;
        Ok(Self {
            committee,
            index,
            identity,
            next_transport: transport.successor(&seed).map(|key| key.public()),
            transport: Arc::new(transport),
        })
    }

    /// The member's entry in the committee file.
    pub(crate) fn member(&self) -> &Member {
        self.committee.member(self.index)
    }
}
