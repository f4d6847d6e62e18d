//! Sending and receiving heartbeats, and receiving the list of a member's signers.
//!
//! They travel in QUIC datagrams (RFC 9221), which each end offers in the handshake. The first
//! release does not offer them, so it is sent none, and sends none.

use std::time::Duration;

use covenant_protocol::wire::{Heartbeat, Siblings};
use tokio::time::{MissedTickBehavior, interval};

use crate::LinkError;

const SEND_EVERY: Duration = Duration::from_secs(2);

/// Runs until the connection ends, and returns why it did.
pub(crate) async fn exchange(
    connection: &quinn::Connection,
    ours: impl Fn() -> Heartbeat,
    heard: impl Fn(Heartbeat),
    told: impl Fn(Siblings),
) -> LinkError {
    let mut ticks = interval(SEND_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = ticks.tick() => {
                // It fails if the peer takes no datagrams, or if the connection has ended.
                _ = connection.send_datagram(ours().encode().into());
            }
            received = connection.read_datagram() => {
                let bytes = match received {
                    Ok(bytes) => bytes,
                    Err(error) => return error.into(),
                };
                // A later release may send other datagrams, so an unknown one is no fault.
                if let Ok(heartbeat) = Heartbeat::decode(&bytes) {
                    heard(heartbeat);
                } else if let Ok(siblings) = Siblings::decode(&bytes) {
                    told(siblings);
                }
                // A peer that floods us must not keep the thread from other tasks.
                tokio::task::yield_now().await;
            }
        }
    }
}
