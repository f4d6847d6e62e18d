//! The figures of `docs/performance.md`, on real processes. Linux only.
//!
//! `cargo bench` measures everything, and `cargo bench -- NAME…` the parts that are named.

mod delay;
mod usage;
mod validators;

use std::time::Duration;

const PROGRAM: &str = env!("CARGO_BIN_EXE_covenant");

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let names: Vec<_> = std::env::args().skip(1).filter(|name| !name.starts_with('-')).collect();
    let wanted = |name: &str| names.is_empty() || names.iter().any(|given| given == name);
    if wanted("validators") {
        validators::measure().await?;
    }
    Ok(())
}
