//! One branch of consumer blocks, with real CometBFT headers and no consensus behind them.

use std::sync::Arc;

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use bitcoin::hashes::{Hash as _, sha256};
use serde_json::{Value, json};
use tendermint::block::{self, Header};
use tendermint::crypto::default::Sha256;
use tendermint::{Hash, Time, account, chain, merkle};

pub(super) struct Block {
    header: Header,
    id: block::Id,
    txs: Vec<Vec<u8>>,
}

#[derive(Clone, Default)]
pub(super) struct Branch {
    pub(super) blocks: Vec<Arc<Block>>,
    pub(super) mempool: Vec<Vec<u8>>,
}

pub(super) fn hash(bytes: &[u8]) -> Hash {
    Hash::Sha256(sha256::Hash::hash(bytes).to_byte_array())
}

impl Branch {
    /// Branches that differ in `proposer` differ in every block.
    pub(super) fn produce(&mut self, chain_id: &chain::Id, proposer: u8) {
        let txs = std::mem::take(&mut self.mempool);
        let nothing = hash(b"");
        let leaves: Vec<_> = txs.iter().map(|tx| hash(tx)).collect();
        let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let header = Header {
            version: block::header::Version { block: 11, app: 1 },
            chain_id: chain_id.clone(),
            height: self
                .blocks
                .last()
                .map_or(1u32.into(), |last| last.header.height.increment()),
            time: (Time::unix_epoch() + since_1970).unwrap_or(Time::unix_epoch()),
            last_block_id: self.blocks.last().map(|last| last.id),
            last_commit_hash: Some(nothing),
            data_hash: Some(Hash::Sha256(
                merkle::simple_hash_from_byte_vectors::<Sha256>(&leaves),
            )),
            validators_hash: nothing,
            next_validators_hash: nothing,
            consensus_hash: nothing,
            app_hash: Default::default(),
            last_results_hash: Some(nothing),
            evidence_hash: Some(nothing),
            proposer_address: account::Id::new([proposer; 20]),
        };
        let part_set_header = block::parts::Header::new(1, nothing).expect("one part has a hash");
        self.blocks.push(Arc::new(Block {
            id: block::Id {
                hash: header.hash(),
                part_set_header,
            },
            header,
            txs,
        }));
    }

    pub(super) fn status(&self, chain_id: &chain::Id) -> Value {
        let mut sync_info = json!({"catching_up": false});
        for (end, block) in [
            ("earliest", self.blocks.first()),
            ("latest", self.blocks.last()),
        ] {
            sync_info[format!("{end}_block_hash")] =
                json!(block.map_or(Hash::None, |block| block.id.hash));
            sync_info[format!("{end}_app_hash")] = json!("");
            sync_info[format!("{end}_block_height")] = json!(
                block
                    .map_or(0, |block| block.header.height.value())
                    .to_string()
            );
            sync_info[format!("{end}_block_time")] =
                json!(block.map_or(Time::unix_epoch(), |block| block.header.time));
        }
        json!({"node_info": {"network": chain_id, "version": "0.38.0", "moniker": "covenant-devnet"}, "sync_info": sync_info})
    }

    /// The latest block without a height. The errors are in CometBFT's words.
    pub(super) fn at(&self, height: Option<usize>) -> Result<&Block, String> {
        let latest = self.blocks.len();
        let height = height.unwrap_or(self.blocks.len());
        let position = height
            .checked_sub(1)
            .ok_or("height must be greater than 0, but got 0")?;
        let block = self.blocks.get(position).map(Arc::as_ref);
        block.ok_or_else(|| {
            format!("height {height} must be less than or equal to the current blockchain height {latest}")
        })
    }
}

fn commit_of(height: u64, id: Option<block::Id>) -> Value {
    let absent = json!({"block_id_flag": 1, "validator_address": "", "timestamp": "0001-01-01T00:00:00Z", "signature": null});
    json!({"height": height.to_string(), "round": 0, "block_id": id.unwrap_or_default(), "signatures": if id.is_some() { vec![absent] } else { Vec::new() }})
}

impl Block {
    pub(super) fn commit(&self) -> Value {
        json!({"signed_header": {"header": self.header, "commit": commit_of(self.header.height.value(), Some(self.id))}, "canonical": true})
    }

    pub(super) fn whole(&self) -> Value {
        let txs: Vec<_> = self.txs.iter().map(|tx| STANDARD.encode(tx)).collect();
        let last_commit = commit_of(self.header.height.value() - 1, self.header.last_block_id);
        json!({"block_id": self.id, "block": {"header": self.header, "data": {"txs": txs}, "evidence": {"evidence": []}, "last_commit": last_commit}})
    }
}
