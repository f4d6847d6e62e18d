//! QUIC's timers and limits.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::wire::MAX_QUERY_BYTES;

/// The time allowed from the first packet to the end of the hello.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The time allowed for a query to arrive, or for an answer to be taken, once its stream is open.
pub(crate) const STREAM_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a stopping process waits for its peers to learn that the connection is closed.
pub(crate) const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);

/// How often an idle connection sends a packet. This keeps a NAT's mapping alive.
const KEEP_ALIVE: Duration = Duration::from_secs(2);

/// How long a peer may be silent before its connection counts as lost.
const IDLE_TIMEOUT_MS: u32 = 20_000;

/// How many unread bytes a peer may send on all streams together. This bounds a connection's
/// memory.
const RECEIVE_WINDOW_BYTES: u32 = 2 << 20;

/// How much memory unread datagrams may take, and unsent ones too. The oldest make way.
const DATAGRAM_BUFFER_BYTES: usize = 2_048;

/// How many queries a coordinator may have open with one signer.
pub(crate) const MAX_QUERIES: u32 = 256;

/// Returns the settings for a connection on which the peer may open `peer_streams` streams at once.
pub(crate) fn transport_config(peer_streams: u32) -> Arc<quinn::TransportConfig> {
    // One byte more than the largest query, so that a larger one is seen to be too large.
    let stream_window_bytes = u32::try_from(MAX_QUERY_BYTES + 1).unwrap_or(u32::MAX);
    let mut config = quinn::TransportConfig::default();
    config
        .max_concurrent_bidi_streams(peer_streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER_BYTES))
        .datagram_send_buffer_size(DATAGRAM_BUFFER_BYTES)
        .stream_receive_window(stream_window_bytes.into())
        .receive_window(RECEIVE_WINDOW_BYTES.into())
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(quinn::VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        // Packets stay at QUIC's minimum of 1,200 bytes, which any path with an MTU of 1,280
        // carries.
        .mtu_discovery_config(None);
    Arc::new(config)
}
