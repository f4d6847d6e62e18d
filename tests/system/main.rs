//! The product as its users run it: real processes, real sockets, and Bitcoin Core where there is one.

#![allow(clippy::unwrap_used, reason = "a panic is how a test and its rig fail")]

mod api;
mod audit;
mod chain_rules;
mod collusion;
mod commands;
mod crashes;
mod delegation;
mod dishonest_coordinator;
mod economic_safety;
mod erasure;
mod fallback;
mod fees;
mod finalising;
mod formats;
mod life_cycle;
mod mistakes;
mod reorganisations;
mod rig;
mod validating;
mod wallets;
