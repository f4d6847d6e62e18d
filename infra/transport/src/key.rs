//! A node's Ed25519 transport key, which derives from its seed.

use std::sync::Arc;

use covenant_protocol::{NodeSeed, TransportKey};
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::crypto::ring::sign::any_eddsa_type;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use zeroize::Zeroizing;

// RFC 8410: the DER that precedes the 32 bytes of an Ed25519 public or private key.
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

const ANY_BYTES_ARE_A_KEY: &str = "any 32 bytes are an Ed25519 key";

/// A node's transport key.
pub struct NodeKey {
    public: TransportKey,
    /// How often the node's key had been replaced before this one.
    generation: u8,
    /// The key pair in the form that TLS takes.
    pub(crate) certified: Arc<CertifiedKey>,
    /// A secret that is the same at every start, so that a restarted node can reset its earlier
    /// connections at once.
    pub(crate) reset_secret: ring::hmac::Tag,
}

impl NodeKey {
    /// Derives the first key of a node's seed.
    pub fn new(seed: &NodeSeed) -> Self {
        Self::of_generation(seed, 0)
    }

    /// Finds the seed's key for which `is_listed` holds. So the committee file alone says which key
    /// is in use.
    pub fn listed(seed: &NodeSeed, is_listed: impl Fn(TransportKey) -> bool) -> Option<Self> {
        (0..=u8::MAX)
            .map(|generation| Self::of_generation(seed, generation))
            .find(|key| is_listed(key.public))
    }

    /// Derives the key that replaces this one. Returns `None` after the last of a seed's 256 keys.
    pub fn successor(&self, seed: &NodeSeed) -> Option<Self> {
        let generation = self.generation.checked_add(1)?;
        Some(Self::of_generation(seed, generation))
    }

    fn of_generation(seed: &NodeSeed, generation: u8) -> Self {
        let secret = seed.transport_secret(generation);
        let pair = Ed25519KeyPair::from_seed_unchecked(&*secret).expect(ANY_BYTES_ARE_A_KEY);
        let public_bytes = pair.public_key().as_ref().try_into();
        let public = TransportKey(public_bytes.expect("an Ed25519 public key has 32 bytes"));

        let private_der = Zeroizing::new([PRIVATE_PREFIX, &*secret].concat());
        let public_der = [PUBLIC_PREFIX, &public.0].concat();
        let signer =
            any_eddsa_type(&PrivatePkcs8KeyDer::from(&private_der[..])).expect(ANY_BYTES_ARE_A_KEY);
        let certified = Arc::new(CertifiedKey::new(vec![public_der.into()], signer));

        let mac_key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &*secret);
        let reset_secret = ring::hmac::sign(&mac_key, b"covenant/v1/stateless-reset");
        Self {
            public,
            generation,
            certified,
            reset_secret,
        }
    }

    /// Returns the public key, which goes into the committee file.
    pub fn public(&self) -> TransportKey {
        self.public
    }
}

/// Reads an Ed25519 public key from DER. Returns `None` for anything else.
pub(crate) fn parse_public_key(der: &[u8]) -> Option<TransportKey> {
    let bytes = der.strip_prefix(PUBLIC_PREFIX)?;
    bytes.try_into().ok().map(TransportKey)
}
