//! Consumer blocks, the clients to whom they are shown, and the timestamps that those then post.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use covenant_finality::rules::{ChainTip, MempoolAnswer, StopAlarm, Submitter, examined};
use covenant_finality::timestamping::{
    Anchor, Candidate, Client, Endorsement, Reference, Schedule, Stop, Term, Timestamp,
};
use covenant_finality::voting::DecidedBlock;
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, Holding, VerifiedVote, Vote};
use covenant_protocol::PublicKey;

use super::bitcoin::Bitcoin;
use super::cast::{self, BranchName, COMMITTEE, PUBLIC, block_hash, position};
use super::validators::Validators;
use crate::run::Run;

/// The world has no clock but Bitcoin's, so the rules that wait for a time never have to.
const NOW: Duration = Duration::ZERO;
/// How many bytes of full timestamps share one record.
const SHARED_BYTES: usize = 4_000;

/// Takes a rule out of a client. Only tests have one.
pub(super) type Weakening = fn(&mut Client);

/// A valid block, with the signatures that make it so.
struct Block {
    candidate: Candidate,
    term: Arc<Term>,
    votes: Vec<VerifiedVote>,
    endorsements: Vec<Endorsement>,
}

/// A chain of blocks from the first on.
#[derive(Clone)]
pub(super) struct Branch {
    pub(super) name: BranchName,
    pub(super) blocks: Vec<BlockHash>,
    /// The cheats who sign its further blocks by themselves. Without any, the validators'
    /// processes vote on them.
    pub(super) cheats: Option<BTreeSet<PublicKey>>,
}

impl Branch {
    pub(super) fn public() -> Self {
        Self {
            name: PUBLIC,
            blocks: Vec::new(),
            cheats: None,
        }
    }

    pub(super) fn next_height(&self) -> ConsumerHeight {
        ConsumerHeight(self.blocks.len() as u64 + 1)
    }
}

/// A client, and what it has been shown and has output.
pub(super) struct Party {
    client: Client,
    alarm: StopAlarm,
    pub(super) ledger: Vec<BlockHash>,
    pub(super) stop: Option<Stop>,
    is_online: bool,
    shown: Vec<BlockHash>,
    /// How many of the shown blocks the client has been offered since it started.
    offered: usize,
}

impl Party {
    fn output_at(&self, height: ConsumerHeight) -> BlockHash {
        self.ledger[position(height)]
    }

    /// Whether the client has output all of `branch`, and has not stopped.
    pub(super) fn has_followed(&self, branch: &Branch) -> bool {
        self.stop.is_none() && self.ledger == branch.blocks
    }
}

pub(super) struct World<'a> {
    pub(super) run: &'a mut Run,
    pub(super) bitcoin: Bitcoin,
    /// The clients. The first also posts the periodic timestamps.
    pub(super) parties: Vec<Party>,
    validators: Validators,
    /// Chooses the bonds that the public chain is asked to register.
    submitter: Submitter,
    consumer: Arc<Consumer>,
    genesis: Anchor,
    weakening: Option<Weakening>,
    /// A client that holds every block, and so knows who may sign the next.
    author: Client,
    blocks: BTreeMap<BlockHash, Block>,
    /// The blocks that have a timestamp, each with whether that is a full one.
    timestamped: BTreeSet<(BlockHash, bool)>,
}

fn schedule(consumer: &Consumer) -> &Schedule {
    let schedule = consumer.timestamps.as_ref();
    schedule.expect("the cast's terms have one")
}

impl<'a> World<'a> {
    pub(super) fn new(run: &'a mut Run, full: bool, weakening: Option<Weakening>) -> Self {
        let consumer = cast::terms(full);
        let schedule = schedule(&consumer);
        let mut bitcoin = Bitcoin::new(run, Arc::clone(&consumer));
        for founder in cast::founders() {
            bitcoin.bond(run, founder.key.public());
        }
        bitcoin.mine(run);
        let genesis = Anchor::genesis(schedule, &bitcoin.bonds, &bitcoin.registry);
        let genesis = genesis.expect("a confirmed block");
        Self {
            run,
            bitcoin,
            parties: Vec::new(),
            validators: Validators::new(Arc::clone(&consumer)),
            submitter: Submitter::new(schedule),
            author: Client::new(&consumer, schedule, genesis.clone(), Vec::new()),
            consumer,
            genesis,
            weakening,
            blocks: BTreeMap::new(),
            timestamped: BTreeSet::new(),
        }
    }

    /// Mines Bitcoin blocks, and lets the clients act on each.
    pub(super) fn mine(&mut self, blocks: u32) {
        for _ in 0..blocks {
            self.bitcoin.mine(self.run);
            self.settle();
        }
    }
}

