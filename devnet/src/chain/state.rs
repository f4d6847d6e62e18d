//! What the embedded chain holds.

use std::collections::HashMap;

use bitcoin::{Amount, Block, BlockHash, Network, OutPoint, TxOut};

use super::ChainOptions;
use super::clock::Clock;
use super::mempool::Mempool;
use super::tips::Invalid;

/// An unspent output.
#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) output: TxOut,
    /// For one in the mempool, the next block's.
    pub(super) height: u32,
    pub(super) coinbase: bool,
}

pub(super) struct Stored {
    pub(super) block: Block,
    pub(super) hash: BlockHash,
    /// The coins that each transaction but the coinbase spent, and its fee.
    pub(super) undo: Vec<(Vec<Entry>, Amount)>,
}

pub(super) struct Chain {
    pub(super) options: ChainOptions,
    pub(super) blocks: Vec<Stored>,
    pub(super) invalid: Vec<Invalid>,
    pub(super) coins: HashMap<OutPoint, Entry>,
    pub(super) mempool: Mempool,
    pub(super) clock: Clock,
    /// Makes every coinbase, and so every block, unlike any earlier one.
    pub(super) mined: i64,
}

impl Chain {
    pub(super) fn new(options: ChainOptions) -> Self {
        let block = bitcoin::constants::genesis_block(Network::Regtest);
        let genesis = Stored {
            hash: block.block_hash(),
            block,
            undo: Vec::new(),
        };
        Self {
            options,
            blocks: vec![genesis],
            invalid: Vec::new(),
            coins: HashMap::new(),
            mempool: Mempool::default(),
            clock: Clock::default(),
            mined: 0,
        }
    }

    pub(super) fn height(&self) -> u32 {
        u32::try_from(self.blocks.len() - 1).expect("memory ends before 2^32 blocks")
    }

    pub(super) fn tip(&self) -> &Stored {
        &self.blocks[self.blocks.len() - 1]
    }

    /// BIP-113's clock: the median time of the eleven blocks that end at `height`.
    pub(super) fn median_time(&self, height: u32) -> u32 {
        let blocks = self.blocks.iter().take(height as usize + 1).rev().take(11);
        let mut times: Vec<_> = blocks.map(|stored| stored.block.header.time).collect();
        times.sort_unstable();
        times[times.len() / 2]
    }

    /// The coin in a block or in `mempool`, whether or not `mempool` spends it.
    pub(super) fn coin(&self, outpoint: OutPoint, mempool: &Mempool) -> Option<Entry> {
        if let Some(confirmed) = self.coins.get(&outpoint) {
            return Some(confirmed.clone());
        }
        let waiting = mempool.get(outpoint.txid)?;
        let output = waiting.tx.output.get(outpoint.vout as usize)?;
        if output.script_pubkey.is_op_return() {
            return None;
        }
        Some(Entry {
            output: output.clone(),
            height: self.height() + 1,
            coinbase: false,
        })
    }
}
