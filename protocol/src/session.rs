//! The public side of round 2, which every party works out for itself.

use musig2::AggNonce;

use crate::musig::{self, CommitteeSignature, KeySet, Target};
use crate::{
    Commitment, Contract, MemberKey, Partials, PublicNonce, Refusal, Request, Tag, TxKind,
};

/// The aggregate key, the contract that it makes, and the nonces and hashes to sign with.
#[derive(Debug, Clone)]
pub(crate) struct Session {
    pub(crate) keys: KeySet,
    pub(crate) contract: Contract,
    pub(crate) nonces: [AggNonce; 3],
    sighashes: [[u8; 32]; 3],
}

/// The keys in KeySort order, and the contract that they make.
pub(crate) fn contract_for(
    request: &Request,
    keys: impl IntoIterator<Item = MemberKey>,
) -> Result<(KeySet, Contract), Refusal> {
    let keys = KeySet::new(&musig::sorted(keys)).ok_or_else(|| {
        Refusal::new(
            Tag::KeyListInvalid,
            "the keys are none, or one is not a point on the curve",
        )
    })?;
    let contract = Contract::new(request, keys.key())?;
    Ok((keys, contract))
}

/// One value for each of the three transactions, or `None` if any is missing.
fn each<T>(make: impl Fn(usize) -> Option<T>) -> Option<[T; 3]> {
    Some([make(0)?, make(1)?, make(2)?])
}

fn invalid_nonce() -> Refusal {
    Refusal::new(
        Tag::NonceInvalid,
        "a nonce is not a pair of points on the curve",
    )
}

impl Session {
    pub(crate) fn new(
        request: &Request,
        keys: &[MemberKey],
        nonces: &[PublicNonce; 3],
    ) -> Result<Self, Refusal> {
        let nonces = each(|i| nonces[i].aggregate()).ok_or_else(invalid_nonce)?;
        let (keys, contract) = contract_for(request, keys.iter().copied())?;
        let sighashes = TxKind::ALL.map(|kind| contract.sighash(kind));
        Ok(Self {
            keys,
            contract,
            nonces,
            sighashes,
        })
    }

    pub(crate) fn from_commitments(
        request: &Request,
        commitments: &[Commitment],
    ) -> Result<Self, Refusal> {
        let keys: Vec<_> = commitments
            .iter()
            .map(|commitment| commitment.key)
            .collect();
        let sums =
            each(|i| musig::sum_nonces(commitments.iter().map(|commitment| commitment.nonces[i])));
        Self::new(request, &keys, &sums.ok_or_else(invalid_nonce)?)
    }

    pub(crate) fn target(&self, i: usize) -> Target<'_> {
        Target {
            message: &self.sighashes[i],
            adaptor: self.contract.adaptor(TxKind::ALL[i]),
        }
    }

    pub(crate) fn aggregate_nonces(&self) -> [PublicNonce; 3] {
        self.nonces
            .each_ref()
            .map(|nonce| PublicNonce(nonce.serialize()))
    }

    /// Whether all three partial signatures are those of the member that made `commitment`.
    pub(crate) fn verifies(&self, commitment: &Commitment, partials: &Partials) -> bool {
        (0..3).all(|i| {
            self.keys.verifies(
                partials.0[i],
                commitment.key,
                commitment.nonces[i],
                &self.nonces[i],
                self.target(i),
            )
        })
    }

    /// The committee's three signatures, if they are valid.
    pub(crate) fn combine(&self, partials: &[Partials]) -> Option<[CommitteeSignature; 3]> {
        each(|i| {
            self.keys.combine(
                partials.iter().map(|partials| partials.0[i]),
                &self.nonces[i],
                self.target(i),
            )
        })
    }
}
