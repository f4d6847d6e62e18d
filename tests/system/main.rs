//! The product as its users run it: real processes and real sockets.
//!
//! The tests run on Bitcoin Core if `BITCOIND` or the PATH names one, and otherwise on the embedded
//! chain.
//!
//! A test that needs more than `cargo test` can count on is ignored, with its need as the reason.
//! It sits in a module that is named for the need, such as `needs_core`, and it fails if it is run
//! without that.

#![allow(clippy::unwrap_used, reason = "a panic is how a test and its rig fail")]

mod admin;
mod answering;
mod api;
mod audit;
mod audit_problems;
mod audit_roll_calls;
mod availability;
mod chain_rules;
mod collusion;
mod commands;
mod committee_formats;
mod committee_status;
mod config_page;
mod crashes;
mod damaged_index;
mod database_files;
mod database_urls;
mod dead_member;
mod delegation;
mod deployment;
mod devnet_options;
mod dishonest_coordinator;
mod economic_safety;
mod erasure;
mod failover;
mod fallback;
mod fallback_costs;
mod faults;
mod fees;
mod finalising;
mod first_release;
mod fitness;
mod formats;
mod hostile_text;
mod junk;
mod lagging_node;
mod life_cycle;
mod limits;
mod low_rates;
mod memory_budget;
mod mistakes;
mod networks;
mod node_quirks;
mod node_urls;
mod outages;
mod pinned;
mod planning;
mod refilling;
mod relaying;
mod releases;
mod reorganisations;
mod retirement;
mod rig;
mod runtime;
mod signer_roles;
mod sources;
mod staker;
mod strangers;
mod swelling_input;
mod timestamps;
mod validating;
mod wallets;
