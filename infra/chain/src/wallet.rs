//! The fee wallet: the confirmed coins of one address, `tr(key)`, folded from the same blocks as
//! the ledger.

use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::{
    Amount, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, absolute,
    transaction,
};
use covenant_protocol::fallback::{BlockDigest, Cuts, Excerpt};
use covenant_protocol::{Height, IdentityKey, PublicKey};

use crate::fees::{self, Spendable};

/// A coinbase output can be spent this many blocks after its own.
pub(crate) const COINBASE_MATURITY: u32 = 100;

/// An output that the wallet's key can spend.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Coin {
    /// Where it is.
    pub outpoint: OutPoint,
    /// What it holds.
    pub value: Amount,
}

impl Spendable for Coin {
    fn value(&self) -> Amount {
        self.value
    }
}

/// An unspent output of the wallet.
#[derive(Debug, Clone, Copy)]
struct Unspent {
    value: Amount,
    /// The first block that may spend it.
    mature_at: Height,
}

/// The confirmed coins of one key.
#[derive(Debug, Clone)]
pub struct Wallet {
    /// A follower that tracks no key has a wallet without a script, which stays empty.
    script: Option<ScriptBuf>,
    unspent: BTreeMap<OutPoint, Unspent>,
    /// The block of each confirmed transaction that spent the wallet's coins.
    sent: HashMap<Txid, Height>,
    /// The last block read.
    height: Height,
}

impl Wallet {
    /// The wallet of `tr(key)` before its first block.
    #[doc(hidden)]
    pub fn new(key: Option<PublicKey>) -> Self {
        Self {
            script: key.map(PublicKey::wallet_script),
            unspent: BTreeMap::new(),
            sent: HashMap::new(),
            height: Height(0),
        }
    }

    pub(crate) fn script(&self) -> Option<&Script> {
        self.script.as_deref()
    }

    /// Whether `coin` is the wallet's and unspent, mature or not.
    pub(crate) fn holds(&self, coin: OutPoint) -> bool {
        self.unspent.contains_key(&coin)
    }

    fn owns(&self, output: &TxOut) -> bool {
        self.script.as_ref() == Some(&output.script_pubkey)
    }

    /// Whether `tx` pays or spends the wallet.
    ///
    /// A block can spend a coin that it has just paid, so `payments` collects the block's payments
    /// so far.
    pub(crate) fn concerns(&self, tx: &Transaction, payments: &mut HashSet<Txid>) -> bool {
        if tx.output.iter().any(|output| self.owns(output)) {
            payments.insert(tx.compute_txid());
            return true;
        }
        tx.input.iter().any(|input| {
            let spent = input.previous_output;
            self.holds(spent) || payments.contains(&spent.txid)
        })
    }

    /// Reads the next block.
    #[doc(hidden)]
    pub fn apply(&mut self, digest: &BlockDigest) {
        self.apply_cut(digest, &Cuts::default());
    }

    /// Reads the next block, of which `cuts` say what was cut.
    pub(crate) fn apply_cut(&mut self, digest: &BlockDigest, cuts: &Cuts) {
        self.height = digest.block.height;
        if self.script.is_none() {
            return;
        }
        for tx in cuts.excerpts(digest) {
            self.apply_transaction(tx);
        }
    }

    fn apply_transaction(&mut self, tx: Excerpt<'_>) {
        let txid = tx.txid();
        for input in &tx.kept.input {
            if self.unspent.remove(&input.previous_output).is_some() {
                self.sent.insert(txid, self.height);
            }
        }
        let mature_at = if tx.kept.is_coinbase() {
            self.height.plus(COINBASE_MATURITY)
        } else {
            self.height
        };
        for (vout, output) in tx.outputs() {
            if self.owns(output) {
                let value = output.value;
                self.unspent
                    .insert(OutPoint::new(txid, vout), Unspent { value, mature_at });
            }
        }
    }

    /// The confirmed coins that the next block could spend.
    pub fn coins(&self) -> impl Iterator<Item = Coin> {
        self.unspent
            .iter()
            .filter(|(_, unspent)| unspent.mature_at <= self.height.next())
            .map(|(&outpoint, unspent)| Coin {
                outpoint,
                value: unspent.value,
            })
    }

    /// The sum of [`Self::coins`].
    pub fn balance(&self) -> Amount {
        self.coins().map(|coin| coin.value).sum()
    }

    /// The block that holds `txid`, if that transaction spent the wallet's coins.
    pub(crate) fn confirmation(&self, txid: Txid) -> Option<Height> {
        self.sent.get(&txid).copied()
    }
}

/// The size in vbytes of a transaction that spends `inputs` wallet coins to `outputs`.
pub fn vbytes(inputs: usize, outputs: &[TxOut]) -> u64 {
    fees::key_spend_weight(inputs, outputs).to_vbytes_ceil()
}

/// Signs a replaceable transaction that spends `coins` of `key`. What `outputs` leave over is its
/// fee.
pub fn spend(key: &IdentityKey, coins: &[Coin], outputs: Vec<TxOut>) -> Transaction {
    let script = key.public().wallet_script();
    let spent: Vec<_> = coins
        .iter()
        .map(|coin| TxOut {
            value: coin.value,
            script_pubkey: script.clone(),
        })
        .collect();
    let input = |coin: &Coin| TxIn {
        previous_output: coin.outpoint,
        sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
        ..TxIn::default()
    };
    let tx = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: coins.iter().map(input).collect(),
        output: outputs,
    };
    key.sign_wallet_inputs(tx, &spent)
        .expect("one spent output per input")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_predicted_weight_is_that_of_the_signed_transaction() {
        let key = IdentityKey::from_bytes(&[1; 32]).unwrap();
        let coin = Coin {
            outpoint: OutPoint::null(),
            value: Amount::ONE_BTC,
        };
        // From 253 on, a count or a length takes three bytes.
        for inputs in [0, 1, 2, 253] {
            for script_bytes in [22, 253] {
                let outputs = vec![TxOut {
                    value: Amount::ZERO,
                    script_pubkey: vec![0; script_bytes].into(),
                }];
                let tx = spend(&key, &vec![coin; inputs], outputs.clone());
                assert_eq!(fees::key_spend_weight(inputs, &outputs), tx.weight());
                assert_eq!(vbytes(inputs, &outputs), tx.vsize() as u64);
            }
        }
    }
}
