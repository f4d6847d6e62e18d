//! The coordinator: it serves stakers, relays the two rounds, and starts the fallback. It is trusted with
//! nothing, and can only delay.

mod attempt;
mod desk;
mod error;
mod fallback;
mod health;
mod http;
mod links;
mod operate;
mod places;
mod run;
#[doc(hidden)]
pub mod scheduler;
mod sharing;
mod store;
mod worker;

pub use error::CoordinatorError;
pub use health::Health;
pub use operate::{Status, backup, init, is_running, migrate, next_card, restore, status};
pub use run::run;
pub use store::Counts;
