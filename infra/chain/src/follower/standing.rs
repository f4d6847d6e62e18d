//! Whether a node that lacks our best block has reorganised, or has only gone back. It has no I/O.
//!
//! Bitcoin Core comes back from a crash at its last flush, and an operator can point a daemon at
//! another node. Neither undoes a block of the network, so blocks are given up only on proof.

use bitcoin::BlockHash;
use covenant_protocol::Height;

use crate::index::Mark;

/// What a node's chain means for the best block that we know of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// The block is in the node's chain.
    Holds,
    /// The node has proof that the block is no longer in the best chain.
    Replaced,
    /// The node lacks the block, and has no such proof.
    Behind,
}

/// What a node has said. Whatever it was not asked, or would not answer, is empty.
#[derive(Debug, Clone)]
pub(super) struct NodeView {
    pub(super) tip: Mark,
    /// The block of its chain at the height of ours.
    pub(super) at_our_height: Option<BlockHash>,
    /// Whether it knows our block, and has that outside its chain.
    pub(super) has_ours_aside: bool,
    /// Whether it then still had the same tip, and no better header to work towards.
    pub(super) is_at_rest: bool,
    /// The branches that it holds to be invalid.
    pub(super) invalid_branches: Option<Vec<InvalidBranch>>,
}

/// A branch of which the last block, and perhaps earlier ones, are invalid.
#[derive(Debug, Clone, Copy)]
pub(super) struct InvalidBranch {
    /// The last block that it shares with the node's chain.
    pub(super) fork: Height,
    pub(super) end: Height,
    /// Whether we have read its last block.
    pub(super) ends_in_ours: bool,
}

/// Judges the node's chain by `ours`, which is the best block that we know of.
pub(super) fn judge(ours: Mark, node: &NodeView) -> Standing {
    if node.at_our_height == Some(ours.block.hash) {
        Standing::Holds
    } else if has_as_much_work(node.tip, ours) || has_invalidated(ours, node) {
        Standing::Replaced
    } else {
        Standing::Behind
    }
}

fn has_as_much_work(theirs: Mark, ours: Mark) -> bool {
    match (theirs.work, ours.work) {
        (Some(theirs), Some(ours)) => theirs >= ours,
        // Heights give the same answer, unless the branches differ in difficulty.
        _ => theirs.block.height >= ours.block.height,
    }
}

/// Whether the node, whose chain has less work than ours, holds one of our blocks to be invalid.
fn has_invalidated(ours: Mark, node: &NodeView) -> bool {
    let branches = node.invalid_branches.as_deref();
    if branches
        .into_iter()
        .flatten()
        .any(|branch| branch.ends_in_ours)
    {
        return true;
    }
    // Core does not say where a branch begins to be invalid. But it always works towards the best
    // header that may be valid, so it rests below a block that it knows only if that one is not.
    let height = ours.block.height;
    let spans_ours = |branch: &InvalidBranch| branch.fork < height && height <= branch.end;
    node.has_ours_aside
        && node.is_at_rest
        && branches.is_none_or(|branches| branches.iter().any(spans_ours))
}

#[cfg(test)]
mod tests {
    use bitcoin::Work;
    use bitcoin::hashes::Hash;
    use covenant_protocol::BlockRef;

    use super::*;

    fn mark(branch: u8, height: u32, work: Option<u8>) -> Mark {
        let work = work.map(|work| {
            let mut bytes = [0; 32];
            bytes[31] = work;
            Work::from_be_bytes(bytes)
        });
        let block = BlockRef {
            height: Height(height),
            hash: BlockHash::hash(&[&[branch][..], &height.to_be_bytes()].concat()),
        };
        Mark { block, work }
    }

    const OUR_BRANCH: u8 = 0;
    const OTHER_BRANCH: u8 = 1;

    fn ours() -> Mark {
        mark(OUR_BRANCH, 100, Some(200))
    }

