//! A consumer chain with timestamps. The test itself makes the blocks of both chains.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use bitcoin::{Script, Txid};
use covenant_chain::Endpoint;
use covenant_devnet::{BlockSource, Side};
use covenant_finality::ConsumerHeight;
use covenant_finality::timestamping::{Standing, Stop};
use covenant_gadget::NodeClient;
use covenant_protocol::fallback::Carrier;
use covenant_protocol::{Bond, Height};
use serde_json::{Value, json};

use super::gadget::as_peer;
use super::{Bitcoin, Net, final_block, until, until_some};

/// The consumer heights in one period.
pub(crate) const PERIOD: u64 = 6;

/// A net with such a chain. In the paper's terms k = 2, k_c = 4 and k_f = 5, so k_d = 13 and k_u = 30.
pub(crate) struct Periods {
    pub(crate) net: Net,
    pub(crate) source: Arc<BlockSource>,
    /// The genesis bonds, of validators 1, 2 and so on.
    pub(crate) bonds: Vec<Bond>,
}

impl Periods {
    /// Gives validators 1 to `count` the genesis bonds, and starts no node. With `full`, no
    /// timestamp is compact.
    pub(crate) async fn open(count: u8, full: bool) -> Self {
        let bitcoin = Bitcoin::any(&["-datacarriersize=100000"]).await;
        let mut net = Net::on(bitcoin, 2, |options| {
            options.policy.min_unbonding_blocks = 30;
            options.policy.min_lock_blocks = 60;
        })
        .await;
        let mut bonds = Vec::new();
        for number in 1..=count {
            bonds.push(net.stake_unpublished(number, None).await);
        }
        // Genesis is 40 blocks away, since setting up each node mines some.
        let mut schedule = net.schedule(&bonds, 40).await.unwrap();
        schedule.period_heights = PERIOD.try_into().unwrap();
        schedule.period_blocks = 4;
        schedule.inclusion_blocks = 5;
        schedule.full = full;
        let mut consumer = net.consumer_terms();
        consumer.tree_depth = 7;
        consumer.timestamps = Some(schedule);
        let source = net.open_consumer(&consumer, None).await.unwrap();
        for bond in &bonds {
            net.publish(bond).unwrap();
        }
        Self { net, source, bonds }
    }

    /// Starts a finality node that follows `side`.
    pub(crate) async fn client(
        &mut self,
        name: &str,
        side: Side,
        peers: &[&NodeClient],
    ) -> NodeClient {
        let mut config = self.net.node_config(Some(side)).unwrap();
        config.peers = peers.iter().copied().map(as_peer).collect();
        config.finality.as_mut().unwrap().unavailable_after = Duration::from_secs(3);
        self.net.add_node(name, &config).await.unwrap()
    }

    /// Starts a watchtower that posts the timestamps of `node`, and gets nothing else from it.
    pub(crate) async fn timestamper(&mut self, name: &str, node: &NodeClient) -> NodeClient {
        let mut config = self.net.node_config(None).unwrap();
        config.watchtower.as_mut().unwrap().timestamps_from = Some(as_peer(node));
        self.net.add_node(name, &config).await.unwrap()
    }

    /// Confirms the validators' roots and the genesis block, and waits until `nodes` have begun.
    pub(crate) async fn begin(&mut self, nodes: &[&NodeClient]) {
        self.net.confirm_roots().await.unwrap();
        let consumer = self.net.consumer();
        self.net.confirm_genesis(&consumer).await.unwrap();
        for node in nodes {
            standing(node).await;
        }
    }

    pub(crate) async fn tip(&self) -> Height {
        self.net.tip().await
    }

    pub(crate) async fn mempool(&self) -> Vec<Txid> {
        self.net.mempool().await
    }

    /// Hands a transaction to the consumer chain, as anyone can, and asserts that it is taken.
    pub(crate) async fn submit(&self, tx: Vec<u8>) {
        let call =
            json!({"id": 1, "method": "broadcast_tx_sync", "params": {"tx": STANDARD.encode(tx)}});
        let comet = Endpoint::new(&self.source.url(Side::Main), Duration::from_secs(30)).unwrap();
        let response = comet.client.post(comet.url).json(&call).send().await;
        let reply: Value = response.unwrap().json().await.unwrap();
        assert_eq!(reply["result"]["code"], 0, "{reply}");
    }

    /// Produces consumer blocks, and returns the last height.
    pub(crate) fn produce(&self, blocks: u64) -> ConsumerHeight {
        let mut height = ConsumerHeight(0);
        for _ in 0..blocks {
            height = self.source.produce();
        }
        height
    }

    /// Produces and finalises the rest of a period, and returns its last height.
    pub(crate) async fn period(&mut self, node: &NodeClient) -> ConsumerHeight {
        self.net.wait_for_tip(node).await;
        let confirmed = self.tip().await.minus(1u32);
        loop {
            // The chain moves on to a Bitcoin block once its validators have referred to it.
            let status = node.status().await.unwrap();
            if status.timestamps.unwrap().reference_height < confirmed {
                until!(self.source.waiting(Side::Main) >= status.validators.len());
            }
            let height = self.source.produce();
            final_block(node, height).await;
            if (height.0 + 1).is_multiple_of(PERIOD) {
                return height;
            }
        }
    }

    /// Waits for the timestamp that is due, confirms it, and returns its size in vbytes.
    pub(crate) async fn confirm_timestamp(
        &mut self,
        node: &NodeClient,
        height: ConsumerHeight,
    ) -> u64 {
        let record = node.due_timestamps().await.unwrap().remove(0).record;
        let script = Carrier::Whole.scripts(&record).remove(0);
        let vbytes = until_some!(self.vbytes_of_carrier(&script).await);
        self.net.mine(2).await;
        until!(standing(node).await.timestamped_height == height);
        vbytes
    }

    /// Returns the size of the mempool's transaction whose first output is `script`.
    async fn vbytes_of_carrier(&self, script: &Script) -> Option<u64> {
        for txid in self.mempool().await {
            if let Some((tx, _)) = self.net.node().mempool_transaction(txid).await.unwrap()
                && tx.output[0].script_pubkey == *script
            {
                return Some(tx.vsize() as u64);
            }
        }
        None
    }

    /// Returns the standing of a fork choice that has seen Bitcoin's tip, and every vote that the
    /// node holds.
    ///
    /// A running node does not show how far its fork choice has come. A restarted node has no
    /// standing until the fork choice has gone through all that is stored. So the node is killed
    /// and started again.
    pub(crate) async fn settled_standing(&mut self, name: &str, node: &NodeClient) -> Standing {
        self.net.wait_for_tip(node).await;
        self.net.crash_and_restart(name).await;
        standing(node).await
    }
}

/// Waits until a node's fork choice has run, and returns where it stands.
pub(crate) async fn standing(node: &NodeClient) -> Standing {
    until_some!(
        node.status()
            .await
            .ok()
            .and_then(|status| status.timestamps)
    )
}

/// Waits until a rule of the fork choice stops a node, and returns that stop.
pub(crate) async fn stop_of(node: &NodeClient) -> Stop {
    until_some!(standing(node).await.stop)
}
