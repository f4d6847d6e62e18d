//! How much of the server each client is using.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use covenant_config::HttpConfig;

/// A second's worth of requests may come at once.
const BURST: Duration = Duration::from_secs(1);

struct Use {
    connections: usize,
    /// When the client's past requests are paid off.
    clear_at: Instant,
}

#[derive(Default)]
struct Table {
    by_client: HashMap<IpAddr, Use>,
    connections: usize,
}

pub(crate) struct Clients {
    table: Mutex<Table>,
    max_connections: usize,
    max_each: usize,
    request_cost: Duration,
}

/// Who makes a request: an IPv4 address or an IPv6 /64. Every request has it as an extension.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Client(IpAddr);

/// One open connection.
pub(crate) struct Seat {
    clients: Arc<Clients>,
    client: IpAddr,
}

/// One subscriber has a whole /64.
fn client_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

impl Clients {
    pub(crate) fn new(config: &HttpConfig) -> Arc<Self> {
        Arc::new(Self {
            table: Mutex::default(),
            max_connections: config.max_connections,
            max_each: config.max_client_connections,
            request_cost: BURST / config.max_client_requests_per_second.max(1),
        })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn seat(self: &Arc<Self>, address: IpAddr, now: Instant) -> Option<Seat> {
        let mut table = self.table();
        let client = client_of(address);
        if table.by_client.len() > 2 * self.max_connections + 1_024 {
            table
                .by_client
                .retain(|_, used| used.connections > 0 || used.clear_at > now);
        }
        if table.connections >= self.max_connections {
            return None;
        }
        let used = table.by_client.entry(client).or_insert(Use {
            connections: 0,
            clear_at: now,
        });
        if used.connections >= self.max_each {
            return None;
        }
        used.connections += 1;
        table.connections += 1;
        Some(Seat {
            clients: Arc::clone(self),
            client,
        })
    }
}

impl Seat {
    pub(crate) fn client(&self) -> Client {
        Client(self.client)
    }

    /// Counts a request, unless the client has made too many.
    pub(crate) fn may_ask(&self, now: Instant) -> bool {
        self.clients
            .table()
            .by_client
            .get_mut(&self.client)
            .is_some_and(|used| {
                let clear_at = used.clear_at.max(now) + self.clients.request_cost;
                (clear_at <= now + BURST)
                    .then(|| used.clear_at = clear_at)
                    .is_some()
            })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut table = self.clients.table();
        table.connections -= 1;
        table
            .by_client
            .entry(self.client)
            .and_modify(|used| used.connections -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_held_to_its_share_across_connections_and_addresses() {
        let mut config = HttpConfig::default();
        (
            config.max_connections,
            config.max_client_connections,
            config.max_client_requests_per_second,
        ) = (3, 2, 4);
        let clients = Clients::new(&config);
        let now = Instant::now();
        let seat = |address: &str| clients.seat(address.parse().unwrap(), now);
        let first = seat("2001:db8::1").unwrap();
        let second = seat("2001:db8::2").unwrap();
        assert!(seat("2001:db8::3").is_none());
        let other = seat("::ffff:192.0.2.1").unwrap();
        assert!(seat("::ffff:192.0.2.2").is_none());

        assert_eq!((0..9).filter(|_| first.may_ask(now)).count(), 4);
        drop((first, second));
        let again = seat("2001:db8::4").unwrap();
        assert!(!again.may_ask(now) && other.may_ask(now));
        assert_eq!((0..9).filter(|_| again.may_ask(now + BURST / 2)).count(), 2);
    }
}
