//! One validator's process. Like the daemon, it only carries out what `Recovery` and `Voter` say.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::ControlFlow;

use covenant_finality::voting::{Ballot, Hold, Recorded, Recovery, Step, Unrecovered, Voter};
use covenant_finality::{BlockHash, ConsumerHeight};
use covenant_protocol::PublicKey;

use super::log::{Log, Row};
use super::nodes::{self, CometNode, Network};
use crate::run::Run;
use crate::timestamps::cast::Validator;

/// Whether a process may crash while it votes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Crashes {
    Possible,
    None,
}

impl Crashes {
    fn strike(self, run: &mut Run, moment: &'static str) -> ControlFlow<Crash> {
        if self == Self::Possible && run.strikes(moment, 2) {
            return ControlFlow::Break(Crash);
        }
        ControlFlow::Continue(())
    }
}

struct Crash;

pub(super) struct Process {
    validator: &'static Validator,
    pub(super) log: Log,
    pub(super) backup: Log,
    pub(super) comet: CometNode,
    pub(super) is_down: bool,
    pub(super) has_read_bitcoin: bool,
    /// The voter is in memory, so a restart loses it.
    voter: Option<Voter>,
    /// For each finality node, the lowest height that it may lack. This is in memory too.
    unsent_from: [ConsumerHeight; nodes::COUNT],
    /// Every vote that has ever left the process. Only the invariants and the faults know this.
    pub(super) released: BTreeMap<ConsumerHeight, BlockHash>,
}

impl Process {
    pub(super) fn new(validator: &'static Validator) -> Self {
        Self {
            validator,
            log: Log::default(),
            backup: Log::default(),
            comet: CometNode::default(),
            is_down: false,
            has_read_bitcoin: true,
            voter: None,
            unsent_from: Default::default(),
            released: BTreeMap::new(),
        }
    }

    pub(super) fn key(&self) -> PublicKey {
        self.validator.key.public()
    }

    /// Loses all that is in memory.
    pub(super) fn stop(&mut self) {
        self.voter = None;
        self.unsent_from = Default::default();
    }

    pub(super) fn replace_log(&mut self, log: Log) {
        self.stop();
        self.log = log;
    }

    /// Starts if need be, votes as far as it may, and sends its votes.
    pub(super) fn run(&mut self, run: &mut Run, network: &mut Network<'_>, crashes: Crashes) {
        if self.is_down {
            return;
        }
        let Some(mut voter) = self.voter.take().or_else(|| self.recover(run, network)) else {
            return;
        };
        if self.run_round(run, &mut voter, network, crashes).is_break() {
            return self.stop();
        }
        self.voter = Some(voter);
        self.send_votes(run, network);
    }

    fn recover(&mut self, run: &mut Run, network: &Network<'_>) -> Option<Voter> {
        let reports = network.reports();
        let mut recovery = Recovery::new(network.consumer, self.key(), self.log.state(), &reports);
        while let Some(query) = recovery.poll_query() {
            let answer = network.nodes[query.node].votes_from(self.validator, query.from);
            for vote in recovery.handle_votes(answer).expect("its own votes") {
                if let Entry::Vacant(entry) = self.log.rows.entry(vote.height) {
                    run.note("published vote imported", vote.height);
                    entry.insert(Row {
                        block: vote.block_hash,
                        imported: true,
                    });
                }
            }
        }
        match recovery.finish() {
            Ok(voter) => {
                self.log.restored = false;
                return Some(voter);
            }
            Err(Unrecovered::NeedsOneNode) => run.note("recovery waits for one node", ()),
            Err(Unrecovered::NeedsEveryNode) => run.note("recovery waits for every node", ()),
        }
        None
    }