/// Making consumer blocks.
impl World<'_> {
    fn tip_of(&self, branch: &Branch) -> BlockHash {
        *branch.blocks.last().unwrap_or(&self.genesis.block_hash)
    }

    /// Returns the validators of the branch's next block.
    pub(super) fn term_after(&self, branch: &Branch) -> Arc<Term> {
        let term = self.author.term_after(self.tip_of(branch));
        Arc::clone(term.expect("the author has every block"))
    }

    /// Adds a block, which `refers` to Bitcoin or does not. Returns whether it ends a period.
    pub(super) fn extend(&mut self, branch: &mut Branch, refers: bool) -> bool {
        let term = self.term_after(branch);
        let height = branch.next_height();
        let hash = block_hash(branch.name, height);
        let mut candidate = Candidate {
            height,
            block_hash: hash,
            parent: branch.blocks.last().copied(),
            references: Vec::new(),
            registered: Vec::new(),
        };
        if refers {
            candidate.references = self.references(&term, height);
        }
        let signers = match &branch.cheats {
            Some(cheats) => cheats.clone(),
            None => {
                candidate.registered = self.registrations(branch);
                self.honest_voters(&candidate, &term)
            }
        };

        let mut block = Block {
            candidate,
            term,
            votes: Vec::new(),
            endorsements: Vec::new(),
        };
        for key in signers {
            let signatures = cast::validator(key).sign(height, hash);
            block.votes.push(signatures.vote);
            block.endorsements.push(signatures.endorsement);
        }
        self.author
            .add(
                block.candidate.clone(),
                &block.votes,
                &self.bitcoin.registry,
            )
            .expect("a block with a quorum");
        self.blocks.insert(hash, block);
        branch.blocks.push(hash);
        self.run.note("consumer block", (height, branch.name));
        schedule(&self.consumer).is_last(height)
    }

    /// Returns each validator's reference to the highest confirmed Bitcoin block.
    fn references(&self, term: &Term, height: ConsumerHeight) -> Vec<Reference> {
        let registry = &self.bitcoin.registry;
        let confirmed = registry.block(registry.confirmed_height());
        let confirmed = confirmed.expect("the genesis block is confirmed");
        let chain = &self.consumer.chain_id;
        let refer =
            |&key| Reference::new(chain, &cast::validator(key).key, confirmed, height.minus(1));
        term.stakes.0.keys().map(refer).collect()
    }

    /// Returns the bonds that a finality node offers for the branch's next block, and that clients
    /// then look at. Every package is valid, and the mempool takes each.
    fn registrations(&mut self, branch: &Branch) -> Vec<Holding> {
        let Bitcoin {
            registry, bonds, ..
        } = &self.bitcoin;
        let parent = self.tip_of(branch);
        let tip = ChainTip {
            height: branch.next_height().minus(1),
            reference: self.author.reference(parent).expect("a valid block"),
            registered: self.author.registered(parent),
        };
        let known = bonds.iter().map(|bond| (bond, COMMITTEE));
        self.submitter.handle_tip(NOW, &tip, known, registry);
        let mut offered = Vec::new();
        while let Some(offer) = self.submitter.poll_offer() {
            self.run.note("bond registered", offer.outpoint);
            let bond = bonds.iter().find(|bond| bond.outpoint == offer.outpoint);
            offered.push(bond.expect("one of those given").clone());
            self.submitter
                .handle_answer(NOW, offer.outpoint, MempoolAnswer::Accepted);
        }
        examined(
            offered,
            |bond| bond.outpoint,
            &self.author,
            parent,
            registry,
        )
    }

    fn honest_voters(&mut self, candidate: &Candidate, term: &Term) -> BTreeSet<PublicKey> {
        let block = DecidedBlock {
            height: candidate.height,
            hash: candidate.block_hash,
            parent: candidate.parent,
            references: candidate.references.clone(),
        };
        let bitcoin = &self.bitcoin.registry;
        self.validators
            .vote_on(self.run, block, &term.stakes, bitcoin)
    }
}

