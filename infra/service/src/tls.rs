//! Reading a server's certificate and key.

use std::path::Path;
use std::sync::Arc;

use covenant_config::{FileError, read_text};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

const MAX_PEM_BYTES: u64 = 256 * 1024;

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let pem = read_text(path, MAX_PEM_BYTES)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    match chain {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(FileError::invalid(path, "not a certificate in PEM")),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    let pem = read_text(path, MAX_PEM_BYTES)?;
    // The parser's own error is dropped, because it may quote the file.
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| FileError::invalid(path, "not an unencrypted private key in PEM"))
}

#[allow(deprecated, reason = "one TLS back end serves both QUIC and HTTPS")]
pub(crate) fn acceptor(certificate_file: &Path, key_file: &Path) -> Result<TlsAcceptor, FileError> {
    let chain = read_chain(certificate_file)?;
    let key = read_key(key_file)?;
    let unusable = |error| {
        FileError::invalid(
            key_file,
            format!("not usable with the certificate: {error}"),
        )
    };
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(unusable)?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(unusable)?;
    Ok(Arc::new(config).into())
}
