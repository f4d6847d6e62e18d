//! What goes wrong for validators and their nodes at each height, and how it heals.

use covenant_finality::ConsumerHeight;

use super::Validators;
use super::log::Log;
use super::nodes::FinalityNode;
use super::process::Process;
use crate::run::Run;

impl Validators {
    /// Rolls the dice for the height that is about to be voted on.
    pub(super) fn inject_faults(&mut self, run: &mut Run) {
        let latest = self.tip().height;
        for node in &mut self.nodes {
            node.is_unreachable = run.strikes("finality node unreachable", 20);
            node.lies = run.strikes("finality node lies", 5);
            if !run.strikes("finality node lags", 25) {
                node.next_height = latest;
            }
        }
        for process in &mut self.processes {
            disturb_process(run, process);
            disturb_log(run, process, &self.nodes);
            disturb_comet_node(run, process, latest);
        }
    }

    pub(super) fn return_to_public_branch(&mut self) {
        for process in &mut self.processes {
            process.comet.fork = None;
        }
    }

    /// Ends every fault but the stray branches, on which this height's vote may have been cast.
    pub(super) fn heal(&mut self) {
        let latest = self.tip().height;
        for node in &mut self.nodes {
            node.is_unreachable = false;
            node.lies = false;
            node.next_height = latest;
        }
        for process in &mut self.processes {
            process.is_down = false;
            process.has_read_bitcoin = true;
            process.comet.earliest = ConsumerHeight(0);
        }
    }
}

fn disturb_process(run: &mut Run, process: &mut Process) {
    process.is_down = if process.is_down {
        run.chance(60)
    } else {
        run.strikes("validator is down", 2)
    };
    if process.is_down || run.strikes("validator restarts from its log", 2) {
        process.stop();
    }
    process.has_read_bitcoin = !run.strikes("Bitcoin not read yet", 1);
}

/// Takes a backup, or puts an older log in the log's place.
///
/// A validator can learn only the votes that its nodes hold. So a log is put back only if each
/// released vote that it lacks is on one node, which a recovery after an announced restore must
/// find, or else on every node, since any one may be the only one to answer.
fn disturb_log(run: &mut Run, process: &mut Process, nodes: &[FinalityNode]) {
    if run.chance(30) {
        process.backup = process.log.clone();
    }
    if !run.chance(3) {
        return;
    }
    let mut log = process.backup.clone();
    let fault = match run.dice.u8(..10) {
        0..4 => "older log put back unannounced",
        4..9 => {
            log.restored = true;
            "older log restored"
        }
        _ => {
            log = Log::lost();
            "log lost"
        }
    };
    let holders_needed = if log.restored { 1 } else { nodes.len() };
    let key = process.key();
    let can_be_learnt = process.released.iter().all(|(&height, &block)| {
        let holds = |node: &&FinalityNode| node.vote(key, height) == Some(block);
        log.block_at(height) == Some(block) || nodes.iter().filter(holds).count() >= holders_needed
    });
    if can_be_learnt {
        run.note(fault, key);
        process.backup = log.clone();
        process.replace_log(log);
    }
}

fn disturb_comet_node(run: &mut Run, process: &mut Process, latest: ConsumerHeight) {
    let recent_height = |run: &mut Run| latest.minus(run.dice.u64(..4)).max(ConsumerHeight(1));
    // A restored machine is the likeliest to be on another branch, and the most dangerous.
    let percent = if process.log.restored { 50 } else { 5 };
    if process.comet.fork.is_some() {
        if run.chance(50) {
            process.comet.fork = None;
        }
    } else if run.strikes("CometBFT node switches branch", percent) {
        process.comet.fork = Some(recent_height(run));
    }
    process.comet.earliest = if run.strikes("CometBFT node prunes", 10) {
        recent_height(run)
    } else {
        ConsumerHeight(0)
    };
}
