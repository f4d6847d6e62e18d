//! The transactions that concern a wallet, and where each stands.
//!
//! As in Core, a wallet never forgets a transaction. One that has left the mempool still spends its
//! coins, until it is abandoned or another transaction conflicts with it.

use std::collections::HashMap;

use bitcoin::{BlockHash, OutPoint, Transaction, TxOut, Txid};

use super::keys::Role;
use super::{Chain, Wallet};

/// A block, which a reorg may have taken off the chain.
#[derive(Debug, Clone, Copy)]
pub(super) struct BlockId {
    pub(super) height: usize,
    pub(super) hash: BlockHash,
}

impl BlockId {
    fn at(chain: &Chain, height: usize) -> Self {
        Self {
            height,
            hash: chain.blocks[height].hash,
        }
    }

    fn depth(self, chain: &Chain) -> Option<usize> {
        let stored = chain.blocks.get(self.height)?;
        (stored.hash == self.hash).then(|| chain.blocks.len() - self.height)
    }
}

pub(super) struct Record {
    pub(super) tx: Transaction,
    pub(super) txid: Txid,
    /// The last block in which it was seen.
    pub(super) block: Option<BlockId>,
    /// The last block in which another transaction spent one of its inputs.
    conflict: Option<BlockId>,
    pub(super) is_abandoned: bool,
}

impl Record {
    pub(super) fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.tx.input.iter().map(|input| input.previous_output)
    }
}

/// Where a transaction of the wallet stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// It is in a block at this depth.
    Confirmed(usize),
    InMempool,
    /// It conflicts with a block at this depth.
    BlockConflicted(usize),
    MempoolConflicted,
    Abandoned,
    /// It has left the mempool, and could return.
    Inactive,
}

impl Standing {
    /// Core's `confirmations`, which is negative for a conflict with a block.
    pub(super) fn confirmations(self) -> isize {
        match self {
            Self::Confirmed(depth) => depth.cast_signed(),
            Self::BlockConflicted(depth) => -depth.cast_signed(),
            _ => 0,
        }
    }

    /// Says whether the transaction's outputs exist for the node.
    pub(super) fn is_live(self) -> bool {
        matches!(self, Self::Confirmed(_) | Self::InMempool)
    }
}

pub(super) struct History {
    /// In the order in which the wallet saw them.
    records: Vec<Record>,
    positions: HashMap<Txid, usize>,
    /// The positions of the records that spend each coin.
    spenders: HashMap<OutPoint, Vec<usize>>,
    last_read: BlockId,
}

