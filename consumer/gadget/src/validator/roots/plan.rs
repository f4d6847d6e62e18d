//! Which roots to post and by when, decided without I/O.

use std::collections::{BTreeMap, BTreeSet};

use covenant_finality::{Consumer, ConsumerHeight, Registry, TreeNode, Window};
use covenant_protocol::{Height, PublicKey};

use crate::validator::RootStatus;

/// The blocks over which the fee rises to the cap, for a record that votes are waiting for.
const URGENT_BLOCKS: u32 = 12;
/// The same, for the root of a window that has not begun.
pub(crate) const AHEAD_BLOCKS: u32 = 72;

/// Where a validator stands on the consumer chain.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    /// The next height to vote on.
    pub(super) next: ConsumerHeight,
    /// The CometBFT node's latest height.
    pub(super) decided: Option<ConsumerHeight>,
    /// The lowest height whose vote a finality node refuses for lack of a root.
    pub(super) lacking_root: Option<ConsumerHeight>,
}

impl Position {
    /// Returns the window in use, the next, and an older one that a lagging finality node needs.
    pub(super) fn wanted_windows(self, consumer: &Consumer) -> BTreeSet<Window> {
        let present = self.present_window(consumer);
        let mut windows = BTreeSet::from([present, Window(present.0 + 1)]);
        windows.extend(self.lacking_root.map(|height| consumer.window(height)));
        windows
    }

    /// Returns the window that the chain has reached, even if the validator is still catching up.
    fn present_window(self, consumer: &Consumer) -> Window {
        consumer.window(self.next.max(self.decided.unwrap_or_default()))
    }
}

/// A root on Bitcoin that has the validator's signature, but is not the validator's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "block {posted_in} holds another root of this key for window {window}, so its votes there will not count; someone else has the key"
)]
pub(super) struct ForeignRoot {
    window: Window,
    posted_in: Height,
}

/// A root that has missed a deadline, and is still in no block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "the root for window {window} was not mined by block {deadline}; raise `max_sat_per_vbyte`, or check the Bitcoin node's peers"
)]
pub(super) struct OverdueRoot {
    window: Window,
    deadline: Height,
}

/// What to do about the roots at one tip.
#[derive(Debug, Default)]
pub(super) struct RootPlan {
    /// The windows whose root is to be posted, each with its deadline.
    pub(super) posts: Vec<(Window, Height)>,
    /// What Bitcoin holds for each wanted window.
    pub(super) statuses: Vec<RootStatus>,
    /// How many heights from the next on have a confirmed root.
    pub(super) covered_heights: u64,
    pub(super) foreign: Option<ForeignRoot>,
    pub(super) overdue: Option<OverdueRoot>,
}

/// Plans one validator's posts. It remembers their deadlines, so that their fees can rise.
#[derive(Debug)]
pub(super) struct RootPlanner {
    validator: PublicKey,
    deadlines: BTreeMap<Window, Height>,
    /// The first deadline of each root that is in no block.
    first_deadlines: BTreeMap<Window, Height>,
    key_deadline: Height,
}

impl RootPlanner {
    pub(super) fn new(validator: PublicKey) -> Self {
        Self {
            validator,
            deadlines: BTreeMap::new(),
            first_deadlines: BTreeMap::new(),
            key_deadline: Height(0),
        }
    }

    /// Returns the deadline of the most urgent root that is being posted.
    pub(super) fn earliest_deadline(&self) -> Option<Height> {
        self.deadlines.values().copied().min()
    }

    /// Returns the deadline for posting the BLS key, unless Bitcoin has one.
    pub(super) fn plan_bls_key(&mut self, registry: &Registry, tip: Height) -> Option<Height> {
        if registry.has_bls_key(self.validator) {
            return None;
        }
        if self.key_deadline <= tip {
            self.key_deadline = tip.plus(URGENT_BLOCKS);
        }
        Some(self.key_deadline)
    }

