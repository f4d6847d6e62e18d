//! What scripts and other programs rely on: flags, `--json` output, HTTP routes and metrics.
//!
//! Each test compares what it sees with a file in `snapshots/`. To pin an addition, run the tests
//! with `COVENANT_PIN=1`. That never removes anything, so whatever is pinned must stay true.
//!
//! A reply's shape depends on the daemon's state. So the tests mine and produce every block
//! themselves, and name the state that they wait for before they record a reply.

mod availability;
mod bonds;
mod committee;
mod consumer;
mod flags;
mod futures;
mod http;
mod json;
mod operators;
mod snapshot;