impl History {
    pub(super) fn starting_at(chain: &Chain) -> Self {
        Self {
            records: Vec::new(),
            positions: HashMap::new(),
            spenders: HashMap::new(),
            last_read: BlockId::at(chain, chain.blocks.len() - 1),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Record> {
        self.records.iter()
    }

    pub(super) fn get(&self, txid: Txid) -> Option<&Record> {
        Some(&self.records[*self.positions.get(&txid)?])
    }

    /// An output of one of the wallet's transactions, whoever it pays.
    pub(super) fn output(&self, coin: OutPoint) -> Option<&TxOut> {
        self.get(coin.txid)?.tx.output.get(coin.vout as usize)
    }

    pub(super) fn spenders(&self, coin: OutPoint) -> impl Iterator<Item = &Record> {
        let positions = self.spenders.get(&coin).into_iter().flatten();
        positions.map(|&position| &self.records[position])
    }

    pub(super) fn standing(&self, record: &Record, chain: &Chain) -> Standing {
        if let Some(depth) = record.block.and_then(|block| block.depth(chain)) {
            return Standing::Confirmed(depth);
        }
        if chain.mempool.get(record.txid).is_some() {
            return Standing::InMempool;
        }
        if let Some(depth) = record.conflict.and_then(|block| block.depth(chain)) {
            return Standing::BlockConflicted(depth);
        }
        let mut has_rival = record
            .inputs()
            .any(|coin| chain.mempool.spender(coin).is_some());
        // A conflict passes from a transaction to its descendants.
        for parent in record.inputs().filter_map(|coin| self.get(coin.txid)) {
            match self.standing(parent, chain) {
                conflicted @ Standing::BlockConflicted(_) => return conflicted,
                Standing::MempoolConflicted => has_rival = true,
                _ => {}
            }
        }
        if has_rival {
            Standing::MempoolConflicted
        } else if record.is_abandoned {
            Standing::Abandoned
        } else {
            Standing::Inactive
        }
    }

    pub(super) fn is_spent(&self, coin: OutPoint, chain: &Chain) -> bool {
        self.spenders(coin).any(|spender| {
            let standing = self.standing(spender, chain);
            standing.is_live() || standing == Standing::Inactive
        })
    }

    /// Gives up a transaction and its descendants.
    pub(super) fn abandon(&mut self, txid: Txid) {
        let mut abandoned = vec![txid];
        // The wallet saw each parent before its children.
        for record in &mut self.records {
            if record.txid == txid || record.inputs().any(|coin| abandoned.contains(&coin.txid)) {
                record.is_abandoned = true;
                abandoned.push(record.txid);
            }
        }
    }

    fn insert(&mut self, tx: &Transaction, txid: Txid) {
        let position = self.records.len();
        let record = Record {
            tx: tx.clone(),
            txid,
            block: None,
            conflict: None,
            is_abandoned: false,
        };
        for coin in record.inputs() {
            self.spenders.entry(coin).or_default().push(position);
        }
        self.positions.insert(txid, position);
        self.records.push(record);
    }

    /// Notes that a transaction, the wallet's or not, is in `block`, or else in the mempool.
    fn place(&mut self, tx: &Transaction, txid: Txid, block: Option<BlockId>) {
        if let Some(&position) = self.positions.get(&txid) {
            self.records[position].block = block;
            self.records[position].is_abandoned = false;
        }
        if block.is_none() || tx.is_coinbase() {
            return;
        }
        for input in &tx.input {
            let spenders = self.spenders.get(&input.previous_output);
            for &position in spenders.into_iter().flatten() {
                if self.records[position].txid != txid {
                    self.records[position].conflict = block;
                }
            }
        }
    }
}

impl Wallet {
    /// Reads the blocks that are new, and the mempool.
    pub(super) fn follow(&mut self, chain: &Chain) {
        let last_read = self.history.last_read;
        match last_read.depth(chain) {
            Some(_) => self.read_from(last_read.height + 1, chain),
            None => self.rescan(chain),
        }
    }

    pub(super) fn rescan(&mut self, chain: &Chain) {
        self.read_from(1, chain);
    }

    fn read_from(&mut self, first_height: usize, chain: &Chain) {
        for (height, stored) in chain.blocks.iter().enumerate().skip(first_height) {
            for tx in &stored.block.txdata {
                self.see(tx, tx.compute_txid(), Some(BlockId::at(chain, height)));
            }
        }
        self.history.last_read = BlockId::at(chain, chain.blocks.len() - 1);
        for waiting in chain.mempool.iter() {
            self.see(&waiting.tx, waiting.txid, None);
        }
    }

    fn see(&mut self, tx: &Transaction, txid: Txid, block: Option<BlockId>) {
        let pays_me = |output: &TxOut| self.keys.is_mine(&output.script_pubkey);
        if self.history.get(txid).is_none()
            && (tx.output.iter().any(pays_me) || self.is_from_me(tx))
        {
            self.history.insert(tx, txid);
            for input in &tx.input {
                self.locks.unlock(input.previous_output);
            }
            for output in &tx.output {
                if self.keys.mark_used(&output.script_pubkey) == Some(Role::Receive) {
                    self.labels.entry(output.script_pubkey.clone()).or_default();
                }
            }
        }
        self.history.place(tx, txid, block);
    }

    /// The coin at `outpoint`, spent or not, if it pays the wallet.
    pub(super) fn own_output(&self, outpoint: OutPoint) -> Option<&TxOut> {
        let output = self.history.output(outpoint)?;
        self.keys.is_mine(&output.script_pubkey).then_some(output)
    }

    pub(super) fn is_from_me(&self, tx: &Transaction) -> bool {
        let mut coins = tx.input.iter().map(|input| input.previous_output);
        coins.any(|coin| self.own_output(coin).is_some())
    }

    /// Says whether a transaction is confirmed, or waits in the mempool where only the wallet could
    /// replace it.
    pub(super) fn is_trusted(&self, record: &Record, chain: &Chain) -> bool {
        match self.history.standing(record, chain) {
            Standing::Confirmed(_) => true,
            Standing::InMempool => record.inputs().all(|coin| {
                let parent = self.history.get(coin.txid);
                self.own_output(coin).is_some()
                    && parent.is_some_and(|parent| self.is_trusted(parent, chain))
            }),
            _ => false,
        }
    }
}
