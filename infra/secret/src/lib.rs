//! Memory for seeds that must be gone for good once they are erased.
//!
//! A seed that reaches swap, a core dump or a forgotten stack frame outlives its erasure, and with it the
//! covenant of a bond. A [`Vault`] keeps seeds in locked pages, and a [`Seed`] is readable only inside a
//! scope whose stack is scrubbed afterwards.

mod host;
#[allow(unsafe_code)]
mod pages;
mod vault;

pub use host::exposure;
pub use pages::{forbid_core_dumps, forbid_inspection};
pub use vault::{Seed, Vault, VaultError};
