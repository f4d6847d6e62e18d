//! The connections that came past the limits, until their first request is read.
//!
//! Only a request's head shows a token, so such a connection is heard before it is turned away.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use crate::Client;

/// How many such connections are open at once.
const MAX_CONNECTIONS: usize = 256;

#[derive(Default)]
struct Table {
    /// Each connection's address and the signal that closes it, oldest first.
    open: BTreeMap<u64, (Client, Arc<Notify>)>,
    numbers_given: u64,
}

impl Table {
    /// Closes the oldest connection of the address that has the most. So silent connections cannot
    /// keep out one that has a token to show.
    fn evict_one(&mut self) {
        let mut counts = HashMap::<Client, usize>::new();
        for (client, _) in self.open.values() {
            *counts.entry(*client).or_default() += 1;
        }
        let oldest_of_greediest = self
            .open
            .iter()
            .min_by_key(|(_, (client, _))| Reverse(counts[client]))
            .map(|(&number, _)| number);
        if let Some(number) = oldest_of_greediest
            && let Some((_, on_eviction)) = self.open.remove(&number)
        {
            on_eviction.notify_one();
        }
    }
}

/// All of one server's connections past the limits.
#[derive(Clone, Default)]
pub(crate) struct Overflow(Arc<Mutex<Table>>);

/// The right to stay open for one request's head. Dropping it frees the place.
pub(crate) struct OverflowPermit {
    overflow: Overflow,
    number: u64,
}

impl Overflow {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts a connection from `client`. `on_eviction` is told if it must make room for another.
    pub(crate) fn admit(&self, client: Client, on_eviction: &Arc<Notify>) -> OverflowPermit {
        let mut table = self.table();
        table.numbers_given += 1;
        let number = table.numbers_given;
        table.open.insert(number, (client, Arc::clone(on_eviction)));
        if table.open.len() > MAX_CONNECTIONS {
            table.evict_one();
        }
        OverflowPermit {
            overflow: self.clone(),
            number,
        }
    }
}

impl Drop for OverflowPermit {
    fn drop(&mut self) {
        self.overflow.table().open.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_displaces_its_own_connections_and_not_a_lone_one() {
        let overflow = Overflow::default();
        let admit = |host| overflow.admit(Client::of([192, 0, 2, host].into()), &Arc::default());
        let lone = admit(10);
        let flood = Vec::from_iter((0..10).cycle().take(1_000).map(admit));

        let is_open = |permit: &OverflowPermit| overflow.table().open.contains_key(&permit.number);
        assert!(is_open(&lone));
        assert!(!is_open(&flood[0]));
        assert!(is_open(&flood[999]));
        assert_eq!(overflow.table().open.len(), MAX_CONNECTIONS);
        drop(flood);
        assert_eq!(overflow.table().open.len(), 1);
    }
}
