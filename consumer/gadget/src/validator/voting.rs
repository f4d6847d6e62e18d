//! The task that votes. It carries out what [`Recovery`] and [`Voter`] decide.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_daemon::{Backoff, compute};
use covenant_finality::voting::{
    BadVotes, Ballot, DecidedBlock, Hold, Recorded, Recovery, Step, Unrecovered, VoteQuery, Voter,
};
use covenant_finality::{ConsumerHeight, Vote};
use covenant_store::StoreError;

use super::finality_nodes::{NodeError, report};
use super::pace::Pace;
use super::{ProblemKey, Validator};
use crate::comet::CometError;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Short, since the chain's finality may be waiting for this validator.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Why the validator does not vote at present.
#[derive(Debug, thiserror::Error)]
enum VotingError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Comet(#[from] CometError),
    /// Too few nodes have shown their votes. The second field is the failure of one of the others.
    #[error("{0}; {1}")]
    Unrecovered(Unrecovered, NodeError),
    #[error(transparent)]
    Held(Hold),
}

pub(super) async fn run(validator: Arc<Validator>) {
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    let mut voter = loop {
        match recover(&validator).await {
            Ok(voter) => break voter,
            Err(error) => report_failure(&validator, error),
        }
        backoff.wait().await;
    };
    let mut pace = Pace::default();
    loop {
        let began_at = voter.next_height();
        publish_next_height(&validator, &voter);
        if let Err(error) = run_round(&validator, &mut voter, &mut pace).await {
            report_failure(&validator, error);
            backoff.wait().await;
            continue;
        }
        validator.problems.clear(ProblemKey::Voting);
        backoff.reset();
        // After a round with votes, another block may have been decided meanwhile.
        if voter.next_height() == began_at {
            tokio::time::sleep(pace.pause(Instant::now())).await;
        }
    }
}

fn report_failure(validator: &Validator, error: VotingError) {
    let error = match error {
        VotingError::Store(error) => validator.log.database().explain(error).into(),
        other => other,
    };
    validator.problems.raise(ProblemKey::Voting, error);
}

/// Wakes the vote senders, among others.
fn publish_next_height(validator: &Validator, voter: &Voter) {
    validator.update_heights(|heights| heights.next = Some(voter.next_height()));
}

/// Makes one attempt to complete the log from the finality nodes.
async fn recover(validator: &Validator) -> Result<Voter, VotingError> {
    let mut reports = Vec::new();
    let mut failures = BTreeMap::new();
    for (node, status) in validator.nodes.statuses().await.into_iter().enumerate() {
        reports.push(status.as_ref().ok().map(report));
        if let Err(error) = status {
            failures.insert(node, error);
        }
    }
    let log = &validator.log;
    let state = log.state().await?;
    let mut recovery = Recovery::new(&validator.consumer, validator.key.public(), state, &reports);
    while let Some(query) = recovery.poll_query() {
        match fetch_votes(validator, &mut recovery, query).await {
            Ok(votes) => import(validator, &votes).await?,
            Err(error) => {
                failures.insert(query.node, error);
            }
        }
    }
    let voter = recovery.finish().map_err(|unrecovered| {
        let (_, failure) = failures
            .pop_last()
            .expect("a node that fell short has failed");
        VotingError::Unrecovered(unrecovered, failure)
    })?;
    if state.restored {
        log.clear_restored().await?;
    }
    Ok(voter)
}

async fn fetch_votes(
    validator: &Validator,
    recovery: &mut Recovery,
    query: VoteQuery,
) -> Result<Vec<Vote>, NodeError> {
    let node = &validator.nodes.all()[query.node];
    let votes = match node.votes(validator.key.public(), query.from).await {
        Ok(votes) => votes,
        Err(error) => {
            recovery.handle_failure();
            return Err(error.into());
        }
    };
    recovery.handle_votes(votes).map_err(|flaw| match flaw {
        BadVotes::Invalid(refusal) => NodeError::InvalidVote(refusal),
        BadVotes::NotAskedFor => NodeError::OtherVotes { url: node.shown() },
    })
}

async fn import(validator: &Validator, votes: &[Vote]) -> Result<(), StoreError> {
    let Some(last) = votes.last() else {
        return Ok(());
    };
    let added = validator.log.import(votes).await?;
    if added > 0 {
        tracing::warn!(
            "the database lacked {added} published votes up to height {}; they are recorded now",
            last.height
        );
    }
    Ok(())
}

/// Deals with the heights that the CometBFT node has decided so far.
async fn run_round(
    validator: &Validator,
    voter: &mut Voter,
    pace: &mut Pace,
) -> Result<(), VotingError> {
    let span = validator.comet.span().await?;
    pace.handle_latest(span.latest, Instant::now());
    validator.update_heights(|heights| heights.decided = Some(span.latest));
    voter.handle_heights(span.earliest..=span.latest);
    loop {
        match voter.poll_step() {
            Step::AskProgress => {
                let statuses = validator.nodes.statuses().await;
                let reports: Vec<_> = statuses.iter().flatten().map(report).collect();
                voter.handle_progress(&reports);
            }
            Step::ReadBlock(height) => {
                let block = read_block(validator, height).await?;
                let vote_below = validator.log.block_at(height.minus(1)).await?;
                let bitcoin = validator.registry.borrow().clone();
                voter.handle_block(block, vote_below, bitcoin.as_deref());
            }
            Step::FindStakes(height) => *voter = weigh(validator, voter.clone(), height).await,
            Step::FindFinal(height) => {
                voter.handle_final(&validator.nodes.final_blocks(height).await);
            }
            Step::Record(ballot) => voter.handle_recorded(record(validator, ballot).await?),
            Step::Hold(hold) => return Err(VotingError::Held(hold)),
            Step::Wait => return Ok(()),
        }
        publish_next_height(validator, voter);
    }
}

async fn read_block(
    validator: &Validator,
    height: ConsumerHeight,
) -> Result<DecidedBlock, CometError> {
    // Only a chain with timestamps has references, so any other needs no more than the header.
    let (header, references) = if validator.consumer.timestamps.is_some() {
        let (header, content) = validator.comet.block(height).await?;
        (header, content.references)
    } else {
        (validator.comet.header(height).await?, Vec::new())
    };
    Ok(DecidedBlock {
        height: header.height(),
        hash: header.hash(),
        parent: header.parent(),
        references,
    })
}

/// Lets the voter weigh the references in block `height`.
async fn weigh(validator: &Validator, mut voter: Voter, height: ConsumerHeight) -> Voter {
    let informed = validator.nodes.find(|status| {
        let report = report(status);
        report.stakes_at(height).is_some().then_some(report)
    });
    let informed = informed.await;
    // Each reference costs a signature check, and anyone can fill a block with them.
    compute(move || {
        voter.handle_stakes(informed.as_ref());
        voter
    })
    .await
}

async fn record(validator: &Validator, ballot: Ballot) -> Result<Recorded, StoreError> {
    let height = ballot.height();
    let block = ballot.block();
    let tree = validator.trees.get(validator.consumer.window(height)).await;
    let recorded = validator.log.record(ballot, &tree, &validator.key).await?;
    if !matches!(recorded, Recorded::Refused(_)) {
        tracing::debug!(%height, %block, "voted");
        // A round that catches up may take long, and whatever held it up is over.
        validator.problems.clear(ProblemKey::Voting);
    }
    Ok(recorded)
}
