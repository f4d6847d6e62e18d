//! The fee wallet: the confirmed coins of one address, `tr(key)`, folded from the same blocks as the ledger.

use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::{
    Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Witness, absolute,
    transaction,
};
use covenant_protocol::fallback::BlockDigest;
use covenant_protocol::{Height, IdentityKey, PublicKey};

pub(crate) const COINBASE_MATURITY: u32 = 100;

/// An output that the wallet's key can spend.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Coin {
    /// Where it is.
    pub outpoint: OutPoint,
    /// What it holds.
    pub value: Amount,
}

/// The coins of one key.
#[derive(Debug, Clone)]
pub struct Wallet {
    script: Option<ScriptBuf>,
    /// With the first height at which each can be spent.
    coins: BTreeMap<OutPoint, (Amount, Height)>,
    /// The wallet's own confirmed transactions.
    sent: HashMap<Txid, Height>,
    height: Height,
}

impl Wallet {
    pub(crate) fn new(key: Option<PublicKey>) -> Self {
        let script = key.map(PublicKey::wallet_script);
        Self {
            script,
            coins: BTreeMap::new(),
            sent: HashMap::new(),
            height: Height(0),
        }
    }

    fn ours<'a>(&'a self, tx: &'a Transaction) -> impl Iterator<Item = (u32, &'a TxOut)> {
        (0..)
            .zip(&tx.output)
            .filter(|(_, output)| Some(&output.script_pubkey) == self.script.as_ref())
    }

    /// Whether `tx` pays or spends the wallet. `paid_us` collects this block's payments so far.
    pub(crate) fn concerns(&self, tx: &Transaction, paid_us: &mut HashSet<Txid>) -> bool {
        if self.ours(tx).next().is_some() {
            paid_us.insert(tx.compute_txid());
            return true;
        }
        let mut spent = tx.input.iter().map(|input| input.previous_output);
        spent.any(|outpoint| self.coins.contains_key(&outpoint) || paid_us.contains(&outpoint.txid))
    }

    pub(crate) fn apply(&mut self, digest: &BlockDigest) {
        self.height = digest.block.height;
        for tx in digest.transactions.iter().filter(|_| self.script.is_some()) {
            let txid = tx.compute_txid();
            for input in &tx.input {
                if self.coins.remove(&input.previous_output).is_some() {
                    self.sent.insert(txid, self.height);
                }
            }
            let mature = self.height.plus(if tx.is_coinbase() {
                COINBASE_MATURITY
            } else {
                0
            });
            let paid: Vec<_> = self
                .ours(tx)
                .map(|(vout, output)| (OutPoint::new(txid, vout), (output.value, mature)))
                .collect();
            self.coins.extend(paid);
        }
    }

    /// The confirmed coins that the next block could spend.
    pub fn coins(&self) -> impl Iterator<Item = Coin> {
        let mature = self
            .coins
            .iter()
            .filter(|(_, (_, mature))| *mature <= self.height.next());
        mature.map(|(&outpoint, &(value, _))| Coin { outpoint, value })
    }

    /// Their sum.
    pub fn balance(&self) -> Amount {
        self.coins().map(|coin| coin.value).sum()
    }

    pub(crate) fn confirmation(&self, txid: Txid) -> Option<Height> {
        self.sent.get(&txid).copied()
    }
}

fn unsigned(inputs: impl Iterator<Item = OutPoint>, output: Vec<TxOut>) -> Transaction {
    let input = |previous_output| TxIn {
        previous_output,
        sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
        ..TxIn::default()
    };
    let input = inputs.map(input).collect();
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input,
        output,
    }
}

/// The size of a transaction that spends `inputs` wallet coins to `outputs`.
pub fn vbytes(inputs: usize, outputs: &[TxOut]) -> u64 {
    let mut tx = unsigned(
        std::iter::repeat_n(OutPoint::null(), inputs),
        outputs.to_vec(),
    );
    tx.input
        .iter_mut()
        .for_each(|input| input.witness = Witness::from_slice(&[[0; 64]]));
    tx.weight().to_vbytes_ceil()
}

/// A signed, replaceable transaction from coins of `key`. What `outputs` leave is its fee.
pub fn spend(key: &IdentityKey, coins: &[Coin], outputs: Vec<TxOut>) -> Transaction {
    let script = key.public().wallet_script();
    let spent: Vec<_> = coins
        .iter()
        .map(|coin| TxOut {
            value: coin.value,
            script_pubkey: script.clone(),
        })
        .collect();
    let tx = unsigned(coins.iter().map(|coin| coin.outpoint), outputs);
    key.sign_wallet_inputs(tx, &spent)
        .expect("one spent output per input")
}
