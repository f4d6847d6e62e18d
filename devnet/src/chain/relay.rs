//! The relay rules that the product meets on a real node. Where versions of Core differ, the
//! stricter holds.

use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Transaction, TxOut};

use super::Failure;
use super::consensus::{check_scripts, ensure};
use super::mempool::Mempool;
use super::state::Chain;

const TRUC: Version = Version(3);
const MAX_ANCESTORS: usize = 25;
const INCREMENTAL_SAT_PER_KVB: u64 = 100;

impl Chain {
    /// The mempool with `package` in it: one transaction, or a parent and the child that pays for
    /// both.
    pub(super) fn admit(&self, package: &[Transaction]) -> Result<Mempool, Failure> {
        let mut mempool = self.mempool.clone();
        let mut fee = 0;
        let mut vbytes = 0;
        let mut evicted_fee = 0;
        // The fee and size of the evicted transaction with the highest rate. Rates are compared
        // by cross-multiplying, so that nothing is rounded.
        let mut best_fee = 0;
        let mut best_vbytes = 1;
        for tx in package
            .iter()
            .filter(|tx| self.mempool.get(tx.compute_txid()).is_none())
        {
            let txid = tx.compute_txid();
            if (0..)
                .zip(&tx.output)
                .any(|(vout, _)| self.coins.contains_key(&OutPoint::new(txid, vout)))
            {
                return Err(Failure(
                    -27,
                    "Transaction outputs already in utxo set".into(),
                ));
            }
            self.check_standard(tx)?;
            let mut rivals: Vec<_> = tx
                .input
                .iter()
                .filter_map(|input| mempool.spender(input.previous_output))
                .collect();
            // BIP-431: a version 3 parent has one child, and a second must outbid the first.
            rivals.extend(
                mempool
                    .parents(tx)
                    .filter(|parent| parent.tx.version == TRUC)
                    .flat_map(|parent| mempool.children(parent)),
            );
            for rival in rivals {
                if let Some(entry) = mempool.get(rival)
                    && entry.fee.to_sat() * best_vbytes > best_fee * entry.vbytes
                {
                    best_fee = entry.fee.to_sat();
                    best_vbytes = entry.vbytes;
                }
                evicted_fee += mempool.evict(rival).to_sat();
            }
            let (spent, own_fee) = self.check(tx, &mempool)?;
            check_family(tx, &mempool)?;
            check_scripts(tx, &spent)?;
            fee += own_fee.to_sat();
            vbytes += tx.weight().to_vbytes_ceil();
            mempool.insert(tx.clone(), own_fee);
        }
        ensure(
            fee * 1_000 >= vbytes * self.options.min_relay_sat_per_kvb,
            "min relay fee not met",
        )?;
        // A replacement pays the evicted fees and its own relay, at a higher rate (BIP-125).
        let pays_for_relay = fee * 1_000 >= evicted_fee * 1_000 + vbytes * INCREMENTAL_SAT_PER_KVB;
        let outbids = pays_for_relay && fee * best_vbytes > best_fee * vbytes;
        ensure(
            evicted_fee == 0 || outbids,
            "insufficient fee, rejecting replacement",
        )?;
        Ok(mempool)
    }

    fn check_standard(&self, tx: &Transaction) -> Result<(), Failure> {
        ensure((1..=3).contains(&tx.version.0), "version")?;
        ensure(tx.weight() <= Transaction::MAX_STANDARD_WEIGHT, "tx-size")?;
        let scripts = || tx.output.iter().map(|output| &output.script_pubkey);
        ensure(
            scripts()
                .all(|s| s.is_op_return() || s.is_witness_program() || s.is_p2pkh() || s.is_p2sh()),
            "scriptpubkey",
        )?;
        let data: usize = scripts()
            .filter(|script| script.is_op_return())
            .map(|script| script.len())
            .sum();
        ensure(data <= self.options.datacarrier_bytes, "datacarrier")?;
        ensure(
            tx.output
                .iter()
                .all(|output| output.value >= output.script_pubkey.minimal_non_dust()),
            "dust",
        )?;
        ensure(tx.base_size() >= 65, "tx-size-small")
    }
}

fn check_family(tx: &Transaction, mempool: &Mempool) -> Result<(), Failure> {
    let ancestors = mempool.ancestors(tx).len();
    ensure(ancestors < MAX_ANCESTORS, "too-long-mempool-chain")?;
    let alike = mempool
        .parents(tx)
        .all(|parent| (parent.tx.version == TRUC) == (tx.version == TRUC));
    ensure(
        alike,
        "TRUC-violation, version 3 and other transactions cannot spend each other while unconfirmed",
    )?;
    let limit = if ancestors == 0 { 10_000 } else { 1_000 };
    ensure(
        tx.version != TRUC || tx.vsize() <= limit,
        "TRUC-violation, the transaction is too big",
    )?;
    ensure(
        tx.version != TRUC || ancestors <= 1,
        "TRUC-violation, the transaction would have too many ancestors",
    )
}

pub(super) fn check_burn(tx: &Transaction, allowed: Amount) -> Result<(), Failure> {
    let burns_more = |output: &TxOut| output.script_pubkey.is_op_return() && output.value > allowed;
    if tx.output.iter().any(burns_more) {
        let reason = "Unspendable output exceeds maximum configured by user (maxburnamount)";
        return Err(Failure(-25, reason.into()));
    }
    Ok(())
}