    /// Compares the validator's `wanted` roots with those on Bitcoin.
    pub(super) fn plan(
        &mut self,
        position: Position,
        wanted: &BTreeMap<Window, TreeNode>,
        registry: &Registry,
        tip: Height,
    ) -> RootPlan {
        let consumer = registry.consumer();
        let present = position.present_window(consumer);
        // A root that has missed its deadline is still needed, and gets a new one below.
        self.deadlines
            .retain(|window, deadline| wanted.contains_key(window) && *deadline > tip);

        let mut plan = RootPlan::default();
        for (&window, &own_root) in wanted {
            let posted = registry.posted(self.validator, window);
            match posted {
                // Only a key's first root for a window counts, so another post would not help.
                Some((root, posted_in)) if root != own_root => {
                    plan.foreign = Some(ForeignRoot { window, posted_in });
                }
                Some(_) => {
                    self.deadlines.remove(&window);
                }
                None => {
                    let is_ahead = window > present;
                    let blocks = if is_ahead {
                        AHEAD_BLOCKS
                    } else {
                        URGENT_BLOCKS
                    };
                    let deadline = self.deadlines.entry(window).or_insert(tip.plus(blocks));
                    plan.posts.push((window, *deadline));
                }
            }
            let first_height = ConsumerHeight(window.0 << consumer.tree_depth);
            plan.statuses.push(RootStatus {
                window,
                first_height,
                last_height: first_height.plus(consumer.window_heights() - 1),
                posted_in: posted.map(|(_, posted_in)| posted_in),
                confirmed: registry.root(self.validator, window) == Some(own_root),
            });
        }

        plan.overdue = self.find_overdue(&plan.posts, tip);

        let last_covering = plan
            .statuses
            .iter()
            .skip_while(|status| status.window < present)
            .take_while(|status| status.confirmed)
            .last();
        if let Some(status) = last_covering {
            plan.covered_heights = status.last_height.next().minus(position.next.0).0;
        }
        plan
    }

