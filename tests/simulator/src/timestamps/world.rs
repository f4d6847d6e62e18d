//! Blocks, the clients to whom they are shown, and what those then post.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use covenant_finality::timestamping::{
    Anchor, Candidate, Client, Endorsement, Reference, Rule, Schedule, Stop, Term, Timestamp,
};
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, Holding, VerifiedVote, Vote};
use covenant_protocol::PublicKey;

use super::bitcoin::Bitcoin;
use super::cast::{VALIDATORS, terms, validator};
use crate::run::Run;

struct Block {
    candidate: Candidate,
    term: Arc<Term>,
    votes: Vec<VerifiedVote>,
    endorsements: Vec<Endorsement>,
}

/// A chain of blocks from the first on.
#[derive(Clone, Default)]
pub(super) struct Branch {
    /// Branches that differ in this differ in every block that they add.
    pub(super) name: u8,
    pub(super) blocks: Vec<BlockHash>,
    /// Those who sign it, if not all do.
    pub(super) signers: Option<BTreeSet<PublicKey>>,
}

pub(super) struct Party {
    client: Client,
    pub(super) ledger: Vec<BlockHash>,
    pub(super) stop: Option<Stop>,
    online: bool,
    /// All blocks that it was shown, and how many of them it has taken.
    shown: Vec<BlockHash>,
    taken: usize,
}

pub(super) struct World<'a> {
    pub(super) run: &'a mut Run,
    pub(super) bitcoin: Bitcoin,
    /// The first also posts the periodic timestamps.
    pub(super) parties: Vec<Party>,
    pub(super) unregistered: Vec<Holding>,
    consumer: Arc<Consumer>,
    genesis: Anchor,
    without: Option<Rule>,
    /// It holds every block, and so knows who may sign the next.
    author: Client,
    blocks: BTreeMap<BlockHash, Block>,
    /// With whether they were full.
    timestamped: BTreeSet<(BlockHash, bool)>,
}

fn schedule(consumer: &Consumer) -> &Schedule {
    consumer
        .timestamps
        .as_ref()
        .expect("the cast's terms have one")
}

impl<'a> World<'a> {
    pub(super) fn new(run: &'a mut Run, full: bool, without: Option<Rule>) -> Self {
        let consumer = terms(full);
        let mut bitcoin = Bitcoin::new(run, Arc::clone(&consumer));
        let bonds: Vec<_> = VALIDATORS[..4]
            .iter()
            .map(|one| bitcoin.bond(run, one.key.public()))
            .collect();
        bitcoin.mine(run);
        let genesis = Anchor::genesis(schedule(&consumer), &bonds, &bitcoin.registry)
            .expect("a confirmed block");
        let author = Client::new(&consumer, schedule(&consumer), genesis.clone(), Vec::new());
        Self {
            run,
            bitcoin,
            parties: Vec::new(),
            unregistered: Vec::new(),
            consumer,
            genesis,
            without,
            author,
            blocks: BTreeMap::new(),
            timestamped: BTreeSet::new(),
        }
    }

    fn client(&self, anchor: Anchor, ledger: Vec<BlockHash>) -> Client {
        let mut client = Client::new(&self.consumer, schedule(&self.consumer), anchor, ledger);
        self.without
            .into_iter()
            .for_each(|rule| client.take_out(rule));
        client
    }

    /// A new client, which has been shown `blocks`.
    pub(super) fn join(&mut self, blocks: &[BlockHash]) -> usize {
        let client = self.client(self.genesis.clone(), Vec::new());
        self.parties.push(Party {
            client,
            ledger: Vec::new(),
            stop: None,
            online: true,
            shown: blocks.to_vec(),
            taken: 0,
        });
        self.run.note("client joins", blocks.len());
        self.settle();
        self.parties.len() - 1
    }

    /// With what a node keeps on disk.
    pub(super) fn restart(&mut self, party: usize) {
        let stored = serde_json::to_string(&self.parties[party].client.anchor()).expect("JSON");
        let anchor: Anchor = serde_json::from_str(&stored).expect("an anchor");
        let above =
            self.parties[party].ledger[usize::try_from(anchor.height.0).expect("a few")..].to_vec();
        self.run.note(
            if anchor.height.0 > 0 {
                "restart from an anchor"
            } else {
                "restart from genesis"
            },
            party,
        );
        (self.parties[party].client, self.parties[party].taken) = (self.client(anchor, above), 0);
    }

    pub(super) fn leave(&mut self, party: usize) {
        if std::mem::take(&mut self.parties[party].online) {
            self.run.note("client leaves", party);
            self.emergency(party);
        }
    }

    pub(super) fn show(&mut self, party: usize, blocks: &[BlockHash]) {
        let shown = &mut self.parties[party].shown;
        let new: Vec<_> = blocks
            .iter()
            .filter(|block| !shown.contains(block))
            .copied()
            .collect();
        shown.extend(new);
    }

    pub(super) fn term_after(&self, branch: &Branch) -> Arc<Term> {
        Arc::clone(
            self.author
                .term_after(*branch.blocks.last().unwrap_or(&self.genesis.block_hash))
                .expect("the author has every block"),
        )
    }

