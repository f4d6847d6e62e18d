//! Loopback ports that no other devnet hands out, even while the process that is to bind one is not
//! running.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::DevnetError;

/// Below the ports that the system hands out by itself, so that a stopped process finds its own
/// free again.
const PORTS: Range<u16> = 10_000..32_000;
const BLOCK: u16 = 100;

/// A block of ports belongs to the process that has bound its first.
static CLAIMED: Mutex<(Vec<UdpSocket>, Range<u16>)> = Mutex::new((Vec::new(), 0..0));

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// A loopback address whose TCP and UDP ports are both free.
pub fn free_port() -> Result<SocketAddr, DevnetError> {
    let (claims, unused) = &mut *CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
    let is_free = |address: &SocketAddr| {
        TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok()
    };
    // From a random block on, since the children of a process that has just ended may still hold
    // its ports.
    let blocks = PORTS.step_by(BLOCK.into());
    let mut blocks = blocks
        .clone()
        .cycle()
        .skip(getrandom::u32().unwrap_or(0) as usize % blocks.len())
        .take(blocks.len());
    loop {
        if let Some(address) = unused.map(loopback).find(is_free) {
            return Ok(address);
        }
        let claimed =
            blocks.find_map(|first| Some((first, UdpSocket::bind(loopback(first)).ok()?)));
        let (first, claim) = claimed.ok_or_else(|| {
            DevnetError::System("find a free port", std::io::ErrorKind::AddrInUse.into())
        })?;
        claims.push(claim);
        *unused = first + 1..first + BLOCK;
    }
}
