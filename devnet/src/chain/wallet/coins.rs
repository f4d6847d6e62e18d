//! A wallet's unspent coins, and the locks on them.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{Amount, OutPoint, TxOut};
use serde_json::{Value, json};

use super::addresses::address_of;
use super::{
    Chain, Failure, INVALID_PARAMETER, Reply, Wallet, fail, param, param_or, refuse_if, rpc,
};

/// A wallet waits one block longer for a coinbase than consensus does.
const COINBASE_CONFIRMATIONS: isize = 101;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Lifetime {
    UntilRestart,
    Persistent,
}

#[derive(Default)]
pub(super) struct Locks {
    in_memory: BTreeMap<OutPoint, Lifetime>,
    on_disk: BTreeSet<OutPoint>,
}

impl Locks {
    fn contains(&self, coin: OutPoint) -> bool {
        self.in_memory.contains_key(&coin)
    }

    /// Core keeps the lifetime of a coin's first lock in memory. So a persistent lock on top of
    /// another is not erased from the disk by an unlock, and returns at the next start.
    pub(super) fn lock(&mut self, coin: OutPoint, lifetime: Lifetime) {
        self.in_memory.entry(coin).or_insert(lifetime);
        if lifetime == Lifetime::Persistent {
            self.on_disk.insert(coin);
        }
    }

    pub(super) fn unlock(&mut self, coin: OutPoint) {
        if self.in_memory.remove(&coin) == Some(Lifetime::Persistent) {
            self.on_disk.remove(&coin);
        }
    }

    pub(super) fn restart(&mut self) {
        let stored = self.on_disk.iter();
        self.in_memory = stored.map(|&coin| (coin, Lifetime::Persistent)).collect();
    }

    /// The answer to `listlockunspent`.
    pub(super) fn describe(&self) -> Value {
        let describe = |coin: &OutPoint| json!({"txid": coin.txid, "vout": coin.vout});
        self.in_memory.keys().map(describe).collect()
    }
}

/// An unspent coin of the wallet.
#[derive(Debug, Clone)]
pub(super) struct Unspent {
    pub(super) outpoint: OutPoint,
    pub(super) output: TxOut,
    pub(super) confirmations: isize,
    /// Whether only the wallet itself could replace the transaction.
    pub(super) is_safe: bool,
}

/// Reads an object with `txid` and `vout`.
pub(super) fn outpoint(named: &Value) -> Result<OutPoint, Failure> {
    Ok(OutPoint::new(
        param(&named["txid"])?,
        param(&named["vout"])?,
    ))
}

impl Wallet {
    /// The mature coins, locked or not.
    fn unspent(&self, chain: &Chain) -> Vec<Unspent> {
        let mut coins = Vec::new();
        for record in self.history.iter() {
            let standing = self.history.standing(record, chain);
            let confirmations = standing.confirmations();
            let is_immature = record.tx.is_coinbase() && confirmations < COINBASE_CONFIRMATIONS;
            if !standing.is_live() || is_immature {
                continue;
            }
            for (vout, output) in (0..).zip(&record.tx.output) {
                let outpoint = OutPoint::new(record.txid, vout);
                if self.keys.is_mine(&output.script_pubkey)
                    && !self.history.is_spent(outpoint, chain)
                {
                    coins.push(Unspent {
                        outpoint,
                        output: output.clone(),
                        confirmations,
                        is_safe: self.is_trusted(record, chain),
                    });
                }
            }
        }
        coins
    }

    /// The mature coins that are not locked.
    pub(super) fn available(&self, chain: &Chain) -> Vec<Unspent> {
        let mut coins = self.unspent(chain);
        coins.retain(|coin| !self.locks.contains(coin.outpoint));
        coins
    }

    /// Serves `getbalance`, which counts locked coins too.
    pub(super) fn balance(&self, chain: &Chain, params: &Value) -> Reply {
        let min_confirmations = param_or(&params[1], 0)?;
        let mut coins = self.unspent(chain);
        coins.retain(|coin| coin.is_safe && coin.confirmations >= min_confirmations);
        let total: Amount = coins.iter().map(|coin| coin.output.value).sum();
        Ok(json!(total.to_btc()))
    }

    /// Serves `listunspent`.
    pub(super) fn list_unspent(&self, chain: &Chain, params: &Value) -> Reply {
        let depths = param_or(&params[0], 1)?..=param_or(&params[1], 9_999_999)?;
        let addresses: Vec<Value> = param_or(&params[2], Vec::new())?;
        let scripts = addresses.iter().map(rpc::script);
        let scripts = scripts.collect::<Result<Vec<_>, _>>()?;
        let includes_unsafe = param_or(&params[3], true)?;
        refuse_if(!params[4].is_null(), "query_options")?;

        let mut coins = self.available(chain);
        coins.retain(|coin| {
            depths.contains(&coin.confirmations)
                && (coin.is_safe || includes_unsafe)
                && (scripts.is_empty() || scripts.contains(&coin.output.script_pubkey))
        });
        Ok(coins.iter().map(|coin| self.describe_coin(coin)).collect())
    }

    fn describe_coin(&self, coin: &Unspent) -> Value {
        let script = &coin.output.script_pubkey;
        let mut entry = json!({
            "txid": coin.outpoint.txid, "vout": coin.outpoint.vout, "address": address_of(script),
            "scriptPubKey": script, "amount": coin.output.value.to_btc(),
            "confirmations": coin.confirmations, "spendable": true, "solvable": true,
            "desc": self.keys.inferred_descriptor(script),
            "parent_descs": [self.keys.parent_descriptor(script)], "safe": coin.is_safe,
        });
        if let Some(label) = self.labels.get(script) {
            entry["label"] = json!(label);
        }
        entry
    }

    /// Serves `lockunspent`, which changes all the coins of its list or none.
    pub(super) fn lock_unspent(&mut self, chain: &Chain, params: &Value) -> Reply {
        let unlocks: bool = param(&params[0])?;
        let lifetime = if param_or(&params[2], false)? {
            Lifetime::Persistent
        } else {
            Lifetime::UntilRestart
        };
        let Some(named) = param::<Option<Vec<Value>>>(&params[1])? else {
            if unlocks {
                for coin in self.locks.in_memory.clone().into_keys() {
                    self.locks.unlock(coin);
                }
            }
            return Ok(json!(true));
        };
        let coins = named.iter().map(outpoint).collect::<Result<Vec<_>, _>>()?;
        for &coin in &coins {
            let is_locked = self.locks.contains(coin);
            let objection = if self.history.get(coin.txid).is_none() {
                "unknown transaction"
            } else if self.history.output(coin).is_none() {
                "vout index out of bounds"
            } else if self.history.is_spent(coin, chain) {
                "expected unspent output"
            } else if unlocks && !is_locked {
                "expected locked output"
            } else if !unlocks && is_locked && lifetime == Lifetime::UntilRestart {
                "output already locked"
            } else {
                continue;
            };
            return fail(INVALID_PARAMETER, format!("Invalid parameter, {objection}"));
        }
        for coin in coins {
            if unlocks {
                self.locks.unlock(coin);
            } else {
                self.locks.lock(coin, lifetime);
            }
        }
        Ok(json!(true))
    }
}
