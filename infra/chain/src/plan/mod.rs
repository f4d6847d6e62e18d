//! The poster's decision: what to send, resend or replace, and at what fee. It has no I/O and no
//! clock.
//!
//! A [`Planner`] holds the posts. After each look at the chain, its driver forgets the stale posts
//! and gives each of the others a [`Turn`]. A turn yields one [`Step`] at a time, which the driver
//! carries out and answers:
//!
//! 1. Find the post's pieces in blocks and the mempool, and resend those that have dropped out (`progress`).
//! 2. Decide what rate to offer (`bid`), and stop if the post pays that already.
//! 3. Find the coins that it may spend (`funds`).
//! 4. List the places where it could sign (`slot`), and what each would cost (`price`).
//! 5. Sign the missing pieces, a replacement or a child (`build`).
//! 6. Store them, and then send them.
//!
//! Roll calls and their answers bid differently (`roll_call`), and a coin is kept for an answer
//! (`reserve`).
//!
//! Which pieces are alive is never stored. Each turn asks the node and the wallet, so a restart, an
//! eviction or a reorg needs no special case.

mod bid;
mod build;
mod funds;
mod job;
mod planner;
mod price;
mod progress;
mod reserve;
mod roll_call;
mod slot;
mod step;
mod turn;

pub(crate) use self::job::is_job;
pub use self::planner::Planner;
pub use self::step::{Answer, Step};
pub use self::turn::Turn;

#[cfg(test)]
mod tests;
