//! Bitcoin as far as records go: coins, a mempool, miners that are slow or dear, and reorgs.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, BlockHash, OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid, Weight,
    absolute, transaction,
};
use covenant_chain::fees::{FeeRates, Paid, RECENT_BLOCKS, recent_rate};
use covenant_protocol::fallback::{BlockDigest, Ledger};
use covenant_protocol::{BlockRef, Height};

use super::market::{Market, Rate};
use super::mempool::{Mempool, Priced, pays};
use super::setup::{Faults, Obstacle, START, Setup};
use crate::run::Run;

/// No reorg undoes this many blocks at the start, which hold the first coins of the fee wallets.
const FIXED_BLOCKS: usize = 3;

/// A node with `-datacarriersize=83` relays no longer `OP_RETURN` script.
const SMALL_CARRIER_BYTES: usize = 83;

/// What the miners' peers demand of each transaction, under [`Obstacle::StrictPeers`].
const PEERS_FLOOR: Rate = Rate::per_vbyte(3);

/// Every block is full, of strangers' transactions that pay its price.
const BLOCK_VBYTES: u64 = 1_000_000;

pub(super) struct Block {
    pub(super) digest: BlockDigest,
    /// The ledger of one who has read every transaction up to here.
    pub(super) ledger: Rc<Ledger>,
    pub(super) mined: Vec<Rc<Priced>>,
}

pub(super) struct Chain {
    /// The first two are below the committee's start height.
    pub(super) blocks: Vec<Block>,
    pub(super) empty: Rc<Ledger>,
    pub(super) market: Market,
    pub(super) mempool: Mempool,
    /// The transactions in blocks.
    mined: HashMap<Txid, (Rc<Priced>, Height)>,
    /// The coins that blocks have spent.
    spent: HashSet<OutPoint>,
    /// The transactions that a reorg has taken out of a block at some time.
    pub(super) undone: HashSet<Txid>,
    /// What the mempool has lost. A miner may still have it.
    dropped: Vec<Rc<Priced>>,
    relays_large_records: bool,
    pub(super) obstacle: Option<Obstacle>,
    /// Whether a confirmed block was ever undone. The protocol does not promise to survive that
    /// unharmed.
    pub(super) shaken: bool,
}

pub(crate) fn spending(previous_output: OutPoint, output: Vec<TxOut>) -> Transaction {
    let input = vec![TxIn {
        previous_output,
        ..TxIn::default()
    }];
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input,
        output,
    }
}

/// A coin that no party's wallet holds.
pub(super) fn strangers_coin(run: &mut Run) -> OutPoint {
    OutPoint::new(Txid::from_byte_array(run.bytes()), 0)
}

impl Chain {
    pub(super) fn new(run: &mut Run, setup: &Setup) -> Self {
        Self {
            blocks: Vec::new(),
            empty: Rc::new(Ledger::new(Arc::clone(&setup.committee))),
            market: Market::draw(run),
            mempool: Mempool::default(),
            mined: HashMap::new(),
            spent: HashSet::new(),
            undone: HashSet::new(),
            dropped: Vec::new(),
            relays_large_records: run.chance(70),
            obstacle: setup.obstacle,
            shaken: false,
        }
    }

    pub(super) fn ledger(&self) -> &Rc<Ledger> {
        self.blocks
            .last()
            .map_or(&self.empty, |block| &block.ledger)
    }

    pub(super) fn tip(&self) -> BlockRef {
        self.blocks
            .last()
            .expect("the first blocks are mined")
            .digest
            .block
    }

    pub(super) fn is_quiet(&self) -> bool {
        let ledger = self.ledger();
        ledger.open_challenges().len() == 0
            && ledger.open_roll_calls().next().is_none()
            && self.mempool.all().is_empty()
    }

    /// The height of the block that holds a transaction.
    pub(super) fn height_of(&self, txid: Txid) -> Option<Height> {
        self.mined.get(&txid).map(|&(_, height)| height)
    }

    /// Whether both transactions are mined, and `later` comes after `earlier`.
    pub(super) fn follows(&self, later: Txid, earlier: Txid) -> bool {
        let mined = self.blocks.iter().flat_map(|block| &block.mined);
        let mut from_earlier = mined.skip_while(|priced| priced.txid != earlier);
        from_earlier.any(|priced| priced.txid == later)
    }

