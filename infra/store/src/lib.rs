//! The databases in which the daemons keep their state.
//!
//! A [`Database`] is a SQLite file. It belongs to one role and to one committee or consumer chain,
//! and only one process at a time may open it as its own. Coordinators can share a PostgreSQL
//! database instead: see [`open_postgres`].

mod backup;
mod disk;
mod error;
mod examine;
mod files;
mod lock;
mod monitor;
mod postgres;
mod scan;
mod schema;
#[cfg(any(test, feature = "scratch"))]
#[doc(hidden)]
pub mod scratch;
mod sqlite;
#[cfg(test)]
mod tests;
mod unfinished;

use std::time::SystemTime;

pub use self::backup::{Restored, backup, backup_as};
pub use self::error::{Flaw, StoreError};
pub use self::files::set_aside;
pub use self::lock::{Lock, is_in_use};
pub use self::postgres::open_postgres;
pub use self::schema::Schema;
pub use self::sqlite::Database;
pub use self::unfinished::Unfinished;

/// What the coordinator and the fuzzer need of PostgreSQL's connections. It is not promised.
#[doc(hidden)]
pub mod postgres_kit {
    pub use crate::postgres::{ServerError, check_url, look_up_password, named_error};
}

/// Returns the present time in seconds since 1970, which is how the tables store times.
pub fn unix_time() -> i64 {
    match SystemTime::UNIX_EPOCH.elapsed() {
        Ok(elapsed) => elapsed.as_secs().try_into().unwrap_or(i64::MAX),
        Err(_) => 0,
    }
}
