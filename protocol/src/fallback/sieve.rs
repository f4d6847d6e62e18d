//! Cuts a block down to what a fold and a fee wallet need.
//!
//! Anyone can put a record's mark on a transaction of any size, or pay a fee wallet with one. A
//! fold over sifted blocks must equal the fold over whole ones in everything that it shows.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::taproot::{TAPROOT_ANNEX_PREFIX, TAPROOT_CONTROL_BASE_SIZE};
use bitcoin::{OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid, Witness};

use super::carrier::{Frame, MAX_SPAN_BLOCKS, find_frame, next_piece_script};
use super::excerpt::Cut;
use super::{BlockDigest, Cuts, Excerpt, Needs, Omitted, Record};
use crate::{Height, may_spend_bond};

/// A transaction stays whole unless cutting saves more than this, so ordinary ones are never cut.
const SPARE_BYTES: usize = 1_024;

/// Without an annex, the witness of a bond's spend is below this: three signatures, a leaf of three
/// keys, and a short control block.
const MAX_BOND_WITNESS_BYTES: usize = 768;

/// What [`may_spend_bond`] reads of a leaf: the push of a key, and one opcode.
const LEAF_HEAD_BYTES: usize = 34;

/// A fee wallet, as of the block before the one that is sifted.
#[derive(Clone, Copy)]
pub struct WalletView<'a> {
    /// Its one script, if there is a wallet.
    pub script: Option<&'a Script>,
    /// Whether it holds a coin.
    pub holds: &'a dyn Fn(OutPoint) -> bool,
}

/// A block without what nobody needs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sifted {
    /// The block. Read its transactions through `cuts`.
    pub digest: BlockDigest,
    /// What its cut transactions were.
    pub cuts: Cuts,
    /// Which folds can still read it.
    pub omitted: Omitted,
}

/// A chain of pieces that a further piece can continue.
#[derive(Debug, Clone, Copy)]
struct Unfinished {
    began: Height,
    missing_bytes: usize,
}

impl Unfinished {
    fn is_alive_at(self, height: Height) -> bool {
        height.since(self.began) <= MAX_SPAN_BLOCKS
    }
}

/// The unfinished chains in the middle of one block, by the txid of each one's latest piece. They
/// are those that an [`Assembler`](super::Assembler) holds after the transactions that were kept.
struct Chains<'a> {
    height: Height,
    before_block: &'a BTreeMap<Txid, Unfinished>,
    /// `None` marks a piece that has been continued.
    changes: BTreeMap<Txid, Option<Unfinished>>,
}

impl Chains<'_> {
    /// The chain that `tx` continues if it is a further piece, and the piece before it.
    fn continued_by(&self, tx: &Transaction) -> Option<(Txid, Unfinished)> {
        let previous = tx.input.first()?.previous_output.txid;
        let chain = match self.changes.get(&previous) {
            Some(changed) => (*changed)?,
            None => *self.before_block.get(&previous)?,
        };
        chain.is_alive_at(self.height).then_some((previous, chain))
    }

    fn take(&mut self, excerpt: Excerpt<'_>) {
        let (chain, data) = match frame_in(excerpt.kept) {
            Some((_, Frame::First { len, data })) => {
                let chain = Unfinished {
                    began: self.height,
                    missing_bytes: len,
                };
                (chain, data)
            }
            Some((_, Frame::Next(data))) => {
                let Some((previous, chain)) = self.continued_by(excerpt.kept) else {
                    return;
                };
                self.changes.insert(previous, None);
                (chain, data)
            }
            Some((_, Frame::Whole(_))) | None => return,
        };
        if data.len() < chain.missing_bytes {
            let chain = Unfinished {
                missing_bytes: chain.missing_bytes - data.len(),
                ..chain
            };
            self.changes.insert(excerpt.txid(), Some(chain));
        }
    }
}

/// The frame that `tx` carries, and the number of its output.
fn frame_in(tx: &Transaction) -> Option<(usize, Frame<'_>)> {
    if tx.is_coinbase() {
        return None;
    }
    find_frame(tx)
}

/// What a transaction's frame is to a fold.
enum Carried {
    /// There is none, or it can be part of no record.
    Nothing,
    /// It may be part of a record that this fold does not read.
    Unwanted,
    /// The fold must see this script in this output.
    Wanted { vout: usize, script: ScriptBuf },
}