    /// What the mined coins of a fee wallet hold.
    pub(super) fn balance(&self, script: &Script) -> Amount {
        let mut balance = Amount::ZERO;
        for priced in self.blocks.iter().flat_map(|block| &block.mined) {
            for (vout, output) in (0..).zip(&priced.tx.output) {
                let is_spent = self.spent.contains(&OutPoint::new(priced.txid, vout));
                if output.script_pubkey == *script && !is_spent {
                    balance += output.value;
                }
            }
        }
        balance
    }

    /// A transaction that is in a block or in the mempool.
    pub(super) fn live(&self, txid: Txid) -> Option<&Rc<Priced>> {
        let mined = self.mined.get(&txid).map(|(priced, _)| priced);
        mined.or_else(|| self.mempool.get(txid))
    }

    /// The value of a coin that exists, and that no block has spent.
    fn value_sat(&self, coin: OutPoint) -> Option<u64> {
        if self.spent.contains(&coin) {
            return None;
        }
        let output = self.live(coin.txid)?.tx.output.get(coin.vout as usize)?;
        Some(output.value.to_sat())
    }

    pub(super) fn is_unspent(&self, coin: OutPoint) -> bool {
        self.value_sat(coin).is_some() && !self.mempool.spends(coin)
    }

    fn is_oversized(&self, tx: &Transaction) -> bool {
        let is_large = |output: &TxOut| output.script_pubkey.len() > SMALL_CARRIER_BYTES;
        !self.relays_large_records && tx.output.iter().any(is_large)
    }

    /// What a node and its latest blocks tell a poster.
    pub(super) fn fee_rates(&self) -> FeeRates {
        let paid = |block: &Block| Paid {
            fee: block.digest.fees,
            weight: Weight::from_vb_unwrap(block.digest.vbytes),
        };
        let latest = self.blocks.iter().rev().take(RECENT_BLOCKS as usize);
        self.market.fee_rates(recent_rate(latest.map(paid)))
    }

