//! The relay rules that the product meets on a real node. Where versions of Core differ, the
//! stricter holds.

use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Transaction, TxOut};

use super::Failure;
use super::consensus::{check_scripts, ensure};
use super::mempool::{Mempool, Waiting};
use super::policy;
use super::state::Chain;

const TRUC: Version = Version(3);

/// Core's default since 28.3 and 29.1. It is a setting, like the minimum relay rate.
const INCREMENTAL_SAT_PER_KVB: u64 = 100;

impl Chain {
    /// The mempool with `package` in it: one transaction, or a parent and the child that pays for
    /// both.
    pub(super) fn admit(&self, package: &[Transaction]) -> Result<Mempool, Failure> {
        let mut mempool = self.mempool.clone();
        let mut fee = 0;
        let mut vbytes = 0;
        let mut added = Vec::new();
        let mut conflicts = Vec::new();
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
                mempool.evict(rival);
                conflicts.push(rival);
            }
            let (spent, own_fee) = self.check(tx, &mempool)?;
            check_family(tx, &mempool)?;
            check_scripts(tx, &spent)?;
            fee += own_fee.to_sat();
            vbytes += tx.weight().to_vbytes_ceil();
            mempool.insert(tx.clone(), own_fee);
            added.extend(mempool.get(txid).map(Waiting::entry));
        }
        ensure(
            fee * 1_000 >= vbytes * self.options.min_relay_sat_per_kvb,
            "min relay fee not met",
        )?;
        let before: Vec<_> = self.mempool.iter().map(Waiting::entry).collect();
        policy::check(&before, &added, &conflicts, INCREMENTAL_SAT_PER_KVB)
            .map_err(Failure::rejected)?;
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
