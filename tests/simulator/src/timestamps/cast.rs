//! The chain's terms, its validators, and their signatures, which every seed shares.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};

use bitcoin::Network;
use covenant_finality::timestamping::{Delays, Endorsement, Endorser, Schedule};
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, ContextTree, VerifiedVote, Window};
use covenant_protocol::{CommitteeId, Height, IdentityKey, PublicKey};

pub(super) const PERIOD_HEIGHTS: u64 = 3;
pub(super) const DELAYS: Delays = Delays {
    period: 3,
    inclusion: 4,
    confirmations: 2,
};
pub(super) const START: Height = Height(100);
/// The committee of every bond.
pub(super) const COMMITTEE: CommitteeId = CommitteeId([1; 32]);

/// Returns the chain's terms, with full or with compact periodic timestamps.
pub(super) fn terms(full: bool) -> Arc<Consumer> {
    let mut schedule = Schedule::new(START, vec![COMMITTEE], Vec::new());
    schedule.period_heights = PERIOD_HEIGHTS.try_into().expect("a few");
    schedule.period_blocks = DELAYS.period;
    schedule.inclusion_blocks = DELAYS.inclusion;
    schedule.full = full;

    let chain = "simulated-1".parse().expect("a chain id");
    let mut consumer = Consumer::new(chain, Network::Regtest, START);
    consumer.confirmations = DELAYS.confirmations;
    // No run outgrows the first window's 128 heights.
    consumer.tree_depth = 7;
    consumer.timestamps = Some(schedule);
    Arc::new(consumer)
}

/// Tells branches apart. Two branches with different names differ in every block that they add.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BranchName(u8);

/// The chain that everyone sees.
pub(super) const PUBLIC: BranchName = BranchName(0);
/// The chain that cheats sign in secret.
pub(super) const HIDDEN: BranchName = BranchName(1);
/// What a faulty CometBFT node shows to its own validator.
pub(super) const STRAY: BranchName = BranchName(2);

/// Returns a block's hash. It is the same in every seed, so that signatures can be shared.
pub(super) fn block_hash(branch: BranchName, height: ConsumerHeight) -> BlockHash {
    let mut hash = [branch.0; 32];
    hash[..8].copy_from_slice(&height.0.to_be_bytes());
    BlockHash(hash)
}

/// Returns the index of the block at `height` in a list that begins with the chain's first.
pub(super) fn position(height: ConsumerHeight) -> usize {
    usize::try_from(height.0 - 1).expect("a few")
}

/// A validator's two signatures on one block.
#[derive(Clone)]
pub(super) struct Signatures {
    pub(super) vote: VerifiedVote,
    pub(super) endorsement: Endorsement,
}

/// A validator's keys.
pub(super) struct Validator {
    pub(super) key: IdentityKey,
    pub(super) tree: ContextTree,
    pub(super) endorser: Endorser,
    /// Signing would take most of a seed's time, so each block is signed once for all seeds.
    signed: Mutex<BTreeMap<BlockHash, Signatures>>,
}

static CAST: LazyLock<[Validator; 7]> = LazyLock::new(|| [1, 2, 3, 4, 5, 6, 7].map(Validator::new));

/// All validators.
pub(super) fn everyone() -> &'static [Validator] {
    &*CAST
}

/// The validators of the first period.
pub(super) fn founders() -> &'static [Validator] {
    &CAST[..4]
}

/// The validators who may join during the honest periods.
pub(super) fn latecomers() -> &'static [Validator] {
    &CAST[4..6]
}

/// The validator who joins only during an attack, to keep the public chain alive.
pub(super) fn successor() -> &'static Validator {
    &CAST[6]
}

pub(super) fn validator(key: PublicKey) -> &'static Validator {
    CAST.iter()
        .find(|validator| validator.key.public() == key)
        .expect("one of the cast")
}

impl Validator {
    fn new(number: u8) -> Self {
        let key = IdentityKey::from_bytes(&[number; 32]).expect("a key");
        let consumer = terms(false);
        Self {
            tree: ContextTree::new(&consumer, &key, Window(0)),
            endorser: Endorser::new(&consumer.chain_id, &key),
            signed: Mutex::default(),
            key,
        }
    }

    /// Signs any block, with no regard for what else the key has signed.
    pub(super) fn sign(&self, height: ConsumerHeight, block: BlockHash) -> Signatures {
        let sign = || {
            let vote = self.tree.vote(&self.key, height, block);
            let vote = vote.expect("a height in the first window");
            let endorsement = self.endorser.endorse(&vote);
            let vote = vote.verify(&terms(false), Some(self.tree.root()));
            Signatures {
                vote: vote.expect("its own vote"),
                endorsement,
            }
        };
        let mut signed = self.signed.lock().expect("no holder panics");
        signed.entry(block).or_insert_with(sign).clone()
    }
}
