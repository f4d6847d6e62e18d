//! The validators' processes, which vote on the public chain through the product's `Voter`, and the
//! faults that strike them.
//!
//! Three invariants are checked here:
//!
//! 1. No honest validator signs two blocks at one height.
//! 2. None leaves the branch that it voted for, unless a finality node calls the other one final.
//! 3. Once the faults have healed, each block gets a quorum.
//!
//! A cheat runs such a process too, and signs its hidden blocks beside it.

mod faults;
mod log;
mod nodes;
mod process;

use std::collections::BTreeSet;
use std::sync::Arc;

use covenant_finality::voting::DecidedBlock;
use covenant_finality::{Consumer, Registry, Stakes};
use covenant_protocol::PublicKey;

use self::nodes::{FinalityNode, Network};
use self::process::{Crashes, Process};
use super::cast;
use crate::run::Run;

/// Every validator of the cast, whether or not it has stake, and their finality nodes.
pub(super) struct Validators {
    consumer: Arc<Consumer>,
    /// The public chain. All of its blocks but the last are final.
    chain: Vec<DecidedBlock>,
    processes: Vec<Process>,
    nodes: [FinalityNode; nodes::COUNT],
}

impl Validators {
    pub(super) fn new(consumer: Arc<Consumer>) -> Self {
        Self {
            consumer,
            chain: Vec::new(),
            processes: cast::everyone().iter().map(Process::new).collect(),
            nodes: Default::default(),
        }
    }

    /// Lets the validators vote on the public chain's next block, through this height's faults.
    /// Returns those with stake whose votes for it have reached a finality node.
    pub(super) fn vote_on(
        &mut self,
        run: &mut Run,
        block: DecidedBlock,
        stakes: &Stakes,
        bitcoin: &Registry,
    ) -> BTreeSet<PublicKey> {
        let set = stakes.set(bitcoin, self.consumer.window(block.height));
        let consumer = Arc::clone(&self.consumer);
        let is_quorum = |keys: &BTreeSet<_>| set.is_quorum(&consumer, keys.iter().copied());
        self.chain.push(block);

        self.inject_faults(run);
        // A vote for a stray block cannot be taken back, so this fault must leave a quorum.
        if !is_quorum(&self.on_public_branch()) {
            self.return_to_public_branch();
        }
        self.run_processes(run, stakes, bitcoin, Crashes::Possible);
        if !is_quorum(&self.voters(stakes)) {
            run.note("faults heal for a quorum", ());
            self.heal();
            self.run_processes(run, stakes, bitcoin, Crashes::None);
        }
        let voters = self.voters(stakes);
        assert!(
            is_quorum(&voters),
            "honest validators make no quorum, although every fault has healed"
        );
        voters
    }

    fn run_processes(
        &mut self,
        run: &mut Run,
        stakes: &Stakes,
        bitcoin: &Registry,
        crashes: Crashes,
    ) {
        let mut network = Network {
            consumer: &self.consumer,
            chain: &self.chain,
            nodes: &mut self.nodes,
            stakes,
            bitcoin,
        };
        for process in &mut self.processes {
            process.run(run, &mut network, crashes);
        }
    }

    fn on_public_branch(&self) -> BTreeSet<PublicKey> {
        self.processes
            .iter()
            .filter(|process| process.comet.fork.is_none())
            .map(Process::key)
            .collect()
    }

    fn tip(&self) -> &DecidedBlock {
        self.chain.last().expect("a block is being voted on")
    }

    fn voters(&self, stakes: &Stakes) -> BTreeSet<PublicKey> {
        let tip = self.tip();
        let has_voted = |&key: &PublicKey| {
            let mut nodes = self.nodes.iter();
            nodes.any(|node| node.vote(key, tip.height) == Some(tip.hash))
        };
        stakes.0.keys().copied().filter(has_voted).collect()
    }
}

#[cfg(test)]
mod known_faults {
    use covenant_finality::ConsumerHeight;

    use super::*;
    use crate::timestamps::cast::{PUBLIC, block_hash, terms};

    /// A node that refuses a vote has seen it, but cannot show it to a recovery.
    #[test]
    #[ignore = "a finality node drops the votes that it cannot check yet"]
    fn a_vote_that_was_refused_for_lack_of_a_root_is_not_contradicted_after_a_lost_log() {
        let run = &mut Run::new(0, false);
        let consumer = terms(false);
        let without_roots = Registry::new(Arc::clone(&consumer));
        let stakes = Stakes::default();
        let height = ConsumerHeight(1);
        let mut validators = Validators::new(consumer);
        validators.chain.push(DecidedBlock {
            height,
            hash: block_hash(PUBLIC, height),
            parent: None,
            references: Vec::new(),
        });
        validators.run_processes(run, &stakes, &without_roots, Crashes::None);

        let process = &mut validators.processes[0];
        process.replace_log(log::Log::lost());
        process.comet.fork = Some(height);
        // The first invariant is checked as the process signs.
        validators.run_processes(run, &stakes, &without_roots, Crashes::None);
    }
}
