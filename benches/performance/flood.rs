//! How long a newcomer waits while ten other addresses keep the queue as full as they can.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::sleep;

use crate::bonds::Bonds;
use crate::median;

const FLOODERS: u8 = 10;
const SAMPLES: u32 = 15;
/// How many requests must wait before the newcomer asks.
const BACKLOG: usize = 2_000;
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

/// Returns the newcomer's times, and the least that were waiting ahead of it.
async fn ask_as_newcomer(bonds: &Bonds) -> anyhow::Result<(Vec<Duration>, usize)> {
    while bonds.coordinator.committee().await?.pending < BACKLOG {
        sleep(PAUSE).await;
    }
    let mut times = Vec::new();
    let mut backlog = usize::MAX;
    for _ in 0..SAMPLES {
        backlog = backlog.min(bonds.coordinator.committee().await?.pending);
        times.extend(bonds.many(1, 1).await?);
    }
    Ok((times, backlog))
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let bonds = Bonds::start(3).await?;
    let began = Instant::now();
    bonds.many(500, 64).await?;
    let per_bond = began.elapsed() / 500;

    let flooders = (1..=FLOODERS).map(|host| flood(&bonds, host));
    let (times, backlog) = tokio::select! {
        asked = ask_as_newcomer(&bonds) => asked?,
        ended = try_join_all(flooders) => {
            ended?;
            anyhow::bail!("the flood ended by itself");
        }
    };
    bonds.devnet.shut_down().await;

    let in_order = per_bond * u32::try_from(backlog)?;
    let longest = times.iter().copied().max().unwrap_or_default();
    println!(
        "{FLOODERS} addresses keep {backlog} or more requests waiting, which take {in_order:.1?} to sign"
    );
    println!(
        "an eleventh waits: median {:.0?}, at most {longest:.0?}, which is {:.2} × that",
        median(times),
        longest.div_duration_f64(in_order)
    );
    Ok(())
}
