//! Bitcoin as far as records go: a mempool, miners that are slow or dear, reorganisations, and each party's view.

use std::rc::Rc;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, BlockHash, OutPoint, Transaction, TxIn, TxOut, Txid, absolute, transaction};
use covenant_protocol::fallback::{BlockDigest, Carrier, Fold, Ledger, Record};
use covenant_protocol::{BlockRef, Committee, Height, MemberIndex};

use super::Stage;
use super::plan::START;

/// A record that someone has sent.
pub(super) struct Post {
    /// The member whose signer sent it.
    pub(super) sender: Option<MemberIndex>,
    pub(super) record: Record,
    pub(super) deadline: Height,
    carriers: Vec<Transaction>,
    /// The height of each carrier that is in a block.
    mined: Vec<Height>,
}

impl Post {
    pub(super) fn confirmed(&self) -> Option<Height> {
        self.mined
            .last()
            .copied()
            .filter(|_| self.mined.len() == self.carriers.len())
    }
}

pub(super) struct Chain {
    /// Each with the ledger of one who has read every transaction. The first two are below the start height.
    blocks: Vec<(BlockDigest, Rc<Ledger>)>,
    empty: Rc<Ledger>,
    pub(super) posts: Vec<Post>,
    /// Whether a confirmed block was ever undone, which the protocol does not promise to survive unharmed.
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

impl Chain {
    pub(super) fn new(committee: &Arc<Committee>) -> Self {
        Self {
            blocks: Vec::new(),
            empty: Rc::new(Ledger::new(Arc::clone(committee))),
            posts: Vec::new(),
            shaken: false,
        }
    }

    pub(super) fn ledger(&self) -> &Rc<Ledger> {
        self.blocks.last().map_or(&self.empty, |(_, ledger)| ledger)
    }

    fn next_height(&self) -> Height {
        self.blocks
            .last()
            .map_or(START.minus(2u32), |(digest, _)| digest.block.height.next())
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.ledger().open_challenges().len() == 0
            && self.posts.iter().all(|post| post.confirmed().is_some())
    }

    pub(super) fn find(&self, record: &Record) -> Option<&Post> {
        self.posts.iter().rfind(|post| post.record == *record)
    }
}

impl Stage<'_> {
    pub(super) fn post(
        &mut self,
        sender: Option<MemberIndex>,
        record: Record,
        payments: Vec<TxOut>,
        deadline: Height,
    ) {
        let carrier = if self.run.chance(30) {
            Carrier::Pieces
        } else {
            Carrier::Whole
        };
        let scripts = carrier.scripts(&record);
        let mut coin = Txid::from_byte_array(self.run.bytes());
        self.run
            .note("record sent", (sender, record.encode()[0], scripts.len()));
        let last = scripts.len() - 1;
        let carriers = scripts
            .into_iter()
            .enumerate()
            .map(|(position, script_pubkey)| {
                let mut tx = spending(
                    OutPoint::new(coin, 1),
                    vec![TxOut {
                        value: Amount::ZERO,
                        script_pubkey,
                    }],
                );
                tx.output
                    .extend(payments.iter().filter(|_| position == last).cloned());
                coin = tx.compute_txid();
                tx
            });
        self.chain.posts.push(Post {
            sender,
            record,
            deadline,
            carriers: carriers.collect(),
            mined: Vec::new(),
        });
    }

    /// In a spike, only a record at its deadline pays enough.
    pub(super) fn mine(&mut self) {
        let run = &mut *self.run;
        let chain = &mut self.chain;
        let height = chain.next_height();
        let spike = run.strikes("fee spike", self.faults.spike);
        let mut waiting: Vec<_> = chain
            .posts
            .iter_mut()
            .filter(|post| post.confirmed().is_none())
            .collect();
        run.dice.shuffle(&mut waiting);
        // A stranger's payment, which an auditor's index leaves out.
        let mut transactions = vec![spending(
            OutPoint::new(Txid::from_byte_array(run.bytes()), 0),
            Vec::new(),
        )];
        for post in waiting
            .into_iter()
            .filter(|post| !spike || post.deadline == height)
        {
            let first = post.mined.len();
            let all = post.carriers.len();
            let end = if run.strikes("inclusion delayed", self.faults.delay) {
                run.dice.usize(first..all)
            } else {
                all
            };
            transactions.extend_from_slice(&post.carriers[first..end]);
            post.mined.resize(end, height);
        }
        run.note("block", (height.0, transactions.len() - 1));
        let block = BlockRef {
            height,
            hash: BlockHash::from_byte_array(run.bytes()),
        };
        let fees = if spike { 300_000 } else { 1_000 };
        let digest = BlockDigest {
            block,
            time: 0,
            fees: Amount::from_sat(fees),
            vbytes: 1_000,
            transactions,
        };
        let mut ledger = Ledger::clone(chain.ledger());
        ledger.apply(&digest);
        chain.blocks.push((digest, Rc::new(ledger)));
        self.referee.check_verdicts(run, chain);
    }

    pub(super) fn reorganise(&mut self) {
        let confirmations = usize::from(self.committee.terms().fallback.confirmations);
        let deep = self
            .run
            .strikes("deep reorganisation", self.faults.deep_reorg);
        let depth = self.run.dice.usize(if deep {
            confirmations..confirmations + 4
        } else {
            1..confirmations
        });
        let depth = depth.min(self.chain.blocks.len() - 3);
        self.run.note("reorganisation", depth);
        self.chain.shaken |= deep;
        self.chain.blocks.truncate(self.chain.blocks.len() - depth);
        let fork = self.chain.next_height();
        self.chain
            .posts
            .iter_mut()
            .for_each(|post| post.mined.retain(|&height| height < fork));
        (0..=depth).for_each(|_| self.mine());
    }
}

/// One party's ledger, as of its last look at the chain.
pub(super) struct View {
    pub(super) ledger: Rc<Ledger>,
    /// Whether it folds the records by itself. Most borrow the miner's ledger, which saves their signature checks.
    folds: bool,
}

impl View {
    pub(super) fn new(stage: &mut Stage<'_>) -> Self {
        Self {
            folds: stage.run.chance(5),
            ledger: Rc::clone(stage.chain.ledger()),
        }
    }

    pub(super) fn folding(chain: &Chain) -> Self {
        Self {
            folds: true,
            ledger: Rc::clone(&chain.empty),
        }
    }

    /// As the follower does: on from the last block read, or all again if that one is gone.
    pub(super) fn sync(&mut self, chain: &Chain) {
        let theirs = chain.ledger();
        if !self.folds {
            self.ledger = Rc::clone(theirs);
            return;
        }
        let ours = Rc::make_mut(&mut self.ledger);
        if ours.block(ours.height()) != theirs.block(ours.height()) {
            *ours = ours.restarted();
        }
        for (digest, _) in &chain.blocks {
            if digest.block.height > ours.height() {
                let mut digest = digest.clone();
                digest.transactions.retain(BlockDigest::may_carry_record);
                ours.apply(&digest);
            }
        }
        let roster = |ledger: &Ledger| {
            let offences: Vec<_> = ledger
                .committee()
                .indices()
                .map(|member| ledger.offences(member).to_vec())
                .collect();
            (
                ledger.roster_at(ledger.height()),
                ledger.roster_at(ledger.confirmed_height()),
                offences,
            )
        };
        assert_eq!(
            roster(ours),
            roster(theirs),
            "two who see the same chain hold different rosters"
        );
    }
}