/// Sifts blocks, in order, for one fold.
#[derive(Debug, Clone)]
pub struct Sieve {
    needs: Needs,
    /// No chain is older than 144 blocks, and each has cost a transaction.
    unfinished: BTreeMap<Txid, Unfinished>,
}

impl Sieve {
    /// A sieve before its first block.
    pub fn new(needs: Needs) -> Self {
        Self {
            needs,
            unfinished: BTreeMap::new(),
        }
    }

    /// Cuts down the next block, whose transactions must be whole. It changes nothing, so that a
    /// block which cannot be stored can be sifted again.
    pub fn sift(&self, mut digest: BlockDigest, wallet: WalletView<'_>) -> Sifted {
        let mut chains = self.chains_at(digest.block.height);
        // A block can spend a coin that it has just paid.
        let mut paid = BTreeSet::new();
        let mut cuts = Cuts::default();
        let mut omitted = Omitted::Junk;
        for tx in std::mem::take(&mut digest.transactions) {
            let carried = self.carried_by(&tx, &chains);
            if matches!(carried, Carried::Unwanted) {
                omitted = self.needs.omitted();
            }
            let holds = |coin| (wallet.holds)(coin) || paid.contains(&coin);
            let wallet_now = WalletView {
                holds: &holds,
                ..wallet
            };
            let Some(essence) = self.essence(&tx, carried, wallet_now) else {
                continue;
            };
            let (kept, cut) = self.cut_down(tx, essence);

            let excerpt = Excerpt {
                kept: &kept,
                cut: cut.as_ref(),
            };
            chains.take(excerpt);
            let txid = excerpt.txid();
            for (vout, output) in excerpt.outputs() {
                if wallet.script == Some(&output.script_pubkey) {
                    paid.insert(OutPoint::new(txid, vout));
                }
            }
            if let Some(cut) = cut {
                cuts.0.insert(digest.transactions.len(), cut);
            }
            digest.transactions.push(kept);
        }
        Sifted {
            digest,
            cuts,
            omitted,
        }
    }

    /// Moves on past a block that the fold has taken.
    pub fn pass(&mut self, block: &BlockDigest, cuts: &Cuts) {
        let height = block.block.height;
        let mut chains = self.chains_at(height);
        for excerpt in cuts.excerpts(block) {
            chains.take(excerpt);
        }
        for (txid, change) in chains.changes {
            match change {
                Some(chain) => self.unfinished.insert(txid, chain),
                None => self.unfinished.remove(&txid),
            };
        }
        self.unfinished.retain(|_, chain| chain.is_alive_at(height));
    }

