//! The methods that describe and abandon a wallet's transactions.

use std::collections::BTreeSet;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, TxOut};
use serde_json::{Value, json};

use super::addresses::address_of;
use super::history::{Record, Standing};
use super::{
    Chain, Failure, INVALID_ADDRESS_OR_KEY, Reply, Wallet, fail, param, param_or, refuse_if,
};

/// The difference of two amounts in btc, which may be negative.
fn btc_difference(amount: Amount, less: Amount) -> f64 {
    match amount.checked_sub(less) {
        Some(difference) => difference.to_btc(),
        None => -(less - amount).to_btc(),
    }
}

/// Adds the fields of the object `more` to the object `entry`.
fn extended(mut entry: Value, more: &Value) -> Value {
    for (key, value) in more.as_object().into_iter().flatten() {
        entry[key] = value.clone();
    }
    entry
}

impl Wallet {
    fn find_record(&self, txid: &Value) -> Result<&Record, Failure> {
        match self.history.get(param(txid)?) {
            Some(record) => Ok(record),
            None => fail(
                INVALID_ADDRESS_OR_KEY,
                "Invalid or non-wallet transaction id",
            ),
        }
    }

    /// Serves `abandontransaction`.
    pub(super) fn abandon_transaction(&mut self, chain: &Chain, txid: &Value) -> Reply {
        let record = self.find_record(txid)?;
        let standing = self.history.standing(record, chain);
        if standing.is_live() || standing.confirmations() != 0 {
            let message = "Transaction not eligible for abandonment";
            return fail(INVALID_ADDRESS_OR_KEY, message);
        }
        let txid = record.txid;
        self.history.abandon(txid);
        Ok(Value::Null)
    }

    /// Serves `gettransaction`.
    pub(super) fn describe_transaction(&self, chain: &Chain, params: &Value) -> Reply {
        refuse_if(params[2] == true, "verbose transactions")?;
        let record = self.find_record(&params[0])?;
        let outputs = record.tx.output.iter();
        let received = outputs.filter(|output| self.keys.is_mine(&output.script_pubkey));
        let received: Amount = received.map(|output| output.value).sum();
        let mut entry = json!({
            "amount": received.to_btc(), "details": self.details(record),
            "hex": serialize_hex(&record.tx),
        });
        if self.is_from_me(&record.tx) {
            entry["amount"] = json!(btc_difference(received, paid_out(record)));
            entry["fee"] = json!(self.negative_fee_btc(record));
        }
        Ok(extended(entry, &self.describe_standing(record, chain)))
    }

    /// Serves `listtransactions`, which gives the latest entries, the oldest of them first.
    pub(super) fn list_transactions(&self, chain: &Chain, params: &Value) -> Reply {
        let label = param_or(&params[0], "*".to_owned())?;
        let count = param_or(&params[1], 10)?;
        let skip = param_or(&params[2], 0)?;
        let mut entries = Vec::new();
        for record in self.history.iter() {
            let standing = self.describe_standing(record, chain);
            let is_conflicted = self.history.standing(record, chain).confirmations() < 0;
            for detail in self.details(record).into_iter().rev() {
                // A label selects only what was received, and a conflicted transaction pays nobody.
                let is_listed = if detail["category"] == "send" {
                    label == "*"
                } else {
                    !is_conflicted && (label == "*" || detail["label"] == label)
                };
                if is_listed {
                    entries.push(extended(detail, &standing));
                }
            }
        }
        entries.truncate(entries.len().saturating_sub(skip));
        Ok(json!(entries[entries.len().saturating_sub(count)..]))
    }

    /// Core counts only the wallet's own inputs, so this is the fee only if all of them are.
    fn negative_fee_btc(&self, record: &Record) -> f64 {
        let spent = record.inputs().filter_map(|coin| self.own_output(coin));
        btc_difference(paid_out(record), spent.map(|coin| coin.value).sum())
    }

    /// What a transaction sends, and then what it receives. Change is neither.
    fn details(&self, record: &Record) -> Vec<Value> {
        let is_from_me = self.is_from_me(&record.tx);
        let mut sent = Vec::new();
        let mut received = Vec::new();
        for (vout, output) in record.tx.output.iter().enumerate() {
            let TxOut {
                value,
                script_pubkey,
            } = output;
            if is_from_me && self.is_change(script_pubkey) {
                continue;
            }
            let mut detail = json!({"vout": vout, "abandoned": record.is_abandoned});
            if let Some(address) = address_of(script_pubkey) {
                detail["address"] = json!(address);
            }
            if let Some(label) = self.labels.get(script_pubkey) {
                detail["label"] = json!(label);
            }
            if is_from_me {
                let fee = self.negative_fee_btc(record);
                let payment = json!({"category": "send", "amount": -value.to_btc(), "fee": fee});
                sent.push(extended(payment, &detail));
            }
            if self.keys.is_mine(script_pubkey) {
                let payment = json!({"category": "receive", "amount": value.to_btc()});
                received.push(extended(payment, &detail));
            }
        }
        [sent, received].concat()
    }

    fn describe_standing(&self, record: &Record, chain: &Chain) -> Value {
        let standing = self.history.standing(record, chain);
        let mut in_wallet = BTreeSet::new();
        let mut in_mempool = BTreeSet::new();
        for coin in record.inputs() {
            in_wallet.extend(self.history.spenders(coin).map(|spender| spender.txid));
            in_mempool.extend(chain.mempool.spender(coin));
        }
        in_wallet.remove(&record.txid);
        in_mempool.remove(&record.txid);
        let mut entry = json!({
            "txid": record.txid, "wtxid": record.tx.compute_wtxid(),
            "confirmations": standing.confirmations(),
            "walletconflicts": in_wallet, "mempoolconflicts": in_mempool,
        });
        if let (Standing::Confirmed(_), Some(block)) = (standing, record.block) {
            entry["blockhash"] = json!(block.hash);
            entry["blockheight"] = json!(block.height);
        } else {
            entry["trusted"] = json!(self.is_trusted(record, chain));
        }
        entry
    }
}

fn paid_out(record: &Record) -> Amount {
    record.tx.output.iter().map(|output| output.value).sum()
}
