//! The search for the block in which a bond was funded, or in which it ended.
//!
//! It is told what the node shows, in any order, and says which block to read next. It wants no
//! block twice.

mod clues;
mod order;

use std::collections::{HashMap, HashSet};

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_protocol::{BlockRef, Contract, Height, Stage, TxKind};

use super::memory::{BondMemory, End, Ending};
use super::spent_by;
use crate::rules::renewal::is_renewal;

/// What is looked for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Goal {
    /// The funding transaction.
    Funding,
    /// The last transaction of a bond that has no coin left.
    End {
        /// The coins of the funding that neither the UTXO set nor the mempool has.
        gone: Vec<OutPoint>,
    },
}

/// Which blocks may be read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    /// The lowest that the caller allows.
    pub(crate) floor: Height,
    /// The highest that the caller allows.
    pub(crate) ceiling: Height,
    /// The start of the bond's committee, or zero if that is not known.
    pub(crate) committee_start: Height,
}

/// The node lacks this block, and is taken to lack those below it too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lack {
    Pruned(Height),
    NotDownloaded(Height),
}

impl Lack {
    fn height(self) -> Height {
        match self {
            Self::Pruned(height) | Self::NotDownloaded(height) => height,
        }
    }
}

/// Why a search that wants no more blocks has no answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unanswered {
    /// The answer may lie below the floor.
    BelowFloor(Height),
    /// The answer may lie in blocks that the node lacks.
    Lacking(Lack),
    /// What the node showed cannot all be true of one chain.
    ChainMoved,
}

/// A block, arranged so that many searches can look into it at little cost.
pub(crate) struct BlockContents<'a> {
    block: BlockRef,
    txids: HashSet<Txid>,
    spenders: HashMap<OutPoint, &'a Transaction>,
}

impl<'a> BlockContents<'a> {
    pub(crate) fn new(block: BlockRef, transactions: &'a [Transaction]) -> Self {
        let mut spenders = HashMap::new();
        for tx in transactions {
            spenders.extend(spent_by(tx).map(|coin| (coin, tx)));
        }
        Self {
            block,
            txids: transactions.iter().map(Transaction::compute_txid).collect(),
            spenders,
        }
    }
}

/// One search on the chain that ends at one tip.
#[derive(Debug)]
pub(crate) struct Search<'a> {
    contract: &'a Contract,
    goal: Goal,
    limits: Limits,
    tip: BlockRef,
    memory: BondMemory,
    lack: Option<Lack>,
    /// Whether a block has made one of the coins that are gone, which shows that one has spent it.
    has_seen_parent: bool,
    /// Whether an index has shown that no block holds what is looked for.
    is_ruled_out: bool,
    /// Whether `memory` holds more than it did at the start.
    has_learned: bool,
    /// How many blocks it has asked for.
    turns: usize,
}

impl<'a> Search<'a> {
    /// Begins from `memory`, which must hold only facts of the chain that ends at `tip`.
    pub(crate) fn new(
        contract: &'a Contract,
        goal: Goal,
        limits: Limits,
        tip: BlockRef,
        memory: BondMemory,
    ) -> Self {
        let mut search = Self {
            contract,
            goal,
            limits,
            tip,
            memory,
            lack: None,
            has_seen_parent: false,
            is_ruled_out: false,
            has_learned: false,
            turns: 0,
        };
        if let Some(block) = search.memory.unbonded.or(search.memory.funded) {
            search.memory.without_end.insert_below(block.height);
        }
        search
    }

    pub(crate) fn tip(&self) -> BlockRef {
        self.tip
    }

