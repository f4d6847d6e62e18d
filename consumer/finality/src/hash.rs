//! The gadget's tagged hashes. Each binds the chain id.

use crate::ChainId;

/// What a hash is for. Each purpose has a tag of its own.
#[derive(Clone, Copy)]
pub(crate) enum Domain {
    Chain,
    Nonce,
    Vote,
    Context,
    Branch,
    Root,
    Set,
    Stakes,
    Reference,
    BlsSecret,
    BlsKey,
    Endorsement,
}

impl Domain {
    pub(crate) fn hash(self, chain: &ChainId, parts: &[&[u8]]) -> [u8; 32] {
        let tag = match self {
            Self::Chain => "covenant/v1/consumer",
            Self::Nonce => "covenant/v1/eots-nonce",
            Self::Vote => "covenant/v1/vote",
            Self::Context => "covenant/v1/eots-context",
            Self::Branch => "covenant/v1/eots-branch",
            Self::Root => "covenant/v1/eots-root",
            Self::Set => "covenant/v1/validator-set",
            Self::Stakes => "covenant/v1/stakes",
            Self::Reference => "covenant/v1/reference",
            Self::BlsSecret => "covenant/v1/bls-secret",
            Self::BlsKey => "covenant/v1/bls-key",
            Self::Endorsement => "covenant/v1/endorsement",
        };
        // The length keeps one id from being the beginning of another.
        let name = chain.as_str().as_bytes();
        let length = [u8::try_from(name.len()).expect("a chain id has at most 50 bytes")];
        covenant_protocol::tagged_hash(
            tag,
            [&length[..], name].into_iter().chain(parts.iter().copied()),
        )
    }
}
