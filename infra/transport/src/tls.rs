//! TLS 1.3 with raw Ed25519 public keys (RFC 7250), each end pinning the other's.

use std::collections::HashSet;
use std::sync::Arc;

use covenant_protocol::{TransportKey, wire};
use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring as provider};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use crate::NodeKey;
use crate::key::parse_public_key;

const RING_SUPPORTS_QUIC: &str = "ring offers TLS 1.3 and QUIC's initial cipher";

/// Returns a signer's TLS settings, which accept only the key `server`.
pub(crate) fn client_config(
    key: &NodeKey,
    server: TransportKey,
    versions: &[u8],
) -> Arc<QuicClientConfig> {
    let verifier = PinnedKeys::new([server]);
    let own_key = AlwaysResolvesClientRawPublicKeys::new(Arc::clone(&key.certified));
    let mut config = rustls::ClientConfig::builder_with_provider(Arc::clone(&verifier.provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect(RING_SUPPORTS_QUIC)
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(Arc::new(own_key));
    config.alpn_protocols = alpn_protocols(versions);
    config.enable_sni = false;
    // No session is resumed, so every connection proves both keys again.
    config.resumption = rustls::client::Resumption::disabled();
    Arc::new(config.try_into().expect(RING_SUPPORTS_QUIC))
}

/// Returns a coordinator's TLS settings, which accept only the keys `clients`.
pub(crate) fn server_config(
    key: &NodeKey,
    clients: impl IntoIterator<Item = TransportKey>,
    versions: &[u8],
) -> Arc<QuicServerConfig> {
    let verifier = PinnedKeys::new(clients);
    let own_key = AlwaysResolvesServerRawPublicKeys::new(Arc::clone(&key.certified));
    let mut config = rustls::ServerConfig::builder_with_provider(Arc::clone(&verifier.provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect(RING_SUPPORTS_QUIC)
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(own_key));
    config.alpn_protocols = alpn_protocols(versions);
    config.send_tls13_tickets = 0;
    Arc::new(config.try_into().expect(RING_SUPPORTS_QUIC))
}

/// Names each wire version for ALPN.
///
/// TLS picks the first of the coordinator's versions that the signer offers too. The handshake
/// signs that choice, so nobody in between can force an older version.
fn alpn_protocols(versions: &[u8]) -> Vec<Vec<u8>> {
    versions.iter().copied().map(alpn_protocol).collect()
}

fn alpn_protocol(version: u8) -> Vec<u8> {
    format!("covenant/{version}").into_bytes()
}

/// Returns the wire version that the handshake chose.
pub(crate) fn chosen_version(connection: &quinn::Connection) -> Option<u8> {
    let handshake = connection.handshake_data()?;
    let chosen = handshake.downcast::<HandshakeData>().ok()?.protocol?;
    let mut versions = wire::ALL_VERSIONS.iter().copied();
    versions.find(|&version| alpn_protocol(version) == chosen)
}

/// Returns the key that the peer proved in the handshake.
pub(crate) fn peer_key(connection: &quinn::Connection) -> Option<TransportKey> {
    // rustls hands over a raw public key as a chain of one certificate.
    let identity = connection.peer_identity()?;
    let chain = identity.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    parse_public_key(chain.first()?)
}

/// A verifier that accepts only the listed keys, from a peer that holds the private key.
#[derive(Debug)]
struct PinnedKeys {
    keys: HashSet<TransportKey>,
    provider: Arc<CryptoProvider>,
}

impl PinnedKeys {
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
        let pinned = parse_public_key(der).is_some_and(|key| self.keys.contains(&key));
        if pinned {
            Ok(())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
    }
}

/// The methods that both verifier traits share. They check that the peer signed the handshake with
/// its key.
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

impl ServerCertVerifier for PinnedKeys {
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

impl ClientCertVerifier for PinnedKeys {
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
