//! What a bond costs beside its bare cryptography, and how many round trips it takes.

use std::time::{Duration, Instant};

use covenant_config::CoordinatorConfig;
use covenant_devnet::{Role, free_port};
use tokio::sync::watch;

use crate::bonds::Bonds;
use crate::{baseline, delay, median, plot, usage};

const AT_ONCE: usize = 64;
const ROUND_TRIP: Duration = Duration::from_millis(100);

/// The CPU of all processes for each bond, bonds a second, and the median time of one.
async fn load(
    bonds: &Bonds,
    count: u32,
    at_once: usize,
) -> anyhow::Result<(Duration, f64, Duration)> {
    let cpu = || anyhow::Ok(bonds.cpu(Role::Signer)? + bonds.cpu(Role::Coordinator)?);
    let before = cpu()?;
    let began = Instant::now();
    let times = bonds.many(count, at_once).await?;
    let rate = f64::from(count) / began.elapsed().as_secs_f64();
    Ok(((cpu()? - before) / count, rate, median(times)))
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let cores = std::thread::available_parallelism()?.get() as f64;
    let mut points = Vec::new();
    for (members, alone, together) in [(3, 100, 600), (9, 100, 600), (30, 20, 64), (100, 7, 16)] {
        let bonds = Bonds::start(members).await?;
        let mut bare = baseline::native(members);
        let (single, _, latency) = load(&bonds, alone, 1).await?;
        bare.extend(baseline::native(members));
        let (loaded, rate, _) = load(&bonds, together, AT_ONCE).await?;
        bare.extend(baseline::native(members));
        let bare = median(bare);
        let memory = bonds
            .pids(Role::Signer)
            .map(usage::peak_mb)
            .try_fold(0.0, |most, mb| mb.map(|mb| mb.max(most)))?;
        println!(
            "{members} members: baseline {bare:.1?}; the largest signer's peak is {memory:.1} MB"
        );
        println!(
            "  the same on `musig2`: {:.2} x baseline",
            median(baseline::on_crate(members)).div_duration_f64(bare)
        );
        println!(
            "  one at a time: {single:.1?} of CPU, {:.2} x baseline; ready after {latency:.1?}",
            single.div_duration_f64(bare)
        );
        println!(
            "  many at once:  {loaded:.1?} of CPU, {:.2} x baseline; {rate:.1} bonds/s, {:.0}% of what {cores} cores allow",
            loaded.div_duration_f64(bare),
            100.0 * rate * loaded.as_secs_f64() / cores
        );
        points.push((members, [bare, loaded, single]));
        bonds.devnet.shut_down().await;
    }
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/cost.svg");
    std::fs::write(path, plot::svg(&points))?;
    println!("wrote {path}");
    Ok(())
}

pub(crate) async fn latency() -> anyhow::Result<()> {
    let mut bonds = Bonds::prepare(9).await?;
    let delay = watch::Sender::new(Duration::ZERO);
    // The relay takes the address that the signers know.
    let path = bonds.devnet.manifest().processes[0].config.clone();
    let listed = CoordinatorConfig::read(&path)?.quic_listen;
    let hidden = free_port()?;
    std::fs::write(
        &path,
        std::fs::read_to_string(&path)?.replace(&listed.to_string(), &hidden.to_string()),
    )?;
    delay::udp(listed, hidden, delay.subscribe()).await?;
    bonds.devnet.start().await?;
    let near = median(bonds.many(40, 1).await?);
    delay.send_replace(ROUND_TRIP / 2);
    bonds.many(5, 1).await?;
    let far = bonds.many(40, 1).await?;
    let trips = |time: Duration| time.saturating_sub(near).div_duration_f64(ROUND_TRIP);
    let slowest = far.iter().copied().max().unwrap_or_default();
    let far = median(far);
    println!(
        "9 members: {near:.1?}, and {far:.1?} with a round trip of {ROUND_TRIP:?}: {:.2} round trips, and {:.2} for the slowest",
        trips(far),
        trips(slowest)
    );
    bonds.devnet.shut_down().await;
    Ok(())
}