/// Running the clients.
impl World<'_> {
    fn new_client(&self, anchor: Anchor, ledger: Vec<BlockHash>) -> Client {
        let mut client = Client::new(&self.consumer, schedule(&self.consumer), anchor, ledger);
        if let Some(weaken) = self.weakening {
            weaken(&mut client);
        }
        client
    }

    /// Adds a client that has been shown `blocks`, and returns its index.
    pub(super) fn join(&mut self, blocks: &[BlockHash]) -> usize {
        self.parties.push(Party {
            client: self.new_client(self.genesis.clone(), Vec::new()),
            alarm: StopAlarm::new(Duration::ZERO),
            ledger: Vec::new(),
            stop: None,
            is_online: true,
            shown: blocks.to_vec(),
            offered: 0,
        });
        self.run.note("client joins", blocks.len());
        self.settle();
        self.parties.len() - 1
    }

    /// Restarts a client with what a node keeps on disk: its anchor, as JSON, and its ledger.
    pub(super) fn restart(&mut self, index: usize) {
        let stored = serde_json::to_string(&self.parties[index].client.anchor()).expect("JSON");
        let anchor: Anchor = serde_json::from_str(&stored).expect("an anchor");
        if anchor.height.0 > 0 {
            self.run.note("restart from an anchor", index);
        } else {
            self.run.note("restart from genesis", index);
        }
        let above = self.parties[index].ledger[position(anchor.height.next())..].to_vec();
        let client = self.new_client(anchor, above);
        let party = &mut self.parties[index];
        party.client = client;
        party.alarm = StopAlarm::new(Duration::ZERO);
        party.offered = 0;
    }

    /// Takes a client offline for good, after its emergency timestamps.
    pub(super) fn leave(&mut self, index: usize) {
        if self.parties[index].is_online {
            self.parties[index].is_online = false;
            self.run.note("client leaves", index);
            self.post_emergency_timestamps(index);
        }
    }

    pub(super) fn show(&mut self, index: usize, blocks: &[BlockHash]) {
        let shown = &mut self.parties[index].shown;
        for block in blocks {
            if !shown.contains(block) {
                shown.push(*block);
            }
        }
    }

    /// Lets every client take what it was shown, run its fork choice, and post what that calls for.
    pub(super) fn settle(&mut self) {
        for index in 0..self.parties.len() {
            if !self.parties[index].is_online {
                continue;
            }
            self.update_ledger(index);
            let party = &mut self.parties[index];
            if let Some(stop) = party.stop
                && party.alarm.owes_timestamps()
            {
                party.alarm.handle_timestamps_queued();
                self.run.note(stop.rule(), index);
                self.post_emergency_timestamps(index);
            }
            if index == 0 {
                for (height, _) in self.parties[0].client.due(&self.bitcoin.registry) {
                    self.timestamp(self.parties[0].output_at(height));
                }
            }
        }
    }

    fn update_ledger(&mut self, index: usize) {
        let party = &mut self.parties[index];
        let registry = &self.bitcoin.registry;
        for hash in &party.shown[party.offered..] {
            let block = &self.blocks[hash];
            // A block that forks below the anchor is refused.
            _ = party
                .client
                .add(block.candidate.clone(), &block.votes, registry);
        }
        party.offered = party.shown.len();
        let (outputs, standing) = party.client.update(registry);
        for output in outputs {
            let parent = self.blocks[&output.block_hash].candidate.parent;
            assert_eq!(parent, party.ledger.last().copied(), "a ledger is no chain");
            party.ledger.push(output.block_hash);
        }
        party.stop = party.alarm.handle_stop(NOW, standing.stop);
    }
}

/// Posting timestamps.
impl World<'_> {
    /// Timestamps a block in the form that reveals least, of those that the chain allows.
    pub(super) fn timestamp(&mut self, block: BlockHash) {
        self.post(&[block], schedule(&self.consumer).full);
    }

    fn post_emergency_timestamps(&mut self, index: usize) {
        let party = &self.parties[index];
        let heights = party.client.owed(&self.bitcoin.registry);
        let blocks = heights.into_iter().map(|height| party.output_at(height));
        self.post(&Vec::from_iter(blocks), true);
    }

    /// Posts a timestamp for each of `blocks` that has none of this form yet.
    fn post(&mut self, blocks: &[BlockHash], full: bool) {
        let mut timestamps = Vec::new();
        for &hash in blocks {
            if self.timestamped.insert((hash, full)) {
                timestamps.extend(self.make_timestamp(hash, full));
            }
        }
        for (_, record) in Timestamp::records(&self.consumer.chain_id, &timestamps, SHARED_BYTES) {
            self.bitcoin.post(self.run, &record);
        }
    }

    fn make_timestamp(&mut self, hash: BlockHash, full: bool) -> Option<Timestamp> {
        let block = &self.blocks[&hash];
        let set = block
            .term
            .set(&self.bitcoin.registry, block.candidate.height);
        if full {
            self.run.note("full timestamp", hash);
            let votes = block.votes.iter().map(|vote| Vote::clone(vote));
            Timestamp::full(&self.consumer, &set, votes.collect())
        } else {
            self.run.note("compact timestamp", hash);
            Timestamp::compact(&self.consumer, &set, &block.endorsements)
        }
    }
}
