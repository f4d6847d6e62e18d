//! Extractable one-time signatures: BIP-340 with a nonce that is fixed before the message.
//!
//! No library takes a caller's nonce, so the two equations are here, on libsecp256k1's arithmetic.
//! Verifying is plain BIP-340.

use covenant_protocol::{IdentityKey, PublicKey, Signature};
use musig2::compute_challenge_hash_tweak;
use musig2::secp::{MaybeScalar, Point, Scalar};
use zeroize::Zeroizing;

use crate::hash::Domain;
use crate::{ChainId, ConsumerHeight};

/// The x coordinate of a nonce point.
pub(crate) type Nonce = [u8; 32];

pub(crate) fn nonce_of(signature: &Signature) -> Nonce {
    *signature.0.first_chunk().expect("a signature has 64 bytes")
}

/// Reads a key or a hash as a scalar. `Scalar::reduce_from` will not do, since it adds one.
fn scalar(bytes: &[u8; 32]) -> Scalar {
    Scalar::from_slice(bytes)
        .expect("a key is a scalar, and so is a hash but for a chance of 2^-127")
}

/// The scalar whose point has the same x and an even y, and that point.
fn even(scalar: Scalar) -> (Scalar, Point) {
    let point = scalar.base_point_mul();
    (scalar.negate_if(point.parity()), point.to_even_y())
}

/// A validator's key for one chain.
pub(crate) struct Signer<'a> {
    chain: &'a ChainId,
    /// The private key, negated if its point has an odd y. A key and its negation are one x-only
    /// key, and so must have the same nonces.
    secret: Zeroizing<[u8; 32]>,
    point: Point,
}

impl<'a> Signer<'a> {
    pub(crate) fn new(key: &IdentityKey, chain: &'a ChainId) -> Self {
        let (secret, point) = even(scalar(&key.secret_bytes()));
        Self {
            chain,
            secret: Zeroizing::new(secret.serialize()),
            point,
        }
    }

    /// Derives the secret nonce for `height`, and its point. No message goes into it, and its tag
    /// sets it apart from BIP-340's and BIP-327's nonces.
    fn context(&self, height: ConsumerHeight) -> (Scalar, Point) {
        let bytes = Zeroizing::new(
            Domain::Nonce.hash(self.chain, &[&*self.secret, &height.0.to_be_bytes()]),
        );
        even(scalar(&bytes))
    }

    pub(crate) fn nonce(&self, height: ConsumerHeight) -> Nonce {
        self.context(height).1.serialize_xonly()
    }

    /// What the validator's BLS key is made from.
    pub(crate) fn bls_material(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(Domain::BlsSecret.hash(self.chain, &[&*self.secret]))
    }

    /// Signs `message` with the nonce of `height`: s = k + e·d.
    pub(crate) fn sign(&self, height: ConsumerHeight, message: [u8; 32]) -> Signature {
        let (k, nonce) = self.context(height);
        let nonce = nonce.serialize_xonly();
        let e: MaybeScalar = compute_challenge_hash_tweak(&nonce, &self.point, message);
        let s = k + e * scalar(&self.secret);
        Signature(
            [nonce, s.serialize()]
                .as_flattened()
                .try_into()
                .expect("two halves of 32 bytes"),
        )
    }
}

/// Solves two signatures with one nonce for d = (s₁ − s₂) / (e₁ − e₂), and returns d if it is the
/// private key of `key`.
pub(crate) fn extract(key: PublicKey, signed: [([u8; 32], &Signature); 2]) -> Option<IdentityKey> {
    let point = Point::lift_x(key.to_bytes()).ok()?;
    let [first, second] = signed.map(|(message, signature)| {
        let e: MaybeScalar = compute_challenge_hash_tweak(&nonce_of(signature), &point, message);
        MaybeScalar::from_slice(&signature.0[32..])
            .ok()
            .map(|s| (s, e))
    });
    let (s1, e1) = first?;
    let (s2, e2) = second?;
    let secret = (s1 - s2) * (e1 - e2).into_option()?.invert();
    IdentityKey::from_bytes(&secret.serialize()).filter(|found| found.public() == key)
}
