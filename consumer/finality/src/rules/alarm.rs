//! When a finality node declares that the fork choice has stopped it, and pays for emergency
//! timestamps.

use std::time::Duration;

use crate::timestamping::Stop;

/// Follows the fork choice's stops.
///
/// Nothing is output during any stop. But a node that is catching up lacks timestamped blocks all
/// the time, so it waits a while before it declares that one is unavailable.
#[derive(Debug, Clone)]
pub struct StopAlarm {
    unavailable_after: Duration,
    /// The fork choice's present stop, and since when it has lasted.
    held: Option<(Stop, Duration)>,
    declared: Option<Stop>,
    /// The declared stop for which emergency timestamps have been queued.
    answered: Option<Stop>,
}

impl StopAlarm {
    /// An alarm that declares a timestamped block unavailable once it has been missing for
    /// `unavailable_after`.
    pub fn new(unavailable_after: Duration) -> Self {
        Self {
            unavailable_after,
            held: None,
            declared: None,
            answered: None,
        }
    }

    /// Whether the fork choice waits for a timestamped block, be that declared or not.
    pub fn awaits_block(&self) -> bool {
        matches!(self.held, Some((Stop::Unavailable { .. }, _)))
    }

    /// Begins the wait anew. Call it only after many blocks came at once, which nobody can fake by
    /// releasing blocks slowly.
    pub fn handle_catching_up(&mut self, now: Duration) {
        if let Some((_, since)) = &mut self.held {
            *since = now;
        }
    }

    /// Takes the fork choice's present stop, and returns it if it is to be declared.
    pub fn handle_stop(&mut self, now: Duration, stop: Option<Stop>) -> Option<Stop> {
        if self.held.map(|(held, _)| held) != stop {
            self.held = stop.map(|stop| (stop, now));
        }
        self.declared = match self.held {
            Some((Stop::Unavailable { .. }, since))
                if now.saturating_sub(since) < self.unavailable_after =>
            {
                None
            }
            _ => stop,
        };
        if self.declared.is_none() {
            self.answered = None;
        }
        self.declared
    }

    /// Whether the declared stop still lacks its emergency timestamps.
    pub fn owes_timestamps(&self) -> bool {
        self.declared != self.answered
    }

    /// Notes that the emergency timestamps for the declared stop are queued.
    pub fn handle_timestamps_queued(&mut self) {
        self.answered = self.declared;
    }
}
