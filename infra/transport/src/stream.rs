//! One message per direction of a stream.

use std::time::Duration;

use covenant_protocol::DecodeError;
use quinn::{ReadError, ReadToEndError, RecvStream, SendStream, WriteError};

use crate::LinkError;

pub(crate) async fn send(stream: &mut SendStream, bytes: &[u8]) -> Result<(), LinkError> {
    stream.write_all(bytes).await.map_err(|error| match error {
        WriteError::ConnectionLost(error) => error.into(),
        other => LinkError::Lost(other.to_string()),
    })?;
    stream
        .finish()
        .map_err(|error| LinkError::Lost(error.to_string()))
}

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
    let (mut out, mut back) = connection.open_bi().await?;
    send(&mut out, bytes).await?;
    receive(&mut back, covenant_protocol::wire::MAX_ANSWER_BYTES).await
}

pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, LinkError>>,
) -> Result<T, LinkError> {
    tokio::time::timeout(limit, work)
        .await
        .unwrap_or(Err(LinkError::Timeout))
}