    fn find_overdue(&mut self, posts: &[(Window, Height)], tip: Height) -> Option<OverdueRoot> {
        let earlier = std::mem::take(&mut self.first_deadlines);
        for &(window, deadline) in posts {
            let first = earlier.get(&window).copied().unwrap_or(deadline);
            self.first_deadlines.insert(window, first);
        }
        let mut deadlines = self.first_deadlines.iter();
        let (&window, &deadline) = deadlines.find(|(_, deadline)| **deadline <= tip)?;
        Some(OverdueRoot { window, deadline })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use bitcoin::hashes::Hash;
    use bitcoin::{Amount, Network, OutPoint, Transaction, TxIn, TxOut, Txid};
    use bitcoin::{absolute, transaction};
    use covenant_finality::ContextTree;
    use covenant_finality::timestamping::{Endorser, Schedule};
    use covenant_protocol::fallback::{BlockDigest, Carrier, Fold, Record};
    use covenant_protocol::{BlockRef, IdentityKey};

    use super::*;

    /// In the first window, which like all has 16 heights.
    const AT_HEIGHT_5: Position = Position {
        next: ConsumerHeight(5),
        decided: Some(ConsumerHeight(4)),
        lacking_root: None,
    };

    /// A validator that wants the roots of windows 0 and 1, with Bitcoin at block 100.
    struct Fixture {
        key: IdentityKey,
        registry: Registry,
        planner: RootPlanner,
        wanted: BTreeMap<Window, TreeNode>,
    }

    impl Fixture {
        fn new() -> Self {
            let start = Height(100);
            let mut consumer = Consumer::new("c-1".parse().unwrap(), Network::Regtest, start);
            consumer.tree_depth = 4;
            consumer.confirmations = 2;
            consumer.timestamps = Some(Schedule::new(start, Vec::new(), Vec::new()));
            let key = IdentityKey::from_bytes(&[1; 32]).unwrap();
            let root = |window| (window, ContextTree::new(&consumer, &key, window).root());
            let mut fixture = Self {
                wanted: [Window(0), Window(1)].map(root).into(),
                planner: RootPlanner::new(key.public()),
                registry: Registry::new(Arc::new(consumer)),
                key,
            };
            fixture.mine(None);
            fixture
        }

        fn root_record(&self, window: u64) -> Record {
            ContextTree::new(self.registry.consumer(), &self.key, Window(window)).record(&self.key)
        }

        fn mine(&mut self, record: Option<Record>) {
            let carrying = |record| Transaction {
                version: transaction::Version::TWO,
                lock_time: absolute::LockTime::ZERO,
                input: vec![TxIn {
                    previous_output: OutPoint::new(Txid::all_zeros(), 0),
                    ..TxIn::default()
                }],
                output: vec![TxOut {
                    value: Amount::ZERO,
                    script_pubkey: Carrier::Whole.scripts(&record).remove(0),
                }],
            };
            let block = BlockRef {
                height: self.registry.height().next().max(Height(100)),
                hash: bitcoin::BlockHash::all_zeros(),
            };
            self.registry.take_block(&BlockDigest {
                block,
                time: 0,
                fees: Amount::ZERO,
                vbytes: 1_000,
                transactions: record.into_iter().map(carrying).collect(),
            });
        }

        fn mine_to(&mut self, height: u32) {
            while self.registry.height() < Height(height) {
                self.mine(None);
            }
        }

        fn plan(&mut self) -> RootPlan {
            let tip = self.registry.height();
            self.planner
                .plan(AT_HEIGHT_5, &self.wanted, &self.registry, tip)
        }

        fn plan_bls_key(&mut self) -> Option<Height> {
            let tip = self.registry.height();
            self.planner.plan_bls_key(&self.registry, tip)
        }
    }

    #[test]
    fn the_chains_window_and_the_next_are_wanted_and_an_older_one_only_if_a_node_lacks_it() {
        let consumer = Arc::clone(Fixture::new().registry.consumer());
        let wanted = |position: Position| Vec::from_iter(position.wanted_windows(&consumer));
        assert_eq!(wanted(AT_HEIGHT_5), [0, 1].map(Window));
        let mut catching_up = AT_HEIGHT_5;
        catching_up.decided = Some(ConsumerHeight(50));
        assert_eq!(wanted(catching_up), [3, 4].map(Window));
        catching_up.lacking_root = Some(ConsumerHeight(3));
        assert_eq!(wanted(catching_up), [0, 3, 4].map(Window));
    }

    #[test]
    fn a_root_in_use_is_urgent_and_a_deadline_is_kept_until_it_is_missed() {
        let mut fixture = Fixture::new();
        let first = [(Window(0), Height(112)), (Window(1), Height(172))];
        assert_eq!(fixture.plan().posts, first);
        fixture.mine_to(111);
        assert_eq!(fixture.plan().posts, first);
        fixture.mine_to(112);
        assert_eq!(fixture.plan().posts, [(Window(0), Height(124)), first[1]]);
        assert_eq!(fixture.planner.earliest_deadline(), Some(Height(124)));
    }

    #[test]
    fn a_root_is_overdue_from_its_first_deadline_until_a_block_holds_it() {
        let mut fixture = Fixture::new();
        fixture.plan();
        fixture.mine_to(111);
        assert_eq!(fixture.plan().overdue, None);
        let overdue = OverdueRoot {
            window: Window(0),
            deadline: Height(112),
        };
        for height in [112, 113] {
            fixture.mine_to(height);
            assert_eq!(fixture.plan().overdue, Some(overdue));
        }
        fixture.mine(Some(fixture.root_record(0)));
        assert_eq!(fixture.plan().overdue, None);
    }

    #[test]
    fn heights_are_covered_by_confirmed_roots_without_a_gap() {
        let mut fixture = Fixture::new();
        fixture.mine(Some(fixture.root_record(1)));
        fixture.mine(Some(fixture.root_record(0)));
        let plan = fixture.plan();
        assert_eq!(plan.posts, []);
        assert_eq!(plan.statuses[0].posted_in, Some(Height(102)));
        assert!(!plan.statuses[0].confirmed && plan.statuses[1].confirmed);
        assert_eq!(plan.covered_heights, 0);
        fixture.mine(None);
        assert_eq!(fixture.plan().covered_heights, 27, "heights 5 to 31");
    }

    #[test]
    fn another_root_of_the_same_key_is_reported_and_not_posted_over() {
        let mut fixture = Fixture::new();
        fixture.mine(Some(fixture.root_record(0)));
        fixture.mine(None);
        fixture.wanted.insert(Window(0), TreeNode([7; 32]));
        let plan = fixture.plan();
        let foreign = ForeignRoot {
            window: Window(0),
            posted_in: Height(101),
        };
        assert_eq!(plan.foreign, Some(foreign));
        assert_eq!(plan.posts, [(Window(1), Height(174))]);
        assert_eq!(plan.covered_heights, 0);
    }

    #[test]
    fn the_bls_key_is_posted_with_new_deadlines_until_a_block_holds_it() {
        let mut fixture = Fixture::new();
        assert_eq!(fixture.plan_bls_key(), Some(Height(112)));
        fixture.mine_to(111);
        assert_eq!(fixture.plan_bls_key(), Some(Height(112)));
        fixture.mine_to(112);
        assert_eq!(fixture.plan_bls_key(), Some(Height(124)));
        let endorser = Endorser::new(&fixture.registry.consumer().chain_id, &fixture.key);
        fixture.mine(Some(endorser.record().clone()));
        assert_eq!(fixture.plan_bls_key(), None);
    }
}
