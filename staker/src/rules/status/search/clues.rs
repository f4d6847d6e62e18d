//! What a search asks of the UTXO set and of a node's indexes, to spare itself blocks.

use bitcoin::{OutPoint, ScriptBuf, Txid};
use covenant_protocol::{Stage, TxKind};

use super::{Goal, Search};

/// How many of a transaction's outputs are tried as clues. A wallet's funding has two.
const MAX_CLUE_OUTPUTS: usize = 4;

/// The anchor is the second output of each pre-signed transaction.
const ANCHOR_VOUT: u32 = 1;

impl Search<'_> {
    /// The transactions whose blocks would narrow the search, the most telling first.
    pub(crate) fn clues(&self) -> Vec<Txid> {
        let mut txids = Vec::new();
        if self.goal != Goal::Funding {
            let kinds = [TxKind::Slash, TxKind::SlashUnbonding, TxKind::Unbond];
            txids.extend(kinds.map(|kind| self.contract.transaction(kind).compute_txid()));
        }
        txids.push(self.memory.funding);
        txids.extend(self.gone_coins().iter().map(|coin| coin.txid));
        txids.dedup();
        txids
    }

    /// Whether the block of the clue `txid` could still tell anything.
    pub(crate) fn needs(&self, txid: Txid) -> bool {
        if self.is_certain() {
            return false;
        }
        match self.contract.kind_of(txid) {
            Some(TxKind::Slash | TxKind::Unbond) => self.memory.unbonded.is_none(),
            Some(TxKind::SlashUnbonding) => true,
            None if self.goal == Goal::Funding => true,
            None if txid == self.memory.funding => !self.was_funded(),
            None => !self.was_funded() && !self.has_seen_parent,
        }
    }

    /// Outputs of the clues. While one is unspent, any node tells the height of its transaction. A
    /// burn is of no use here, since it never enters the UTXO set.
    pub(crate) fn clue_outputs(&self) -> Vec<OutPoint> {
        let mut outputs = Vec::new();
        let first_parent = self.gone_coins().first().map(|coin| coin.txid);
        for txid in self.clues() {
            if self.contract.kind_of(txid).is_some() {
                outputs.push(OutPoint::new(txid, ANCHOR_VOUT));
            } else if txid == self.memory.funding {
                let count = self.contract.funding().output.len().min(MAX_CLUE_OUTPUTS);
                outputs.extend((0..).take(count).map(|vout| OutPoint::new(txid, vout)));
            } else if Some(txid) == first_parent {
                // The package does not say how many outputs a parent has. Most have two.
                outputs.extend([0, 1].map(|vout| OutPoint::new(txid, vout)));
            }
        }
        let stake = self.contract.outpoint(Stage::Bond);
        outputs.retain(|output| *output != stake && !self.gone_coins().contains(output));
        if self.goal == Goal::Funding {
            outputs.insert(0, stake);
        }
        outputs
    }

    /// Scripts of which the block that is looked for probably pays or spends one.
    pub(crate) fn scripts(&self) -> Vec<ScriptBuf> {
        let script_of = |stage| self.contract.address(stage).script_pubkey();
        let mut scripts = vec![script_of(Stage::Bond)];
        if self.goal == Goal::Funding {
            return scripts;
        }
        scripts.push(script_of(Stage::Unbonding));
        if !self.was_funded() {
            // The package lacks the scripts of the funding's coins. But a rival is often the draft
            // itself, or keeps the draft's change.
            let outputs = self.contract.request().funding.output.iter();
            let outputs = outputs.take(MAX_CLUE_OUTPUTS);
            scripts.extend(outputs.map(|output| output.script_pubkey.clone()));
        }
        scripts
    }
}
