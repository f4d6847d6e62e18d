//! A renewal: the transaction that withdraws an old bond's stake straight into a new bond.

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{ScriptBuf, Transaction, TxOut};
use covenant_protocol::ANCHOR_VALUE;

/// Version 3 (BIP-431) keeps a stranger who spends the anchor from pinning the transaction.
const VERSION: Version = Version(3);

/// Whether `tx` has a renewal's shape: it spends one time-locked coin to a Taproot output and an
/// anchor.
pub fn is_renewal(tx: &Transaction) -> bool {
    let [input] = &tx.input[..] else {
        return false;
    };
    let [stake, last] = &tx.output[..] else {
        return false;
    };
    // Only this tells a renewal from the pre-signed `unbond`.
    let has_time_lock = input.sequence.is_relative_lock_time() || tx.lock_time != LockTime::ZERO;
    tx.version == VERSION && has_time_lock && stake.script_pubkey.is_p2tr() && *last == anchor()
}

/// A funding may never be replaced, and a renewal has no change. So only a child of this output can
/// raise its fee (CPFP).
fn anchor() -> TxOut {
    TxOut {
        value: ANCHOR_VALUE,
        script_pubkey: ScriptBuf::new_p2a(),
    }
}
