//! What all daemons share at run time. This crate is internal, and its API may change in any release.