    pub(crate) fn contract(&self) -> &'a Contract {
        self.contract
    }

    /// Whether no index could tell more.
    pub(crate) fn is_certain(&self) -> bool {
        self.is_found() || self.is_ruled_out
    }

    /// Whether no block could tell more.
    pub(crate) fn is_settled(&self) -> bool {
        self.is_certain() || self.highest_unread().is_none()
    }

    fn is_found(&self) -> bool {
        let ended = self.memory.ended;
        match self.goal {
            Goal::End { .. } => ended.is_some(),
            Goal::Funding => {
                self.memory.funded.is_some() || ended.is_some_and(|end| end.how == End::Voided)
            }
        }
    }

    /// Whether a block is known to hold the funding.
    fn was_funded(&self) -> bool {
        self.memory.funded.is_some() || self.memory.unbonded.is_some()
    }

    /// The coins of the funding that are gone.
    pub(crate) fn gone_coins(&self) -> &[OutPoint] {
        match &self.goal {
            Goal::End { gone } => gone,
            Goal::Funding => &[],
        }
    }

    /// The coins whose spenders tell the whole of the bond's past.
    pub(crate) fn watched_coins(&self) -> Vec<OutPoint> {
        let mut coins: Vec<_> = spent_by(self.contract.funding()).collect();
        coins.extend(self.stake_coins());
        coins
    }

    fn stake_coins(&self) -> [OutPoint; 2] {
        [Stage::Bond, Stage::Unbonding].map(|stage| self.contract.outpoint(stage))
    }

    /// Takes in that `block` holds the transaction `txid`.
    pub(crate) fn see_txid(&mut self, txid: Txid, block: BlockRef) {
        match self.contract.kind_of(txid) {
            Some(TxKind::Slash | TxKind::SlashUnbonding) => {
                return self.see_end(End::Slashed, txid, block);
            }
            Some(TxKind::Unbond) => self.memory.unbonded = Some(block),
            None if txid == self.memory.funding => self.memory.funded = Some(block),
            None if self.gone_coins().iter().any(|coin| coin.txid == txid) => {
                self.has_seen_parent = true;
            }
            None => return,
        }
        self.has_learned = true;
        let reached = block.height.min(self.tip.height.next());
        self.memory.without_end.insert_below(reached);
    }

    /// Takes in that `block` holds `tx`, which spends `coin`, one of [`Self::watched_coins`].
    pub(crate) fn see_spend(&mut self, coin: OutPoint, tx: &Transaction, block: BlockRef) {
        let txid = tx.compute_txid();
        if txid == self.memory.funding || self.contract.kind_of(txid).is_some() {
            return self.see_txid(txid, block);
        }
        // Only the owner can spend the stake without the committee's signature.
        let how = match self.stake_coins().contains(&coin) {
            true if is_renewal(tx) => End::Renewed,
            true => End::Withdrawn,
            false => End::Voided,
        };
        self.see_end(how, txid, block);
    }

    fn see_end(&mut self, how: End, txid: Txid, block: BlockRef) {
        // Each coin of a funding can have a rival of its own. The first voided the bond.
        let is_first = |known: Ending| block.height < known.block.height;
        if self.memory.ended.is_none_or(is_first) {
            self.memory.ended = Some(Ending { how, txid, block });
            self.has_learned = true;
        }
    }

    /// Takes in a whole block, whichever search asked for it.
    pub(crate) fn see_block(&mut self, contents: &BlockContents<'_>) {
        let block = contents.block;
        if block.height > self.tip.height {
            return;
        }
        for coin in self.watched_coins() {
            if let Some(tx) = contents.spenders.get(&coin) {
                self.see_spend(coin, tx, block);
            }
            if contents.txids.contains(&coin.txid) {
                self.see_txid(coin.txid, block);
            }
        }
        let height = block.height;
        self.memory.without_funding.insert(height, height);
        self.memory.without_end.insert(height, height);
        self.has_learned = true;
    }

    /// Takes in that the node lacks a block.
    pub(crate) fn see_lack(&mut self, lack: Lack) {
        if self.lack.is_none_or(|known| known.height() < lack.height()) {
            self.lack = Some(lack);
        }
    }

    /// Takes in that a whole index has been asked for every clue, or for every watched coin, and
    /// that all its answers have been seen.
    pub(crate) fn see_all_of_index(&mut self) {
        self.is_ruled_out = self.goal == Goal::Funding || !self.must_have_ended();
    }

    /// Whether a block is known to have spent a coin of the funding.
    fn must_have_ended(&self) -> bool {
        self.was_funded() || self.has_seen_parent
    }

    /// Why there is no answer, once it wants no more blocks. It is an answer that no block holds
    /// what was looked for.
    fn check_answered(&self) -> Result<(), Unanswered> {
        if self.is_certain() {
            return Ok(());
        }
        match (self.highest_unread(), self.lack) {
            (None, _) if self.goal != Goal::Funding && self.was_funded() => {
                Err(Unanswered::ChainMoved)
            }
            (None, _) => Ok(()),
            (Some(height), Some(lack)) if height >= self.limits.floor => {
                Err(Unanswered::Lacking(lack))
            }
            (Some(_), _) => Err(Unanswered::BelowFloor(self.limits.floor)),
        }
    }

    /// How the bond ended. `None` if no block has spent a coin of its funding.
    pub(crate) fn ending(&self) -> Result<Option<Ending>, Unanswered> {
        self.check_answered()?;
        Ok(self.memory.ended)
    }

    /// The height of the funding. `None` if no block within the limits holds it.
    pub(crate) fn funded_at(&self) -> Result<Option<Height>, Unanswered> {
        self.check_answered()?;
        Ok(self.memory.funded.map(|block| block.height))
    }

    /// What to remember of the search so far. `None` if it has learned nothing.
    pub(crate) fn memory(&self) -> Option<BondMemory> {
        if self.check_answered() == Err(Unanswered::ChainMoved) {
            return Some(BondMemory::of(self.contract));
        }
        let mut memory = self.memory.clone();
        memory.as_of = Some(self.tip);
        self.has_learned.then_some(memory)
    }
}

#[cfg(test)]
mod tests;
