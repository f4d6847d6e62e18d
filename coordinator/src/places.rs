//! The limits on pending requests: in all, and for one client.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use covenant_config::CoordinatorConfig;
use covenant_protocol::{Refusal, require};
use covenant_service::Client;

#[derive(Default)]
struct Taken {
    all: usize,
    by_client: HashMap<Client, usize>,
}

#[derive(Clone, Default)]
pub(crate) struct Places(Arc<Mutex<Taken>>);

/// One request's place, until it is dropped.
pub(crate) struct Place(Places, Option<Client>);

impl Places {
    fn taken(&self) -> MutexGuard<'_, Taken> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn take(
        &self,
        client: Client,
        config: &CoordinatorConfig,
    ) -> Result<Place, Refusal> {
        let mut taken = self.taken();
        let all = taken.all;
        let own = taken.by_client.get(&client).copied().unwrap_or(0);
        require!(
            all < config.max_pending,
            Busy,
            "{all} requests are pending; try again later"
        );
        require!(
            own < config.max_client_pending,
            Busy,
            "{own} requests from this address are pending; try again later"
        );
        taken.all += 1;
        taken.by_client.insert(client, own + 1);
        Ok(Place(self.clone(), Some(client)))
    }

    /// For a request that is stored already, and so cannot be refused.
    pub(crate) fn add(&self) -> Place {
        self.taken().all += 1;
        Place(self.clone(), None)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut taken = self.0.taken();
        taken.all -= 1;
        if let Some(client) = self.1
            && let Some(own @ 2..) = taken.by_client.remove(&client)
        {
            taken.by_client.insert(client, own - 1);
        }
    }
}
