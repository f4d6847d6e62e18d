//! What a validator does before its first vote: it learns which of its votes are public.

use std::collections::VecDeque;

use covenant_protocol::{PublicKey, Refusal};

use super::{NodeReport, Voter};
use crate::{ChainId, Consumer, ConsumerHeight, Vote};

/// What a validator's log says when the validator starts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LogState {
    /// The highest height at which the validator recorded a vote itself. Imported votes do not
    /// count.
    pub last_height: Option<ConsumerHeight>,
    /// Whether the operator has restored a backup, or has made an empty log for a used key.
    pub restored: bool,
}

/// A request to one finality node for this validator's votes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct VoteQuery {
    /// The node's position in the validator's config.
    pub node: usize,
    /// The lowest height that is wanted.
    pub from: ConsumerHeight,
}

/// Why a node's answer to a [`VoteQuery`] is not believed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BadVotes {
    /// A vote's signature is not valid.
    Invalid(Refusal),
    /// A vote is of another key or chain, or below the height that was asked for.
    NotAskedFor,
}

/// Why the validator may not begin to vote.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unrecovered {
    /// No node has shown its votes.
    #[error("not before a finality node has shown this key's published votes")]
    NeedsOneNode,
    /// The log is known to be incomplete, and some node has not shown its votes.
    #[error("not before every finality node has shown this key's published votes")]
    NeedsEveryNode,
}

/// One attempt to complete a validator's log from its finality nodes.
///
/// A log cannot know that it is an old copy. So every start asks all nodes and needs the answer of
/// one, and a start after an announced restore needs the answer of each.
#[derive(Debug)]
pub struct Recovery {
    chain: ChainId,
    validator: PublicKey,
    restored: bool,
    /// The height at which the voter will begin.
    next: ConsumerHeight,
    /// The next query for each node that has more to show.
    queries: VecDeque<VoteQuery>,
    node_count: usize,
    /// How many nodes have shown all their votes.
    complete_count: usize,
}

impl Recovery {
    /// Begins an attempt. `nodes` has an entry for each finality node, which is `None` if that
    /// node did not answer.
    pub fn new(
        consumer: &Consumer,
        validator: PublicKey,
        log: LogState,
        nodes: &[Option<NodeReport>],
    ) -> Self {
        let answers = nodes.iter().flatten();
        let lowest_wanted = answers.filter_map(|report| report.next_height).min();
        let next = match log.last_height {
            Some(last) => last.next(),
            // Votes for heights that are final on every node would serve nobody.
            None => lowest_wanted.unwrap_or_default(),
        };
        let next = next.max(consumer.first_height);

        // The vote one height below shows which branch the next vote must extend.
        let from = next.minus(1);
        let queries = (0..nodes.len())
            .filter(|&node| nodes[node].is_some())
            .map(|node| VoteQuery { node, from })
            .collect();
        Self {
            chain: consumer.chain_id.clone(),
            validator,
            restored: log.restored,
            next,
            queries,
            node_count: nodes.len(),
            complete_count: 0,
        }
    }

    /// Returns the query to make next, or `None` when it is time to [`finish`](Self::finish).
    pub fn poll_query(&self) -> Option<VoteQuery> {
        self.queries.front().copied()
    }

    /// Takes the answer to the query, and returns the votes to import. If the log cannot store
    /// them, the caller must drop this attempt.
    pub fn handle_votes(&mut self, votes: Vec<Vote>) -> Result<Vec<Vote>, BadVotes> {
        let query = self.queries.pop_front().ok_or(BadVotes::NotAskedFor)?;
        for vote in &votes {
            vote.check_signature().map_err(BadVotes::Invalid)?;
            let is_ours = vote.validator == self.validator && vote.chain_id == self.chain;
            if !is_ours || vote.height < query.from {
                return Err(BadVotes::NotAskedFor);
            }
        }
        // A node answers with a few votes at a time, so only an empty answer is the last.
        match votes.last() {
            Some(last) => self.queries.push_front(VoteQuery {
                node: query.node,
                from: last.height.next(),
            }),
            None => self.complete_count += 1,
        }
        Ok(votes)
    }

    /// Gives up on the node that did not answer the query.
    pub fn handle_failure(&mut self) {
        self.queries.pop_front();
    }

    /// Returns the voter, if enough nodes have shown their votes. The log is then no longer
    /// [`restored`](LogState::restored).
    pub fn finish(self) -> Result<Voter, Unrecovered> {
        if self.complete_count < self.node_count {
            if self.restored {
                return Err(Unrecovered::NeedsEveryNode);
            }
            if self.complete_count == 0 {
                return Err(Unrecovered::NeedsOneNode);
            }
        }
        Ok(Voter::new(self.chain, self.next))
    }
}
