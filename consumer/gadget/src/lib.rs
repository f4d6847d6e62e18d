//! The services that a CometBFT chain runs beside its nodes: validators vote, finality nodes count the votes,
//! and watchtowers post timestamps and slash those who vote twice.
//!
//! # How misuse loses money
//!
//! - Running one validator key in two places, or from an old copy of its database while no finality node
//!   answers truly. If the two see different blocks at one height, all its bonds are burned.

pub mod api;
mod client;
mod comet;
mod config;
mod error;
pub mod node;
mod notes;
pub mod validator;

pub use client::NodeClient;
pub use config::{
    FinalitySection, NodeConfig, Peer, ValidatorConfig, WatchtowerSection, read_consumer,
    render_consumer,
};
pub use error::GadgetError;
