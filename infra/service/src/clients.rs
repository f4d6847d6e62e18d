//! How much of the server each client is using.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use covenant_config::HttpConfig;

use crate::Client;
use crate::client::TokenDigest;

/// A second's worth of requests may come at once.
const BURST: Duration = Duration::from_secs(1);

/// How many connections a stranger may have once three quarters of those for strangers are open.
/// Otherwise a few addresses could hold them all, and no newcomer would reach the queue.
const CROWDED_CLIENT_CONNECTIONS: usize = 2;

/// One address may use this fraction of the connections that are kept for tokens before it has shown
/// one on them. Strangers may share that address.
const RETURNING_SHARES: usize = 16;

/// Whom a connection counts against.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    /// The client of its last request, or its address before the first.
    Client(Client),
    /// An address that has shown a valid token lately, before the connection's first request. It
    /// gets a few of the connections that are kept for tokens.
    Returning(Client),
    /// A trusted proxy, between two requests. Only `max_connections` limits it.
    Proxy,
}

impl Holder {
    /// The entry in which its connections are counted.
    fn client(self) -> Option<Client> {
        match self {
            Self::Client(client) => Some(client),
            // No token has this hash, so strangers at that address use up no real token's share.
            Self::Returning(address) => Some(address.with_token(TokenDigest([0; 32]))),
            Self::Proxy => None,
        }
    }
}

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
    /// How many of them count against clients without a token.
    anonymous_connections: usize,
}

impl Table {
    fn stop_counting(&mut self, holder: Holder) {
        let Some(client) = holder.client() else {
            return;
        };
        if !client.has_token() {
            self.anonymous_connections -= 1;
        }
        if let Some(usage) = self.by_client.get_mut(&client) {
            usage.connections -= 1;
        }
    }
}

/// The limits on connections and requests, and each client's use of them.
pub(crate) struct Clients {
    table: Mutex<Table>,
    max_connections: usize,
    max_anonymous_connections: usize,
    max_client_connections: usize,
    request_cost: Duration,
}

/// The right to keep one connection open. Dropping it frees the place.
pub(crate) struct ConnectionPermit {
    clients: Arc<Clients>,
    holder: Holder,
}

