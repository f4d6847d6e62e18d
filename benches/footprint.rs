//! A bond's time and a signer's memory with 9 and with 100 members, on real processes. Linux only.

use std::time::{Duration, Instant};

use anyhow::Context;
use bitcoin::Amount;
use covenant_devnet::{Devnet, Options, new_key};
use covenant_protocol::Lock;
use covenant_staker::{Coordinator, Order};

const BONDS: usize = 11;

struct Measured {
    median: Duration,
    idle_kb: u32,
    after_kb: u32,
}

/// The resident memory of the largest signer.
fn resident_kb(devnet: &Devnet) -> anyhow::Result<u32> {
    devnet.manifest().processes[1..].iter().try_fold(0, |most, signer| {
        let status = std::fs::read_to_string(format!("/proc/{}/status", signer.pid))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no VmRSS")?;
        Ok(line.trim_end_matches("kB").trim().parse::<u32>()?.max(most))
    })
}

async fn measure(members: u16) -> anyhow::Result<Measured> {
    let dir = tempfile::tempdir()?;
    let mut devnet =
        Devnet::prepare(dir.path(), &Options::new(env!("CARGO_BIN_EXE_covenant").into(), members)).await?;
    devnet.start().await?;
    let (idle_kb, stake) = (resident_kb(&devnet)?, Amount::from_sat(1_000_000));
    let (coordinator, draft) =
        (Coordinator::new(&devnet.manifest().coordinator_url)?, devnet.faucet().draft(stake).await?);
    let mut times = Vec::new();
    for _ in 0..BONDS {
        let request =
            Order::new(new_key().0.public(), stake, Lock::Blocks(100)).request(devnet.committee(), &draft)?;
        let began = Instant::now();
        let package = coordinator.request(&request, Duration::from_secs(60), |_| ()).await?;
        times.push(began.elapsed());
        package.verify(devnet.committee(), None)?;
    }
    times.sort_unstable();
    let measured = Measured { median: times[BONDS / 2], idle_kb, after_kb: resident_kb(&devnet)? };
    devnet.shut_down().await;
    Ok(measured)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (small, large) = (measure(9).await?, measure(100).await?);
    for (members, Measured { median, idle_kb, after_kb }) in [(9, &small), (100, &large)] {
        println!(
            "{members:>3} members: {median:.0?} per bond; largest signer {idle_kb} kB idle, {after_kb} kB after {BONDS} bonds"
        );
    }
    let memory = f64::from(large.idle_kb) / f64::from(small.idle_kb);
    println!(
        "100 over 9: {:.1} times the time, {memory:.2} times the memory",
        large.median.div_duration_f64(small.median)
    );
    Ok(())
}
