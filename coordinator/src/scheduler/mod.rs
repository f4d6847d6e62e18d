//! Decides which attempt runs, which signers it asks, when to challenge, and for which request.
//!
//! The [`Scheduler`] is the only owner of the waiting requests. It has no I/O, no clock and no
//! randomness of its own. A driver, which is the daemon or the simulator, tells it what happened
//! through `handle_*`, and carries out what `poll_*` yields. Every `now` is the time since any
//! fixed point, on a clock that does not go back.
//!
//! A driver has two loops:
//!
//! - After every event, and at [`Scheduler::poll_timeout`], it calls [`Scheduler::poll_action`]
//!   until that yields nothing. Actions may take any time, and may overlap.
//! - After every look at Bitcoin it calls [`Scheduler::handle_ledger`], and then
//!   [`Scheduler::poll_fallback_step`] until that yields nothing. It finishes each step before it
//!   polls for the next.
//!
//! The scheduler routes every message and keeps every timer. An attempt's cryptography is slow, so
//! the driver does that between the rounds.
//!
//! A scheduler stores nothing. After a restart the driver makes another, and gives it every pending
//! row through [`Scheduler::handle_stored_request`].
//!
//! An event about one request or one attempt never looks at the other requests. They are all looked
//! at only when the tip, the roster or the term changes, when the roster's first link is lost, when
//! the suspended members with a link become enough or too few, once in each look at Bitcoin, and for [`Scheduler::failing_members`].

mod admission;
mod attempts;
mod budget;
mod call_posts;
mod caller;
mod challenges;
mod clocks;
mod conditions;
mod crowding;
mod failures;
mod fallback;
mod findings;
mod guests;
mod invitations;
mod leadership;
mod links;
mod liveness;
mod members;
mod messages;
mod outage;
mod outcomes;
mod own_request;
mod pace;
mod queue;
mod quota;
mod records;
mod roll_calls;
mod rounds;
mod run;
mod signer;
mod signers;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod turns;
mod types;

pub use self::admission::{Admission, Rejection};
pub use self::budget::{
    BUDGET_PERIOD_SECS, Spending, fee_reserve_needed, roll_call_reserve_needed, spent_in_period,
};
pub use self::caller::Caller;
pub use self::leadership::{Candidacy, Fitness, LeadChange, Term};
pub use self::members::{MemberView, SignerView};
pub use self::messages::{CloseReason, LinkId, Question, Round, Setback, Withdrawal};
pub use self::own_request::is_own_request;
pub use self::quota::{Charge, Day, Shortage};
pub use self::records::Suspicion;
pub use self::state::Scheduler;
pub use self::types::{
    Accounts, Action, Attempt, FallbackStep, Limits, OthersRollCall, RequestEnd,
};
