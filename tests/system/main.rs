//! The product as its users run it: real processes, real sockets, and Bitcoin Core where there is one.

#![allow(clippy::unwrap_used, reason = "a panic is how a test and its rig fail")]

mod api;
mod audit;
mod chain_rules;
mod collusion;
mod commands;
mod config_page;
mod crashes;
mod delegation;
mod deployment;
mod dishonest_coordinator;
mod economic_safety;
mod erasure;
mod failover;
mod fallback;
mod fees;
mod finalising;
mod formats;
mod life_cycle;
mod limits;
mod low_rates;
mod mistakes;
mod networks;
mod outages;
mod pinned;
mod planning;
mod reorganisations;
mod retirement;
mod rig;
mod runtime;
mod timestamps;
mod upkeep;
mod validating;
mod wallets;
