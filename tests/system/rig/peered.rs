//! Two Bitcoin Core nodes that are peers over loopback: the members' node, and a miner's.

use bitcoin::Txid;
use covenant_devnet::free_port;
use serde_json::{Value, json};

use super::{Bitcoin, Net, address, until};

/// The node that mines. It has only what its one peer relays and its own policy admits.
pub(crate) struct Miner {
    pub(crate) bitcoin: Bitcoin,
}

/// Such a peer is sent each transaction at once, and not after some seconds.
const WITHOUT_DELAY: &str = "-whitelist=noban,in,out@127.0.0.1";

impl Miner {
    /// Starts the members' node with `own_flags`, and a miner with `miner_flags` as its peer.
    pub(crate) async fn with_peer(own_flags: &[&str], miner_flags: &[&str]) -> (Bitcoin, Self) {
        let listen = free_port().unwrap();
        let bind = format!("-bind={listen}");
        let listening = [
            "-listen=1",
            "-listenonion=0",
            "-natpmp=0",
            &bind,
            WITHOUT_DELAY,
        ];
        let own = Bitcoin::core(&[own_flags, &listening].concat()).await;
        let bitcoin = Bitcoin::core(&[miner_flags, &[WITHOUT_DELAY]].concat()).await;
        let params = json!([listen.to_string(), "onetry"]);
        bitcoin.node.call::<Value>("addnode", params).await.unwrap();
        (own, Self { bitcoin })
    }

    pub(crate) async fn mempool(&self) -> Vec<Txid> {
        let node = &self.bitcoin.node;
        node.call("getrawmempool", json!([])).await.unwrap()
    }

    /// Waits until both nodes have the same tip.
    pub(crate) async fn agree_with(&self, net: &Net) {
        until!({
            let theirs = net.node().info().await.unwrap().tip;
            let ours = self.bitcoin.node.info().await;
            ours.is_ok_and(|info| info.tip == theirs)
        });
    }

    /// Mines a block from its own mempool, and waits until the members' node has it.
    pub(crate) async fn mine(&self, net: &Net) {
        self.agree_with(net).await;
        let params = json!([1, address(9)]);
        let node = &self.bitcoin.node;
        node.call::<Value>("generatetoaddress", params)
            .await
            .unwrap();
        self.agree_with(net).await;
    }
}
