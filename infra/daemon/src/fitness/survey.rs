//! Asks a node what it is and what it would do, without changing it.

use bitcoin::amount::serde::as_btc;
use bitcoin::hashes::Hash;
use bitcoin::script::PushBytesBuf;
use bitcoin::{
    Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid, WPubkeyHash, absolute,
    transaction,
};
use covenant_chain::{ChainError, Node};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::json;

use super::NodeUse;

/// Version 31 brought `-privatebroadcast`.
const FIRST_WITH_PRIVATE_BROADCAST: u32 = 310_000;

/// What a node has said of itself. What it would not say is `None` or empty.
#[derive(Debug)]
pub(super) struct Survey {
    pub(super) network: Network,
    pub(super) chain: ChainState,
    pub(super) p2p: Option<NetworkState>,
    pub(super) peers: Vec<Peer>,
    pub(super) mempool: Option<MempoolPolicy>,
    /// Why the mempool would not accept the [sample record](sample_record).
    pub(super) sample_objection: Option<String>,
    pub(super) private_broadcasts: Option<PrivateBroadcasts>,
    /// The needed methods that did not work.
    pub(super) failures: Vec<(&'static str, ChainError)>,
}

/// A part of `getblockchaininfo`.
#[derive(Debug, Deserialize)]
pub(super) struct ChainState {
    chain: String,
    pub(super) blocks: u32,
    pub(super) headers: u32,
    /// The timestamp of the newest block.
    pub(super) time: Option<u64>,
}

/// A part of `getnetworkinfo`.
#[derive(Debug, Deserialize)]
pub(super) struct NetworkState {
    pub(super) version: u32,
    pub(super) networkactive: Option<bool>,
    pub(super) connections: Option<u32>,
    /// This is false under `-blocksonly`.
    pub(super) localrelay: Option<bool>,
}

/// A part of an entry of `getpeerinfo`. A height that is not known is -1.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Peer {
    pub(super) inbound: bool,
    pub(super) relaytxes: Option<bool>,
    /// The height that the peer claimed when it connected. Version 31 leaves it out.
    pub(super) startingheight: i64,
    pub(super) synced_headers: i64,
}

/// A part of `getmempoolinfo`. The fees are for 1,000 vB.
#[derive(Debug, Deserialize)]
pub(super) struct MempoolPolicy {
    #[serde(default, with = "as_btc::opt")]
    pub(super) minrelaytxfee: Option<Amount>,
    #[serde(with = "as_btc")]
    pub(super) mempoolminfee: Amount,
    /// Versions 28 and 29 leave this out.
    pub(super) maxdatacarriersize: Option<u64>,
}

/// The answer to `getprivatebroadcastinfo`.
#[derive(Debug, Deserialize)]
pub(super) struct PrivateBroadcasts {
    pub(super) transactions: Vec<IgnoredAny>,
}

/// Surveys `node`. Returns `None` if it is down, or if no follower could use it.
pub(super) async fn take(node: &Node, usage: NodeUse) -> Option<Survey> {
    let chain = chain_state(node).await?;
    let mut surveyor = Surveyor {
        node,
        needed: usage.needed_methods(),
        failures: Vec::new(),
    };
    let p2p: Option<NetworkState> = surveyor.read("getnetworkinfo").await;
    let peers = surveyor.read("getpeerinfo").await.unwrap_or_default();
    let mut mempool = None;
    let mut sample_objection = None;
    let mut private_broadcasts = None;
    if usage.posts() {
        mempool = surveyor.read("getmempoolinfo").await;
        let sample = sample_record();
        let tested = surveyor.ask("testmempoolaccept", node.objection(&sample));
        sample_objection = tested.await.flatten();
        let version = p2p.as_ref().map(|p2p| p2p.version);
        if version >= Some(FIRST_WITH_PRIVATE_BROADCAST) {
            private_broadcasts = surveyor.read("getprivatebroadcastinfo").await;
        }
    }
    for probe in usage.probes() {
        let call = async { expect_refusal(node.call(probe.method, probe.params).await) };
        surveyor.ask(probe.method, call).await;
    }

    // The node may have stopped or restarted meanwhile, which is no fault of any one method.
    if !surveyor.failures.is_empty() {
        chain_state(node).await?;
    }
    Some(Survey {
        network: node.network(),
        chain,
        p2p,
        peers,
        mempool,
        sample_objection,
        private_broadcasts,
        failures: surveyor.failures,
    })
}

/// Makes the call with which every turn of a follower begins, so the follower reports its failure.
async fn chain_state(node: &Node) -> Option<ChainState> {
    let state: ChainState = node.call("getblockchaininfo", json!([])).await.ok()?;
    (state.chain == node.network().to_core_arg()).then_some(state)
}

/// A probe's parameters name nothing that exists, so the node's complaint about them is a success.
fn expect_refusal(answer: Result<IgnoredAny, ChainError>) -> Result<(), ChainError> {
    match answer {
        Ok(_) => Ok(()),
        Err(error) if error.is_method_unavailable() || error.is_outage() => Err(error),
        Err(ChainError::Rpc { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Makes the calls of one survey, and keeps the failures that matter.
struct Surveyor<'a> {
    node: &'a Node,
    needed: Vec<&'static str>,
    failures: Vec<(&'static str, ChainError)>,
}

impl Surveyor<'_> {
    async fn read<T: DeserializeOwned>(&mut self, method: &'static str) -> Option<T> {
        let node = self.node;
        self.ask(method, node.call(method, json!([]))).await
    }

    async fn ask<T>(
        &mut self,
        method: &'static str,
        call: impl Future<Output = Result<T, ChainError>>,
    ) -> Option<T> {
        // Each further call to a node that has frozen would take a minute to fail.
        if self.failures.iter().any(|(_, error)| error.is_outage()) {
            return None;
        }
        match call.await {
            Ok(answer) => Some(answer),
            Err(error) => {
                if self.needed.contains(&method) {
                    self.failures.push((method, error));
                }
                None
            }
        }
    }
}

/// A transaction like one piece of a record, whose coin does not exist. Core checks the outputs
/// first, so a node that would relay the piece objects only to the missing coin.
fn sample_record() -> Transaction {
    let piece = PushBytesBuf::try_from(vec![0x20; 80]).expect("80 bytes fit in a push");
    let data = TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(piece),
    };
    let change = TxOut {
        value: Amount::from_sat(100_000),
        script_pubkey: ScriptBuf::new_p2wpkh(&WPubkeyHash::hash(b"change")),
    };
    let input = TxIn {
        previous_output: OutPoint::new(Txid::hash(b"no transaction"), 0),
        ..TxIn::default()
    };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![input],
        output: vec![data, change],
    }
}

#[cfg(test)]
mod tests {
    use super::super::judge::PIECE_SCRIPT_BYTES;
    use super::*;

    #[test]
    fn the_sample_record_is_as_large_as_a_full_piece() {
        let script_bytes = sample_record().output[0].script_pubkey.len();
        assert_eq!(script_bytes as u64, PIECE_SCRIPT_BYTES);
    }
}
