//! What all daemons share at run time. This crate is internal, and its API may change in any
//! release.
//!
//! | part | what it is for |
//! | --- | --- |
//! | [`harden`] | keeping the process's memory out of core dumps and away from debuggers |
//! | [`Tasks`] | named tasks, where any early end is an error |
//! | [`Backoff`] | growing pauses between retries, with jitter |
//! | [`Problems`] | what is wrong at present, under typed keys |
//! | [`StatusSocket`], [`ask`] | telling `status` what the running daemon knows |
//! | [`FollowLoop`] | keeping a follower at Bitcoin's tip |
//! | [`watch_node`] | finding out whether the Bitcoin node could do what the daemon will need |
//!
//! A daemon hardens itself before it reads a key. It then opens its files and sockets, starts its
//! tasks, and waits in [`Tasks::run`]. It closes its database once that has returned.
//!
//! ```no_run
//! use covenant_daemon::{Inspection, Tasks, harden};
//!
//! # async fn example(shutdown: impl Future<Output = ()>) -> Result<(), Box<dyn std::error::Error>> {
//! harden(Inspection::Forbidden)?;
//! let tasks = Tasks::new();
//! tasks.spawn("heartbeat", async {
//!     loop {
//!         tokio::time::sleep(std::time::Duration::from_secs(60)).await;
//!         tracing::info!("alive");
//!     }
//! });
//! tasks.run(shutdown).await?;
//! # Ok(())
//! # }
//! ```

mod backoff;
mod fee_cap;
mod fitness;
mod follow;
mod harden;
mod problems;
mod status;
mod tasks;

pub use backoff::Backoff;
pub use fee_cap::judge_cap;
pub use fitness::{NodeFindings, NodeUse, watch_node};
pub use follow::FollowLoop;
pub use harden::{HardenError, Inspection, harden};
pub use problems::Problems;
pub use status::{Asked, PROCESS_LABEL, SOCKET_LABEL, Silence, StatusSocket, ask};
pub use tasks::{LostTask, Supervisor, Tasks, compute};
