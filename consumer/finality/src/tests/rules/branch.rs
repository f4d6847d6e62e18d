//! Which of the CometBFT node's blocks go to the fork choice.

use super::*;

const ALL: &[u8] = &[1, 2, 3];
const ELSEWHERE: BlockHash = BlockHash([7; 32]);

struct Scene {
    registry: Registry,
    branch: Branch,
}

impl Scene {
    fn new() -> Self {
        let registry = registry();
        let branch = Branch::new(client(&registry));
        Self { registry, branch }
    }

    /// How `header` fits if the node holds `votes`, or `None` if the block is not fetched at all.
    fn fit(&mut self, header: &Header, votes: &[Vote], awaits_block: bool) -> Option<Fit> {
        let wanted = self.branch.wanted(votes, awaits_block, &self.registry)?;
        Some(self.branch.handle_header(&wanted, header, &self.registry))
    }

    fn add(&mut self, header: &Header, voters: &[u8]) -> bool {
        let wanted = self.branch.wanted(&[], true, &self.registry).unwrap();
        let votes = votes(voters, wanted.height.0, header.hash());
        let votes = wanted.count(votes, header.hash(), &self.registry);
        let block = Candidate {
            height: wanted.height,
            block_hash: header.hash(),
            parent: header.parent(),
            references: Vec::new(),
            registered: Vec::new(),
        };
        self.branch
            .handle_block(block, &votes, &self.registry)
            .unwrap()
    }
}

#[test]
fn a_block_without_a_quorum_is_fetched_only_while_a_timestamped_block_is_missing() {
    let mut scene = Scene::new();
    let first = header(1);
    let too_few = votes(&[1, 2], 1, first.hash());
    assert_eq!(scene.fit(&first, &too_few, false), None);
    assert_eq!(scene.fit(&first, &too_few, true), Some(Fit::LacksVotes));

    let enough = votes(ALL, 1, first.hash());
    assert_eq!(scene.fit(&first, &enough, false), Some(Fit::Signed));
}

#[test]
fn a_quorum_for_another_block_than_the_nodes_outvotes_it_unless_a_timestamped_block_is_missing() {
    let mut scene = Scene::new();
    let others = votes(ALL, 1, ELSEWHERE);
    assert_eq!(scene.fit(&header(1), &others, false), Some(Fit::Outvoted));
    assert_eq!(scene.fit(&header(1), &others, true), Some(Fit::LacksVotes));
}

#[test]
fn the_tip_moves_only_to_a_block_with_a_quorum() {
    let mut scene = Scene::new();
    let anchor = scene.branch.tip();
    let first = header(1);
    assert!(!scene.add(&first, &[1, 2]));
    assert_eq!(scene.branch.tip(), anchor);
    assert!(scene.add(&first, ALL));
    assert_eq!(scene.branch.tip(), (ConsumerHeight(1), first.hash()));
}

#[test]
fn a_node_that_has_changed_branches_is_read_again_from_the_anchor() {
    let mut scene = Scene::new();
    let anchor = scene.branch.tip();
    scene.add(&header(1), ALL);
    let stranger = child(2, ELSEWHERE);
    assert_eq!(scene.fit(&stranger, &[], true), Some(Fit::Rewound));
    assert_eq!(scene.branch.tip(), anchor);
}

#[test]
fn a_block_that_does_not_follow_a_later_anchor_is_off_the_chain() {
    let mut scene = Scene::new();
    let mut anchor = scene.branch.client().anchor();
    anchor.height = ConsumerHeight(3);
    anchor.block_hash = BlockHash([3; 32]);
    let client = Client::new(scene.registry.consumer(), &schedule(), anchor, Vec::new());
    scene.branch = Branch::new(client);

    let stranger = child(4, ELSEWHERE);
    assert_eq!(scene.fit(&stranger, &[], true), Some(Fit::OffChain));
    let follower = child(4, BlockHash([3; 32]));
    assert_eq!(scene.fit(&follower, &[], true), Some(Fit::LacksVotes));
}

#[test]
fn only_verified_votes_of_the_periods_validators_for_that_very_block_are_counted() {
    let scene = Scene::new();
    let wanted = scene.branch.wanted(&[], true, &scene.registry).unwrap();
    let mut forged = vote(3, 1, 1);
    forged.path.reverse();
    let other_block = vote(2, 1, 2);
    let other_height = vote(2, 2, 1);
    let without_stake = vote(4, 1, 1);
    let good = vote(1, 1, 1);
    let offered = [forged, other_block, other_height, without_stake, good];

    let counted = wanted.count(offered, BlockHash([1; 32]), &scene.registry);
    let voters: Vec<_> = counted.iter().map(|vote| vote.validator).collect();
    assert_eq!(voters, [key(1).public()]);
}

#[test]
fn the_fork_choice_must_run_again_after_a_block_on_either_chain() {
    let mut scene = Scene::new();
    assert_eq!(scene.branch.standing(&scene.registry), None);
    let standing = scene.branch.update(&scene.registry).standing;
    assert_eq!(scene.branch.standing(&scene.registry), Some(standing));

    let first = header(1);
    scene.add(&first, ALL);
    assert_eq!(scene.branch.standing(&scene.registry), None);
    let outputs = scene.branch.update(&scene.registry).outputs;
    let hashes: Vec<_> = outputs.iter().map(|output| output.block_hash).collect();
    assert_eq!(hashes, [first.hash()]);

    mine(&mut scene.registry, vec![]);
    assert_eq!(scene.branch.standing(&scene.registry), None);
}
