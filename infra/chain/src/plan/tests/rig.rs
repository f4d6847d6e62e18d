//! A planner with a model of a node and a disk, driven as the poster drives the real ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, BlockHash, FeeRate, Network, OutPoint, Transaction, TxIn, TxOut, Txid, absolute,
    transaction,
};
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::{Assembler, BlockDigest, Record};
use covenant_protocol::{BlockRef, Height, IdentityKey};

use crate::fees::{Descendants, FeeRates, ONE_SAT_PER_VBYTE};
use crate::plan::{Answer, Planner, Step};
use crate::{PostId, Rejection, Report, Wallet};

/// The tip of a fresh rig. Its block holds the wallet's coins.
pub(super) const START: Height = Height(100);

pub(super) struct Rig {
    pub(super) planner: Planner,
    key: Arc<IdentityKey>,
    config: BitcoinConfig,
    /// The transactions of each block from [`START`] on.
    pub(super) blocks: Vec<Vec<Transaction>>,
    /// Parents come before their children.
    pub(super) mempool: Vec<Transaction>,
    pub(super) disk: BTreeMap<PostId, String>,
    /// Every transaction that the node was given, accepted or not.
    pub(super) sent: Vec<Transaction>,
    pub(super) rates: FeeRates,
    /// The confirmation target of every fee estimate that was asked for.
    pub(super) targets: Vec<u32>,
    /// The longest `OP_RETURN` script that the node relays.
    pub(super) datacarrier_bytes: usize,
    /// If set, the node rejects every transaction for this reason.
    pub(super) rejects: Option<&'static str>,
    /// What others have attached to a transaction in the mempool.
    pub(super) pin: Option<(Txid, Descendants)>,
    /// Whether the node finds the pin's cluster too large for one more transaction.
    pub(super) cluster_is_full: bool,
    /// Whether the node has a block that the wallet has not read.
    pub(super) node_is_ahead: bool,
    pub(super) disk_is_full: bool,
}

impl Rig {
    /// A rig whose wallet has these coins, and whose fee cap is 200 sat/vB.
    pub(super) fn new(coins_sat: &[u64]) -> Self {
        Self::with_config(coins_sat, BitcoinConfig::default())
    }

    pub(super) fn with_config(coins_sat: &[u64], config: BitcoinConfig) -> Self {
        let key = Arc::new(IdentityKey::from_bytes(&[1; 32]).unwrap());
        let mut rig = Self {
            planner: Planner::new(Arc::clone(&key), Network::Regtest, &config),
            key,
            config,
            blocks: vec![Vec::new()],
            mempool: Vec::new(),
            disk: BTreeMap::new(),
            sent: Vec::new(),
            rates: FeeRates {
                estimate: None,
                mempool_minimum: FeeRate::from_sat_per_kwu(25),
                mempool_vbytes: 0,
                incremental: ONE_SAT_PER_VBYTE,
                recent: None,
            },
            targets: Vec::new(),
            datacarrier_bytes: 100_000,
            rejects: None,
            pin: None,
            cluster_is_full: false,
            node_is_ahead: false,
            disk_is_full: false,
        };
        rig.pay(coins_sat);
        rig
    }

