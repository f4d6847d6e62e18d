//! A consumer chain with timestamps, whose two clocks the test turns by hand.

use std::sync::Arc;

use bitcoin::Txid;
use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use covenant_devnet::{BlockSource, Side};
use covenant_finality::ConsumerHeight;
use covenant_finality::timestamping::{Standing, Stop};
use covenant_gadget::NodeClient;
use covenant_protocol::{Bond, Height};
use serde_json::json;

use super::{Bitcoin, Net, final_block, until};

pub(crate) const PERIOD: u64 = 6;

/// k = 2, k_c = 4 and k_f = 5, so k_d = 13 and k_u = 30.
pub(crate) struct Periods {
    pub(crate) net: Net,
    pub(crate) source: Arc<BlockSource>,
    pub(crate) bonds: Vec<Bond>,
}

impl Periods {
    /// Validators 1 to `count` have the genesis bonds. No node of the chain runs yet.
    pub(crate) async fn open(count: u8, full: bool) -> Self {
        let bitcoin = Bitcoin::any(&["-datacarriersize=100000"]).await;
        let mut net = Net::on(bitcoin, 2, |options| {
            (
                options.policy.min_unbonding_blocks,
                options.policy.min_lock_blocks,
            ) = (30, 60)
        })
        .await;
        let mut consumer = net.consumer_terms();
        let mut bonds = Vec::new();
        for number in 1..=count {
            bonds.push(net.stake_unpublished(number, None).await);
        }
        let mut schedule = net.schedule(&bonds, 40).await.unwrap();
        (
            schedule.period_heights,
            schedule.period_blocks,
            schedule.inclusion_blocks,
            schedule.full,
        ) = (6, 4, 5, full);
        (consumer.tree_depth, consumer.timestamps) = (7, Some(schedule));
        let source = net.open_consumer(&consumer, None).await.unwrap();
        bonds.iter().for_each(|bond| net.publish(bond).unwrap());
        Self { net, source, bonds }
    }

    pub(crate) async fn client(
        &mut self,
        name: &str,
        side: Side,
        peers: &[&NodeClient],
    ) -> NodeClient {
        let mut config = self.net.node_config(Some(side)).unwrap();
        config.peers = peers
            .iter()
            .map(|peer| peer.url().to_owned().into())
            .collect();
        config.finality.as_mut().unwrap().unavailable_after = std::time::Duration::from_secs(3);
        self.net.add_node(name, &config).await.unwrap()
    }

    /// A watchtower that posts the timestamps of `node`, and gets nothing else from it.
    pub(crate) async fn timestamper(&mut self, name: &str, node: &NodeClient) -> NodeClient {
        let mut config = self.net.node_config(None).unwrap();
        config.watchtower.as_mut().unwrap().timestamps_from = Some(node.url().to_owned().into());
        self.net.add_node(name, &config).await.unwrap()
    }

    pub(crate) async fn begin(&mut self, nodes: &[&NodeClient]) {
        self.net.confirm_roots().await.unwrap();
        let consumer = self.net.consumer();
        self.net.confirm_genesis(&consumer).await.unwrap();
        for node in nodes {
            until!(node.status().await.unwrap().timestamps.is_some());
        }
    }

    pub(crate) async fn tip(&self) -> Height {
        self.net.node().info().await.unwrap().tip.height
    }

    pub(crate) async fn mempool(&self) -> Vec<Txid> {
        self.net
            .node()
            .call("getrawmempool", json!([]))
            .await
            .unwrap()
    }

    /// Hands a transaction to the consumer chain, as anyone can.
    pub(crate) async fn submit(&self, tx: Vec<u8>) {
        let call =
            json!({"id": 1, "method": "broadcast_tx_sync", "params": {"tx": STANDARD.encode(tx)}});
        let endpoint = covenant_chain::Endpoint::new(
            &self.source.url(Side::Main),
            std::time::Duration::from_secs(30),
        )
        .unwrap();
        endpoint
            .client
            .post(endpoint.url)
            .json(&call)
            .send()
            .await
            .unwrap();
    }

    pub(crate) fn produce(&self, blocks: u64) -> ConsumerHeight {
        (0..blocks).fold(ConsumerHeight(0), |_, _| self.source.produce())
    }

    /// Produces one period's blocks, the first once every validator with stake has referred to Bitcoin.
    pub(crate) async fn period(&mut self, node: &NodeClient) -> ConsumerHeight {
        self.net.wait_for_tip(node).await;
        let confirmed = self.tip().await.minus(1u32);
        loop {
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

    /// Mines the timestamp that is due, confirms it, and returns its size.
    pub(crate) async fn confirm_timestamp(
        &mut self,
        node: &NodeClient,
        height: ConsumerHeight,
    ) -> u64 {
        let record = node.due_timestamps().await.unwrap().remove(0).record;
        let mut size = None;
        let script = covenant_protocol::fallback::Carrier::Whole
            .scripts(&record)
            .remove(0);
        until!({
            for txid in self.mempool().await {
                let tx = self
                    .net
                    .node()
                    .mempool_transaction(txid)
                    .await
                    .unwrap()
                    .map(|(tx, _)| tx);
                size = size.or(tx
                    .filter(|tx| tx.output[0].script_pubkey == script)
                    .map(|tx| tx.vsize() as u64));
            }
            size.is_some()
        });
        self.net.mine(2).await;
        until!(standing(node).await.timestamped_height == height);
        size.unwrap()
    }
}

pub(crate) async fn standing(node: &NodeClient) -> Standing {
    until!(
        node.status()
            .await
            .is_ok_and(|status| status.timestamps.is_some())
    );
    node.status().await.unwrap().timestamps.unwrap()
}

pub(crate) async fn stop_of(node: &NodeClient) -> Stop {
    until!(standing(node).await.stop.is_some());
    standing(node).await.stop.unwrap()
}
