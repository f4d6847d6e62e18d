//! The coordinator's database: requests, packages, challenges and what those have cost.

mod backend;
mod bonds;
mod copy;
mod daily_bytes;
mod document;
mod first_release;
mod lead;
mod others;
mod packing;
mod posts;
mod shared;
mod spending;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::backend::{Backend, SCHEMA};
pub use self::bonds::Counts;
pub(crate) use self::bonds::Store;
pub(crate) use self::copy::copy;
pub(crate) use self::lead::Lead;
pub(crate) use self::posts::LeaderPosts;
