//! Whether the process at the other end of a link lives.
//!
//! A killed process closes nothing, so its link looks open until the transport gives up. A living
//! one acknowledges a ping at once, however long its answers take. Silence is counted in pings and
//! not in time, so that a coordinator which was itself held up blames nobody.

use std::time::Duration;

/// The time between two pings.
pub(super) const PING_EVERY: Duration = Duration::from_millis(200);

/// How many pings in a row a signer must miss to be silent, unless its round trip is long.
const MISSED_PINGS: u128 = 4;

/// An idle signer sends a packet every two seconds, so it is pinged after this long without one.
const PING_IDLE_AFTER: Duration = Duration::from_secs(3);

/// How often a signer must be heard to prove that it lives. The first news may be of packets that
/// came before the doubt.
const PROOFS: u8 = 2;

/// What is known of the life of one link's peer.
#[derive(Debug)]
pub(super) struct Liveness {
    heard_at: Duration,
    missed_pings: u128,
    proofs_owed: u8,
    silent_since: Option<Duration>,
}

impl Liveness {
    /// The state of a link that has just been made.
    pub(super) fn new(now: Duration) -> Self {
        Self {
            heard_at: now,
            missed_pings: 0,
            proofs_owed: 0,
            silent_since: None,
        }
    }

    pub(super) fn silent_since(&self) -> Option<Duration> {
        self.silent_since
    }

    /// Whether the peer has been heard since it was last doubted.
    pub(super) fn is_proven(&self) -> bool {
        self.proofs_owed == 0
    }

    /// Asks for proof that the peer lives.
    pub(super) fn doubt(&mut self) {
        self.proofs_owed = PROOFS;
    }

    /// Takes a sign of life. Returns whether it ends a silence.
    pub(super) fn note_heard(&mut self, now: Duration) -> bool {
        self.heard_at = now;
        self.missed_pings = 0;
        self.proofs_owed = self.proofs_owed.saturating_sub(1);
        self.silent_since.take().is_some()
    }

    /// Runs once in each [`PING_EVERY`]. `is_needed` says whether an attempt may depend on the
    /// peer, and `round_trip` is an upper bound on the time in which it can acknowledge a ping.
    pub(super) fn tick(&mut self, now: Duration, is_needed: bool, round_trip: Duration) -> Tick {
        let is_quiet = now.saturating_sub(self.heard_at) >= PING_IDLE_AFTER;
        let is_in_doubt = is_quiet || self.missed_pings > 0 || !self.is_proven();
        if self.silent_since.is_some() || !(is_needed || is_in_doubt) {
            return Tick::Nothing;
        }
        let in_two_round_trips = 2 * round_trip.as_millis() / PING_EVERY.as_millis();
        if self.missed_pings >= MISSED_PINGS.max(in_two_round_trips) {
            self.silent_since = Some(now);
            return Tick::FellSilent;
        }
        self.missed_pings += 1;
        Tick::Ping
    }
}

/// What follows from one tick.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tick {
    Nothing,
    Ping,
    FellSilent,
}
