//! Finding a bond's end with each of Bitcoin Core's indexes. The same checks run on Core, and on
//! the embedded chain behind a proxy that imitates the indexes.

use std::collections::HashMap;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{BlockHash, OutPoint, ScriptBuf, Transaction, Txid};
use covenant_protocol::Height;
use serde_json::{Value, json};

use super::{AGE, ENDED, Past};
use crate::rig::{Bitcoin, Call, Net, Reply};

const SPENDERS: &str = "txospenderindex";
const TRANSACTIONS: &str = "txindex";
const FILTERS: &str = "basic block filter index";

/// Every transaction of a chain, from which the indexes' calls are answered.
#[derive(Clone, Default)]
struct Imitation {
    mined: Vec<(Height, BlockHash, Transaction)>,
    scripts: HashMap<OutPoint, ScriptBuf>,
}

impl Imitation {
    async fn of(net: &Net) -> Self {
        let mut chain = Self::default();
        for height in (1..=net.tip().await.0).map(Height) {
            let block = net.node().block(height).await.unwrap();
            let hash = block.block_hash();
            for tx in block.txdata {
                for (vout, output) in (0..).zip(&tx.output) {
                    let coin = OutPoint::new(tx.compute_txid(), vout);
                    chain.scripts.insert(coin, output.script_pubkey.clone());
                }
                chain.mined.push((height, hash, tx));
            }
        }
        chain
    }

    /// An imitation without transactions leaves every call to the node.
    fn answer(&self, call: &Call) -> Option<Reply> {
        let params = &call.params;
        match call.method.as_str() {
            _ if self.mined.is_empty() => None,
            "gettxspendingprevout" if params[1]["mempool_only"] == false => {
                let named = params[0].as_array().unwrap().iter();
                Some(Reply::result(
                    named.map(|coin| self.spender(coin)).collect(),
                ))
            }
            "getrawtransaction" => self.transaction(&params[0]),
            "scanblocks" => Some(Reply::result(self.scan(params))),
            _ => None,
        }
    }

    fn spender(&self, named: &Value) -> Value {
        let txid = named["txid"].as_str().unwrap();
        let coin: OutPoint = format!("{txid}:{}", named["vout"]).parse().unwrap();
        let mut answer = named.clone();
        for (_, hash, tx) in &self.mined {
            if tx.input.iter().any(|input| input.previous_output == coin) {
                answer["spendingtx"] = json!(serialize_hex(tx));
                answer["blockhash"] = json!(hash);
            }
        }
        answer
    }

    fn transaction(&self, txid: &Value) -> Option<Reply> {
        let txid: Txid = txid.as_str().unwrap().parse().unwrap();
        let mut mined = self.mined.iter();
        let (_, hash, tx) = mined.find(|(.., tx)| tx.compute_txid() == txid)?;
        let found = json!({"hex": serialize_hex(tx), "blockhash": hash});
        Some(Reply::result(found))
    }

    /// A filter holds the scripts that its block pays, and those that it spends from (BIP-158).
    fn scan(&self, params: &Value) -> Value {
        let wanted = params[1].as_array().unwrap();
        let range = params[2].as_u64().unwrap()..=params[3].as_u64().unwrap();
        let mut hashes = Vec::new();
        for (height, hash, tx) in &self.mined {
            let paid = tx.output.iter().map(|output| &output.script_pubkey);
            let coins = tx.input.iter().map(|input| &input.previous_output);
            let mut scripts = paid.chain(coins.filter_map(|coin| self.scripts.get(coin)));
            if range.contains(&height.0.into())
                && scripts.any(|script| wanted.contains(&json!(format!("raw({script:x})"))))
            {
                hashes.push(hash);
            }
        }
        hashes.dedup();
        json!({"relevant_blocks": hashes, "completed": true})
    }
}

/// Makes the node list only `index`. Calls that `refusal` answers do not reach it.
async fn offer(
    past: &Past,
    imitation: &Imitation,
    index: &str,
    synced: bool,
    mut refusal: impl FnMut(&str) -> Option<Reply> + Send + 'static,
) {
    let tip = past.net.tip().await;
    let listed = json!({index: {"synced": synced, "best_block_height": tip}});
    let imitation = imitation.clone();
    past.proxy.intercept(move |call| {
        let list = || (call.method == "getindexinfo").then(|| Reply::result(listed.clone()));
        refusal(&call.method)
            .or_else(list)
            .or_else(|| imitation.answer(call))
    });
}

async fn check_each_index(past: &Past, imitation: &Imitation) {
    past.spend_every_clue();
    // The most blocks to read for the voided, the slashed and the withdrawn bond, and for a funding.
    for (cache, index, most, most_for_funding) in [
        ("spenders", SPENDERS, [0, 0, 0], 0),
        ("transactions", TRANSACTIONS, [8, 0, 13], 0),
        ("filters", FILTERS, [3, 2, 1], 2),
    ] {
        offer(past, imitation, index, true, |_| None).await;
        for (name, most) in ENDED.into_iter().zip(most) {
            let blocks = past.blocks_for(name, cache).await;
            assert!(blocks <= most, "{name} with {index}: {blocks}");
        }
        let (funded, blocks) = past.find_funding().await;
        assert_eq!(funded, Some(past.funded));
        assert!(blocks <= most_for_funding, "{index}: {blocks}");
    }

    // The wait for another caller's scan is filled with blocks.
    let mut is_scanning = true;
    let busy = move |method: &str| {
        let is_refused = method == "scanblocks" && std::mem::take(&mut is_scanning);
        is_refused.then(|| Reply::error(-8, "Scan already in progress, use action \"abort\""))
    };
    offer(past, imitation, FILTERS, true, busy).await;
    assert_eq!(past.blocks_for("withdrawn", "busy").await, 11);

    let whole = AGE as usize + 1;
    offer(past, imitation, SPENDERS, false, |_| None).await;
    assert_eq!(past.blocks_for("withdrawn", "syncing").await, whole);
    for (index, forbidden) in [
        (SPENDERS, "getindexinfo"),
        (TRANSACTIONS, "getrawtransaction"),
        (FILTERS, "scanblocks"),
    ] {
        let whitelist = move |method: &str| (method == forbidden).then(|| Reply::status(403, ""));
        offer(past, imitation, index, true, whitelist).await;
        assert_eq!(past.blocks_for("withdrawn", forbidden).await, whole);
    }
}

#[tokio::test]
async fn each_index_spares_blocks_and_one_that_does_not_answer_only_costs_time() {
    let past = Past::on(Bitcoin::embedded(&[]).await).await;
    check_each_index(&past, &Imitation::of(&past.net).await).await;
}

mod needs_core {
    use super::*;
    use crate::rig::until;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn cores_own_indexes_spare_as_many_blocks() {
        let flags = ["-txospenderindex", "-txindex", "-blockfilterindex"];
        let past = Past::on(Bitcoin::core(&flags).await).await;
        let tip = json!(past.net.tip().await);
        for index in [SPENDERS, TRANSACTIONS, FILTERS] {
            until!(
                past.net.rpc("getindexinfo", json!([])).await[index]["best_block_height"] == tip
            );
        }

        // Here the node's own list of its indexes is read.
        past.spend_every_clue();
        for name in ENDED {
            assert_eq!(past.blocks_for(name, "all").await, 0);
        }
        check_each_index(&past, &Imitation::default()).await;
    }
}