    /// Adds a transaction to the first block that pays these coins to the wallet.
    pub(super) fn pay(&mut self, coins_sat: &[u64]) -> Txid {
        let coin = |&sat| TxOut {
            value: Amount::from_sat(sat),
            script_pubkey: self.key.public().wallet_script(),
        };
        let source = Txid::hash(&self.blocks[0].len().to_be_bytes());
        let tx = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: OutPoint::new(source, 0),
                ..TxIn::default()
            }],
            output: coins_sat.iter().map(coin).collect(),
        };
        let txid = tx.compute_txid();
        self.blocks[0].push(tx);
        txid
    }

    pub(super) fn estimate(&mut self, sat_per_vbyte: u32) {
        self.rates.estimate = Some(FeeRate::from_sat_per_vb_u32(sat_per_vbyte));
    }

    /// Mines a block with the first `count` transactions of the mempool.
    pub(super) fn mine(&mut self, count: usize) {
        self.blocks.push(self.mempool.drain(..count).collect());
    }

    pub(super) fn mine_empty(&mut self, blocks: usize) {
        for _ in 0..blocks {
            self.mine(0);
        }
    }

    /// Replaces the planner with one that knows only what is on the disk.
    pub(super) fn restart(&mut self) {
        self.planner = Planner::new(Arc::clone(&self.key), Network::Regtest, &self.config);
        self.planner.restore(self.disk.values()).unwrap();
    }

    /// Gives every post its turn, up to the first that the disk fails.
    pub(super) fn round(&mut self) -> Vec<Report> {
        let (wallet, tip) = self.read_blocks();
        // The turn borrows the planner while the rest of the rig answers its steps.
        let idle = Planner::new(Arc::clone(&self.key), Network::Regtest, &self.config);
        let mut planner = std::mem::replace(&mut self.planner, idle);
        let mut reports = Vec::new();
        'round: for id in planner.by_urgency() {
            let mut turn = planner.turn(id, &wallet, tip);
            let mut step = turn.start();
            loop {
                match step {
                    Step::Done(report) => break reports.push(report),
                    Step::Store { .. } if self.disk_is_full => {
                        turn.abandon();
                        break 'round;
                    }
                    other => step = turn.handle(self.answer(other, tip)),
                }
            }
        }
        self.planner = planner;
        reports
    }

    /// Gives the only post its turn.
    pub(super) fn turn(&mut self) -> Report {
        let [report] = self.round().try_into().unwrap();
        report
    }

    pub(super) fn tip(&self) -> Height {
        self.read_blocks().1.height
    }

    /// What each confirmed coin holds, smallest first.
    pub(super) fn coins_sat(&self) -> Vec<u64> {
        let (wallet, _) = self.read_blocks();
        let mut values: Vec<u64> = wallet.coins().map(|coin| coin.value.to_sat()).collect();
        values.sort_unstable();
        values
    }

    pub(super) fn is_mined(&self, record: &Record) -> bool {
        self.planner.is_mined(record, &self.read_blocks().0)
    }

    fn read_blocks(&self) -> (Wallet, BlockRef) {
        let mut wallet = Wallet::new(Some(self.key.public()));
        let mut tip = block_at(START);
        for (height, transactions) in (START.0..).zip(&self.blocks) {
            tip = block_at(Height(height));
            wallet.apply(&BlockDigest {
                block: tip,
                time: 0,
                fees: Amount::ZERO,
                vbytes: 0,
                transactions: transactions.clone(),
            });
        }
        (wallet, tip)
    }

    fn answer(&mut self, step: Step, tip: BlockRef) -> Answer {
        match step {
            Step::FindInMempool(txid) => {
                let found = self.mempool.iter().find(|tx| tx.compute_txid() == txid);
                Answer::InMempool(found.map(|tx| self.descendants(tx)))
            }
            Step::ReadFeeRates { blocks } => {
                self.targets.push(blocks);
                Answer::FeeRates(self.rates)
            }
            Step::FindUnspent(mut coins) => {
                coins.retain(|&coin| !self.transactions().any(|tx| spends(tx, coin)));
                Answer::Unspent(coins)
            }
            Step::ReadTip if self.node_is_ahead => Answer::Tip(block_at(tip.height.next())),
            Step::ReadTip => Answer::Tip(tip),
            Step::Test(tx) => Answer::Tested(self.objection(&tx).map(Rejection::parse)),
            Step::Store { id, json, .. } => {
                self.disk.insert(id, json);
                Answer::Stored
            }
            Step::Send(tx) => self.receive(tx),
            Step::Done(_) => unreachable!("the round takes the report"),
        }
    }

    fn receive(&mut self, tx: Transaction) -> Answer {
        let hex = bitcoin::consensus::encode::serialize_hex(&tx);
        assert!(
            self.disk.values().any(|json| json.contains(&hex)),
            "a transaction was sent before it was stored"
        );
        self.sent.push(tx.clone());
        if let Some(reason) = self.objection(&tx) {
            return Answer::Rejected(reason.to_owned());
        }
        let evicted = self.family(|other| conflict(other, &tx));
        self.mempool.retain(|other| !evicted.contains(other));
        self.mempool.push(tx);
        Answer::Accepted
    }

    fn objection(&self, tx: &Transaction) -> Option<&'static str> {
        if tx.output[0].script_pubkey.len() > self.datacarrier_bytes {
            return Some("datacarrier");
        }
        let evicted = self.family(|other| conflict(other, tx));
        let own_sat: u64 = evicted.iter().map(|other| self.fee_sat(other)).sum();
        let evicted_sat = own_sat + self.pin_on(&evicted).fee.to_sat();
        let relay_sat = (self.rates.incremental.to_sat_per_kwu() * vsize(tx)).div_ceil(250);
        if evicted_sat > 0 && self.fee_sat(tx) < evicted_sat + relay_sat {
            return Some("insufficient fee");
        }
        let mut conflicts = self.mempool.iter().filter(|other| conflict(other, tx));
        if conflicts.any(|other| self.rate(other) >= self.rate(tx)) {
            return Some("insufficient fee");
        }
        let parent = tx.input[0].previous_output.txid;
        if self.cluster_is_full && self.pin.is_some_and(|(pinned, _)| pinned == parent) {
            return Some("too-large-cluster");
        }
        self.rejects
    }

    /// The transactions in the mempool that are roots, or descend from one.
    fn family(&self, is_root: impl Fn(&Transaction) -> bool) -> Vec<Transaction> {
        let mut family: Vec<Transaction> = Vec::new();
        for tx in &self.mempool {
            let parent = tx.input[0].previous_output.txid;
            if is_root(tx) || family.iter().any(|other| other.compute_txid() == parent) {
                family.push(tx.clone());
            }
        }
        family
    }

    fn pin_on(&self, family: &[Transaction]) -> Descendants {
        match self.pin {
            Some((pinned, pin)) if family.iter().any(|tx| tx.compute_txid() == pinned) => pin,
            _ => Descendants::default(),
        }
    }

    fn descendants(&self, tx: &Transaction) -> Descendants {
        let family = self.family(|other| other == tx);
        let mut descendants = self.pin_on(&family);
        for own in &family[1..] {
            descendants.count += 1;
            descendants.vbytes += vsize(own);
            descendants.fee += Amount::from_sat(self.fee_sat(own));
        }
        descendants
    }

    /// The rate in sat/vB that `tx` pays by itself.
    pub(super) fn rate(&self, tx: &Transaction) -> f64 {
        self.fee_sat(tx) as f64 / vsize(tx) as f64
    }

    /// The highest rate in sat/vB at which a miner takes the whole chain that is in the mempool.
    pub(super) fn mining_rate(&self) -> f64 {
        let rate_from = |first: usize| {
            let rest = &self.mempool[first..];
            let fees: u64 = rest.iter().map(|tx| self.fee_sat(tx)).sum();
            fees as f64 / rest.iter().map(vsize).sum::<u64>() as f64
        };
        (0..self.mempool.len())
            .map(rate_from)
            .fold(f64::MAX, f64::min)
    }

    fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.blocks.iter().flatten().chain(&self.mempool)
    }

    /// What each input of `tx` holds.
    pub(super) fn inputs_sat(&self, tx: &Transaction) -> Vec<u64> {
        let value = |input: &TxIn| {
            let OutPoint { txid, vout } = input.previous_output;
            let parent = self.transactions().find(|tx| tx.compute_txid() == txid);
            parent.unwrap().output[vout as usize].value.to_sat()
        };
        tx.input.iter().map(value).collect()
    }

    pub(super) fn fee_sat(&self, tx: &Transaction) -> u64 {
        let paid: u64 = tx.output.iter().map(|output| output.value.to_sat()).sum();
        self.inputs_sat(tx).iter().sum::<u64>() - paid
    }

    /// The rate in sat/vB of all that is in the mempool.
    pub(super) fn mempool_rate(&self) -> f64 {
        let fees: u64 = self.mempool.iter().map(|tx| self.fee_sat(tx)).sum();
        fees as f64 / self.mempool.iter().map(vsize).sum::<u64>() as f64
    }

    /// The records that a reader finds in the blocks.
    pub(super) fn mined_records(&self) -> Vec<Record> {
        let mut assembler = Assembler::default();
        let transactions = self.blocks.iter().flatten();
        transactions
            .filter_map(|tx| assembler.read(tx, START))
            .map(|(record, _)| record)
            .collect()
    }
}

fn block_at(height: Height) -> BlockRef {
    BlockRef {
        height,
        hash: BlockHash::hash(&height.0.to_be_bytes()),
    }
}

pub(super) fn vsize(tx: &Transaction) -> u64 {
    tx.vsize() as u64
}

fn spends(tx: &Transaction, coin: OutPoint) -> bool {
    tx.input.iter().any(|input| input.previous_output == coin)
}

pub(super) fn conflict(a: &Transaction, b: &Transaction) -> bool {
    a.input.iter().any(|input| spends(b, input.previous_output))
}
