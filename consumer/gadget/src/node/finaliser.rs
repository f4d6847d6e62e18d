//! Finalises a chain without timestamps: each height in turn. It stops for good when two blocks have a quorum at one.

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_finality::{BlockHash, Consumer, ConsumerHeight, ValidatorSet, Vote};
use covenant_protocol::PublicKey;

use super::{Node, finals};
use crate::api::Final;
use crate::comet::Comet;
use crate::{GadgetError, notes};

pub(super) const DUTY: &str = "finalising";
pub(super) const FIRST_PAUSE: Duration = Duration::from_millis(10);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) async fn finalise(node: &Node, comet: &Comet) {
    let mut changes = node.state.subscribe();
    let mut pause = FIRST_PAUSE;
    let checked = notes::read(&node.feed.db, "checked")
        .await
        .ok()
        .flatten()
        .unwrap_or(0);
    let mut finaliser = Finaliser {
        node,
        comet,
        checked,
    };
    loop {
        changes.mark_unchanged();
        match finaliser.advance().await {
            Ok(()) => {
                node.troubles.set(DUTY, None::<String>);
                pause = FIRST_PAUSE;
                _ = tokio::time::timeout(LONGEST_PAUSE * 10, changes.changed()).await;
            }
            Err(error) => {
                // Votes can outrun the own node's block by a moment.
                if pause == LONGEST_PAUSE || !matches!(error, GadgetError::Comet(_)) {
                    node.troubles.set(DUTY, Some(error));
                }
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
}

/// The blocks that have a quorum, counting the validators for which `counts` is true.
pub(super) fn quorums(
    consumer: &Consumer,
    set: &ValidatorSet,
    votes: &[Vote],
    counts: impl Fn(PublicKey) -> bool,
) -> Vec<BlockHash> {
    let mut by_block = BTreeMap::<_, Vec<_>>::new();
    votes
        .iter()
        .filter(|vote| counts(vote.validator))
        .for_each(|vote| by_block.entry(vote.block_hash).or_default().push(vote));
    by_block.retain(|_, votes| {
        // The root again, since a deep reorganisation may have changed it since the vote was taken.
        let rooted = votes.iter().filter(|vote| {
            set.get(vote.validator)
                .is_some_and(|weight| weight.root == Some(vote.root()))
        });
        set.is_quorum(consumer, votes.iter().map(|vote| vote.validator))
            && set.is_quorum(consumer, rooted.map(|vote| vote.validator))
    });
    by_block.into_keys().collect()
}

struct Finaliser<'a> {
    node: &'a Node,
    comet: &'a Comet,
    /// The feed's items up to this have been held against the final blocks.
    checked: u64,
}

impl Finaliser<'_> {
    async fn halt_on_conflict(
        &self,
        height: ConsumerHeight,
        blocks: &[BlockHash],
    ) -> Result<(), GadgetError> {
        let [first, second, ..] = blocks else {
            return Ok(());
        };
        let cause = format!("blocks {first} and {second} both have a quorum at height {height}");
        notes::write(self.node.feed.db.pool(), "halted", &cause).await?;
        self.node
            .state
            .send_modify(|state| state.halted = Some(cause));
        self.check_running()
    }

    fn check_running(&self) -> Result<(), GadgetError> {
        let state = self.node.state.borrow();
        match &state.halted {
            Some(cause) => Err(GadgetError::Stuck(format!("halted, since {cause}"))),
            None => state.check_sees_bitcoin(),
        }
    }

    async fn advance(&mut self) -> Result<(), GadgetError> {
        let node = self.node;
        loop {
            self.check_running()?;
            let last_number = node.state.borrow().last_number;
            for height in finals::disputed(&node.feed.db, self.checked).await? {
                let Some((header, set)) = finals::get(&node.feed.db, height).await? else {
                    continue;
                };
                let mut blocks = quorums(
                    &node.consumer,
                    &set,
                    &node.feed.votes_at(height).await?,
                    |_| true,
                );
                blocks.retain(|&block| block != header.hash());
                blocks.insert(0, header.hash());
                self.halt_on_conflict(height, &blocks).await?;
            }
            self.checked = last_number;
            if !self.finalise_next().await? {
                return Ok(());
            }
        }
    }

    async fn finalise_next(&self) -> Result<bool, GadgetError> {
        let node = self.node;
        let consumer = &self.node.consumer;
        let Some(height) = Some(node.state.borrow())
            .filter(|state| state.untried == 0)
            .and_then(|state| state.next_height)
        else {
            return Ok(false);
        };
        let votes = node.feed.votes_at(height).await?;
        let (set, parent, all, sound) = {
            let state = node.state.borrow();
            let set = state
                .stakes()
                .set(state.registry(), consumer.window(height));
            let all = quorums(&node.consumer, &set, &votes, |_| true);
            // Anyone can vote with a public key. Its stake stays in the total until it is burned.
            let sound = if state.exposed.is_empty() {
                all.clone()
            } else {
                quorums(&node.consumer, &set, &votes, |key| {
                    !state.exposed.contains_key(&key)
                })
            };
            (
                set,
                state.latest.map(|latest| latest.block_hash),
                all,
                sound,
            )
        };
        self.halt_on_conflict(height, &all).await?;
        let [block_hash] = sound[..] else {
            return Ok(false);
        };
        let header = self.comet.header(height).await?;
        if header.hash() != block_hash {
            return Err(GadgetError::Stuck(format!(
                "block {block_hash} has a quorum at height {height}, and the CometBFT node has {} there",
                header.hash()
            )));
        }
        if parent.is_some_and(|parent| header.parent() != Some(parent)) {
            return Err(GadgetError::Stuck(format!(
                "block {block_hash} has a quorum at height {height}, and its parent is not the final block"
            )));
        }
        let block = Final {
            height,
            block_hash,
            set_id: set.id(&consumer.chain_id),
        };
        let mut tx = node.feed.db.write().await?;
        finals::insert(&mut tx, block, &header, &set).await?;
        notes::write(&mut *tx, "checked", &self.checked).await?;
        tx.commit().await?;
        tracing::debug!(%height, block = %block_hash, "final");
        node.state.send_modify(|state| {
            (state.latest, state.next_height) = (Some(block), Some(height.next()))
        });
        Ok(true)
    }
}
