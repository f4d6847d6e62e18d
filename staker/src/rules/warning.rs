//! What a staker should know, although the command goes on.

use std::fmt::Display;

/// A risk or an oddity that does not stop a command. It displays as full sentences, which name the
/// cause and what the staker can do.
pub trait Warning: Display {
    /// The name by which programs and the docs know it.
    fn tag(&self) -> &'static str;
}
