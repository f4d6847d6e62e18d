//! Why a link failed.

use covenant_protocol::{CommitteeId, DecodeError, printable};

/// The TLS alert that a peer raises when it does not know our key.
const ACCESS_DENIED: u8 = 49;
/// The TLS alert that a peer raises when it speaks none of our wire versions.
const NO_APPLICATION_PROTOCOL: u8 = 120;

/// A failure of one connection or stream.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// A socket or a name lookup failed.
    #[error("{0}: {1}")]
    Socket(String, String),
    /// The peer did not answer in time.
    #[error("no answer in time")]
    Timeout,
    /// One end did not know the other's key.
    #[error("the handshake failed: one end's transport key is not in the other's committee file")]
    Stranger,
    /// The two releases share no wire version.
    #[error("the peer speaks none of the wire versions on offer; upgrade the older of the two")]
    NoCommonVersion,
    /// The peer holds another committee file.
    #[error("the peer's committee is {0}, not ours; compare `covenant committee show`")]
    OtherCommittee(CommitteeId),
    /// The peer sent something unreadable.
    #[error(transparent)]
    Malformed(#[from] DecodeError),
    /// The connection or stream ended. The text may hold the peer's words.
    #[error("{}", printable(.0))]
    Lost(String),
}

impl LinkError {
    /// Returns a function for `map_err` that names the address which failed.
    pub(crate) fn socket(address: impl ToString) -> impl Fn(std::io::Error) -> Self {
        move |error| Self::Socket(address.to_string(), error.to_string())
    }
}

impl From<quinn::ConnectionError> for LinkError {
    fn from(error: quinn::ConnectionError) -> Self {
        // A TLS alert arrives as a QUIC error code (RFC 9001, section 4.8), whichever end raised
        // it.
        let code = match &error {
            quinn::ConnectionError::TransportError(error) => Some(error.code),
            quinn::ConnectionError::ConnectionClosed(close) => Some(close.error_code),
            _ => None,
        };
        let is_alert = |alert| code == Some(quinn::TransportErrorCode::crypto(alert));
        match error {
            _ if is_alert(ACCESS_DENIED) => Self::Stranger,
            _ if is_alert(NO_APPLICATION_PROTOCOL) => Self::NoCommonVersion,
            quinn::ConnectionError::TimedOut => Self::Timeout,
            other => Self::Lost(other.to_string()),
        }
    }
}