impl Clients {
    pub(crate) fn new(config: &HttpConfig) -> Arc<Self> {
        let kept_for_tokens = match config.token_file {
            Some(_) => config.max_connections / 4,
            None => 0,
        };
        Arc::new(Self {
            table: Mutex::default(),
            max_connections: config.max_connections,
            max_anonymous_connections: config.max_connections - kept_for_tokens,
            max_client_connections: config.max_client_connections,
            request_cost: BURST / config.max_client_requests_per_second.max(1),
        })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts a new connection, unless the server or its holder has too many.
    pub(crate) fn admit(
        self: &Arc<Self>,
        holder: Holder,
        now: Instant,
    ) -> Option<ConnectionPermit> {
        let mut table = self.table();
        if table.connections >= self.max_connections || !self.count(&mut table, holder, None, now) {
            return None;
        }
        table.connections += 1;
        Some(ConnectionPermit {
            clients: Arc::clone(self),
            holder,
        })
    }

    /// Counts a connection against `holder` in place of `previous`, unless `holder` has too many.
    fn count(
        &self,
        table: &mut Table,
        holder: Holder,
        previous: Option<Holder>,
        now: Instant,
    ) -> bool {
        if let Some(client) = holder.client() {
            // A client's entry outlives its connections, or reconnecting would reset its rate. So
            // idle entries pile up.
            if table.by_client.len() > 2 * self.max_connections + 1_024 {
                table
                    .by_client
                    .retain(|_, usage| usage.connections > 0 || usage.paid_off_at > now);
            }
            let is_anonymous = !client.has_token();
            if is_anonymous && table.anonymous_connections >= self.max_anonymous_connections {
                return false;
            }
            let share = if matches!(holder, Holder::Returning(_)) {
                let kept_for_tokens = self.max_connections - self.max_anonymous_connections;
                kept_for_tokens.div_ceil(RETURNING_SHARES)
            } else if is_anonymous && self.is_crowded(table.anonymous_connections) {
                self.max_client_connections.min(CROWDED_CLIENT_CONNECTIONS)
            } else {
                self.max_client_connections
            };
            let usage = table.by_client.entry(client).or_insert(Usage {
                connections: 0,
                paid_off_at: now,
            });
            if usage.connections >= share {
                return false;
            }
            usage.connections += 1;
            table.anonymous_connections += usize::from(is_anonymous);
        }
        if let Some(previous) = previous {
            table.stop_counting(previous);
        }
        true
    }

    fn is_crowded(&self, anonymous_connections: usize) -> bool {
        let room = self.max_anonymous_connections;
        // The second bound lets a lone client, such as a proxy, have all that the config gives it.
        anonymous_connections >= (room - room / 4).max(self.max_client_connections)
    }

    /// Counts a request of a client that holds a connection, unless it has made too many.
    pub(crate) fn admit_request(&self, client: Client, now: Instant) -> bool {
        let mut table = self.table();
        let Some(usage) = table.by_client.get_mut(&client) else {
            return false;
        };
        let paid_off_at = usage.paid_off_at.max(now) + self.request_cost;
        if paid_off_at > now + BURST {
            return false;
        }
        usage.paid_off_at = paid_off_at;
        true
    }
}

impl ConnectionPermit {
    /// Makes the connection count against `holder`, unless that one has too many.
    pub(crate) fn pass_to(&mut self, holder: Holder, now: Instant) -> bool {
        if holder == self.holder {
            return true;
        }
        let clients = &self.clients;
        let has_room = clients.count(&mut clients.table(), holder, Some(self.holder), now);
        if has_room {
            self.holder = holder;
        }
        has_room
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut table = self.clients.table();
        table.connections -= 1;
        table.stop_counting(self.holder);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(address: &str) -> Client {
        Client::of(address.parse().unwrap())
    }

    fn config(max_connections: usize) -> HttpConfig {
        let mut config = HttpConfig::default();
        config.max_connections = max_connections;
        config.max_client_connections = 2;
        config.max_client_requests_per_second = 4;
        config
    }

    /// How many of nine requests at one moment are admitted.
    fn burst(clients: &Clients, client: Client, now: Instant) -> usize {
        (0..9)
            .filter(|_| clients.admit_request(client, now))
            .count()
    }

    #[test]
    fn a_client_is_held_to_its_share_across_connections_and_addresses() {
        let clients = Clients::new(&config(3));
        let now = Instant::now();
        let admit = |address| clients.admit(Holder::Client(at(address)), now);
        let first = admit("2001:db8::1").unwrap();
        let second = admit("2001:db8:0:1::2").unwrap();
        assert!(admit("2001:db8::3").is_none());
        let _other = admit("::ffff:192.0.2.1").unwrap();
        assert!(admit("::ffff:192.0.2.2").is_none());

        assert_eq!(burst(&clients, at("2001:db8::1"), now), 4);
        drop((first, second));
        let _again = admit("2001:db8::4").unwrap();
        assert!(!clients.admit_request(at("2001:db8::4"), now));
        assert!(clients.admit_request(at("192.0.2.1"), now));
        assert_eq!(burst(&clients, at("2001:db8::4"), now + BURST / 2), 2);
    }

    #[test]
    fn strangers_use_up_neither_the_connections_nor_the_rate_of_a_token_at_their_address() {
        let mut config = config(8);
        config.token_file = Some("tokens".into());
        let clients = Clients::new(&config);
        let now = Instant::now();
        let strangers = (0..20).map(|host| Holder::Client(Client::of([192, 0, 2, host].into())));
        let mut held = Vec::from_iter(strangers.filter_map(|holder| clients.admit(holder, now)));
        assert_eq!(held.len(), 6);
        let stranger = at("192.0.2.0");
        assert_eq!(burst(&clients, stranger, now), 4);

        let holder = stranger.with_token(TokenDigest([1; 32]));
        let mut own = clients.admit(Holder::Client(holder), now).unwrap();
        assert_eq!(burst(&clients, holder, now), 4);

        // A token cannot hand its connection to strangers, but frees theirs by showing itself.
        assert!(!own.pass_to(Holder::Client(stranger), now));
        assert!(held[0].pass_to(Holder::Client(holder), now));
        assert!(clients.admit(Holder::Client(stranger), now).is_some());
    }

    #[test]
    fn it_takes_268_addresses_to_hold_every_connection() {
        let clients = Clients::new(&HttpConfig::default());
        let now = Instant::now();
        let mut held = Vec::new();
        let finds_room = |&address: &u32| {
            let holder = Holder::Client(Client::of(address.to_be_bytes().into()));
            let before = held.len();
            held.extend(std::iter::from_fn(|| clients.admit(holder, now)));
            held.len() > before
        };
        // Twelve have 128 each, and 256 have two.
        assert_eq!((0..).take_while(finds_room).count(), 268);
        assert_eq!(held.len(), 2_048);
    }

    #[test]
    fn a_returning_address_gets_a_sixteenth_of_what_is_kept_for_tokens() {
        let mut config = HttpConfig::default();
        config.token_file = Some("tokens".into());
        let clients = Clients::new(&config);
        let now = Instant::now();
        let admit = || clients.admit(Holder::Returning(at("192.0.2.1")), now);
        let mut held = Vec::from_iter(std::iter::from_fn(admit));
        assert_eq!(held.len(), 32);
        let holder = at("192.0.2.1").with_token(TokenDigest([1; 32]));
        assert!(held[0].pass_to(Holder::Client(holder), now));
        assert!(admit().is_some());
    }

    #[test]
    fn a_proxy_may_have_every_connection_and_each_of_its_callers_only_a_share() {
        let clients = Clients::new(&config(5));
        let now = Instant::now();
        let mut held = Vec::from_iter(std::iter::from_fn(|| clients.admit(Holder::Proxy, now)));
        assert_eq!(held.len(), 5);
        let caller = Holder::Client(at("192.0.2.1"));
        assert!(held[0].pass_to(caller, now));
        assert!(held[1].pass_to(caller, now));
        assert!(!held[2].pass_to(caller, now));
        assert!(held[0].pass_to(Holder::Proxy, now));
        assert!(held[2].pass_to(caller, now));
    }
}
