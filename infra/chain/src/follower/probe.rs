//! The calls to a node that only a follower makes.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Block, BlockHash, Work};
use covenant_protocol::{BlockRef, Height};
use serde::Deserialize;
use serde_json::json;

use crate::index::Mark;
use crate::{ChainError, Node};

/// A node's best block and best header.
pub(super) struct Front {
    pub(super) tip: Mark,
    pub(super) best_header: Height,
}

pub(super) async fn front(node: &Node) -> Result<Front, ChainError> {
    #[derive(Deserialize)]
    struct Info {
        blocks: Height,
        headers: Height,
        bestblockhash: BlockHash,
        chainwork: Option<String>,
    }
    let info: Info = node.call("getblockchaininfo", json!([])).await?;
    let tip = Mark {
        block: BlockRef {
            height: info.blocks,
            hash: info.bestblockhash,
        },
        work: info
            .chainwork
            .and_then(|hex| Work::from_unprefixed_hex(&hex).ok()),
    };
    Ok(Front {
        tip,
        best_header: info.headers,
    })
}

/// The last block of a branch that is outside the node's chain.
#[derive(Deserialize)]
pub(super) struct BranchTip {
    pub(super) height: Height,
    pub(super) hash: BlockHash,
    pub(super) branchlen: u32,
    status: String,
}

/// The tips of the branches that the node holds to be invalid, if it will say.
pub(super) async fn invalid_tips(node: &Node) -> Option<Vec<BranchTip>> {
    let mut tips: Vec<BranchTip> = node.call("getchaintips", json!([])).await.ok()?;
    tips.retain(|tip| tip.status == "invalid");
    Some(tips)
}

/// Whether the node says that it knows the block `hash`, and that its chain does not have it.
pub(super) async fn has_aside(node: &Node, hash: BlockHash) -> bool {
    #[derive(Deserialize)]
    struct Header {
        confirmations: i64,
    }
    let header: Result<Header, _> = match node.call("getblockheader", json!([hash])).await {
        // A whitelist may lack this method, but no follower can do without the next.
        Err(_) => node.call("getblock", json!([hash, 1])).await,
        answered => answered,
    };
    header.is_ok_and(|header| header.confirmations < 0)
}

/// Fetches `wanted`, whether or not it is still in the node's chain.
pub(super) async fn block(node: &Node, wanted: BlockRef) -> Result<Block, ChainError> {
    let hex: String = match node.call("getblock", json!([wanted.hash, 0])).await {
        Err(error) if error.rpc_failure() == Some(crate::RpcFailure::Pruned) => {
            return Err(ChainError::Pruned(wanted.height));
        }
        answer => answer?,
    };
    match deserialize_hex::<Block>(&hex) {
        Ok(block) if block.block_hash() == wanted.hash && block.check_merkle_root() => Ok(block),
        _ => {
            let flaw = format!("this is not block {}", wanted.hash);
            Err(ChainError::Garbled("getblock", flaw))
        }
    }
}
