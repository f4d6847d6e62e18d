//! Sixty validators at 5-second blocks: what each needs, and what finality adds.

use std::time::Duration;

use bitcoin::Amount;
use covenant_config::BitcoinConfig;
use covenant_devnet::{Devnet, Options, Role, Side, new_key};
use covenant_protocol::Lock;
use covenant_staker::Order;
use tokio::sync::watch;
use tokio::time::{Instant, interval};

use crate::{PROGRAM, delay, median, usage};

const VALIDATORS: usize = 60;
const BLOCK_TIME: Duration = Duration::from_secs(5);
const ONE_WAY: Duration = Duration::from_millis(250);

pub(crate) async fn measure() -> anyhow::Result<()> {
    let dir = tempfile::tempdir()?;
    let mut devnet = Devnet::prepare(dir.path(), &Options::new(PROGRAM.into(), 2)).await?;
    devnet.start().await?;
    let mut consumer = devnet.consumer_terms();
    consumer.tree_depth = 16;
    let source = devnet.open_consumer(&consumer, None).await?;
    let keys: Vec<_> = (0..VALIDATORS).map(|_| new_key().0).collect();
    for key in &keys {
        let order = Order::new(
            key.public(),
            Amount::from_sat(1_000_000),
            Lock::Blocks(10_000),
        );
        let bond = devnet.bond(&order, None).await?;
        devnet.publish(&bond)?;
    }
    let config = devnet.node_config(Some(Side::Main))?;
    let node = devnet.add_node("finality", &config).await?;
    let delay = watch::Sender::new(Duration::ZERO);
    let relay = delay::tcp(config.http_listen, delay.subscribe()).await?;
    let mut config = devnet.validator_config(Side::Main, &node);
    config.finality_nodes = vec![relay.to_string().into()];
    config.bitcoin.poll_interval = BitcoinConfig::default().poll_interval;
    // A few at a time, since each begins by building two trees.
    for (number, key) in keys.iter().enumerate() {
        devnet
            .add_validator(&format!("validator-{number}"), key, &config)
            .await?;
        if number % 20 == 19 {
            devnet.confirm_roots().await?;
        }
    }

    let validators = devnet
        .manifest()
        .processes
        .iter()
        .filter(|process| process.role == Role::Validator);
    let pids = Vec::from_iter(validators.map(|process| process.pid));
    let mut blocks = interval(BLOCK_TIME);
    let mut finalise = async |count: usize| {
        let mut times = Vec::new();
        for _ in 0..count {
            blocks.tick().await;
            let began = Instant::now();
            node.proof(source.produce(), Duration::from_secs(30))
                .await?;
            times.push(began.elapsed());
        }
        anyhow::Ok(median(times))
    };
    finalise(3).await?;
    let cpu = || {
        pids.iter()
            .map(|&pid| usage::cpu(pid))
            .collect::<Result<Vec<_>, _>>()
    };
    let before = cpu()?;
    let began = Instant::now();
    let near = finalise(5).await?;
    delay.send_replace(ONE_WAY);
    let far = finalise(5).await?;
    let busiest = cpu()?
        .iter()
        .zip(before)
        .map(|(after, before)| after.saturating_sub(before))
        .max();
    let share = 100.0
        * busiest
            .unwrap_or_default()
            .div_duration_f64(began.elapsed());
    let memory = pids.iter().try_fold(0.0, |most, &pid| {
        usage::resident_mb(pid).map(|mb| mb.max(most))
    })?;
    println!(
        "{VALIDATORS} validators: the largest has {memory:.1} MB, and the busiest takes {share:.2}% of a core"
    );
    println!(
        "a block is final after {near:.0?}, and after {far:.0?} with {ONE_WAY:?} each way: {:.2} message delays",
        far.saturating_sub(near).div_duration_f64(ONE_WAY)
    );
    devnet.shut_down().await;
    Ok(())
}
