//! The branches that `invalidateblock` has cut off the embedded chain.

use bitcoin::BlockHash;
use serde_json::{Value, json};

use super::state::Chain;

/// What is remembered of an invalid block.
pub(super) struct Invalid {
    hash: BlockHash,
    parent: BlockHash,
    height: usize,
}

impl Chain {
    /// Takes back the blocks from `height` on, and remembers them as invalid.
    pub(super) fn invalidate(&mut self, height: usize) {
        // The genesis block cannot be invalidated.
        for (height, stored) in self.blocks.iter().enumerate().skip(height.max(1)) {
            self.invalid.push(Invalid {
                hash: stored.hash,
                parent: stored.block.header.prev_blockhash,
                height,
            });
        }
        self.rewind(height);
    }

    fn find_invalid(&self, hash: BlockHash) -> Option<&Invalid> {
        self.invalid.iter().find(|block| block.hash == hash)
    }

    /// The answer to `getblockheader`, if `hash` names an invalid block.
    pub(super) fn describe_invalid(&self, hash: &Value) -> Option<Value> {
        let block = self.find_invalid(hash.as_str()?.parse().ok()?)?;
        Some(json!({
            "hash": block.hash, "height": block.height, "confirmations": -1,
            "previousblockhash": block.parent,
        }))
    }

    /// The answer to `getchaintips`.
    pub(super) fn describe_tips(&self) -> Value {
        let mut tips = vec![json!({
            "height": self.height(), "hash": self.tip().hash, "branchlen": 0, "status": "active",
        })];
        for block in &self.invalid {
            if self.invalid.iter().any(|child| child.parent == block.hash) {
                continue;
            }
            let branch =
                std::iter::successors(Some(block), |block| self.find_invalid(block.parent));
            tips.push(json!({
                "height": block.height, "hash": block.hash, "branchlen": branch.count(),
                "status": "invalid",
            }));
        }
        json!(tips)
    }
}
