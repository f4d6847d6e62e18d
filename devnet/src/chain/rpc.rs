//! The RPC methods, with Core's names, fields and error codes.

use bitcoin::address::NetworkUnchecked;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{
    Address, Amount, BlockHash, Denomination, Network, OutPoint, ScriptBuf, Transaction, Txid,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Failure;
use super::mempool::Waiting;
use super::relay::check_burn;
use super::state::Chain;

const MAX_BLOCKS_PER_CALL: u32 = 100_000;

pub(super) type Reply = Result<Value, Failure>;

pub(super) fn param<T: DeserializeOwned>(value: &Value) -> Result<T, Failure> {
    T::deserialize(value).map_err(|error| Failure(-8, format!("Invalid parameter: {error}")))
}

pub(super) fn transaction(value: &Value) -> Result<Transaction, Failure> {
    value
        .as_str()
        .and_then(|hex| deserialize_hex(hex).ok())
        .ok_or_else(|| Failure(-22, "TX decode failed".into()))
}

fn transactions(value: &Value) -> Result<Vec<Transaction>, Failure> {
    param::<Vec<Value>>(value)?
        .iter()
        .map(transaction)
        .collect()
}

pub(super) fn script(value: &Value) -> Result<ScriptBuf, Failure> {
    let address = param::<Address<NetworkUnchecked>>(value)
        .ok()
        .and_then(|address| address.require_network(Network::Regtest).ok());
    address
        .map(|address| address.script_pubkey())
        .ok_or_else(|| Failure(-5, "Error: Invalid address".into()))
}

pub(super) fn amount(value: &Value) -> Result<Amount, Failure> {
    let parsed = match value {
        Value::Null => Some(Amount::ZERO),
        Value::String(text) => Amount::from_str_in(text, Denomination::Bitcoin).ok(),
        other => other.as_f64().and_then(|btc| Amount::from_btc(btc).ok()),
    };
    parsed.ok_or_else(|| Failure(-3, "Invalid amount".into()))
}

pub(super) fn dispatch(chain: &mut Chain, method: &str, params: &Value) -> Reply {
    let height = chain.height();
    let best = chain.tip().hash;
    let min_fee = Amount::from_sat(chain.options.min_relay_sat_per_kvb).to_btc();
    Ok(match method {
        "getblockchaininfo" => json!({
            "chain": "regtest", "blocks": height, "headers": height, "bestblockhash": best,
            "time": chain.tip().block.header.time, "initialblockdownload": false, "pruned": false, "warnings": [],
        }),
        "getnetworkinfo" => {
            json!({"version": 300_000, "subversion": "/covenant-embedded/", "relayfee": min_fee, "warnings": []})
        }
        "getpeerinfo" => json!([]),
        "getdeploymentinfo" => json!({"hash": best, "height": height, "deployments": {}}),
        "getblockcount" => json!(height),
        "getbestblockhash" => json!(best),
        "getblockhash" => {
            let stored = chain.blocks.get(param::<usize>(&params[0])?);
            json!(
                stored
                    .ok_or_else(|| Failure(-8, "Block height out of range".into()))?
                    .hash
            )
        }
        "getblockheader" => match chain.describe_invalid(&params[0]) {
            Some(header) => header,
            None => chain.describe_block(chain.find_block(&params[0])?, 1),
        },
        "getchaintips" => chain.describe_tips(),
        "getblock" => chain.describe_block(
            chain.find_block(&params[0])?,
            params[1].as_u64().unwrap_or(u64::from(params[1] != false)),
        ),
        "gettxout" => chain.describe_coin(
            OutPoint::new(param(&params[0])?, param(&params[1])?),
            params[2] != false,
        ),
        "scantxoutset" => chain.scan(&params[1])?,
        "getmempoolinfo" => {
            json!({"size": chain.mempool.iter().count(), "mempoolminfee": min_fee, "minrelaytxfee": min_fee})
        }
        "getrawmempool" => json!(
            chain
                .mempool
                .iter()
                .map(|waiting| waiting.txid)
                .collect::<Vec<_>>()
        ),
        "getmempoolentry" => chain
            .find_waiting(&params[0])
            .map(|waiting| chain.mempool.describe(waiting))?,
        "getrawtransaction" => json!(serialize_hex(&chain.find_waiting(&params[0])?.tx)),
        "gettxspendingprevout" => chain.spenders(&params[0])?,
        "estimatesmartfee" => {
            json!({"errors": ["Insufficient data or no feerate found"], "blocks": 0})
        }
        "sendrawtransaction" => {
            let tx = transaction(&params[0])?;
            check_burn(&tx, amount(&params[2])?)?;
            chain.mempool = chain.admit(std::slice::from_ref(&tx))?;
            chain.expire_mempool();
            json!(tx.compute_txid())
        }
        "testmempoolaccept" => transactions(&params[0])?
            .into_iter()
            .map(|tx| chain.test(tx))
            .collect(),
        "submitpackage" => {
            let outcome = chain.submit(&transactions(&params[0])?, amount(&params[2])?)?;
            chain.expire_mempool();
            outcome
        }
        "setmocktime" => {
            chain.clock.mock_time = param(&params[0])?;
            Value::Null
        }
        "generatetoaddress" => {
            let count = param::<u32>(&params[0])?;
            let to = script(&params[1])?;
            if count > MAX_BLOCKS_PER_CALL {
                return Err(Failure(
                    -8,
                    format!("at most {MAX_BLOCKS_PER_CALL} blocks per call"),
                ));
            }
            json!(
                (0..count)
                    .map(|_| chain.mine(chain.template(), to.clone()))
                    .collect::<Result<Vec<_>, _>>()?
            )
        }
        "generateblock" => {
            let named = |value: &Value| {
                chain
                    .find_waiting(value)
                    .map(|waiting| waiting.tx.clone())
                    .or_else(|_| transaction(value))
            };
            let chosen = param::<Vec<Value>>(&params[1])?
                .iter()
                .map(named)
                .collect::<Result<_, _>>()?;
            json!({"hash": chain.mine(chosen, script(&params[0])?)?})
        }
        "invalidateblock" => {
            chain.invalidate(chain.find_block(&params[0])?);
            Value::Null
        }
        _ => return Err(Failure(-32601, "Method not found".into())),
    })
}

impl Chain {
    fn find_block(&self, hash: &Value) -> Result<usize, Failure> {
        let hash: BlockHash = param(hash)?;
        self.blocks
            .iter()
            .rposition(|stored| stored.hash == hash)
            .ok_or_else(|| Failure(-5, "Block not found".into()))
    }

    fn find_waiting(&self, txid: &Value) -> Result<&Waiting, Failure> {
        self.mempool
            .get(param(txid)?)
            .ok_or_else(|| Failure(-5, "Transaction not in mempool".into()))
    }

    fn describe_block(&self, height: usize, verbosity: u64) -> Value {
        let stored = &self.blocks[height];
        if verbosity == 0 {
            return json!(serialize_hex(&stored.block));
        }
        let describe = |(position, tx): (usize, &Transaction)| {
            if verbosity == 1 {
                return json!(tx.compute_txid());
            }
            let mut described =
                json!({"txid": tx.compute_txid(), "vsize": tx.vsize(), "hex": serialize_hex(tx)});
            // The coinbase comes first, and pays no fee.
            if let Some(position) = position.checked_sub(1) {
                let (_, fee) = &stored.undo[position];
                described["fee"] = json!(fee.to_btc());
            }
            described
        };
        json!({
            "hash": stored.hash, "height": height, "confirmations": self.blocks.len() - height, "time": stored.block.header.time,
            "previousblockhash": stored.block.header.prev_blockhash,
            "tx": stored.block.txdata.iter().enumerate().map(describe).collect::<Vec<_>>(),
        })
    }

    fn describe_coin(&self, outpoint: OutPoint, with_mempool: bool) -> Value {
        let coin = if !with_mempool {
            self.coins.get(&outpoint).cloned()
        } else if self.mempool.spender(outpoint).is_some() {
            None
        } else {
            self.coin(outpoint, &self.mempool)
        };
        json!(coin.map(|coin| json!({
            "bestblock": self.tip().hash, "confirmations": self.height() + 1 - coin.height, "value": coin.output.value.to_btc(),
            "scriptPubKey": {"hex": coin.output.script_pubkey}, "coinbase": coin.coinbase,
        })))
    }

    /// Takes `raw(…)` and `addr(…)` descriptors.
    fn scan(&self, descriptors: &Value) -> Reply {
        let parse = |text: &String| match text.split(['(', ')']).collect::<Vec<_>>()[..] {
            ["raw", hex, _] => param(&json!(hex)),
            ["addr", address, _] => script(&json!(address)),
            _ => Err(Failure(
                -5,
                "the embedded chain scans only for raw() and addr()".into(),
            )),
        };
        let scripts = param::<Vec<String>>(descriptors)?
            .iter()
            .map(parse)
            .collect::<Result<Vec<_>, _>>()?;
        let found = self.coins.iter().filter(|(_, coin)| scripts.contains(&coin.output.script_pubkey)).map(
            |(outpoint, coin)| {
                json!({
                    "txid": outpoint.txid, "vout": outpoint.vout, "scriptPubKey": coin.output.script_pubkey,
                    "amount": coin.output.value.to_btc(), "coinbase": coin.coinbase, "height": coin.height,
                })
            },
        );
        Ok(json!({"success": true, "height": self.height(), "unspents": found.collect::<Vec<_>>()}))
    }

    fn spenders(&self, outpoints: &Value) -> Reply {
        let describe = |mut named: Value| {
            let outpoint = OutPoint::new(param::<Txid>(&named["txid"])?, param(&named["vout"])?);
            if let Some(txid) = self.mempool.spender(outpoint) {
                named["spendingtxid"] = json!(txid);
            }
            Ok(named)
        };
        param::<Vec<Value>>(outpoints)?
            .into_iter()
            .map(describe)
            .collect()
    }

    fn test(&self, tx: Transaction) -> Value {
        let txid = tx.compute_txid();
        let reason = match self.admit(&[tx]) {
            _ if self.mempool.get(txid).is_some() => "txn-already-in-mempool".to_owned(),
            Ok(_) => return json!({"txid": txid, "allowed": true}),
            Err(Failure(-25, _)) => "missing-inputs".to_owned(),
            Err(Failure(_, reason)) => reason.split(',').next().unwrap_or_default().to_owned(),
        };
        json!({"txid": txid, "allowed": false, "reject-reason": reason})
    }

    /// As in Core, a parent that can stand alone gets in alone, and a rejection is a successful
    /// call.
    fn submit(&mut self, package: &[Transaction], max_burn: Amount) -> Reply {
        let related = |parent: &Transaction, child: &Transaction| {
            child
                .input
                .iter()
                .any(|input| input.previous_output.txid == parent.compute_txid())
        };
        let ([last] | [_, last]) = package else {
            return Err(Failure(
                -8,
                "the embedded chain takes one parent and one child".into(),
            ));
        };
        if package.len() == 2 && !related(&package[0], last) {
            return Err(Failure(
                -25,
                "package topology disallowed. not child-with-parents".into(),
            ));
        }
        package.iter().try_for_each(|tx| check_burn(tx, max_burn))?;
        if let Ok(mempool) = self.admit(&package[..1]) {
            self.mempool = mempool;
        }
        Ok(match self.admit(package) {
            Ok(mempool) => {
                self.mempool = mempool;
                json!({"package_msg": "success", "tx-results": {}})
            }
            Err(Failure(_, reason)) => json!({
                "package_msg": "transaction failed",
                "tx-results": {last.compute_wtxid().to_string(): {"txid": last.compute_txid(), "error": reason}},
            }),
        })
    }
}