    /// Adds a block, and returns whether it ends a period. If it `refers`, it also registers what it can.
    pub(super) fn extend(&mut self, branch: &mut Branch, refers: bool) -> bool {
        let term = self.term_after(branch);
        let height = ConsumerHeight(branch.blocks.len() as u64 + 1);
        let registry = &self.bitcoin.registry;
        let mut block_hash = BlockHash([branch.name; 32]);
        block_hash.0[..8].copy_from_slice(&height.0.to_be_bytes());
        let signers: Vec<_> = term
            .stakes
            .0
            .keys()
            .filter(|key| {
                branch
                    .signers
                    .as_ref()
                    .is_none_or(|signers| signers.contains(key))
            })
            .map(|&key| validator(key))
            .collect();

        let mut references = Vec::new();
        let mut registered = Vec::new();
        if let Some(confirmed) = registry
            .block(registry.confirmed_height())
            .filter(|_| refers)
        {
            references.extend(signers.iter().map(|one| {
                Reference::new(
                    &self.consumer.chain_id,
                    &one.key,
                    confirmed,
                    height.minus(1),
                )
            }));
            registered.extend(self.unregistered.extract_if(.., |bond| {
                bond.funded
                    .is_some_and(|funded| funded.height <= confirmed.height)
            }));
        }
        let (votes, endorsements): (Vec<_>, _) = signers
            .iter()
            .map(|one| one.sign(height, block_hash))
            .unzip();
        let candidate = Candidate {
            height,
            block_hash,
            parent: branch.blocks.last().copied(),
            references,
            registered,
        };
        self.author
            .add(candidate.clone(), &votes, registry)
            .expect("a block with a quorum");
        self.blocks.insert(
            block_hash,
            Block {
                candidate,
                term,
                votes,
                endorsements,
            },
        );
        branch.blocks.push(block_hash);
        self.run.note("consumer block", (height, branch.name));
        schedule(&self.consumer).is_last(height)
    }

    fn make(&mut self, hash: BlockHash, full: bool) -> Option<Timestamp> {
        let Block {
            candidate,
            term,
            votes,
            endorsements,
        } = &self.blocks[&hash];
        self.timestamped.insert((hash, full)).then_some(())?;
        let set = term.set(&self.bitcoin.registry, candidate.height);
        self.run.note(
            if full {
                "full timestamp"
            } else {
                "compact timestamp"
            },
            hash,
        );
        if full {
            Timestamp::full(
                &self.consumer,
                &set,
                votes.iter().map(|vote| Vote::clone(vote)).collect(),
            )
        } else {
            Timestamp::compact(&self.consumer, &set, endorsements)
        }
    }

    fn post(&mut self, blocks: &[BlockHash], full: bool) {
        let timestamps: Vec<_> = blocks
            .iter()
            .filter_map(|&hash| self.make(hash, full))
            .collect();
        for (_, record) in Timestamp::records(&self.consumer.chain_id, &timestamps, 4_000) {
            self.bitcoin.post(self.run, &record);
        }
    }

    /// In the form that tells least, of those that the chain allows.
    pub(super) fn timestamp(&mut self, block: BlockHash) {
        self.post(&[block], schedule(&self.consumer).full);
    }

    fn at(
        &self,
        party: usize,
        heights: impl IntoIterator<Item = ConsumerHeight>,
    ) -> Vec<BlockHash> {
        heights
            .into_iter()
            .map(|height| self.parties[party].ledger[usize::try_from(height.0 - 1).expect("a few")])
            .collect()
    }

    fn emergency(&mut self, party: usize) {
        self.post(
            &self.at(
                party,
                self.parties[party].client.owed(&self.bitcoin.registry),
            ),
            true,
        );
    }

    /// Every client takes what it was shown, runs its fork choice, and posts what that calls for.
    pub(super) fn settle(&mut self) {
        for index in 0..self.parties.len() {
            let party = &mut self.parties[index];
            let registry = &self.bitcoin.registry;
            if !party.online {
                continue;
            }
            for Block {
                candidate, votes, ..
            } in party.shown[party.taken..]
                .iter()
                .map(|hash| &self.blocks[hash])
            {
                // One that forks below the anchor is refused.
                _ = party.client.add(candidate.clone(), votes, registry);
            }
            party.taken = party.shown.len();
            let (outputs, standing) = party.client.update(registry);
            for output in outputs {
                assert_eq!(
                    self.blocks[&output.block_hash].candidate.parent,
                    party.ledger.last().copied(),
                    "a ledger is no chain"
                );
                party.ledger.push(output.block_hash);
            }
            if std::mem::replace(&mut party.stop, standing.stop) != standing.stop
                && let Some(stop) = standing.stop
            {
                self.run.note(stop.rule(), index);
                self.emergency(index);
            }
            if index == 0 {
                let due = self.parties[0].client.due(&self.bitcoin.registry);
                self.at(0, due.into_iter().map(|(height, _)| height))
                    .into_iter()
                    .for_each(|block| self.timestamp(block));
            }
        }
    }

    pub(super) fn mine(&mut self, blocks: u32) {
        for _ in 0..blocks {
            self.bitcoin.mine(self.run);
            self.settle();
        }
    }
}
