//! What all parties share: the dice, the clocks, the network, the chain and the referee.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::Committee;

use super::chain::Chain;
use super::network::Network;
use super::referee::Referee;
use super::rogue::Rogue;
use super::setup::Faults;
use crate::run::Run;

pub(super) struct Env<'a> {
    pub(super) run: &'a mut Run,
    pub(super) committee: Arc<Committee>,
    pub(super) faults: Faults,
    /// The clock for timeouts.
    pub(super) now: Duration,
    /// The wall clock, which goes by blocks.
    pub(super) unix_secs: i64,
    pub(super) chain: Chain,
    pub(super) network: Network,
    pub(super) referee: Referee,
    pub(super) rogue: Rogue,
}

/// Why a party's step did not succeed, from the mildest to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Failure {
    /// The state machine's own error.
    Refused,
    Node,
    Disk,
    Crash,
}

impl Env<'_> {
    /// Carries out one write, as luck has it. A write that fails may take effect all the same.
    pub(super) fn write(&mut self, effect: impl FnOnce()) -> Result<(), Failure> {
        let outcome = if self.run.strikes("write failed", self.faults.disk) {
            Err(Failure::Disk)
        } else if self
            .run
            .strikes("crash within a step", self.faults.crash / 5)
        {
            Err(Failure::Crash)
        } else {
            Ok(())
        };
        if outcome.is_ok() || self.run.dice.bool() {
            effect();
        }
        outcome
    }

    pub(super) fn mine(&mut self) {
        self.chain.mine(self.run, &self.faults);
        self.referee.check_block(self.run, &self.chain);
    }

    /// Replaces the last few blocks with a longer branch.
    pub(super) fn reorganise(&mut self) {
        let confirmations = usize::from(self.committee.terms().fallback.confirmations);
        let is_deep = self
            .run
            .strikes("deep reorganisation", self.faults.deep_reorg);
        let depth = if is_deep {
            self.run.dice.usize(confirmations..confirmations + 4)
        } else {
            self.run.dice.usize(1..confirmations)
        };
        self.replace_blocks(depth);
    }

    /// Replaces the blocks from the latest open roll call on, so that its answers are mined anew in
    /// any order.
    pub(super) fn reorganise_roll_call(&mut self) {
        let ledger = self.chain.ledger();
        if let Some(call) = ledger.open_roll_calls().last() {
            let depth = ledger.height().since(call.record.height) + 1;
            self.run.note("reorganisation across a roll call", ());
            self.replace_blocks(depth as usize);
        }
    }

    fn replace_blocks(&mut self, depth: usize) {
        let confirmations = usize::from(self.committee.terms().fallback.confirmations);
        self.chain.shaken |= depth >= confirmations;
        let depth = self.chain.undo(depth);
        self.run.note("reorganisation", depth);
        for _ in 0..=depth {
            self.mine();
        }
    }
}
