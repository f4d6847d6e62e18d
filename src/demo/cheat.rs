//! The demo's validator, which votes on both sides of a fork, and the watchtower that catches it.

use std::time::{Duration, Instant};

use anyhow::Context;
use covenant_devnet::Side;
use covenant_finality::Evidence;
use covenant_protocol::{Bond, IdentityKey, TxKind};
use covenant_staker::Place;

use super::{Demo, short};
use crate::values::btc;

const PATIENCE: Duration = Duration::from_secs(60);

async fn eventually<T>(what: &str, look: impl AsyncFn() -> Option<T>) -> anyhow::Result<T> {
    let began = Instant::now();
    loop {
        if let Some(found) = look().await {
            return Ok(found);
        }
        anyhow::ensure!(began.elapsed() < PATIENCE, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// The demo only gives the order to fork. The watchtower is a process that has never seen
/// `validator`.
pub(super) async fn vote_twice(
    demo: &mut Demo<'_>,
    bond: &Bond,
    validator: &IdentityKey,
) -> anyhow::Result<()> {
    let devnet = &mut *demo.devnet;
    let source = devnet.open_consumer(&devnet.consumer_terms(), None).await?;
    devnet.publish(bond)?;
    let finality = devnet
        .add_node("finality", &devnet.node_config(Some(Side::Main))?)
        .await?;
    let mut config = devnet.node_config(None)?;
    config.peers = vec![finality.url().to_owned().into()];
    let watchtower = devnet.add_node("watchtower", &config).await?;
    devnet
        .add_validator(
            "validator",
            validator,
            &devnet.validator_config(Side::Main, &finality),
        )
        .await?;
    devnet.add_twin("twin", validator, &finality).await?;
    devnet.confirm_roots().await?;

    let proof = finality
        .proof(source.produce(), Duration::from_secs(30))
        .await?;
    demo.say(format!(
        "It posts its nonces' root on Bitcoin, and its vote makes consumer block {} final at height {}",
        short(proof.block_hash),
        proof.height
    ));
    source.fork();
    source.produce();
    let evidence = eventually("the double vote", async || {
        watchtower.evidence(validator.public()).await.ok()
    })
    .await?;
    let Evidence::DoubleVote { votes } = &evidence else {
        anyhow::bail!("the evidence is {evidence}")
    };
    demo.say(format!(
        "The chain forks, and it votes for both {} and {} at height {}",
        short(votes[0].block_hash),
        short(votes[1].block_hash),
        votes[0].height
    ));
    demo.say(format!(
        "The watchtower extracts the private key of {} from the two votes",
        short(evidence.key()?.public())
    ));

    let txid = bond.contract().transaction(TxKind::Slash).compute_txid();
    eventually("the slash", async || {
        demo.devnet
            .node()
            .in_mempool(txid)
            .await
            .ok()
            .filter(|&sent| sent)
    })
    .await?;
    let status = demo.mine_and_expect(bond, Place::Slashed).await?;
    let txid = status.txid.context("a slash has a txid")?;
    demo.say(format!(
        "Slashed with the extracted key: {} burned by {} in block {}",
        btc(bond.contract().burn()),
        short(txid),
        status.height
    ));
    demo.extracted = Some(evidence.key()?);
    for name in ["twin", "validator", "watchtower", "finality"] {
        demo.devnet.stop(name).await?;
    }
    Ok(())
}
