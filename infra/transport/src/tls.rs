//! TLS 1.3 with raw Ed25519 public keys (RFC 7250), each end pinning the other's.

use std::collections::HashSet;
use std::sync::Arc;

use covenant_protocol::{NodeSeed, TransportKey, wire};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring as provider};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use zeroize::Zeroizing;

// RFC 8410: the DER that precedes the 32 bytes of an Ed25519 public or private key.
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

const FIXED: &str = "ring offers TLS 1.3, Ed25519 and QUIC's initial cipher";

/// A node's transport key.
pub struct NodeKey {
    public: TransportKey,
    generation: u8,
    /// The wire versions that it offers.
    pub(crate) versions: &'static [u8],
    pub(crate) certified: Arc<CertifiedKey>,
    /// The same at every start, so that a restarted node can reset its earlier connections at once.
    pub(crate) reset_secret: ring::hmac::Tag,
}

impl NodeKey {
    /// The first key that follows from a node's seed.
    pub fn new(seed: &NodeSeed) -> Self {
        Self::of_generation(seed, 0)
    }

    /// The seed's key that `is_listed`. So the committee file alone says which one is in use.
    pub fn listed(seed: &NodeSeed, is_listed: impl Fn(TransportKey) -> bool) -> Option<Self> {
        (0..=u8::MAX)
            .map(|generation| Self::of_generation(seed, generation))
            .find(|key| is_listed(key.public))
    }

    /// The key that replaces this one. A seed has 256.
    pub fn successor(&self, seed: &NodeSeed) -> Option<Self> {
        self.generation
            .checked_add(1)
            .map(|generation| Self::of_generation(seed, generation))
    }

    fn of_generation(seed: &NodeSeed, generation: u8) -> Self {
        let secret = seed.transport_secret(generation);
        let pair = Ed25519KeyPair::from_seed_unchecked(&*secret).expect(FIXED);
        let public = TransportKey(pair.public_key().as_ref().try_into().expect(FIXED));
        let der = Zeroizing::new([PRIVATE_PREFIX, &*secret].concat());
        let signer =
            provider::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&der[..])).expect(FIXED);
        let certified = Arc::new(CertifiedKey::new(
            vec![[PUBLIC_PREFIX, &public.0].concat().into()],
            signer,
        ));
        let mac = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &*secret);
        let reset_secret = ring::hmac::sign(&mac, b"covenant/v1/stateless-reset");
        Self {
            public,
            generation,
            versions: wire::VERSIONS,
            certified,
            reset_secret,
        }
    }

    /// The half that goes into the committee file.
    pub fn public(&self) -> TransportKey {
        self.public
    }

    /// TLS picks the first of the coordinator's that the signer offers too, and signs that choice.
    fn protocols(&self) -> Vec<Vec<u8>> {
        self.versions
            .iter()
            .map(|version| format!("covenant/{version}").into_bytes())
            .collect()
    }

    pub(crate) fn client(&self, server: TransportKey) -> Arc<QuicClientConfig> {
        let pins = Pins::new([server]);
        let mut config = rustls::ClientConfig::builder_with_provider(Arc::clone(&pins.provider))
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect(FIXED)
            .dangerous()
            .with_custom_certificate_verifier(pins)
            .with_client_cert_resolver(Arc::new(
                rustls::client::AlwaysResolvesClientRawPublicKeys::new(Arc::clone(&self.certified)),
            ));
        config.alpn_protocols = self.protocols();
        config.enable_sni = false;
        config.resumption = rustls::client::Resumption::disabled();
        Arc::new(config.try_into().expect(FIXED))
    }

    pub(crate) fn server(
        &self,
        clients: impl IntoIterator<Item = TransportKey>,
    ) -> Arc<QuicServerConfig> {
        let pins = Pins::new(clients);
        let mut config = rustls::ServerConfig::builder_with_provider(Arc::clone(&pins.provider))
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect(FIXED)
            .with_client_cert_verifier(pins)
            .with_cert_resolver(Arc::new(
                rustls::server::AlwaysResolvesServerRawPublicKeys::new(Arc::clone(&self.certified)),
            ));
        config.alpn_protocols = self.protocols();
        config.send_tls13_tickets = 0;
        Arc::new(config.try_into().expect(FIXED))
    }
}

pub(crate) fn key_in(der: &[u8]) -> Option<TransportKey> {
    der.strip_prefix(PUBLIC_PREFIX)?
        .try_into()
        .ok()
        .map(TransportKey)
}

#[derive(Debug)]
struct Pins {
    keys: HashSet<TransportKey>,
    provider: Arc<CryptoProvider>,
}

impl Pins {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but nothing on these links is secret"
    )]
    fn new(keys: impl IntoIterator<Item = TransportKey>) -> Arc<Self> {
        Arc::new(Self {
            keys: keys.into_iter().collect(),
            provider: Arc::new(provider::default_provider()),
        })
    }

    fn check(&self, der: &[u8]) -> Result<(), Error> {
        let pinned = key_in(der).is_some_and(|key| self.keys.contains(&key));
        if pinned {
            Ok(())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
    }
}

/// The half of the two verifier traits that is the same in both.
macro_rules! proof_of_possession {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &self.provider.signature_verification_algorithms;
            rustls::crypto::verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pins {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    proof_of_possession!();
}

impl ClientCertVerifier for Pins {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    proof_of_possession!();
}
