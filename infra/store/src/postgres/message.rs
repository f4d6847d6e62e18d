//! The few messages of PostgreSQL's protocol with which a session begins.
//!
//! See <https://www.postgresql.org/docs/current/protocol-message-formats.html>.

use std::io::{self, ErrorKind};

use covenant_protocol::printable;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// No message that begins a session is nearly this long.
const MAX_BODY_BYTES: usize = 64 * 1024;
/// A message's length counts its own four bytes.
const LENGTH_BYTES: usize = 4;
const PROTOCOL_3_0: [u8; 4] = [0, 3, 0, 0];

/// Asks a server for TLS, before anything else is sent.
pub(super) const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

/// The first byte of each kind of message.
pub(super) mod tag {
    pub(crate) const AUTHENTICATION: u8 = b'R';
    pub(crate) const BACKEND_KEY: u8 = b'K';
    pub(crate) const DATA_ROW: u8 = b'D';
    pub(crate) const ERROR: u8 = b'E';
    pub(crate) const PARAMETER_STATUS: u8 = b'S';
    pub(crate) const QUERY: u8 = b'Q';
    pub(crate) const READY: u8 = b'Z';
    pub(crate) const TERMINATE: u8 = b'X';
}

/// One message. It is not `Debug`, since it may hold a password.
pub(super) struct Message {
    pub(super) tag: u8,
    pub(super) body: Vec<u8>,
}

impl Message {
    pub(super) fn new(tag: u8, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self { tag, body }
    }

    pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let tag = stream.read_u8().await?;
        let body = read_body(stream).await?;
        Ok(Self { tag, body })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        [&[self.tag], &*with_length(&self.body)].concat()
    }
}

/// Reads a length, and then that many bytes.
pub(super) async fn read_body(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await? as usize;
    let Some(length @ ..=MAX_BODY_BYTES) = length.checked_sub(LENGTH_BYTES) else {
        return Err(not_postgres());
    };
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await?;
    Ok(body)
}

pub(super) async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

pub(super) fn not_postgres() -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        "it does not answer as PostgreSQL does",
    )
}

fn with_length(body: &[u8]) -> Vec<u8> {
    let length = u32::try_from(body.len() + LENGTH_BYTES).unwrap_or(u32::MAX);
    [&length.to_be_bytes(), body].concat()
}

/// Encodes the first message of a session, which has no tag.
pub(super) fn startup(parameters: &[(&str, &str)]) -> Vec<u8> {
    let fields = parameters
        .iter()
        .map(|(name, value)| format!("{name}\0{value}\0"));
    let fields = fields.collect::<String>() + "\0";
    with_length(&[&PROTOCOL_3_0, fields.as_bytes()].concat())
}

/// An error as a server states it.
#[derive(Debug, Clone, Default, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub struct ServerError {
    /// Its SQLSTATE.
    pub(super) code: String,
    pub(super) text: String,
}

impl ServerError {
    /// Reads the body of an `ErrorResponse`, and escapes its text.
    pub fn parse(body: &[u8]) -> Self {
        let mut error = Self::default();
        for field in body.split(|&byte| byte == 0) {
            // Before a session has begun, the text is in the server's own encoding.
            let text = |bytes| printable(&String::from_utf8_lossy(bytes));
            match field {
                [b'C', code @ ..] => error.code = text(code),
                [b'M', message @ ..] => error.text = text(message),
                _ => {}
            }
        }
        error
    }

    pub(super) fn to_message(&self) -> Message {
        let text = self.text.replace('\0', " ");
        let body = format!("SFATAL\0VFATAL\0C{}\0M{text}\0\0", self.code);
        Message::new(tag::ERROR, body)
    }
}
