//! The fork choice's state in memory, and what the database keeps of it.

use std::collections::BTreeMap;

use covenant_finality::rules::{Branch, Update};
use covenant_finality::timestamping::{Anchor, Client, Schedule, Standing};
use covenant_finality::{BlockHash, ConsumerHeight, Header, Registry};

use super::state::Method;
use super::{FinalityError, FinalityNode, finals, registrations};
use crate::api::Final;
use crate::notes;

const ANCHOR_NOTE: &str = "anchor";

pub(super) struct View {
    pub(super) branch: Branch,
    /// The headers of the valid blocks that are not final yet.
    headers: BTreeMap<(ConsumerHeight, BlockHash), Header>,
    is_ahead: bool,
}

impl View {
    /// Begins at the stored anchor, or at genesis. The blocks above it must then be read again.
    pub(super) async fn load(
        node: &FinalityNode,
        schedule: &Schedule,
    ) -> Result<Self, FinalityError> {
        let collector = &node.collector;
        let db = &collector.feed.db;
        let anchor = match notes::read(db, ANCHOR_NOTE).await? {
            Some(anchor) => anchor,
            None if finals::latest(db).await?.is_some() => {
                return Err(FinalityError::BegunWithoutTimestamps);
            }
            None => {
                let registry = collector.registry();
                let bonds = registrations::genesis_bonds(collector, schedule, &registry).await?;
                let anchor = Anchor::genesis(schedule, &bonds, &registry)?;
                notes::write(db.pool(), ANCHOR_NOTE, &anchor).await?;
                anchor
            }
        };
        let ledger = finals::above(db, anchor.height).await?;
        let client = Client::new(&collector.consumer, schedule, anchor, ledger);
        Ok(Self {
            branch: Branch::new(client),
            headers: BTreeMap::new(),
            is_ahead: false,
        })
    }

    /// Whether the client has output blocks that could not be stored. It outputs a block only once,
    /// so such a view must be loaded again.
    pub(super) fn is_ahead_of_database(&self) -> bool {
        self.is_ahead
    }

    /// Keeps the header of the branch's tip, until that block is final.
    pub(super) fn keep_header(&mut self, header: Header) {
        self.headers.insert(self.branch.tip(), header);
    }

    /// Runs the fork choice if either chain has grown, and stores and shows what it outputs.
    pub(super) async fn choose(&mut self, node: &FinalityNode) -> Result<Standing, FinalityError> {
        let registry = node.collector.registry();
        if let Some(standing) = self.branch.standing(&registry) {
            return Ok(standing);
        }
        let update = self.branch.update(&registry);
        self.is_ahead = true;
        let last_output = self.store(node, &update, &registry).await?;
        self.is_ahead = false;

        let latest = last_output.or(node.state().latest);
        let client = self.branch.client();
        let (anchor_height, anchor_hash) = client.root();
        let last_hash = latest.map_or(anchor_hash, |latest| latest.block_hash);
        let term = client.term_after(last_hash).cloned();
        let due = client.due(&registry);
        node.update(|state| {
            if let Some(block) = last_output {
                state.set_latest(block);
            }
            if let Method::ForkChoice(choice) = &mut state.method {
                // After a restart the client lacks the latest final block until it has read that
                // again.
                choice.term = term.or(choice.term.take());
                choice.due = due;
                choice.anchor_height = anchor_height;
            }
        });
        if let Some(latest) = latest {
            self.headers
                .retain(|&(height, _), _| height > latest.height);
        }
        Ok(update.standing)
    }

    /// Stores the final blocks and the anchor together, and returns the last of those blocks.
    async fn store(
        &self,
        node: &FinalityNode,
        update: &Update,
        registry: &Registry,
    ) -> Result<Option<Final>, FinalityError> {
        if update.outputs.is_empty() && !update.anchor_moved {
            return Ok(None);
        }
        let feed = &node.collector.feed;
        let mut tx = feed.db.write().await?;
        let mut last = None;
        for output in &update.outputs {
            let set = output.term.set(registry, output.height);
            let header = &self.headers[&(output.height, output.block_hash)];
            last = Some(finals::insert(&mut tx, &feed.chain, header, &set).await?);
            tracing::debug!(height = %output.height, block = %output.block_hash, "final");
        }
        if update.anchor_moved {
            notes::write(&mut *tx, ANCHOR_NOTE, &self.branch.client().anchor()).await?;
        }
        tx.commit().await?;
        Ok(last)
    }
}
