//! The coordinator of a covenant committee. It serves stakers, relays the two signing rounds, and
//! moves the signing onto Bitcoin when a member does not answer. It is trusted with nothing, and
//! can only delay.
//!
//! This lays out a coordinator's folder, and runs the coordinator until Ctrl-C:
//!
//! ```no_run
//! use std::path::Path;
//!
//! use covenant_config::CoordinatorConfig;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let settings = CoordinatorConfig::default();
//! let (card, config_path) =
//!     covenant_coordinator::init(Path::new("hub"), "127.0.0.1:7400", None, &settings, false).await?;
//! println!("{}", card.render());
//!
//! // The members make a committee file from the cards. Once that is at hub/committee.toml:
//! let config = CoordinatorConfig::read(&config_path)?;
//! let shutdown = async {
//!     _ = tokio::signal::ctrl_c().await;
//! };
//! covenant_coordinator::run(&config, shutdown).await?;
//! # Ok(())
//! # }
//! ```

// The decisions, which have no I/O.
#[doc(hidden)]
pub mod scheduler;

// What the daemon's tasks share.
mod client_key;
mod links;
mod member_metrics;
mod meters;
mod problem;
mod shared_scheduler;
mod state;
mod store;

// The daemon's tasks, which feed the scheduler and carry out what it decides.
mod asking;
mod attempt;
mod checks;
mod dispatch;
mod fallback;
mod http;
mod report;
mod requests;
mod run;
mod sharing;
mod signers;

// What an operator does beside running the daemon.
mod backup;
mod card;
mod health;
mod setup;
mod status;

mod error;

pub use backup::{backup, migrate, restore};
pub use card::next_card;
pub use error::CoordinatorError;
#[doc(hidden)]
pub use error::DatabaseUrlError;
pub use health::{ConnectedSigner, Health, MemberRecord, UnansweredRollCall};
pub use run::run;
pub use scheduler::Suspicion;
pub use setup::init;
#[doc(hidden)]
pub use setup::{default_quic_listen, default_url, postgres_argument};
pub use status::{Status, is_running, report, status};
pub use store::Counts;