    fn chains_at(&self, height: Height) -> Chains<'_> {
        Chains {
            height,
            before_block: &self.unfinished,
            changes: BTreeMap::new(),
        }
    }

    fn carried_by(&self, tx: &Transaction, chains: &Chains<'_>) -> Carried {
        let Some((vout, frame)) = frame_in(tx) else {
            return Carried::Nothing;
        };
        match frame {
            Frame::Whole(data) if Record::decode(data).is_err() => return Carried::Nothing,
            Frame::Whole(data) if !self.needs.admits(data.len(), data) => return Carried::Unwanted,
            Frame::First { len, data } if data.len() > len => return Carried::Nothing,
            Frame::First { len, data } if !self.needs.admits(len, data) => {
                return Carried::Unwanted;
            }
            Frame::Whole(_) | Frame::First { .. } => {}
            Frame::Next(data) => {
                let Some((_, chain)) = chains.continued_by(tx) else {
                    return Carried::Nothing;
                };
                // A piece that is too long ends its chain, and one byte too many does the same.
                if let Some(too_long) = data.get(..=chain.missing_bytes) {
                    let script = next_piece_script(too_long);
                    return Carried::Wanted { vout, script };
                }
            }
        }
        let script = tx.output[vout].script_pubkey.clone();
        Carried::Wanted { vout, script }
    }

    /// The inputs and outputs of `tx` that are needed, if any are.
    fn essence(
        &self,
        tx: &Transaction,
        carried: Carried,
        wallet: WalletView<'_>,
    ) -> Option<Essence> {
        let mut outputs = BTreeMap::new();
        for (vout, output) in tx.output.iter().enumerate() {
            if wallet.script == Some(&output.script_pubkey) {
                outputs.insert(vout, output.clone());
            }
        }
        if let Carried::Wanted { vout, script } = carried {
            let frame = TxOut {
                value: tx.output[vout].value,
                script_pubkey: script,
            };
            outputs.insert(vout, frame);
            outputs.extend(self.stipends(tx));
        }
        let is_needed =
            |input: &TxIn| self.follows_spend(input) || (wallet.holds)(input.previous_output);
        if outputs.is_empty() && !tx.input.iter().any(is_needed) {
            return None;
        }

        // The first input ties a piece to its chain, and shows whether this is a coinbase.
        let (first, others) = tx.input.split_at(tx.input.len().min(1));
        let others = others.iter().filter(|input| is_needed(input));
        let inputs = first.iter().chain(others).map(|input| TxIn {
            previous_output: input.previous_output,
            script_sig: ScriptBuf::new(),
            sequence: input.sequence,
            witness: self.needed_witness(input),
        });
        let vouts = outputs.keys().flat_map(|&vout| u32::try_from(vout));
        Some(Essence {
            vouts: vouts.collect(),
            tx: Transaction {
                version: tx.version,
                lock_time: tx.lock_time,
                input: inputs.collect(),
                output: outputs.into_values().collect(),
            },
        })
    }

    /// The largest output of `tx` to each payee, with its number.
    fn stipends(&self, tx: &Transaction) -> impl Iterator<Item = (usize, TxOut)> {
        let mut largest = BTreeMap::new();
        for (vout, output) in tx.output.iter().enumerate() {
            if self.needs.payees.contains(&output.script_pubkey) {
                let best = largest.entry(&output.script_pubkey).or_insert(vout);
                if output.value > tx.output[*best].value {
                    *best = vout;
                }
            }
        }
        largest
            .into_values()
            .map(|vout| (vout, tx.output[vout].clone()))
    }

    fn follows_spend(&self, input: &TxIn) -> bool {
        self.needs.bond_spends && may_spend_bond(input)
    }

    fn needed_witness(&self, input: &TxIn) -> Witness {
        if self.follows_spend(input) {
            bond_witness(&input.witness)
        } else {
            Witness::new()
        }
    }

    /// Returns `tx` whole, or without its witnesses, or as its `essence`: the first of these that
    /// has few bytes to spare.
    fn cut_down(&self, mut tx: Transaction, essence: Essence) -> (Transaction, Option<Cut>) {
        let max_bytes = essence.tx.total_size() + SPARE_BYTES;
        if tx.total_size() <= max_bytes {
            return (tx, None);
        }
        let mut cut = Cut {
            txid: tx.compute_txid(),
            weight: tx.weight(),
            vouts: None,
        };
        for input in &mut tx.input {
            input.witness = self.needed_witness(input);
        }
        if tx.total_size() <= max_bytes {
            return (tx, Some(cut));
        }
        cut.vouts = Some(essence.vouts);
        (essence.tx, Some(cut))
    }
}

/// The least of a transaction that will do.
struct Essence {
    tx: Transaction,
    /// The number that each of its outputs has in the whole.
    vouts: Vec<u32>,
}

/// Shortens a witness of which [`may_spend_bond`] holds, so that it still holds. The signatures and
/// the leaf of a real bond's spend stay.
fn bond_witness(witness: &Witness) -> Witness {
    if witness.size() <= MAX_BOND_WITNESS_BYTES {
        return witness.clone();
    }
    let annex = witness.taproot_annex();
    let stack_items = witness.len() - usize::from(annex.is_some());
    let stack = || witness.iter().take(stack_items);
    // Each item also takes a byte or more for its length.
    let stack_bytes: usize = stack().map(|item| item.len() + 1).sum();

    let mut kept = Witness::new();
    if stack_bytes <= MAX_BOND_WITNESS_BYTES {
        for item in stack() {
            kept.push(item);
        }
    } else {
        // No bond has such a spend. The last two items are the leaf and the control block.
        let heads = [LEAF_HEAD_BYTES, TAPROOT_CONTROL_BASE_SIZE];
        for (item, head) in stack().skip(stack_items.saturating_sub(2)).zip(heads) {
            kept.push(item.get(..head).unwrap_or(item));
        }
    }
    if annex.is_some() {
        kept.push([TAPROOT_ANNEX_PREFIX]);
    }
    kept
}
