//! What is remembered of a bond's past between two commands, and the file that holds it.
//!
//! Every fact names a block by its hash, and holds only on a chain that has this block.

use bitcoin::Txid;
use bitcoin::hashes::{Hash, sha256};
use covenant_protocol::{BlockRef, Contract, Height, Stage};
use serde::{Deserialize, Serialize};

use super::Place;
use super::heights::Heights;

const FORMAT: u32 = 1;

/// How a bond ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum End {
    Withdrawn,
    /// The owner withdrew the stake into another bond.
    Renewed,
    Slashed,
    Voided,
}

impl End {
    pub(super) fn place(self) -> Place {
        match self {
            Self::Withdrawn | Self::Renewed => Place::Withdrawn,
            Self::Slashed => Place::Slashed,
            Self::Voided => Place::Voided,
        }
    }
}

/// The transaction with which a bond ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub(super) how: End,
    pub(super) txid: Txid,
    pub(super) block: BlockRef,
}

/// What is known of one bond's past.
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BondMemory {
    /// The funding's txid, which names the bond. One request can have several.
    pub(super) funding: Txid,
    /// The block of the funding.
    pub(super) funded: Option<BlockRef>,
    /// The block of `unbond`.
    pub(super) unbonded: Option<BlockRef>,
    pub(super) ended: Option<Ending>,
    /// The tip of the chain of which the two sets below are true.
    pub(super) as_of: Option<BlockRef>,
    /// The blocks that need not be read to find the funding.
    pub(super) without_funding: Heights,
    /// The blocks that need not be read to find the end.
    pub(super) without_end: Heights,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    memory: BondMemory,
    /// A damaged file can still be JSON, and a wrong digit in it must not become a wrong status.
    checksum: sha256::Hash,
}

impl BondMemory {
    /// A memory with nothing in it.
    pub(crate) fn of(contract: &Contract) -> Self {
        Self {
            funding: contract.outpoint(Stage::Bond).txid,
            funded: None,
            unbonded: None,
            ended: None,
            as_of: None,
            without_funding: Heights::default(),
            without_end: Heights::default(),
        }
    }

    /// Reads a file's content. `None` if it is damaged, or of another format.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let stored: Stored = serde_json::from_slice(bytes).ok()?;
        let is_whole = stored.format == FORMAT && stored.checksum == stored.memory.checksum();
        is_whole.then_some(stored.memory)
    }

    /// The content of its file.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut memory = self.clone();
        memory.without_funding.trim();
        memory.without_end.trim();
        let stored = Stored {
            format: FORMAT,
            checksum: memory.checksum(),
            memory,
        };
        let mut bytes = serde_json::to_vec(&stored).expect("a memory is JSON");
        bytes.push(b'\n');
        bytes
    }

    fn checksum(&self) -> sha256::Hash {
        sha256::Hash::hash(&serde_json::to_vec(self).expect("a memory is JSON"))
    }

    /// The txid of the bond's funding.
    pub(crate) fn funding(&self) -> Txid {
        self.funding
    }

    /// The blocks on which its facts rest.
    pub(crate) fn blocks(&self) -> Vec<BlockRef> {
        let ended = self.ended.map(|ending| ending.block);
        let named = [self.funded, self.unbonded, ended, self.as_of];
        let mut blocks: Vec<_> = named.into_iter().flatten().collect();
        blocks.sort_by_key(|block| block.height);
        blocks.dedup();
        blocks
    }

    /// Whether it knows of an end that a node at `tip` has yet to reach. What such a node shows must
    /// not replace it, since a pruned node may never find that end again.
    pub(crate) fn ends_after(&self, tip: Height) -> bool {
        self.ended.is_some_and(|ending| ending.block.height > tip)
    }

    /// Drops the facts that rest on `block`, which the node's chain lacks.
    pub(crate) fn forget(&mut self, block: BlockRef) {
        self.funded.take_if(|funded| *funded == block);
        self.unbonded.take_if(|unbonded| *unbonded == block);
        self.ended.take_if(|ending| ending.block == block);
        if self.as_of == Some(block) {
            self.forget_sets();
        }
    }

    fn forget_sets(&mut self) {
        self.as_of = None;
        self.without_funding = Heights::default();
        self.without_end = Heights::default();
    }

    /// Notes that the bond had not ended by `tip`.
    fn note_alive(&mut self, tip: BlockRef) {
        // The sets may be those of another chain.
        self.forget_sets();
        self.ended = None;
        self.as_of = Some(tip);
        self.without_end.insert(Height(0), tip.height);
    }

    /// Notes that at `tip` no block had spent a coin of the funding.
    pub(crate) fn note_unfunded(&mut self, tip: BlockRef) {
        self.note_alive(tip);
        self.funded = None;
        self.unbonded = None;
        self.without_funding.insert(Height(0), tip.height);
    }

    /// Notes that at `tip` the stake rested in `stage`, where `txid` had put it in `block`.
    pub(crate) fn note_held(&mut self, stage: Stage, txid: Txid, block: BlockRef, tip: BlockRef) {
        match stage {
            Stage::Bond => {
                self.note_alive(tip);
                self.funded = Some(block);
                self.unbonded = None;
            }
            Stage::Unbonding => {
                self.note_alive(tip);
                self.unbonded = Some(block);
            }
            Stage::Refund => {
                self.ended = Some(Ending {
                    how: End::Slashed,
                    txid,
                    block,
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &[u8] = include_bytes!("memory-1.json");

    #[test]
    fn format_1_is_read_and_written_as_it_was_pinned() {
        let memory = BondMemory::parse(FIXTURE).unwrap();
        let ending = memory.ended.unwrap();
        assert_eq!(ending.how, End::Withdrawn);
        assert_eq!(ending.block.height, Height(901_510));
        assert_eq!(memory.funded.unwrap().height, Height(900_010));
        assert_eq!(memory.to_bytes(), FIXTURE);

        let ends = [End::Withdrawn, End::Renewed, End::Slashed, End::Voided];
        let names = serde_json::to_string(&ends).unwrap();
        assert_eq!(names, r#"["withdrawn","renewed","slashed","voided"]"#);
    }

    #[test]
    fn no_flipped_bit_or_lost_tail_reads_as_another_memory() {
        let whole = BondMemory::parse(FIXTURE).unwrap();
        for position in 0..FIXTURE.len() {
            let mut flipped = FIXTURE.to_vec();
            flipped[position] ^= 1;
            for damaged in [&flipped, &FIXTURE[..position]] {
                let read = BondMemory::parse(damaged);
                assert!(read.is_none_or(|read| read == whole), "byte {position}");
            }
        }
    }

    #[test]
    fn an_end_is_ahead_of_a_node_until_the_node_has_its_block() {
        let memory = BondMemory::parse(FIXTURE).unwrap();
        assert!(memory.ends_after(Height(901_509)));
        assert!(!memory.ends_after(Height(901_510)));
    }

    #[test]
    fn a_reorg_voids_only_the_facts_that_rest_on_its_blocks() {
        let mut memory = BondMemory::parse(FIXTURE).unwrap();
        for block in memory.blocks() {
            if block.height > Height(901_000) {
                memory.forget(block);
            }
        }
        assert_eq!(memory.ended, None);
        assert_eq!(memory.without_end, Heights::default());
        assert_eq!(memory.without_funding, Heights::default());
        assert!(memory.funded.is_some() && memory.unbonded.is_some());
    }
}
