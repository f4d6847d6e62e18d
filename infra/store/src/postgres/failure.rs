//! Why one server gives no session, and whether libpq would then try the next.

use std::io;

use rustls::CertificateError;

use super::message::ServerError;
use super::passfile::NoPassword;
use super::tls::TlsError;

/// The SQLSTATE of a server that is starting, stopping, or recovering from a crash.
const CANNOT_CONNECT_NOW: &str = "57P03";

/// Why one server gives no session.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("{0}, so check that a server runs there")]
    Network(#[from] io::Error),
    /// The driver has stopped waiting, which says nothing about the server.
    #[error("the login was abandoned: {0}")]
    Abandoned(io::Error),
    #[error("no answer in time")]
    Timeout,
    #[error("the server does not offer TLS, which `sslmode` asks for")]
    TlsNotOffered,
    #[error("{0}")]
    TlsSetup(#[from] TlsError),
    #[error("its certificate is not signed by an authority in `sslrootcert`")]
    Untrusted,
    #[error(
        "its certificate does not list this host as a subjectAltName, which `verify-full` needs"
    )]
    WrongName,
    #[error("TLS failed: {0}")]
    Tls(rustls::Error),
    #[error("it asks for a password, and none is known: {0}")]
    NoPassword(NoPassword),
    #[error("it asks for a login by GSSAPI, SSPI or the like; allow a password or a certificate")]
    UnsupportedLogin,
    /// The server refused before it asked for a password, as `pg_hba.conf` makes it do.
    #[error("{0}")]
    Rejected(ServerError),
    #[error("{0}")]
    Server(ServerError),
    #[error("{0}, which `target_session_attrs` does not allow")]
    Unsuitable(&'static str),
}

impl Failure {
    /// Explains the failure of a TLS handshake.
    pub(super) fn of_handshake(error: io::Error) -> Self {
        use CertificateError::{
            BadSignature, NotValidForName, NotValidForNameContext, UnknownIssuer,
        };
        use rustls::Error::InvalidCertificate;

        match error.downcast::<rustls::Error>() {
            Ok(InvalidCertificate(UnknownIssuer | BadSignature)) => Self::Untrusted,
            Ok(InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
                Self::WrongName
            }
            Ok(other) => Self::Tls(other),
            Err(error) => Self::Network(error),
        }
    }

    /// Returns the SQLSTATE, if the server gave one.
    pub(super) fn code(&self) -> Option<&str> {
        match self {
            Self::Rejected(error) | Self::Server(error) => Some(&error.code),
            _ => None,
        }
    }

    /// Says whether the next server is tried. One that is up and refuses us ends the search, so
    /// that a wrong password or certificate is not hidden.
    pub(super) fn allows_next_server(&self) -> bool {
        matches!(self, Self::Network(_) | Self::Timeout | Self::Unsuitable(_))
            || self.code() == Some(CANNOT_CONNECT_NOW)
    }

    /// Says whether the same server might take us with TLS where it did not without, or the
    /// reverse.
    pub(super) fn allows_other_encryption(&self) -> bool {
        match self {
            Self::Rejected(error) => error.code != CANNOT_CONNECT_NOW,
            Self::TlsSetup(_) | Self::Untrusted | Self::Tls(_) => true,
            _ => false,
        }
    }
}
