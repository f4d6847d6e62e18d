//! The open links to the signers, under the numbers by which the scheduler knows them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use covenant_transport::SignerLink;

use crate::scheduler::LinkId;

struct Entry {
    link: SignerLink,
    /// The link's count of packets when it was last looked at.
    packets_heard: u64,
    /// Whether the signer's last heartbeat said that it would refuse any new attempt.
    refuses_attempts: bool,
}

#[derive(Default)]
struct Table {
    entries: BTreeMap<LinkId, Entry>,
    ids_given: u64,
}

/// Every link whose task runs. The scheduler closes those that a member has too many.
#[derive(Default)]
pub(crate) struct Links(Mutex<Table>);

impl Links {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn insert(&self, link: SignerLink) -> LinkId {
        let entry = Entry {
            packets_heard: link.packets_heard(),
            link,
            refuses_attempts: false,
        };
        let mut table = self.lock();
        table.ids_given += 1;
        let id = LinkId(table.ids_given);
        table.entries.insert(id, entry);
        id
    }

    pub(crate) fn remove(&self, id: LinkId) -> Option<SignerLink> {
        Some(self.lock().entries.remove(&id)?.link)
    }

    pub(crate) fn get(&self, id: LinkId) -> Option<SignerLink> {
        Some(self.lock().entries.get(&id)?.link.clone())
    }

    pub(crate) fn address(&self, id: LinkId) -> Option<SocketAddr> {
        Some(self.get(id)?.address())
    }

    /// Whether packets have come over the link since the last call.
    pub(crate) fn has_heard(&self, id: LinkId) -> bool {
        let mut table = self.lock();
        let Some(entry) = table.entries.get_mut(&id) else {
            return false;
        };
        let packets = entry.link.packets_heard();
        std::mem::replace(&mut entry.packets_heard, packets) < packets
    }

    pub(crate) fn set_refusing(&self, id: LinkId, refuses_attempts: bool) {
        if let Some(entry) = self.lock().entries.get_mut(&id) {
            entry.refuses_attempts = refuses_attempts;
        }
    }

    pub(crate) fn is_refusing(&self, id: LinkId) -> bool {
        let table = self.lock();
        table
            .entries
            .get(&id)
            .is_some_and(|entry| entry.refuses_attempts)
    }
}
