//! The limits on requests: how many may wait, whose they may be, and what a client stores in a day.
//!
//! An accepted request is never evicted, so room for a newcomer must be kept beforehand. A client's
//! share therefore shrinks as the queue fills, and the last quarter takes only first requests.

use std::collections::HashMap;
use std::hash::Hash;

use covenant_protocol::Request;

use super::caller::Caller;
use super::types::Limits;

const DAY_SECS: i64 = 86_400;

/// About what a signed bond keeps in the store beside its draft, and what each member adds.
const BOND_BYTES: usize = 1_500;
const MEMBER_BYTES: usize = 400;

/// In the third quarter of the room, a client's share is the room divided by this.
const CROWDED_SHARES: usize = 1_000;

/// A day in UTC, counted from 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Day(pub i64);

impl Day {
    /// The day in which a moment falls.
    pub fn of(unix_secs: i64) -> Self {
        Self(unix_secs.div_euclid(DAY_SECS))
    }
}

/// Bytes that count against a client's quota for one day.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Charge {
    /// The day.
    pub day: Day,
    /// The bytes.
    pub bytes: u64,
}

/// The limit that keeps a request out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Shortage {
    /// `max_pending` is reached.
    #[error("{0} requests are pending; try again later")]
    QueueFull(usize),
    /// The room that is left is kept for tokens.
    #[error("{0} requests without a token are pending; try again later, or with a token")]
    KeptForTokens(usize),
    /// An address has its share of the queue.
    #[error("{0} requests from this address are pending; try again later")]
    AddressShare(usize),
    /// A token has its share of the queue.
    #[error("{0} requests with this token are pending; try again later")]
    TokenShare(usize),
    /// The client has stored as much as it may today.
    #[error(
        "this client has used its daily quota of {quota} stored bytes; try again after 00:00 UTC, in {} h {} min",
        .secs_left.div_ceil(60) / 60,
        .secs_left.div_ceil(60) % 60
    )]
    DailyQuota {
        /// `max_client_bytes_per_day`.
        quota: u64,
        /// The time until the next day begins.
        secs_left: u64,
    },
}

impl Shortage {
    /// Its label in the metrics.
    pub fn cause(self) -> &'static str {
        match self {
            Self::QueueFull(_) => "queue_full",
            Self::KeptForTokens(_) => "kept_for_tokens",
            Self::AddressShare(_) | Self::TokenShare(_) => "client_share",
            Self::DailyQuota { .. } => "daily_quota",
        }
    }
}

/// What a request counts against a daily quota. It is known before the request is signed.
pub(super) fn stored_bytes(request: &Request, members: usize) -> u64 {
    (request.funding.total_size() + BOND_BYTES + members * MEMBER_BYTES) as u64
}

/// How many requests one client may have, when its kind of caller has taken `taken` of `room`.
fn share(room: usize, taken: usize, max_client_pending: usize) -> usize {
    // The second bound lets a lone client have all that the config promises it.
    if taken < (room / 2).max(max_client_pending) {
        max_client_pending
    } else if taken < room - room / 4 {
        (room / CROWDED_SHARES).max(1).min(max_client_pending)
    } else {
        1
    }
}

/// What one client uses.
#[derive(Default)]
struct Usage {
    requests: usize,
    /// Its total for a day, with the requests that the store may not show yet.
    stored: Charge,
}

/// Counts the requests that wait, or that are being stored.
pub(super) struct RequestQuota<C> {
    limits: Limits,
    with_token: usize,
    /// Requests whose caller is not known count here.
    anonymous: usize,
    /// A client with no request has no entry, so strangers cannot make this grow.
    clients: HashMap<Caller<C>, Usage>,
}

impl<C: Copy + Eq + Hash> RequestQuota<C> {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            with_token: 0,
            anonymous: 0,
            clients: HashMap::new(),
        }
    }

    /// Counts one more request of `caller`, or refuses if a limit is reached.
    pub(super) fn take(&mut self, caller: Caller<C>) -> Result<(), Shortage> {
        let total = self.with_token + self.anonymous;
        if total >= self.limits.max_pending {
            return Err(Shortage::QueueFull(total));
        }
        // Each kind of caller shares out what the other kind leaves.
        let (taken, unavailable) = match caller {
            Caller::Token(_) => (self.with_token, self.anonymous),
            Caller::Anonymous(_) => (
                self.anonymous,
                self.with_token.max(self.limits.kept_for_tokens),
            ),
        };
        let room = self.limits.max_pending.saturating_sub(unavailable);
        if taken >= room {
            return Err(Shortage::KeptForTokens(taken));
        }
        let own = self.clients.get(&caller).map_or(0, |usage| usage.requests);
        if own >= share(room, taken, self.limits.max_client_pending) {
            return Err(match caller {
                Caller::Token(_) => Shortage::TokenShare(own),
                Caller::Anonymous(_) => Shortage::AddressShare(own),
            });
        }
        self.take_for_stored(Some(caller));
        Ok(())
    }

    /// Counts a request that cannot be refused, because it is stored already.
    pub(super) fn take_for_stored(&mut self, caller: Option<Caller<C>>) {
        *self.count_of_kind(caller) += 1;
        if let Some(caller) = caller {
            self.clients.entry(caller).or_default().requests += 1;
        }
    }

    /// Stops counting one request.
    pub(super) fn release(&mut self, caller: Option<Caller<C>>) {
        *self.count_of_kind(caller) -= 1;
        if let Some(caller) = caller
            && let Some(usage) = self.clients.get_mut(&caller)
        {
            usage.requests -= 1;
            if usage.requests == 0 {
                self.clients.remove(&caller);
            }
        }
    }

    fn count_of_kind(&mut self, caller: Option<Caller<C>>) -> &mut usize {
        match caller {
            Some(Caller::Token(_)) => &mut self.with_token,
            Some(Caller::Anonymous(_)) | None => &mut self.anonymous,
        }
    }

    /// Adds `bytes` to the daily total of a caller that has a request counted, unless that total has
    /// reached the quota. The last request may pass the quota, so no request is too large for it.
    pub(super) fn charge(
        &mut self,
        caller: Caller<C>,
        bytes: u64,
        now_unix_secs: i64,
        stored_today: u64,
    ) -> Result<Option<Charge>, Shortage> {
        let Some(quota) = self.limits.max_client_bytes_per_day else {
            return Ok(None);
        };
        let Some(Usage { stored, .. }) = self.clients.get_mut(&caller) else {
            return Ok(None);
        };
        let day = Day::of(now_unix_secs);
        if stored.day != day {
            *stored = Charge { day, bytes: 0 };
        }
        // The store also knows of earlier runs, and of other coordinators.
        stored.bytes = stored.bytes.max(stored_today);
        if stored.bytes >= quota {
            let secs_left = (DAY_SECS - now_unix_secs.rem_euclid(DAY_SECS)).cast_unsigned();
            return Err(Shortage::DailyQuota { quota, secs_left });
        }
        stored.bytes = stored.bytes.saturating_add(bytes);
        Ok(Some(Charge { day, bytes }))
    }

    /// Takes back the charge for a request that was not stored.
    pub(super) fn refund(&mut self, caller: Caller<C>, charge: Charge) {
        if let Some(Usage { stored, .. }) = self.clients.get_mut(&caller)
            && stored.day == charge.day
        {
            stored.bytes = stored.bytes.saturating_sub(charge.bytes);
        }
    }
}

#[cfg(test)]
mod tests;
