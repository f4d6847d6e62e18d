//! The chain's terms, its validators, and their signatures, which every seed shares.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};

use bitcoin::Network;
use covenant_finality::timestamping::{Delays, Endorsement, Endorser, Schedule};
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, ContextTree, VerifiedVote, Window};
use covenant_protocol::{Height, IdentityKey, PublicKey};

pub(super) const PERIOD_HEIGHTS: u64 = 3;
pub(super) const DELAYS: Delays = Delays {
    period: 3,
    inclusion: 4,
    confirmations: 2,
};
pub(super) const START: Height = Height(100);

pub(super) fn terms(full: bool) -> Arc<Consumer> {
    let mut consumer = Consumer::new(
        "simulated-1".parse().expect("a chain id"),
        Network::Regtest,
        START,
    );
    let mut schedule = Schedule::new(START, Vec::new(), Vec::new());
    (
        schedule.period_blocks,
        schedule.inclusion_blocks,
        schedule.full,
    ) = (DELAYS.period, DELAYS.inclusion, full);
    schedule.period_heights = PERIOD_HEIGHTS.try_into().expect("a few");
    (
        consumer.confirmations,
        consumer.tree_depth,
        consumer.timestamps,
    ) = (DELAYS.confirmations, 7, Some(schedule));
    Arc::new(consumer)
}

type Signed = (VerifiedVote, Endorsement);

pub(super) struct Validator {
    pub(super) key: IdentityKey,
    pub(super) tree: ContextTree,
    pub(super) endorser: Endorser,
    signed: Mutex<BTreeMap<BlockHash, Signed>>,
}

pub(super) static VALIDATORS: LazyLock<[Validator; 7]> = LazyLock::new(|| {
    [1, 2, 3, 4, 5, 6, 7].map(|number| {
        let key = IdentityKey::from_bytes(&[number; 32]).expect("a key");
        let consumer = terms(false);
        let tree = ContextTree::new(&consumer, &key, Window(0));
        let endorser = Endorser::new(&consumer.chain_id, &key);
        Validator {
            key,
            tree,
            endorser,
            signed: Mutex::default(),
        }
    })
});

pub(super) fn validator(key: PublicKey) -> &'static Validator {
    VALIDATORS
        .iter()
        .find(|validator| validator.key.public() == key)
        .expect("one of the cast")
}

impl Validator {
    pub(super) fn sign(&self, height: ConsumerHeight, block: BlockHash) -> Signed {
        let sign = || {
            let vote = self
                .tree
                .vote(&self.key, height, block)
                .expect("a height in the first window");
            let endorsement = self.endorser.endorse(&vote);
            (
                vote.verify(&terms(false), Some(self.tree.root()))
                    .expect("its own vote"),
                endorsement,
            )
        };
        self.signed
            .lock()
            .expect("no holder panics")
            .entry(block)
            .or_insert_with(sign)
            .clone()
    }
}
