//! One try at signing a request, and what a member contributes to it.

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, Txid};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::codec::{Reader, Writer};
use crate::hash::Domain;
use crate::{
    BlockRef, CommitteeId, DecodeError, Height, MemberKey, PartialSignature, PublicKey,
    PublicNonce, RequestId, Signature,
};

hex_bytes!(
    /// The random name of an off-chain attempt.
    AttemptId, 16
);

/// Which try made a set of keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Attempt {
    /// Through a coordinator.
    OffChain {
        /// Its name.
        id: AttemptId,
        /// The confirmed block whose roster signed, if that is not the whole committee.
        as_of: Option<BlockRef>,
    },
    /// On Bitcoin.
    OnChain {
        /// The transaction that completed the challenge.
        #[schema(value_type = String)]
        challenge: Txid,
    },
}

/// Writes what names an off-chain attempt, both in a query and under an attestation.
pub(crate) fn write_off_chain(out: &mut Writer, id: AttemptId, as_of: Option<BlockRef>) {
    out.bytes(&id.0);
    match as_of {
        None => out.u8(0),
        Some(block) => out
            .u8(1)
            .u32(block.height.0)
            .bytes(block.hash.as_byte_array()),
    };
}

pub(crate) fn read_off_chain(
    input: &mut Reader<'_>,
) -> Result<(AttemptId, Option<BlockRef>), DecodeError> {
    let id = AttemptId(input.array()?);
    let as_of = match input.u8()? {
        0 => None,
        1 => Some(BlockRef {
            height: Height(input.u32()?),
            hash: BlockHash::from_byte_array(input.array()?),
        }),
        _ => return Err(DecodeError::Invalid("as_of")),
    };
    Ok((id, as_of))
}

/// What an attestation ties a key and its nonces to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Context {
    pub(crate) committee: CommitteeId,
    pub(crate) request: RequestId,
    pub(crate) attempt: Attempt,
}

impl Context {
    /// The two kinds of attempt have different tags, so that neither's message can stand in for the
    /// other's.
    pub(crate) fn digest(&self, key: MemberKey, nonces: &[PublicNonce; 3]) -> [u8; 32] {
        let mut out = Writer::default();
        out.bytes(&self.committee.0).bytes(&self.request.0);
        let domain = match self.attempt {
            Attempt::OffChain { id, as_of } => {
                write_off_chain(&mut out, id, as_of);
                Domain::Attestation
            }
            Attempt::OnChain { challenge } => {
                out.bytes(challenge.as_byte_array());
                Domain::ChainAttestation
            }
        };
        domain.hash(&[&out.0, &key.0, &nonces[0].0, &nonces[1].0, &nonces[2].0])
    }
}

/// A member's answer in round 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commitment {
    /// Its key for this attempt.
    pub key: MemberKey,
    /// Its nonce pair for each pre-signed transaction.
    pub nonces: [PublicNonce; 3],
    /// Its identity's signature over both, and over committee, request and attempt.
    pub attestation: Signature,
}

impl Commitment {
    /// Whether `identity` attested to this in `context`, and every point is on the curve.
    pub(crate) fn is_valid(&self, identity: PublicKey, context: &Context) -> bool {
        identity.verifies(context.digest(self.key, &self.nonces), &self.attestation)
            && self.key.point().is_some()
            && self.nonces.iter().all(|nonce| nonce.individual().is_some())
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        out.bytes(&self.key.0)
            .bytes(self.nonces.map(|nonce| nonce.0).as_flattened())
            .bytes(&self.attestation.0);
    }

    pub(crate) fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let key = MemberKey(input.array()?);
        let nonces = input.three()?.map(PublicNonce);
        Ok(Self {
            key,
            nonces,
            attestation: Signature(input.array()?),
        })
    }
}

/// A member's answer in round 2: a partial signature for each pre-signed transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partials(pub [PartialSignature; 3]);

impl Partials {
    pub(crate) fn write(&self, out: &mut Writer) {
        out.bytes(self.0.map(|partial| partial.0).as_flattened());
    }

    pub(crate) fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self(input.three()?.map(PartialSignature)))
    }
}
