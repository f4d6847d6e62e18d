//! The coordinator: it serves stakers, relays the two rounds, and starts the fallback. It is trusted with
//! nothing, and can only delay.

mod attempt;
mod desk;
mod error;
mod fallback;
mod http;
mod links;
mod operate;
mod run;
mod store;
mod worker;

pub use error::CoordinatorError;
pub use operate::{Status, init, status};
pub use run::run;
pub use store::Counts;
