//! How long a newcomer waits while ten other addresses flood the queue.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use crate::bonds::Bonds;
use crate::median;

const FLOODERS: u8 = 10;
const SAMPLES: u32 = 15;
/// How many requests must wait before the newcomer asks.
const BACKLOG: usize = 2_000;
const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(50);

/// Sends requests from the address 127.0.1.`host` for ever, and waits for none of them.
async fn flood(bonds: &Bonds, host: u8) -> anyhow::Result<()> {
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .local_address(IpAddr::from(Ipv4Addr::new(127, 0, 1, host)))
        .build()?;
    let url = format!("{}/v1/bonds", bonds.devnet.manifest().coordinator_url);
    loop {
        let answer = client.post(&url).json(&bonds.request()).send().await?;
        if !answer.status().is_success() {
            sleep(PAUSE).await;
        }
    }
}

/// Runs `work` while all the flooders send.
async fn in_flood<T>(
    bonds: &Bonds,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let flooders = (1..=FLOODERS).map(|host| flood(bonds, host));
    tokio::select! {
        done = timeout(PATIENCE, work) => done?,
        ended = try_join_all(flooders) => {
            ended?;
            anyhow::bail!("the flood ended by itself");
        }
    }
}

async fn wait_for_backlog(bonds: &Bonds) -> anyhow::Result<()> {
    while bonds.coordinator.committee().await?.pending < BACKLOG {
        sleep(PAUSE).await;
    }
    Ok(())
}

/// Returns the newcomer's times, and the fewest requests that were waiting when it asked.
async fn ask_as_newcomer(bonds: &Bonds) -> anyhow::Result<(Vec<Duration>, usize)> {
    let mut times = Vec::new();
    let mut backlog = usize::MAX;
    for _ in 0..SAMPLES {
        backlog = backlog.min(bonds.coordinator.committee().await?.pending);
        times.extend(bonds.many(1, 1).await?);
    }
    Ok((times, backlog))
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let mut bonds = Bonds::start(3).await?;
    let began = Instant::now();
    bonds.many(200, 64).await?;
    let per_bond = began.elapsed() / 200;

    // The flooders share the committee's cores, and cannot outrun it while it signs.
    bonds.devnet.stop("signer-3").await?;
    in_flood(&bonds, wait_for_backlog(&bonds)).await?;
    bonds.devnet.spawn("signer-3")?;
    bonds.devnet.wait_for_signers(3).await?;
    let (times, backlog) = in_flood(&bonds, ask_as_newcomer(&bonds)).await?;
    bonds.devnet.shut_down().await;

    let in_order = per_bond * u32::try_from(backlog)?;
    let longest = times.iter().copied().max().unwrap_or_default();
    println!(
        "{FLOODERS} addresses keep {backlog} or more requests waiting, which take {in_order:.1?} to sign"
    );
    println!(
        "an eleventh waits: median {:.1?}, at most {longest:.1?}, which is {:.2} × that",
        median(times),
        longest.div_duration_f64(in_order)
    );
    Ok(())
}
