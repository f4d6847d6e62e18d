//! QUIC's timers and limits.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::wire::MAX_QUERY_BYTES;

/// From the first packet to the end of the hello.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// For a query to arrive, or an answer to be taken, once its stream is open.
pub(crate) const STREAM_TIMEOUT: Duration = Duration::from_secs(30);

/// Short enough to keep a NAT's mapping alive, and to notice a dead peer within `IDLE_TIMEOUT_MS`.
const KEEP_ALIVE: Duration = Duration::from_secs(2);
const IDLE_TIMEOUT_MS: u32 = 20_000;

/// How many queries a coordinator may have open with one signer.
pub(crate) const MAX_QUERIES: u32 = 256;

/// The settings for a connection on which the peer may open `peer_streams` streams at once.
pub(crate) fn transport(peer_streams: u32) -> Arc<quinn::TransportConfig> {
    let mut config = quinn::TransportConfig::default();
    config
        .max_concurrent_bidi_streams(peer_streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(
            u32::try_from(MAX_QUERY_BYTES + 1)
                .unwrap_or(u32::MAX)
                .into(),
        )
        .receive_window((2u32 << 20).into())
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(quinn::VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        // Packets stay at QUIC's minimum of 1,200 bytes, which any path with an MTU of 1,280 carries.
        .mtu_discovery_config(None);
    Arc::new(config)
}
