//! Votes for each height in turn, and never against a vote that is out.

use std::time::Duration;

use covenant_finality::{BlockHash, ConsumerHeight, Header};
use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::log::Recorded;
use super::pace::Pace;
use super::{Validator, references};
use crate::api::NodeStatus;
use crate::{GadgetError, NodeClient, notes};

pub(super) const DUTY: &str = "voting";
const RETRY: Duration = Duration::from_millis(500);
/// How long one finality node may hold up a question to all.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn vote(validator: &Validator) {
    let mut next = loop {
        match begin(validator).await {
            Ok(next) => break next,
            Err(error) => validator.troubles.set(DUTY, Some(error)),
        }
        sleep(RETRY).await;
    };
    let mut pace = Pace::default();
    loop {
        validator.update(|standing| standing.next = Some(next));
        let before = next;
        let outcome = catch_up(validator, &mut next, &mut pace).await;
        let pause = if outcome.is_err() {
            RETRY
        } else if next > before {
            Duration::ZERO
        } else {
            pace.pause(Instant::now())
        };
        validator.troubles.set(DUTY, outcome.err());
        sleep(pause).await;
    }
}

async fn status(validator: &Validator, node: &NodeClient) -> Result<NodeStatus, GadgetError> {
    let silent = |_| GadgetError::Stuck(format!("the node at {} does not answer", node.url()));
    let status = timeout(PATIENCE, node.status()).await.map_err(silent)??;
    if status.chain_id != validator.consumer.chain_id {
        return Err(GadgetError::Stuck(format!(
            "the node at {} is for chain {}",
            node.url(),
            status.chain_id
        )));
    }
    Ok(status)
}

async fn statuses(validator: &Validator) -> Vec<Result<NodeStatus, GadgetError>> {
    join_all(validator.nodes.iter().map(|node| status(validator, node))).await
}

/// The first that `fits`, so that a silent node holds nothing up.
pub(super) async fn first_status(
    validator: &Validator,
    fits: impl Fn(&NodeStatus) -> bool,
) -> Option<NodeStatus> {
    let mut answers: FuturesUnordered<_> = validator
        .nodes
        .iter()
        .map(|node| status(validator, node))
        .collect();
    while let Some(answer) = answers.next().await {
        if let Some(status) = answer.ok().filter(&fits) {
            return Some(status);
        }
    }
    None
}

/// A database does not know that it is an old copy. So every start learns which votes are out, and a restore
/// that was announced learns it from every node. Returns the first height to deal with.
async fn begin(validator: &Validator) -> Result<ConsumerHeight, GadgetError> {
    let log = &validator.log;
    let statuses = statuses(validator).await;
    let wanted = statuses
        .iter()
        .flatten()
        .filter_map(|status| status.progress.next_height)
        .min();
    let next = log
        .last()
        .await?
        .map(ConsumerHeight::next)
        .or(wanted)
        .unwrap_or_default()
        .max(validator.consumer.first_height);
    let restored = notes::read(&log.db, "restored").await?.unwrap_or(false);
    let mut checked = false;
    let mut failure = None;
    for (node, status) in validator.nodes.iter().zip(statuses) {
        // From the height below, whose vote shows which branch the next must extend.
        match async { import(validator, node, status.map(|_| next.minus(1))?).await }.await {
            Ok(()) => checked = true,
            Err(error @ GadgetError::Store(_)) => return Err(error),
            Err(error) => failure = Some(error),
        }
    }
    if let Some(error) = failure.filter(|_| restored || !checked) {
        let whom = if restored { "every" } else { "a" };
        return Err(GadgetError::Stuck(format!(
            "not before {whom} finality node has shown this key's published votes; {error}"
        )));
    }
    if restored {
        notes::write(log.db.pool(), "restored", &false).await?;
    }
    Ok(next)
}

async fn import(
    validator: &Validator,
    node: &NodeClient,
    mut from: ConsumerHeight,
) -> Result<(), GadgetError> {
    let key = validator.key.public();
    loop {
        let votes = node.votes(key, from).await?;
        let Some(last) = votes.last() else {
            return Ok(());
        };
        for vote in &votes {
            vote.check_signature()?;
            if vote.validator != key
                || vote.chain_id != validator.consumer.chain_id
                || vote.height < from
            {
                return Err(GadgetError::Stuck(format!(
                    "the node at {} sent other votes than were asked for",
                    node.url()
                )));
            }
        }
        let added = validator.log.import(&votes).await?;
        if added > 0 {
            tracing::warn!(
                "the database lacked {added} published votes up to height {}; they are recorded now",
                last.height
            );
        }
        from = last.height.next();
    }
}

/// Deals with the heights that the CometBFT node has decided.
async fn catch_up(
    validator: &Validator,
    next: &mut ConsumerHeight,
    pace: &mut Pace,
) -> Result<(), GadgetError> {
    let span = validator.comet.span().await?;
    if validator
        .standing
        .borrow()
        .decided
        .is_some_and(|decided| decided < span.latest)
    {
        pace.saw_block(Instant::now());
    }
    validator.update(|standing| standing.decided = Some(span.latest));
    if *next < span.earliest {
        let wanted = statuses(validator)
            .await
            .into_iter()
            .flatten()
            .filter_map(|status| status.progress.next_height)
            .max();
        if wanted.is_none_or(|wanted| wanted < span.earliest) {
            return Err(GadgetError::Comet(format!(
                "its blocks begin at {}, and {next} needs a vote; use a node that has it",
                span.earliest
            )));
        }
        *next = span.earliest;
    }
    while *next <= span.latest {
        let header = if validator.consumer.timestamps.is_some() {
            let (header, content) = validator.comet.block(*next).await?;
            references::check(validator, *next, content.references).await?;
            header
        } else {
            validator.comet.header(*next).await?
        };
        sign(validator, &header).await?;
        *next = next.next();
        validator.update(|standing| standing.next = Some(*next));
    }
    Ok(())
}

async fn sign(validator: &Validator, header: &Header) -> Result<(), GadgetError> {
    let height = header.height();
    let block = header.hash();
    let below = header.height().minus(1);
    let before = validator
        .log
        .votes(below, 1)
        .await?
        .pop()
        .filter(|vote| vote.height == below);
    if let Some((before, parent)) = before.zip(header.parent())
        && before.block_hash != parent
    {
        expect_final(validator, below, parent, before.block_hash).await?;
    }
    let tree = validator.tree(validator.consumer.window(height)).await;
    match validator
        .log
        .record(height, block, || tree.vote(&validator.key, height, block))
        .await?
    {
        Recorded::Refused(voted) => expect_final(validator, height, block, voted).await?,
        Recorded::New | Recorded::Repeat => tracing::debug!(%height, %block, "voted"),
    }
    Ok(())
}

/// The node has left the branch that was voted for. The validator follows it only once that is final, and
/// then only at heights that have no vote. A finality node that lies here can make it sign nothing twice.
async fn expect_final(
    validator: &Validator,
    height: ConsumerHeight,
    block: BlockHash,
    voted: BlockHash,
) -> Result<(), GadgetError> {
    let proofs = join_all(
        validator
            .nodes
            .iter()
            .map(|node| timeout(PATIENCE, node.proof(height, Duration::ZERO))),
    )
    .await;
    if proofs
        .into_iter()
        .flatten()
        .flatten()
        .any(|proof| proof.block_hash == block)
    {
        return Ok(());
    }
    Err(GadgetError::Stuck(format!(
        "refused: the CometBFT node has block {block} at height {height}, and this key has voted for {voted}; check which branch the node is on"
    )))
}