    fn run_round(
        &mut self,
        run: &mut Run,
        voter: &mut Voter,
        network: &Network<'_>,
        crashes: Crashes,
    ) -> ControlFlow<Crash> {
        let answers = || Vec::from_iter(network.reports().into_iter().flatten());
        voter.handle_heights(self.comet.earliest..=network.latest());
        loop {
            match voter.poll_step() {
                Step::AskProgress => voter.handle_progress(&answers()),
                Step::ReadBlock(height) => {
                    let block = self.comet.block(network.chain, height);
                    let vote_below = self.log.block_at(height.minus(1));
                    let bitcoin = self.has_read_bitcoin.then_some(network.bitcoin);
                    voter.handle_block(block, vote_below, bitcoin);
                }
                Step::FindStakes(height) => {
                    let mut answers = answers().into_iter();
                    let informed = answers.find(|report| report.stakes_at(height).is_some());
                    voter.handle_stakes(informed.as_ref());
                }
                Step::FindFinal(height) => voter.handle_final(&network.final_blocks(height)),
                Step::Record(ballot) => {
                    crashes.strike(run, "crash before recording a vote")?;
                    voter.handle_recorded(self.record(run, ballot, network));
                    crashes.strike(run, "crash between recording and sending")?;
                }
                Step::Hold(hold) => {
                    run.note(event_for(&hold), voter.next_height());
                    return ControlFlow::Continue(());
                }
                Step::Wait => return ControlFlow::Continue(()),
            }
        }
    }

    fn record(&mut self, run: &mut Run, ballot: Ballot, network: &Network<'_>) -> Recorded {
        let height = ballot.height();
        let recorded = ballot.check(self.log.block_at(height));
        match recorded {
            Recorded::New => {
                self.check_signs_once(height, ballot.block());
                self.check_branch(run, height, network);
            }
            Recorded::Repeat => run.note("vote repeated", height),
            Recorded::Refused(_) => {
                run.note("second vote refused", height);
                return recorded;
            }
        }
        let row = Row {
            block: ballot.block(),
            imported: false,
        };
        self.log.rows.insert(height, row);
        recorded
    }

    /// Sends each node all that it may lack. The daemon leaves out heights that are final there, so
    /// every vote that it releases is released here too.
    fn send_votes(&mut self, run: &mut Run, network: &mut Network<'_>) {
        let key = self.key();
        for (node, unsent_from) in network.nodes.iter_mut().zip(&mut self.unsent_from) {
            if node.is_unreachable {
                continue;
            }
            for (&height, row) in self.log.rows.range(*unsent_from..) {
                let first = *self.released.entry(height).or_insert(row.block);
                assert_eq!(first, row.block, "{SIGNS_TWICE}");
                let window = network.consumer.window(height);
                if network.bitcoin.root(key, window).is_none() {
                    run.note("vote refused for lack of a root", height);
                    continue;
                }
                node.store(key, height, row.block);
                *unsent_from = height.next();
            }
        }
    }

    /// The first invariant. A signature that was lost with its log, and never left, does not count.
    fn check_signs_once(&self, height: ConsumerHeight, block: BlockHash) {
        let released = self.released.get(&height).copied();
        for earlier in [released, self.log.block_at(height)].into_iter().flatten() {
            assert_eq!(earlier, block, "{SIGNS_TWICE}");
        }
    }

    /// The second invariant.
    fn check_branch(&self, run: &mut Run, height: ConsumerHeight, network: &Network<'_>) {
        let below = height.minus(1);
        let parent = self.comet.block(network.chain, height).parent;
        if let Some((parent, voted)) = parent.zip(self.log.block_at(below))
            && parent != voted
        {
            run.note("voter follows another branch", height);
            assert!(
                network.final_blocks(below).contains(&parent),
                "an honest validator leaves its branch for one that is not final"
            );
        }
    }
}

const SIGNS_TWICE: &str = "an honest validator signs two blocks at one height";

fn event_for(hold: &Hold) -> &'static str {
    match hold {
        Hold::Pruned { .. } => "voter holds for a pruned block",
        Hold::StakeUnknown(_) => "voter holds for the stake",
        Hold::ReferenceUnconfirmed(_) => "voter holds for a reference",
        Hold::OtherBranch(_) => "voter holds on another branch",
    }
}
