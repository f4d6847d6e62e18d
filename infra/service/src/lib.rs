//! What every daemon's HTTP side shares: limits, tokens, TLS, the shape of errors, probes and
//! metrics.

mod budget;
mod buffers;
mod client;
mod clients;
mod connection;
mod failure;
mod forwarded;
mod gate;
mod json;
mod metrics;
mod overflow;
mod probes;
mod refusals;
mod server;
mod tls;
mod token_use;

pub use client::Client;
pub use failure::{Failure, wait_time};
#[doc(hidden)]
pub use gate::UnlistedProxy;
pub use json::BoundedJson;
pub use metrics::{ChainGauges, Metrics, counters, timings};
pub use probes::{Probe, not_ready, probes, serve_probes};
pub use prometheus::{HistogramVec, IntCounterVec};
pub use server::{ServeError, Server, local_url};
