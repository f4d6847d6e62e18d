//! TLS with libpq's rules: which files are read, and which certificates they make trusted.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use super::settings::{Roots, SslMode, TlsSettings, TlsVersion};

/// Why TLS cannot be set up.
#[derive(Debug, thiserror::Error)]
pub(super) enum TlsError {
    #[error(
        "`sslmode` asks to verify the server, but {0} does not exist; set `sslrootcert` to a file, or to `system` with `sslmode=verify-full`"
    )]
    NoRoots(PathBuf),
    #[error("{0} asks for `sslcrl`, which is not supported; move it away")]
    RevocationList(PathBuf),
    #[error("`{0}`: {1} cannot be read: {2}")]
    Unreadable(&'static str, PathBuf, ErrorKind),
    #[error("`sslkey`: others may read {0}; give it mode 600")]
    KeyNotPrivate(PathBuf),
    #[error("`sslkey`: {0} holds no unencrypted key in PEM")]
    NoKey(PathBuf),
    #[error("`{0}`: {1} holds no usable certificate in PEM")]
    NoCertificate(&'static str, PathBuf),
    #[error("`sslcert` and `sslkey` cannot be used: {0}")]
    Identity(rustls::Error),
}

/// Reads the files that `settings` name, or else those in `~/.postgresql`. It blocks.
#[allow(
    deprecated,
    reason = "one TLS back end serves the whole program, and it needs no CMake"
)]
pub(super) fn client_config(
    settings: &TlsSettings,
    home: Option<&Path>,
) -> Result<ClientConfig, TlsError> {
    let folder = home
        .unwrap_or(Path::new("/nonexistent"))
        .join(".postgresql");
    let provider = rustls::crypto::ring::default_provider();
    let verifier = Verifier {
        trusted: read_roots(settings, &folder)?,
        checks_name: settings.mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let versions = [
        (TlsVersion::V1_2, &rustls::version::TLS12),
        (TlsVersion::V1_3, &rustls::version::TLS13),
    ];
    let allowed: Vec<_> = versions
        .into_iter()
        .filter_map(|(name, version)| settings.versions.contains(&name).then_some(version))
        .collect();
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&allowed)
        .expect("the settings allow a version, and the provider has both")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));

    let default_certificate = || Some(folder.join("postgresql.crt")).filter(|path| path.exists());
    let certificate = settings.certificate.clone().or_else(default_certificate);
    let mut config = match certificate.filter(|path| settings.sends_certificate && !is_absent(path))
    {
        Some(certificate) => {
            let key = settings
                .key
                .clone()
                .unwrap_or(folder.join("postgresql.key"));
            builder
                .with_client_auth_cert(read_certificates("sslcert", &certificate)?, read_key(&key)?)
                .map_err(TlsError::Identity)?
        }
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = settings.sends_server_name;
    Ok(config)
}

fn is_absent(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false))
}

/// Returns the certificates to trust. As in libpq, a root file that exists is used in every mode.
fn read_roots(settings: &TlsSettings, folder: &Path) -> Result<Option<Trusted>, TlsError> {
    let (path, exists) = match &settings.roots {
        Roots::System => return Ok(Some(Trusted::of_system())),
        Roots::File(path) => (path.clone(), !is_absent(path)),
        Roots::Default => {
            let path = folder.join("root.crt");
            let exists = path.exists();
            (path, exists)
        }
    };
    if !exists {
        // libpq refuses this. Configs of the first release rely on it, and with the host's name
        // checked it is as safe as `sslrootcert=system`.
        if settings.mode == SslMode::VerifyFull && settings.roots == Roots::Default {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!(
                    "the database is verified by the system's authorities; state that with `sslrootcert=system`"
                );
            });
            return Ok(Some(Trusted::of_system()));
        }
        if matches!(settings.mode, SslMode::VerifyCa | SslMode::VerifyFull) {
            return Err(TlsError::NoRoots(path));
        }
        if settings.roots != Roots::Default {
            tracing::warn!(
                "`sslrootcert` names no file, so the database's certificate is not verified"
            );
        }
        return Ok(None);
    }
    let revocation_list = folder.join("root.crl");
    if revocation_list.exists() {
        return Err(TlsError::RevocationList(revocation_list));
    }
    let trusted = Trusted::new(read_certificates("sslrootcert", &path)?);
    if trusted.anchors.is_empty() {
        return Err(TlsError::NoCertificate("sslrootcert", path));
    }
    Ok(Some(trusted))
}

fn read_certificates(
    parameter: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let certificates: Result<Vec<_>, _> =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    match certificates {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Err(pem::Error::Io(error)) => {
            Err(TlsError::Unreadable(parameter, path.into(), error.kind()))
        }
        _ => Err(TlsError::NoCertificate(parameter, path.into())),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    let unreadable =
        |error: std::io::Error| TlsError::Unreadable("sslkey", path.into(), error.kind());
    let metadata = path.metadata().map_err(unreadable)?;
    // Root may share a key with a group.
    let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
    if metadata.mode() & forbidden != 0 {
        return Err(TlsError::KeyNotPrivate(path.into()));
    }
    // The parser's own errors quote lines of the file.
    PrivateKeyDer::from_pem_file(path).map_err(|error| match error {
        pem::Error::Io(error) => unreadable(error),
        _ => TlsError::NoKey(path.into()),
    })
}

/// The only certificates that are trusted.
#[derive(Debug)]
struct Trusted {
    certificates: Vec<CertificateDer<'static>>,
    anchors: RootCertStore,
}

impl Trusted {
    fn of_system() -> Self {
        Self::new(rustls_native_certs::load_native_certs().certs)
    }

    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(certificates.iter().cloned());
        Self {
            certificates,
            anchors,
        }
    }
}

/// Judges a server's certificate.
#[derive(Debug)]
struct Verifier {
    /// Without any, the connection is encrypted and the server is not authenticated.
    trusted: Option<Trusted>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Says whether a certificate was refused for being an authority's. Its dates are checked first, so
/// they were in order.
fn is_refused_as_authority(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(other)) = error else {
        return false;
    };
    matches!(
        other.0.downcast_ref(),
        Some(webpki::Error::CaUsedAsEndEntity)
    )
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trusted) = &self.trusted else {
            return Ok(ServerCertVerified::assertion());
        };
        let parsed = ParsedCertificate::try_from(certificate)?;
        let anchors = &trusted.anchors;
        let algorithms = self.algorithms.all;
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            anchors,
            intermediates,
            now,
            algorithms,
        ) {
            // PostgreSQL's manual makes a self-signed certificate that is marked as an authority,
            // and gives that very certificate to clients.
            Err(error) if is_refused_as_authority(&error) => {
                if !trusted.certificates.contains(certificate) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
            }
            verdict => verdict?,
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.trusted {
            Some(_) => verify_tls12_signature(message, certificate, signature, &self.algorithms),
            // A signature by an unverified key proves nothing, and old certificates do not parse.
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.trusted {
            Some(_) => verify_tls13_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
