//! Sending and receiving messages. A stream carries one in each direction, so the stream's end
//! marks the message's.

use std::time::Duration;

use covenant_protocol::DecodeError;
use covenant_protocol::wire::MAX_ANSWER_BYTES;
use quinn::{ReadError, ReadToEndError, RecvStream, SendStream, WriteError};

use crate::LinkError;

/// Writes a message, and ends the stream.
pub(crate) async fn send(stream: &mut SendStream, bytes: &[u8]) -> Result<(), LinkError> {
    stream.write_all(bytes).await.map_err(|error| match error {
        WriteError::ConnectionLost(error) => error.into(),
        other => LinkError::Lost(other.to_string()),
    })?;
    stream
        .finish()
        .map_err(|error| LinkError::Lost(error.to_string()))
}

/// Reads a message of at most `limit` bytes.
pub(crate) async fn receive(stream: &mut RecvStream, limit: usize) -> Result<Vec<u8>, LinkError> {
    stream
        .read_to_end(limit)
        .await
        .map_err(|error| match error {
            ReadToEndError::TooLong => DecodeError::TooLarge.into(),
            ReadToEndError::Read(ReadError::ConnectionLost(error)) => error.into(),
            ReadToEndError::Read(other) => LinkError::Lost(other.to_string()),
        })
}

/// Opens a stream, sends `bytes`, and returns the reply.
pub(crate) async fn call(
    connection: &quinn::Connection,
    bytes: &[u8],
) -> Result<Vec<u8>, LinkError> {
    let (mut outgoing, mut incoming) = connection.open_bi().await?;
    send(&mut outgoing, bytes).await?;
    receive(&mut incoming, MAX_ANSWER_BYTES).await
}

/// Runs `work`, and fails with [`LinkError::Timeout`] if it takes longer than `limit`.
pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, LinkError>>,
) -> Result<T, LinkError> {
    tokio::time::timeout(limit, work)
        .await
        .unwrap_or(Err(LinkError::Timeout))
}
