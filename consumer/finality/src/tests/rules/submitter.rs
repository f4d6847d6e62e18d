//! Which bonds are offered for registration.

use std::collections::BTreeSet;

use super::*;

struct Scene {
    registry: Registry,
    submitter: Submitter,
    tip: ChainTip,
    bonds: Vec<(Holding, CommitteeId)>,
}

impl Scene {
    /// The node holds bonds 1 to `bonds`, and the chain has registered none.
    fn new(bonds: u8) -> Self {
        let registry = registry();
        let bond = |number| (long_bond(&registry, number), COMMITTEE);
        Self {
            bonds: (1..=bonds).map(bond).collect(),
            registry,
            submitter: Submitter::new(&schedule()),
            tip: ChainTip {
                height: ConsumerHeight(1),
                reference: START,
                registered: BTreeSet::new(),
            },
        }
    }

    /// Runs a round at second `now`, and returns the numbers of the bonds that were offered.
    fn round(&mut self, now: u64, answer: MempoolAnswer) -> Vec<u8> {
        let now = seconds(now);
        let bonds = self.bonds.iter().map(|(bond, id)| (bond, *id));
        self.submitter
            .handle_tip(now, &self.tip, bonds, &self.registry);
        let mut offered = Vec::new();
        while let Some(bond) = self.submitter.poll_offer() {
            assert_eq!(bond.funded, START);
            self.submitter.handle_answer(now, bond.outpoint, answer);
            offered.push(bond.outpoint.txid.to_byte_array()[0]);
        }
        offered
    }

    fn accept(&mut self) -> Vec<u8> {
        self.round(0, MempoolAnswer::Accepted)
    }
}

#[test]
fn a_bond_is_offered_once_for_each_reference_until_it_is_registered() {
    let mut scene = Scene::new(2);
    assert_eq!(scene.accept(), [1, 2]);
    scene.tip.height = ConsumerHeight(2);
    assert!(scene.accept().is_empty());

    scene.tip.registered.insert(coin(1));
    scene.tip.reference = START.next();
    assert_eq!(scene.accept(), [2]);
}

#[test]
fn a_bond_that_comes_after_all_was_settled_is_offered_at_once() {
    let mut scene = Scene::new(0);
    assert!(scene.accept().is_empty());
    let next = ConsumerHeight(2);
    let submitter = &scene.submitter;
    assert!(!submitter.is_round_due(seconds(0), next, START, 0, &scene.registry));
    scene.bonds.push((long_bond(&scene.registry, 1), COMMITTEE));
    assert_eq!(scene.accept(), [1]);
}

#[test]
fn a_rejected_bond_holds_up_no_other_and_waits_for_the_next_reference() {
    let mut scene = Scene::new(3);
    assert_eq!(scene.round(0, MempoolAnswer::Rejected), [1, 2, 3]);
    assert!(scene.round(60, MempoolAnswer::Accepted).is_empty());
    scene.tip.reference = START.next();
    assert_eq!(scene.round(60, MempoolAnswer::Accepted), [1, 2, 3]);
}

#[test]
fn a_failure_ends_the_round_and_the_same_bond_is_offered_again_five_seconds_later() {
    let mut scene = Scene::new(3);
    assert_eq!(scene.round(10, MempoolAnswer::Unknown), [1]);
    assert!(scene.round(14, MempoolAnswer::Accepted).is_empty());
    assert_eq!(scene.round(15, MempoolAnswer::Accepted), [1, 2, 3]);
}

#[test]
fn no_more_are_offered_for_one_block_than_clients_examine() {
    let mut scene = Scene::new(10);
    assert_eq!(scene.accept(), [1, 2, 3, 4, 5, 6, 7, 8]);
    assert!(scene.accept().is_empty());
    scene.tip.height = ConsumerHeight(2);
    assert_eq!(scene.accept(), [9, 10]);
}

#[test]
fn a_bond_that_would_not_count_is_not_offered() {
    let mut scene = Scene::new(4);
    let before_the_start = BlockRef {
        height: Height(99),
        hash: bitcoin::BlockHash::all_zeros(),
    };
    scene.bonds[0].1 = CommitteeId([8; 32]);
    scene.bonds[1].0.funded = scene.registry.block(START.next());
    scene.bonds[2].0.funded = Some(before_the_start);
    assert_eq!(scene.accept(), [4]);
}

#[test]
fn a_node_that_is_more_than_two_periods_behind_offers_nothing() {
    for (blocks, offered) in [(4, vec![1]), (5, vec![])] {
        let mut scene = Scene::new(1);
        for _ in 0..blocks {
            mine(&mut scene.registry, vec![]);
        }
        assert_eq!(scene.accept(), offered);
    }
}
