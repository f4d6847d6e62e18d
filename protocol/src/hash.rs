//! BIP-340 tagged hashes. Every use has its own tag, and all tags are listed here.

use bitcoin::hashes::{Hash, HashEngine, sha256};

#[derive(Clone, Copy)]
pub(crate) enum Domain {
    Committee,
    Request,
    Attestation,
    ChainAttestation,
    Rejoin,
    RollCallAnswer,
    SignMessage,
    IdentityKey,
    TransportKey,
    ShareKey,
    ShareNonce,
    ShareAux,
}

impl Domain {
    fn tag(self) -> &'static str {
        match self {
            Self::Committee => "covenant/v1/committee",
            Self::Request => "covenant/v1/request",
            Self::Attestation => "covenant/v1/attestation",
            Self::ChainAttestation => "covenant/v1/chain-attestation",
            Self::Rejoin => "covenant/v1/rejoin",
            Self::RollCallAnswer => "covenant/v1/roll-call-answer",
            Self::SignMessage => "covenant/v1/sign-message",
            Self::IdentityKey => "covenant/v1/identity-key",
            Self::TransportKey => "covenant/v1/transport-key",
            Self::ShareKey => "covenant/v1/share-key",
            Self::ShareNonce => "covenant/v1/share-nonce",
            Self::ShareAux => "covenant/v1/share-aux",
        }
    }

    /// Hashes the concatenation of `parts`, using the stack only, so that secrets may pass through.
    pub(crate) fn hash(self, parts: &[&[u8]]) -> [u8; 32] {
        tagged_hash(self.tag(), parts.iter().copied())
    }
}

/// BIP-340's tagged hash of the concatenation of `parts`.
pub fn tagged_hash<'a>(tag: &str, parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 32] {
    let tag = sha256::Hash::hash(tag.as_bytes());
    let mut engine = sha256::Hash::engine();
    engine.input(tag.as_byte_array());
    engine.input(tag.as_byte_array());
    for part in parts {
        engine.input(part);
    }
    sha256::Hash::from_engine(engine).to_byte_array()
}
