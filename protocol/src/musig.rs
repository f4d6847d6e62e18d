//! BIP-327 on byte strings. The only module that calls `musig2`.

use musig2::secp::{MaybeScalar, Point, Scalar};
use musig2::{AggNonce, CompactSignature, KeyAggContext, PubNonce, SecNonce, SecNonceBuilder};

use crate::{PublicKey, Signature};

hex_bytes!(
    /// A member's one-time key for one attempt, compressed.
    MemberKey, 33
);

hex_bytes!(
    /// A BIP-327 nonce pair: one member's, or the sum of all.
    PublicNonce, 66
);

hex_bytes!(
    /// One member's share of one signature.
    PartialSignature, 32
);

impl MemberKey {
    pub(crate) fn point(&self) -> Option<Point> {
        Point::from_slice(&self.0).ok()
    }
}

impl PublicNonce {
    pub(crate) fn individual(&self) -> Option<PubNonce> {
        PubNonce::from_bytes(&self.0).ok()
    }

    /// Unlike a member's nonce, a sum may hold the point at infinity.
    pub(crate) fn aggregate(&self) -> Option<AggNonce> {
        AggNonce::from_bytes(&self.0).ok()
    }
}

/// KeySort.
pub(crate) fn sorted(keys: impl IntoIterator<Item = MemberKey>) -> Vec<MemberKey> {
    let mut keys: Vec<_> = keys.into_iter().collect();
    keys.sort_unstable();
    keys
}

/// NonceGen. The message is not known yet: it depends on keys that others have still to make.
pub(crate) fn nonce_builder<'a>(rand: [u8; 32], key: Scalar) -> SecNonceBuilder<'a> {
    SecNonceBuilder::from_seckey(rand, key)
}

/// NonceAgg. `None` if a nonce is not two points.
pub(crate) fn sum_nonces(nonces: impl IntoIterator<Item = PublicNonce>) -> Option<PublicNonce> {
    let nonces: Vec<_> = nonces.into_iter().map(|nonce| nonce.individual()).collect::<Option<_>>()?;
    Some(PublicNonce(AggNonce::sum(nonces).serialize()))
}

/// The result of KeyAgg.
#[derive(Debug, Clone)]
pub(crate) struct KeySet(KeyAggContext);

impl KeySet {
    /// `None` if there are no keys, or one is not a point. A key may repeat: refusing that would let a
    /// member void another's commitment by copying it.
    pub(crate) fn new(keys: &[MemberKey]) -> Option<Self> {
        let points: Vec<_> = keys.iter().map(MemberKey::point).collect::<Option<_>>()?;
        if points.is_empty() {
            return None;
        }
        KeyAggContext::new(points).ok().map(Self)
    }

    pub(crate) fn key(&self) -> PublicKey {
        PublicKey::from_bytes(self.0.aggregated_pubkey::<Point>().serialize_xonly())
            .expect("a point has an x")
    }

    /// Sign, which checks its own result before it returns it.
    pub(crate) fn sign(
        &self,
        key: Scalar,
        nonce: SecNonce,
        sum: &AggNonce,
        message: &[u8],
    ) -> Option<PartialSignature> {
        let partial: MaybeScalar = musig2::sign_partial(&self.0, key, nonce, sum, message).ok()?;
        Some(PartialSignature(partial.serialize()))
    }

    /// PartialSigVerify.
    pub(crate) fn verifies(
        &self,
        partial: PartialSignature,
        key: MemberKey,
        nonce: PublicNonce,
        sum: &AggNonce,
        message: &[u8],
    ) -> bool {
        let (Ok(partial), Some(key), Some(nonce)) =
            (MaybeScalar::from_slice(&partial.0), key.point(), nonce.individual())
        else {
            return false;
        };
        musig2::verify_partial(&self.0, partial, sum, key, &nonce, message).is_ok()
    }

    /// PartialSigAgg. `None` unless the result is a valid signature.
    pub(crate) fn combine(
        &self,
        partials: impl IntoIterator<Item = PartialSignature>,
        sum: &AggNonce,
        message: &[u8],
    ) -> Option<Signature> {
        let partials: Vec<_> = partials
            .into_iter()
            .map(|partial| MaybeScalar::from_slice(&partial.0).ok())
            .collect::<Option<_>>()?;
        let signature: CompactSignature =
            musig2::aggregate_partial_signatures(&self.0, sum, partials, message).ok()?;
        Some(Signature(signature.serialize()))
    }
}