    /// Whether a party's node would take its transaction. A rejection is in Core's words.
    pub(super) fn test(&self, tx: Transaction) -> Result<Rc<Priced>, &'static str> {
        if self.is_oversized(&tx) {
            return Err("datacarrier");
        }
        let values = tx
            .input
            .iter()
            .map(|input| self.value_sat(input.previous_output));
        let input_sat: u64 = values
            .sum::<Option<_>>()
            .ok_or("bad-txns-inputs-missingorspent")?;
        let output_sat: u64 = tx.output.iter().map(|output| output.value.to_sat()).sum();
        let is_dust = |output: &TxOut| output.value < output.script_pubkey.minimal_non_dust();
        assert!(
            input_sat >= output_sat && !tx.output.iter().any(is_dust),
            "a poster signs what no node takes: {tx:?}"
        );
        let priced = Rc::new(Priced::new(tx, input_sat - output_sat));
        match self.mempool.objection(&priced, self.market.floor) {
            Some(objection) => Err(objection),
            None => Ok(priced),
        }
    }

    /// Offers a party's transaction to its node.
    pub(super) fn submit(&mut self, run: &mut Run, tx: Transaction) -> Result<(), &'static str> {
        if self.live(tx.compute_txid()).is_some() {
            return Ok(());
        }
        let priced = self.test(tx)?;
        if self.is_refused_by_peers(&priced) {
            run.note("refused by peers", ());
        }
        if priced.tx.output.len() == 1 {
            run.note("pinned challenge got a child", ());
        }
        if priced.fee_sat < priced.vbytes {
            run.note("rate below 1 sat/vB", ());
        }
        let replaced = self.mempool.insert(priced);
        if !replaced.is_empty() {
            run.note("fee raised", ());
        }
        // A pin has no outputs, a child has one, and a piece has more.
        let outputs = || replaced.iter().map(|old| old.tx.output.len());
        if outputs().any(|count| count == 0) {
            run.note("pin evicted", ());
        }
        if outputs().filter(|&count| count > 1).count() > 1 {
            run.note("chain of pieces replaced", ());
        }
        self.dropped.extend(replaced);
        Ok(())
    }

    /// Adds a stranger's transaction, which pays enough for any block.
    pub(super) fn add_strangers(&mut self, tx: Transaction) -> Txid {
        let fee_sat = Rate::PEAK.fee_sat(tx.weight().to_vbytes_ceil());
        let priced = Priced::new(tx, fee_sat);
        let txid = priced.txid;
        self.mempool.insert(Rc::new(priced));
        txid
    }

    /// Has a stranger pay `coins` coins of `value` to a fee wallet.
    pub(super) fn top_up(
        &mut self,
        run: &mut Run,
        script_pubkey: ScriptBuf,
        value: Amount,
        coins: usize,
    ) {
        let outputs = vec![
            TxOut {
                value,
                script_pubkey
            };
            coins
        ];
        self.add_strangers(spending(strangers_coin(run), outputs));
    }

    /// Whether a transaction pays too little to reach the miners, whatever its children pay. Miners
    /// have what was once in a block.
    fn is_refused_by_peers(&self, priced: &Rc<Priced>) -> bool {
        self.obstacle == Some(Obstacle::StrictPeers)
            && !pays(std::slice::from_ref(priced), PEERS_FLOOR)
            && !self.undone.contains(&priced.txid)
    }

    /// The unconfirmed transactions that a miner takes for the sake of `child` at `price`, or
    /// `None` if it leaves `child` out.
    pub(super) fn package_for(&self, child: &Rc<Priced>, price: Rate) -> Option<Vec<Rc<Priced>>> {
        let package = self.mempool.with_ancestors(child);
        let is_stranded = package
            .iter()
            .any(|priced| self.is_refused_by_peers(priced));
        // A miner takes a dear parent alone, so that cannot pay for what follows it.
        let is_paid = (0..package.len()).all(|first| pays(&package[first..], price));
        (!is_stranded && is_paid).then_some(package)
    }

    /// Gives the miner a version that our nodes have replaced or evicted, if that is still valid.
    fn return_dropped(&mut self, run: &mut Run) {
        let Some(old) = run.pick(&self.dropped).cloned() else {
            return;
        };
        let is_valid = old.inputs().all(|coin| self.value_sat(coin).is_some());
        if is_valid && self.live(old.txid).is_none() {
            run.note("replaced transaction returned", ());
            let replaced = self.mempool.insert(old);
            self.dropped.extend(replaced);
        }
    }

    /// Takes the next block's transactions out of the mempool.
    fn choose(&mut self, run: &mut Run, faults: &Faults) -> Vec<Rc<Priced>> {
        let mut chosen = Vec::new();
        let mut candidates = self.mempool.all().to_vec();
        run.dice.shuffle(&mut candidates);
        for candidate in candidates {
            if self.mempool.get(candidate.txid).is_none() {
                continue;
            }
            let Some(package) = self.package_for(&candidate, self.market.price) else {
                continue;
            };
            if run.strikes("inclusion delayed", faults.delay) {
                continue;
            }
            if !pays(&package[..1], self.market.price) {
                run.note("parent paid for", ());
            }
            self.mempool.remove(&package);
            chosen.extend(package);
        }
        chosen
    }

    pub(super) fn mine(&mut self, run: &mut Run, faults: &Faults) {
        let height = match self.blocks.last() {
            Some(last) => last.digest.block.height.next(),
            None => START.minus(2u32),
        };
        self.market.advance(run, faults.spike);
        if run.chance(faults.delay / 2) {
            self.return_dropped(run);
        }
        let mined = self.choose(run, faults);
        run.note("block", (height.0, mined.len(), self.market.price));

        // The block begins with a stranger's payment, which an auditor's index leaves out.
        let mut transactions = vec![spending(strangers_coin(run), Vec::new())];
        for priced in &mined {
            transactions.push(priced.tx.clone());
            self.spent.extend(priced.inputs());
            self.mined.insert(priced.txid, (Rc::clone(priced), height));
        }
        let digest = BlockDigest {
            block: BlockRef {
                height,
                hash: BlockHash::from_byte_array(run.bytes()),
            },
            time: 0,
            fees: Amount::from_sat(self.market.price.fee_sat(BLOCK_VBYTES)),
            vbytes: BLOCK_VBYTES,
            transactions,
        };
        let mut ledger = Ledger::clone(self.ledger());
        ledger.apply(&digest);
        self.blocks.push(Block {
            digest,
            ledger: Rc::new(ledger),
            mined,
        });

        for evicted in self.mempool.evict_below(self.market.floor) {
            run.note("transaction evicted", ());
            self.dropped.push(evicted);
        }
    }

    /// Undoes up to `depth` blocks, and returns how many. Their transactions wait again.
    pub(super) fn undo(&mut self, depth: usize) -> usize {
        let depth = depth.min(self.blocks.len() - FIXED_BLOCKS);
        let undone = self.blocks.split_off(self.blocks.len() - depth);
        let undone: Vec<_> = undone.into_iter().flat_map(|block| block.mined).collect();
        for priced in &undone {
            self.mined.remove(&priced.txid);
            self.undone.insert(priced.txid);
            for coin in priced.inputs() {
                self.spent.remove(&coin);
            }
        }
        self.mempool.put_back(undone);
        depth
    }
}
