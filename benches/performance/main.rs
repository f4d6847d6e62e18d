//! The figures of `docs/performance.md`, on real processes. Linux only.
//!
//! `cargo bench` measures everything but `soak`, and `cargo bench -- NAME…` the parts that are
//! named.

mod baseline;
mod bonds;
mod cost;
mod crowd;
mod delay;
mod failover;
mod flood;
mod plot;
mod scan;
mod soak;
mod storage;
mod usage;
mod validators;
mod witness;

use std::time::Duration;

const PROGRAM: &str = env!("CARGO_BIN_EXE_covenant");
const PARTS: [&str; 10] = [
    "cost",
    "latency",
    "crowd",
    "failover",
    "flood",
    "storage",
    "scan",
    "witness",
    "validators",
    "soak",
];

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let names: Vec<_> = std::env::args()
        .skip(1)
        .filter(|name| !name.starts_with('-'))
        .collect();
    if let Some(configs) = names.strip_prefix(&[crowd::HOST.to_owned()]) {
        return crowd::host(configs).await;
    }
    if let Some(name) = names.iter().find(|name| !PARTS.contains(&name.as_str())) {
        anyhow::bail!(
            "there is no part {name:?}; choose from {}",
            PARTS.join(", ")
        );
    }
    usage::allow_many_files()?;
    let is_wanted = |part: &str| {
        if names.is_empty() {
            part != "soak"
        } else {
            names.iter().any(|name| name == part)
        }
    };
    for part in PARTS.into_iter().filter(|part| is_wanted(part)) {
        println!("\n== {part}");
        match part {
            "cost" => cost::measure().await,
            "latency" => cost::latency().await,
            "crowd" => crowd::measure().await,
            "failover" => failover::measure().await,
            "flood" => flood::measure().await,
            "storage" => storage::measure().await,
            "scan" => scan::measure().await,
            "witness" => witness::measure().await,
            "validators" => validators::measure().await,
            _ => soak::run().await,
        }?;
    }
    Ok(())
}
