//! Memory for one-time secrets, which must be gone for good once they are erased.
//!
//! A secret that reaches swap, a core dump or a forgotten stack frame outlives its erasure, and
//! that breaks the covenant of a bond. A [`Vault`] keeps one-time secrets in locked pages. Each is
//! a [`Seed`], which is readable only inside a scope whose stack is scrubbed afterwards.

mod host;
#[allow(unsafe_code)]
mod pages;
mod process;
mod vault;

pub use host::exposure;
pub use process::{forbid_core_dumps, forbid_inspection};
pub use vault::{Seed, Vault, VaultError};
