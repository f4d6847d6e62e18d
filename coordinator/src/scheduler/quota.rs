//! The limits on waiting requests: in all, and for one client.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;

use covenant_protocol::{Refusal, require};

/// Counts the requests that wait, or that are being stored.
pub(super) struct RequestQuota<C> {
    max_total: usize,
    max_per_client: usize,
    total: usize,
    /// A client with no request has no entry, so strangers cannot make this grow.
    per_client: HashMap<C, usize>,
}

impl<C: Copy + Eq + Hash> RequestQuota<C> {
    pub(super) fn new(max_total: usize, max_per_client: usize) -> Self {
        Self {
            max_total,
            max_per_client,
            total: 0,
            per_client: HashMap::new(),
        }
    }

    /// Counts one more request of `client`, or refuses if a limit is reached.
    pub(super) fn take(&mut self, client: C) -> Result<(), Refusal> {
        let total = self.total;
        require!(
            total < self.max_total,
            Busy,
            "{total} requests are pending; try again later"
        );
        let own = self.per_client.get(&client).copied().unwrap_or(0);
        require!(
            own < self.max_per_client,
            Busy,
            "{own} requests from this address are pending; try again later"
        );
        self.total += 1;
        self.per_client.insert(client, own + 1);
        Ok(())
    }

    /// Counts a request that is stored already. It cannot be refused, and the store does not know
    /// its client.
    pub(super) fn take_for_stored(&mut self) {
        self.total += 1;
    }

    /// Stops counting one request.
    pub(super) fn release(&mut self, client: Option<C>) {
        self.total -= 1;
        if let Some(client) = client
            && let Entry::Occupied(mut own) = self.per_client.entry(client)
        {
            *own.get_mut() -= 1;
            if *own.get() == 0 {
                own.remove();
            }
        }
    }
}