    /// A node at rest that knows nothing beyond its own chain.
    fn node(branch: u8, height: u32, work: Option<u8>) -> NodeView {
        NodeView {
            tip: mark(branch, height, work),
            at_our_height: (height >= 100).then(|| mark(branch, 100, None).block.hash),
            has_ours_aside: false,
            is_at_rest: true,
            invalid_branches: Some(Vec::new()),
        }
    }

    fn invalid(fork: u32, end: u32, ends_in_ours: bool) -> Option<Vec<InvalidBranch>> {
        Some(vec![InvalidBranch {
            fork: Height(fork),
            end: Height(end),
            ends_in_ours,
        }])
    }

    #[test]
    fn a_node_whose_chain_has_our_block_holds_it() {
        for height in [100, 105] {
            let node = node(OUR_BRANCH, height, Some(200));
            assert_eq!(judge(ours(), &node), Standing::Holds);
        }
    }

    #[test]
    fn a_node_that_merely_lacks_our_blocks_is_behind() {
        for height in [0, 99] {
            let node = node(OUR_BRANCH, height, Some(198));
            assert_eq!(judge(ours(), &node), Standing::Behind);
        }
    }

    #[test]
    fn another_branch_replaces_ours_with_as_much_work_whatever_its_length() {
        for (height, work) in [(100, 200), (101, 202), (95, 201)] {
            let node = node(OTHER_BRANCH, height, Some(work));
            assert_eq!(judge(ours(), &node), Standing::Replaced);
        }
    }

    #[test]
    fn a_node_on_a_weaker_branch_is_behind_even_if_that_is_longer() {
        for height in [99, 100, 110] {
            let node = node(OTHER_BRANCH, height, Some(199));
            assert_eq!(judge(ours(), &node), Standing::Behind);
        }
    }

    #[test]
    fn heights_decide_where_the_work_of_either_side_is_unknown() {
        let unweighed = mark(OUR_BRANCH, 100, None);
        for (ours, work) in [(ours(), None), (unweighed, Some(250))] {
            assert_eq!(judge(ours, &node(OTHER_BRANCH, 99, work)), Standing::Behind);
            assert_eq!(
                judge(ours, &node(OTHER_BRANCH, 100, work)),
                Standing::Replaced
            );
        }
    }

    #[test]
    fn an_invalid_branch_that_ends_in_a_block_of_ours_replaces_it() {
        let mut node = node(OUR_BRANCH, 95, Some(190));
        node.is_at_rest = false;
        node.invalid_branches = invalid(95, 98, true);
        assert_eq!(judge(ours(), &node), Standing::Replaced);
    }

    #[test]
    fn a_node_that_rests_below_our_block_on_an_invalid_branch_has_invalidated_it() {
        let mut node = node(OUR_BRANCH, 95, Some(190));
        node.has_ours_aside = true;
        node.invalid_branches = invalid(95, 103, false);
        assert_eq!(judge(ours(), &node), Standing::Replaced);

        // The same goes for a node that may not be asked for its branches.
        node.invalid_branches = None;
        assert_eq!(judge(ours(), &node), Standing::Replaced);
    }

    #[test]
    fn a_node_that_is_connecting_our_blocks_again_is_behind_whatever_is_invalid_above_them() {
        for branches in [None, Some(Vec::new()), invalid(95, 103, false)] {
            let mut node = node(OUR_BRANCH, 95, Some(190));
            node.has_ours_aside = true;
            node.is_at_rest = false;
            node.invalid_branches = branches;
            assert_eq!(judge(ours(), &node), Standing::Behind);
        }
    }

    #[test]
    fn an_invalid_branch_that_may_not_be_ours_proves_nothing() {
        let mut node = node(OUR_BRANCH, 95, Some(190));
        node.invalid_branches = invalid(90, 103, false);
        assert_eq!(judge(ours(), &node), Standing::Behind);

        node.has_ours_aside = true;
        node.invalid_branches = invalid(90, 99, false);
        assert_eq!(judge(ours(), &node), Standing::Behind);
    }
}
