//! The steps that the tests of a consumer chain share.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::{Amount, OutPoint, Txid};
use covenant_devnet::{BlockSource, Options, Side};
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, ContextTree, Ending, Vote};
use covenant_gadget::{NodeClient, read_consumer};
use covenant_protocol::{Bond, BondKind, Lock, SlashRate};
use covenant_staker::Order;
use serde_json::{Value, json};

use super::{Bitcoin, Net, key, until};

const STAKE: Amount = Amount::from_sat(10_000_000);

/// Validator `number` has `key(number)`, and its process is `v<number>`.
impl Net {
    /// Delegations are on offer, and a quarter of one is burned.
    pub(crate) fn delegating(options: &mut Options) {
        options.policy.bond_kinds = vec![BondKind::Validator, BondKind::Delegated];
        options.policy.slash_rate = SlashRate::from_basis_points(2_500);
    }

    /// A committee of two and a consumer chain with windows of 16 heights, but no node of that chain.
    pub(crate) async fn with_consumer() -> (Self, Arc<BlockSource>) {
        let mut net = Self::on(Bitcoin::any(&[]).await, 2, Self::delegating).await;
        let mut consumer = net.consumer_terms();
        consumer.tree_depth = 4;
        let source = net.open_consumer(&consumer, None).await.unwrap();
        (net, source)
    }

    pub(crate) fn consumer(&self) -> Consumer {
        read_consumer(&self.path("net/consumer.toml")).unwrap()
    }

    /// Funds and publishes a bond whose slash burns about [`STAKE`]: a delegation if it has an `owner`.
    pub(crate) async fn stake(&mut self, validator: u8, owner: Option<u8>) -> Bond {
        let bond = self.stake_unpublished(validator, owner).await;
        self.publish(&bond).unwrap();
        bond
    }

    pub(crate) async fn stake_unpublished(&mut self, validator: u8, owner: Option<u8>) -> Bond {
        let mut order = Order::new(key(validator).public(), STAKE, Lock::Blocks(500));
        let owner = owner.map(key);
        order.unbonding_blocks = Some(30);
        if let Some(owner) = &owner {
            (order.kind, order.owner, order.amount) =
                (BondKind::Delegated, owner.public(), STAKE * 4);
        }
        self.bond(&order, owner.as_ref()).await.unwrap()
    }

    /// A finality node on `side`, or a watchtower.
    pub(crate) async fn gadget(
        &mut self,
        name: &str,
        side: Option<Side>,
        peers: &[&NodeClient],
    ) -> NodeClient {
        let mut config = self.node_config(side).unwrap();
        config.peers = peers
            .iter()
            .map(|peer| peer.url().to_owned().into())
            .collect();
        config.bitcoin.max_sat_per_vbyte = 100;
        config
            .watchtower
            .iter_mut()
            .for_each(|section| section.slash_within_blocks = 10);
        self.add_node(name, &config).await.unwrap()
    }

    pub(crate) async fn validator(&mut self, number: u8, side: Side, node: &NodeClient) {
        let config = self.validator_config(side, node);
        self.add_validator(&format!("v{number}"), &key(number), &config)
            .await
            .unwrap();
    }

    pub(crate) async fn validator_status(&self, number: u8) -> Value {
        self.json(&format!(
            "validator status --config net/v{number}/validator.toml"
        ))
        .await
    }

    /// A vote that no validator process has recorded.
    pub(crate) fn vote(&self, number: u8, height: u64, block: BlockHash) -> Vote {
        let consumer = self.consumer();
        let height = ConsumerHeight(height);
        ContextTree::new(&consumer, &key(number), consumer.window(height))
            .vote(&key(number), height, block)
            .unwrap()
    }

    /// Confirms the first window's roots of validators that have no process.
    pub(crate) async fn post_roots(&mut self, numbers: &[u8]) {
        for &number in numbers {
            let tree =
                ContextTree::new(&self.consumer(), &key(number), covenant_finality::Window(0));
            self.post(&tree.record(&key(number)), vec![]).await;
        }
        self.mine(2).await;
    }

    pub(crate) async fn wait_for_tip(&self, node: &NodeClient) {
        let tip = self.node().info().await.unwrap().tip.height;
        until!(
            node.status()
                .await
                .is_ok_and(|status| status.progress.bitcoin_height == tip)
        );
    }

    /// The mempool's spend of `coin` and of its anchor, and the rate that they pay together.
    pub(crate) async fn waiting_spend(&self, coin: OutPoint) -> Option<(Vec<Txid>, u64)> {
        let parent = self.node().spender(coin).await.unwrap()?;
        let child = self.node().spender(OutPoint::new(parent, 1)).await.unwrap();
        let txids = Vec::from_iter([parent].into_iter().chain(child));
        let mut fee = 0;
        let mut vbytes = 0;
        for &txid in &txids {
            let (tx, paid) = self.node().mempool_transaction(txid).await.unwrap()?;
            (fee, vbytes) = (fee + paid.to_sat(), vbytes + tx.vsize() as u64);
        }
        Some((txids, fee / vbytes))
    }

    /// A block from a full mempool: of the spends of `coins`, it has room for those that pay `rate`.
    pub(crate) async fn mine_paying(&self, coins: &[OutPoint], rate: u64) {
        let mut txids = Vec::new();
        for &coin in coins {
            txids.extend(
                self.waiting_spend(coin)
                    .await
                    .into_iter()
                    .filter(|spend| spend.1 >= rate)
                    .flat_map(|spend| spend.0),
            );
        }
        let address = covenant_devnet::new_key()
            .0
            .public()
            .wallet_address(bitcoin::Network::Regtest);
        // It fails if one was replaced meanwhile, which is as if no block was found.
        _ = self
            .node()
            .call::<Value>("generateblock", json!([address, txids]))
            .await;
    }
}

pub(crate) async fn final_block(node: &NodeClient, height: ConsumerHeight) -> BlockHash {
    let mut proof;
    until!({
        proof = node.proof(height, Duration::from_secs(5)).await.ok();
        proof.is_some()
    });
    proof.unwrap().block_hash
}

/// How `node` says that `bond` ended.
pub(crate) async fn ending(node: &NodeClient, bond: &Bond) -> Option<Ending> {
    let reports = node.bonds(bond.package().request.validator).await.ok()?;
    reports
        .into_iter()
        .find(|report| report.outpoint == bond.package().bond.outpoint)?
        .ending
}
