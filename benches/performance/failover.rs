//! How long signing pauses when a member's primary is killed under load.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use covenant_config::CoordinatorConfig;
use covenant_devnet::Devnet;
use covenant_protocol::Request;
use covenant_staker::Coordinator;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use crate::bonds::Bonds;
use crate::median;

const KILLS: u32 = 12;
const AT_ONCE: usize = 16;
/// More than two cores can sign while the kills go on.
const REQUESTS: u32 = 100_000;
/// How long signing is watched before each kill, and after it.
const WATCH: Duration = Duration::from_secs(4);

/// When each package arrived.
#[derive(Default)]
struct Arrivals(RefCell<Vec<Instant>>);

impl Arrivals {
    /// Watches for a while, and returns the longest time in which no package arrived.
    async fn longest_pause(&self) -> Duration {
        self.0.replace(vec![Instant::now()]);
        sleep(WATCH).await;
        let mut moments = self.0.take();
        moments.push(Instant::now());
        let pauses = moments.windows(2).map(|pair| pair[1] - pair[0]);
        pauses.max().unwrap_or(WATCH)
    }
}

async fn keep_busy(
    coordinator: &Coordinator,
    requests: Vec<Request>,
    arrivals: &Arrivals,
) -> anyhow::Result<()> {
    let sign = async |request| {
        coordinator.request(&request, 10 * WATCH, |_| ()).await?;
        arrivals.0.borrow_mut().push(Instant::now());
        anyhow::Ok(())
    };
    let signing = stream::iter(requests).map(sign).buffer_unordered(AT_ONCE);
    signing.try_collect().await
}

/// Returns the longest pause before each kill, and the longest after it.
async fn kill_primaries(
    devnet: &mut Devnet,
    arrivals: &Arrivals,
) -> anyhow::Result<(Vec<Duration>, Vec<Duration>)> {
    let mut before = Vec::new();
    let mut after = Vec::new();
    for kill in 0..KILLS {
        let primary = format!("signer-{}", kill % 3 + 1);
        before.push(arrivals.longest_pause().await);
        devnet.kill(&primary).await?;
        after.push(arrivals.longest_pause().await);
        devnet.spawn(&primary)?;
        devnet.wait_until_connected(&primary).await?;
    }
    Ok((before, after))
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let mut bonds = Bonds::start_with(3, |options| {
        options.standbys = 1;
        options.coordinator.attempt_timeout = CoordinatorConfig::default().attempt_timeout;
    })
    .await?;
    let requests = (0..REQUESTS).map(|_| bonds.request()).collect();
    let arrivals = Arrivals::default();
    let (before, after) = tokio::select! {
        pauses = kill_primaries(&mut bonds.devnet, &arrivals) => pauses?,
        ended = keep_busy(&bonds.coordinator, requests, &arrivals) => {
            ended?;
            anyhow::bail!("the requests ran out before the last kill");
        }
    };
    bonds.devnet.shut_down().await;

    let timeout = CoordinatorConfig::default().attempt_timeout;
    let longest = after.iter().copied().max().unwrap_or_default();
    println!("the longest pause in {WATCH:?}, with {AT_ONCE} requests at once:");
    println!("  with every signer up: median {:.0?}", median(before));
    println!(
        "  after each of {KILLS} kills: median {:.0?}, at most {longest:.0?}, which is {:.2} × attempt_timeout",
        median(after),
        longest.div_duration_f64(timeout)
    );
    Ok(())
}
