//! Long-lived keys: a node's seed, the identity and transport keys that follow from it, and
//! BIP-340.

use std::fmt;
use std::str::FromStr;

use bitcoin::ScriptBuf;
use bitcoin::secp256k1::{self, Keypair, Message, XOnlyPublicKey, schnorr};
use zeroize::Zeroizing;

use crate::bytes::from_hex;
use crate::hash::Domain;
use crate::taproot::SECP;

hex_bytes!(
    /// A BIP-340 signature.
    Signature, 64
);

hex_bytes!(
    /// The Ed25519 key by which a node is known on QUIC.
    TransportKey, 32
);

/// Text that is not a public key. It never repeats the text, which may be a private key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// WIF or an extended private key.
    #[error("this is a private key; give the public key instead, and keep the private one secret")]
    Private,
    /// Neither 64 nor 66 hex digits.
    #[error(
        "a public key is 64 hex digits (x-only) or 66 (compressed), not {0} characters of this kind"
    )]
    Shape(usize),
    /// Hex that names no point.
    #[error("this is not a point on secp256k1; check that it is a public key and was copied whole")]
    NotOnCurve,
}

/// A BIP-340 public key. As text it is x-only hex; compressed hex of either parity is read too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey(pub XOnlyPublicKey);

impl PublicKey {
    /// Reads an x-only key.
    pub fn from_bytes(bytes: [u8; 32]) -> Result<Self, KeyError> {
        XOnlyPublicKey::from_slice(&bytes)
            .map(Self)
            .map_err(|_| KeyError::NotOnCurve)
    }

    /// The x-only key.
    pub fn to_bytes(self) -> [u8; 32] {
        self.0.serialize()
    }

    /// Whether `signature` is this key's BIP-340 signature on `digest`.
    pub fn verifies(self, digest: [u8; 32], signature: &Signature) -> bool {
        schnorr::Signature::from_slice(&signature.0)
            .and_then(|signature| {
                SECP.verify_schnorr(&signature, &Message::from_digest(digest), &self.0)
            })
            .is_ok()
    }

    /// The script of `tr(key)`. For an identity, this is where stipends and its fee reserve go.
    pub fn wallet_script(self) -> ScriptBuf {
        ScriptBuf::new_p2tr(&SECP, self.0, None)
    }

    /// The address of [`Self::wallet_script`].
    pub fn wallet_address(self, network: bitcoin::Network) -> bitcoin::Address {
        bitcoin::Address::p2tr(&SECP, self.0, None, network)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let text = text.trim();
        if let Ok(bytes) = from_hex(text) {
            Self::from_bytes(bytes)
        } else if let Ok(bytes) = from_hex::<33>(text) {
            let key = secp256k1::PublicKey::from_slice(&bytes).map_err(|_| KeyError::NotOnCurve)?;
            Ok(Self(key.into()))
        } else if bitcoin::PrivateKey::from_wif(text).is_ok() || text.get(1..4) == Some("prv") {
            Err(KeyError::Private)
        } else {
            Err(KeyError::Shape(text.chars().count()))
        }
    }
}

as_string!(PublicKey, "^(0[23])?[0-9a-fA-F]{64}$");

/// The one secret that a node stores.
pub struct NodeSeed(Zeroizing<[u8; 32]>);

impl NodeSeed {
    /// Takes 32 uniformly random bytes.
    pub fn new(bytes: Zeroizing<[u8; 32]>) -> Self {
        Self(bytes)
    }

    /// The key that attests, rejoins, and holds the node's fee wallet.
    pub fn identity(&self) -> IdentityKey {
        let secret = Zeroizing::new(Domain::IdentityKey.hash(&[&*self.0]));
        IdentityKey::from_bytes(&secret)
            .expect("a hash is a valid scalar, but for a chance of 2^-128")
    }

    /// The Ed25519 seed of the node's transport key, after it has been replaced `generation` times.
    pub fn transport_secret(&self, generation: u8) -> Zeroizing<[u8; 32]> {
        // The first key has no counter at all, and every committee file lists that key.
        let counter = if generation == 0 {
            &[][..]
        } else {
            &[generation]
        };
        Zeroizing::new(Domain::TransportKey.hash(&[&*self.0, counter]))
    }
}

/// A long-lived BIP-340 signing key.
pub struct IdentityKey(Keypair);

impl IdentityKey {
    /// `None` if the bytes are zero or not below the group order.
    pub fn from_bytes(secret: &[u8; 32]) -> Option<Self> {
        Keypair::from_seckey_slice(&SECP, secret).ok().map(Self)
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.x_only_public_key().0)
    }

    pub(crate) fn keypair(&self) -> &Keypair {
        &self.0
    }

    /// The secret itself.
    pub fn secret_bytes(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.0.secret_bytes())
    }

    /// Signs `digest` by BIP-340, with `aux` as its auxiliary randomness.
    pub fn sign(&self, digest: [u8; 32], aux: &[u8; 32]) -> Signature {
        Signature(
            SECP.sign_schnorr_with_aux_rand(&Message::from_digest(digest), &self.0, aux)
                .serialize(),
        )
    }
}

impl Drop for IdentityKey {
    fn drop(&mut self) {
        self.0.non_secure_erase();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const X: &str = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";

    #[test]
    fn every_spelling_of_a_key_reads_as_the_same_key() {
        for text in [
            X.to_owned(),
            format!("02{X}"),
            format!("03{X}"),
            format!(" {}\r\n", X.to_uppercase()),
        ] {
            assert_eq!(text.parse::<PublicKey>().unwrap().to_string(), X);
        }
    }

    #[test]
    fn what_is_not_a_public_key_is_named() {
        let wif = "KwDiBf89QgGbjEhKnhXJuH7LrciVrZi3qYjgd9M7rFU73sVHnoWn";
        assert_eq!(wif.parse::<PublicKey>(), Err(KeyError::Private));
        assert_eq!(X[2..].parse::<PublicKey>(), Err(KeyError::Shape(62)));
        assert_eq!(
            format!("04{X}").parse::<PublicKey>(),
            Err(KeyError::NotOnCurve)
        );
        assert_eq!(
            format!("{:064}", 5).parse::<PublicKey>(),
            Err(KeyError::NotOnCurve)
        );
        assert_eq!(
            from_hex::<3>("abc").unwrap_err().to_string(),
            "expected 6 hex digits, found 3 characters"
        );
    }

    #[test]
    fn transport_keys_follow_from_the_seed_as_the_protocol_page_says() {
        use bitcoin::hashes::{Hash, sha256};
        let seed = NodeSeed::new([7; 32].into());
        let tag = sha256::Hash::hash(b"covenant/v1/transport-key");
        for (generation, counter) in [(0, &[][..]), (1, &[1])] {
            assert_eq!(
                *seed.transport_secret(generation),
                sha256::Hash::hash(&[&tag[..], &tag[..], &[7; 32], counter].concat())
                    .to_byte_array()
            );
        }
    }
}
