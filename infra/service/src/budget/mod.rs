//! Who may hold how much of the memory that a server has for bodies and answers.
//!
//! This is only the accounting. It has no I/O and no clock, and `buffers` carries out what it says.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use crate::Client;

/// A transfer is overdue after this time, and a further second for each [`BYTES_PER_SECOND`].
const GRACE: Duration = Duration::from_secs(2);
const BYTES_PER_SECOND: usize = 1024 * 1024;

/// Names some memory. Answers that are sent from one buffer are counted once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BufferId(pub(crate) usize);

/// Names a claim that was granted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GrantId(u64);

/// A client's need for memory, for one body or one answer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) client: Client,
    pub(crate) buffer: BufferId,
    pub(crate) bytes: usize,
}

/// Why a claim is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Shortage {
    #[error("this address has too many large bodies and answers under way; finish those first")]
    OfClient,
    #[error("too many large bodies and answers are under way; try again shortly")]
    OfServer,
}

struct Grant<T> {
    claim: Claim,
    overdue_at: Instant,
    holder: T,
}

/// The claims that are granted at present, at most two for each connection. `T` is what the caller
/// needs to evict one.
///
/// Nothing is evicted while there is room. When there is none, a claim displaces the transfers that
/// are overdue, and then those of clients that hold more than its own would. A client with a token
/// displaces any client without one, and never the other way round.
pub(crate) struct Budget<T> {
    total_bytes: usize,
    client_bytes: usize,
    grants: BTreeMap<GrantId, Grant<T>>,
    next_id: GrantId,
}

impl<T> Budget<T> {
    pub(crate) fn new(total_bytes: usize, client_bytes: usize) -> Self {
        Self {
            total_bytes,
            client_bytes,
            grants: BTreeMap::new(),
            next_id: GrantId(0),
        }
    }

    /// Grants `claim`, and returns the holders that must give up their memory for it. A refusal
    /// evicts nobody.
    pub(crate) fn grant(
        &mut self,
        mut claim: Claim,
        holder: T,
        now: Instant,
    ) -> Result<(GrantId, Vec<T>), Shortage> {
        let seconds = claim.bytes as f64 / BYTES_PER_SECOND as f64;
        let overdue_at = now + GRACE + Duration::from_secs_f64(seconds);
        // An audit can outgrow any budget, and must still be served. No more than two versions of
        // it then fit.
        claim.bytes = claim.bytes.min(self.total_bytes / 2);

        let mut evicted = BTreeSet::new();
        self.make_room_in_share(claim, now, &mut evicted)?;
        self.make_room_in_total(claim, now, &mut evicted)?;
        let evicted = evicted.iter().filter_map(|id| self.grants.remove(id));
        let holders = evicted.map(|grant| grant.holder).collect();

        let id = self.next_id;
        self.next_id = GrantId(id.0 + 1);
        let grant = Grant {
            claim,
            overdue_at,
            holder,
        };
        self.grants.insert(id, grant);
        Ok((id, holders))
    }

    /// Frees a grant, unless it was evicted.
    pub(crate) fn release(&mut self, id: GrantId) {
        self.grants.remove(&id);
    }

    fn remaining<'a>(
        &'a self,
        evicted: &'a BTreeSet<GrantId>,
    ) -> impl Iterator<Item = &'a Claim> + Clone {
        let grants = self.grants.iter();
        let remaining = grants.filter(|(id, _)| !evicted.contains(id));
        remaining.map(|(_, grant)| &grant.claim)
    }

    /// What the client of `claim` would hold with it.
    fn held_with(&self, claim: Claim, evicted: &BTreeSet<GrantId>) -> usize {
        let own = self
            .remaining(evicted)
            .filter(|other| other.client == claim.client);
        bytes_of(own.chain([&claim]))
    }

    fn make_room_in_share(
        &self,
        claim: Claim,
        now: Instant,
        evicted: &mut BTreeSet<GrantId>,
    ) -> Result<(), Shortage> {
        // One buffer alone may be larger than a share.
        let share = self.client_bytes.max(claim.bytes);
        if self.held_with(claim, evicted) <= share {
            return Ok(());
        }
        // Behind one address there may be a stalled caller and an honest one.
        for (&id, grant) in &self.grants {
            if grant.claim.client == claim.client && grant.overdue_at <= now {
                evicted.insert(id);
            }
        }
        if self.held_with(claim, evicted) > share {
            return Err(Shortage::OfClient);
        }
        Ok(())
    }

    fn make_room_in_total(
        &self,
        claim: Claim,
        now: Instant,
        evicted: &mut BTreeSet<GrantId>,
    ) -> Result<(), Shortage> {
        let excess = |evicted: &BTreeSet<GrantId>| {
            bytes_of(self.remaining(evicted).chain([&claim])).saturating_sub(self.total_bytes)
        };
        if excess(evicted) == 0 {
            return Ok(());
        }
        evicted.extend(self.abandoned(now));
        let excess = excess(evicted);
        let displaced = self.displaced_by(claim, excess, evicted);
        evicted.extend(displaced.ok_or(Shortage::OfServer)?);
        Ok(())
    }

    /// The grants of each buffer whose transfers are all overdue. Ending only some of them would
    /// free nothing.
    fn abandoned(&self, now: Instant) -> Vec<GrantId> {
        let timely = self.grants.values().filter(|grant| grant.overdue_at > now);
        let in_use: BTreeSet<_> = timely.map(|grant| grant.claim.buffer).collect();
        let grants = self.grants.iter();
        let abandoned = grants.filter(|(_, grant)| !in_use.contains(&grant.claim.buffer));
        abandoned.map(|(&id, _)| id).collect()
    }

    /// Grants that free `excess` bytes, from clients that must yield to that of `claim`.
    fn displaced_by(
        &self,
        claim: Claim,
        mut excess: usize,
        evicted: &BTreeSet<GrantId>,
    ) -> Option<Vec<GrantId>> {
        let mut readers = BTreeMap::<BufferId, usize>::new();
        for other in self.remaining(evicted).chain([&claim]) {
            *readers.entry(other.buffer).or_default() += 1;
        }
        let mut candidates = Vec::new();
        let mut held = HashMap::<Client, usize>::new();
        for (&id, Grant { claim: other, .. }) in &self.grants {
            if !evicted.contains(&id) && readers[&other.buffer] == 1 {
                *held.entry(other.client).or_default() += other.bytes;
                candidates.push((id, other));
            }
        }
        candidates
            .sort_by_key(|(_, other)| (other.client.has_token(), Reverse(held[&other.client])));

        let own_bytes = self.held_with(claim, evicted);
        let mut chosen = Vec::new();
        for (id, other) in candidates {
            let their_bytes = held.entry(other.client).or_default();
            let must_yield = if other.client.has_token() == claim.client.has_token() {
                *their_bytes > own_bytes
            } else {
                claim.client.has_token()
            };
            if excess > 0 && must_yield {
                *their_bytes -= other.bytes;
                excess = excess.saturating_sub(other.bytes);
                chosen.push(id);
            }
        }
        (excess == 0).then_some(chosen)
    }
}

/// The memory of some claims, with each buffer counted once.
fn bytes_of<'a>(claims: impl Iterator<Item = &'a Claim>) -> usize {
    let buffers: BTreeMap<_, _> = claims.map(|claim| (claim.buffer, claim.bytes)).collect();
    buffers.values().sum()
}

#[cfg(test)]
mod tests;
