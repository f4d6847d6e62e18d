//! The little that the ledger needs of a block.

use bitcoin::{Amount, Block, Network, Transaction};

use super::carrier::frame_of;
use crate::{BlockRef, Height};

/// A block without the transactions that do not concern us.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockDigest {
    /// Which block.
    pub block: BlockRef,
    /// The time in its header, in seconds since 1970.
    pub time: u32,
    /// What its coinbase claims beyond the subsidy.
    pub fees: Amount,
    /// Its size.
    pub vbytes: u64,
    /// The transactions that were kept, in order.
    pub transactions: Vec<Transaction>,
}

fn subsidy_sat(height: Height, network: Network) -> u64 {
    let halving_blocks = match network {
        Network::Regtest => 150,
        _ => 210_000,
    };
    let first = Amount::from_int_btc(50).to_sat();
    first.checked_shr(height.0 / halving_blocks).unwrap_or(0)
}

impl BlockDigest {
    /// Keeps the transactions that may carry a record, and those for which `keep` is true.
    pub fn new(
        block: Block,
        height: Height,
        network: Network,
        mut keep: impl FnMut(&Transaction) -> bool,
    ) -> Self {
        // The coinbase shows the fees without a look at any spent coin. A miner may claim less.
        let coinbase_outputs = block
            .txdata
            .iter()
            .take(1)
            .flat_map(|coinbase| &coinbase.output);
        let claimed = coinbase_outputs.fold(0u64, |sum, output| {
            sum.saturating_add(output.value.to_sat())
        });
        let subsidy = subsidy_sat(height, network);
        Self {
            block: BlockRef {
                height,
                hash: block.block_hash(),
            },
            time: block.header.time,
            fees: Amount::from_sat(claimed.saturating_sub(subsidy)),
            vbytes: block.weight().to_vbytes_ceil(),
            transactions: block
                .txdata
                .into_iter()
                .filter(|tx| keep(tx) || Self::may_carry_record(tx))
                .collect(),
        }
    }

    /// Whether `tx` has an output with the records' prefix. A coinbase never counts: stipends in it
    /// could not be spent in time.
    pub fn may_carry_record(tx: &Transaction) -> bool {
        !tx.is_coinbase() && frame_of(tx).is_some()
    }
}
