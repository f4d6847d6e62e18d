//! BIP-327 on byte strings. The only module that calls `musig2`.

use musig2::secp::{MaybePoint, MaybeScalar, Point, Scalar};
use musig2::{
    AdaptorSignature, AggNonce, CompactSignature, KeyAggContext, LiftedSignature, PubNonce,
    SecNonce, SecNonceBuilder, adaptor,
};

use crate::{IdentityKey, PublicKey, Signature};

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

hex_bytes!(
    /// An adaptor signature: the nonce point without the adaptor (33), and the scalar (32).
    EncryptedSignature,
    65
);

/// The committee's signature on one transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommitteeSignature {
    Plain(Signature),
    Encrypted(EncryptedSignature),
}

/// What is signed, and the key to which the signature is encrypted, if it is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) message: &'a [u8],
    pub(crate) adaptor: Option<PublicKey>,
}

fn lift(key: PublicKey) -> Point {
    Point::lift_x(key.to_bytes()).expect("a public key is on the curve")
}

impl Target<'_> {
    /// With the point at infinity, `musig2`'s adaptor functions are plain BIP-327.
    fn point(&self) -> MaybePoint {
        self.adaptor
            .map_or(MaybePoint::Infinity, |key| lift(key).into())
    }
}

impl EncryptedSignature {
    fn parse(&self) -> Option<AdaptorSignature> {
        AdaptorSignature::from_bytes(&self.0).ok()
    }

    /// Whether the private key of `adaptor` turns this into `signer`'s signature on `message`.
    pub(crate) fn verifies(&self, signer: PublicKey, message: &[u8], adaptor: PublicKey) -> bool {
        self.parse().is_some_and(|signature| {
            // `musig2` would accept a nonce that cancels the adaptor, though nobody could decrypt
            // that.
            let (nonce, _): (MaybePoint, MaybeScalar) = signature.unzip();
            !(nonce + lift(adaptor)).is_infinity()
                && adaptor::verify_single(lift(signer), &signature, message, lift(adaptor)).is_ok()
        })
    }

    pub(crate) fn decrypt(&self, key: &IdentityKey) -> Option<Signature> {
        let secret = Scalar::from_slice(&*key.secret_bytes()).ok()?;
        // The adaptor is an x-only key, which stands for the point with an even y (BIP-340).
        let secret = secret.negate_if(secret.base_point_mul().parity());
        let signature: CompactSignature = self.parse()?.adapt(secret)?;
        Some(Signature(signature.serialize()))
    }

    /// The key that decrypted this into `decrypted`.
    pub(crate) fn recover(&self, decrypted: &Signature) -> Option<IdentityKey> {
        let secret: MaybeScalar = self
            .parse()?
            .reveal_secret(&LiftedSignature::from_bytes(&decrypted.0).ok()?)?;
        IdentityKey::from_bytes(&secret.serialize())
    }
}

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
    let nonces: Vec<_> = nonces
        .into_iter()
        .map(|nonce| nonce.individual())
        .collect::<Option<_>>()?;
    Some(PublicNonce(AggNonce::sum(nonces).serialize()))
}

/// The result of KeyAgg.
#[derive(Debug, Clone)]
pub(crate) struct KeySet(KeyAggContext);

impl KeySet {
    /// `None` if there are no keys, or one is not a point. A key may repeat: refusing that would
    /// let a member void another's commitment by copying it.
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
        target: Target<'_>,
    ) -> Option<PartialSignature> {
        let partial: MaybeScalar =
            adaptor::sign_partial(&self.0, key, nonce, sum, target.point(), target.message).ok()?;
        Some(PartialSignature(partial.serialize()))
    }

    /// PartialSigVerify.
    pub(crate) fn verifies(
        &self,
        partial: PartialSignature,
        key: MemberKey,
        nonce: PublicNonce,
        sum: &AggNonce,
        target: Target<'_>,
    ) -> bool {
        let Ok(partial) = MaybeScalar::from_slice(&partial.0) else {
            return false;
        };
        let Some(key) = key.point() else {
            return false;
        };
        let Some(nonce) = nonce.individual() else {
            return false;
        };
        adaptor::verify_partial(
            &self.0,
            partial,
            sum,
            target.point(),
            key,
            &nonce,
            target.message,
        )
        .is_ok()
    }

    /// PartialSigAgg. `None` unless the result is a valid signature.
    pub(crate) fn combine(
        &self,
        partials: impl IntoIterator<Item = PartialSignature>,
        sum: &AggNonce,
        target: Target<'_>,
    ) -> Option<CommitteeSignature> {
        let partials: Vec<_> = partials
            .into_iter()
            .map(|partial| MaybeScalar::from_slice(&partial.0).ok())
            .collect::<Option<_>>()?;
        let signature = adaptor::aggregate_partial_signatures(
            &self.0,
            sum,
            target.point(),
            partials,
            target.message,
        )
        .ok()?;
        Some(match target.adaptor {
            Some(_) => CommitteeSignature::Encrypted(EncryptedSignature(signature.serialize())),
            None => CommitteeSignature::Plain(Signature(
                signature
                    .adapt::<CompactSignature>(MaybeScalar::Zero)?
                    .serialize(),
            )),
        })
    }
}
