//! Ten thousand bonds while processes are killed at random. It fails if an accepted request is
//! lost.
//!
//! A process that is killed cannot leak. So one signer is always spared, and the coordinator in the
//! second half.

use std::cell::Cell;
use std::time::Duration;

use covenant_chain::{Api, CallError};
use covenant_protocol::api::BondStatus;
use covenant_protocol::{Committee, Request, Tag};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{sleep, timeout};

use crate::bonds::Bonds;
use crate::usage;

const BONDS: u32 = 10_000;
const PAUSE: Duration = Duration::from_millis(50);

/// Once it is accepted, the request is never sent again.
async fn see_through(api: &Api, request: Request, committee: &Committee) -> anyhow::Result<()> {
    while api.post::<BondStatus>("v1/bonds", &request).await.is_err() {
        sleep(PAUSE).await;
    }
    loop {
        match api
            .get(&format!("v1/bonds/{}?wait_ms=5000", request.id()))
            .await
        {
            Ok(BondStatus {
                package: Some(package),
                ..
            }) => {
                package.check_answers(&request)?;
                return Ok(package.verify(committee, None).map(drop)?);
            }
            Err(CallError::Refused(refusal)) if refusal.tag == Tag::NotFound => {
                anyhow::bail!("an accepted request is lost: {refusal}")
            }
            _ => sleep(PAUSE).await,
        }
    }
}

pub(crate) async fn run() -> anyhow::Result<()> {
    let mut bonds = Bonds::start(3).await?;
    let committee = bonds.devnet.committee().clone();
    let requests = Vec::from_iter((0..BONDS).map(|_| bonds.request()));
    let api =
        Api::new(&bonds.devnet.manifest().coordinator_url, None).map_err(anyhow::Error::msg)?;
    let done = Cell::new(0);
    let stake = stream::iter(requests).map(|request| {
        timeout(
            Duration::from_secs(180),
            see_through(&api, request, &committee),
        )
    });
    let stake = stake
        .buffer_unordered(32)
        .map(|outcome| outcome?)
        .try_for_each(async |()| {
            done.set(done.get() + 1);
            anyhow::Ok(())
        });

    let mut dice = fastrand::Rng::with_seed(1);
    let mut signer_kills = 0;
    let mut coordinator_kills = 0;
    let havoc = async {
        let mut next_kill = 0;
        let mut next_report = 1_000;
        while next_report <= BONDS {
            sleep(Duration::from_millis(dice.u64(..20))).await;
            if done.get() >= next_report {
                print!("{next_report:>6} bonds:");
                for process in &bonds.devnet.manifest().processes[..2] {
                    let files = usage::open_files(process.pid)
                        .map_or("(only root can count)".to_owned(), |count| {
                            count.to_string()
                        });
                    print!(
                        "  {} has {:.1} MB and {files} files",
                        process.name,
                        usage::resident_mb(process.pid)?
                    );
                }
                println!();
                next_report += 1_000;
            } else if done.get() >= next_kill {
                let name = if done.get() < BONDS / 2 && dice.u8(..10) == 0 {
                    coordinator_kills += 1;
                    "coordinator".to_owned()
                } else {
                    signer_kills += 1;
                    format!("signer-{}", dice.u8(2..=3))
                };
                bonds.devnet.kill(&name).await?;
                bonds.devnet.spawn(&name)?;
                next_kill = done.get() + dice.u32(1..150);
            }
        }
        anyhow::Ok(())
    };
    tokio::try_join!(stake, havoc)?;
    println!(
        "{} packages verified, after {} kills of a signer and {} of the coordinator",
        done.get(),
        signer_kills,
        coordinator_kills
    );
    bonds.devnet.shut_down().await;
    Ok(())
}
