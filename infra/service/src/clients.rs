//! How much of the server each client is using.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use covenant_config::HttpConfig;

/// A second's worth of requests may come at once.
const BURST: Duration = Duration::from_secs(1);

/// What one client is using.
struct Usage {
    connections: usize,
    /// When the client's past requests are paid off. Each request moves this later by its cost.
    paid_off_at: Instant,
}

#[derive(Default)]
struct Table {
    by_client: HashMap<Client, Usage>,
    connections: usize,
}

/// The limits on connections and requests, and each client's use of them.
pub(crate) struct Clients {
    table: Mutex<Table>,
    max_connections: usize,
    max_client_connections: usize,
    request_cost: Duration,
}

/// Who makes a request: an IPv4 address or an IPv6 /64. Every request has it as an extension.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Client(IpAddr);

impl Client {
    pub(crate) fn of(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            // One subscriber has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        })
    }
}

/// The right to keep one connection open. Dropping it frees the place.
pub(crate) struct ConnectionPermit {
    clients: Arc<Clients>,
    client: Client,
}

impl Clients {
    pub(crate) fn new(config: &HttpConfig) -> Arc<Self> {
        Arc::new(Self {
            table: Mutex::default(),
            max_connections: config.max_connections,
            max_client_connections: config.max_client_connections,
            request_cost: BURST / config.max_client_requests_per_second.max(1),
        })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts a connection from `address`, unless the server or that client has too many.
    pub(crate) fn admit(
        self: &Arc<Self>,
        address: IpAddr,
        now: Instant,
    ) -> Option<ConnectionPermit> {
        let mut table = self.table();
        let client = Client::of(address);
        // A client's entry outlives its connections, or reconnecting would reset its rate. So idle
        // entries pile up.
        if table.by_client.len() > 2 * self.max_connections + 1_024 {
            table
                .by_client
                .retain(|_, usage| usage.connections > 0 || usage.paid_off_at > now);
        }
        if table.connections >= self.max_connections {
            return None;
        }
        let usage = table.by_client.entry(client).or_insert(Usage {
            connections: 0,
            paid_off_at: now,
        });
        if usage.connections >= self.max_client_connections {
            return None;
        }
        usage.connections += 1;
        table.connections += 1;
        Some(ConnectionPermit {
            clients: Arc::clone(self),
            client,
        })
    }
}

impl ConnectionPermit {
    pub(crate) fn client(&self) -> Client {
        self.client
    }

    /// Counts a request, unless the client has made too many.
    pub(crate) fn admit_request(&self, now: Instant) -> bool {
        let mut table = self.clients.table();
        let Some(usage) = table.by_client.get_mut(&self.client) else {
            return false;
        };
        let paid_off_at = usage.paid_off_at.max(now) + self.clients.request_cost;
        if paid_off_at > now + BURST {
            return false;
        }
        usage.paid_off_at = paid_off_at;
        true
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut table = self.clients.table();
        table.connections -= 1;
        if let Some(usage) = table.by_client.get_mut(&self.client) {
            usage.connections -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_held_to_its_share_across_connections_and_addresses() {
        let mut config = HttpConfig::default();
        config.max_connections = 3;
        config.max_client_connections = 2;
        config.max_client_requests_per_second = 4;
        let clients = Clients::new(&config);
        let now = Instant::now();
        let admit = |address: &str| clients.admit(address.parse().unwrap(), now);
        let first = admit("2001:db8::1").unwrap();
        let second = admit("2001:db8::2").unwrap();
        assert!(admit("2001:db8::3").is_none());
        let other = admit("::ffff:192.0.2.1").unwrap();
        assert!(admit("::ffff:192.0.2.2").is_none());

        assert_eq!((0..9).filter(|_| first.admit_request(now)).count(), 4);
        drop((first, second));
        let again = admit("2001:db8::4").unwrap();
        assert!(!again.admit_request(now));
        assert!(other.admit_request(now));
        assert_eq!(
            (0..9)
                .filter(|_| again.admit_request(now + BURST / 2))
                .count(),
            2
        );
    }
}
