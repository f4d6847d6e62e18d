//! The copies of one-time secrets that outlive a restart: what they show, and when they are renewed
//! or overdue.

use std::collections::BTreeSet;

use bitcoin::Txid;

use super::Answerer;
use crate::Height;
use crate::fallback::{Keeper, KeptCopy, Ledger};
use crate::rounds::EntryState;

impl Answerer {
    /// The block of the latest challenge that this member has committed to, if `ledger` ends below
    /// it. That shows a lagging node even to a signer with a new index.
    pub fn unreached_height(ledger: &Ledger, keeper: &mut impl Keeper) -> Option<Height> {
        let length = ledger.committee().terms().fallback.length_blocks();
        let copies = keeper.copies()?;
        let lacking = copies
            .iter()
            .filter(|(txid, _)| ledger.challenge(**txid).is_none());
        let last = lacking.filter_map(|(_, copy)| copy.last).max()?;
        Some(last.minus(length)).filter(|&height| ledger.height() < height)
    }

    /// Whether a `copy` that some stopped signer has left behind can never be asked to sign.
    pub fn is_abandoned(&self, ledger: &Ledger, challenge: Txid, copy: KeptCopy) -> bool {
        let is_deep = |height| height <= ledger.confirmed_height();
        match ledger.challenge(challenge) {
            Some(challenge) => challenge.ended.is_some_and(is_deep),
            None => copy.last.is_some_and(is_deep) || copy.age >= self.lifetime,
        }
    }

    /// Writes again each copy that has vanished, or that names too early a last block.
    pub(super) fn renew_copies(&mut self, keeper: &mut impl Keeper) {
        self.uncopied.clear();
        if self.held.is_empty() {
            return;
        }
        let copies = keeper.copies().unwrap_or_default();
        for (&txid, held) in &self.held {
            let noted = copies.get(&txid).and_then(|copy| copy.last);
            if noted.is_none_or(|last| last < held.last) {
                let commitment = &held.share.entry().commitment;
                keeper.keep_seed(txid, held.share.seed(), held.last, commitment);
            }
        }
        let copies = keeper.copies().unwrap_or_default();
        let uncopied = self.held.keys().filter(|txid| !copies.contains_key(*txid));
        self.uncopied.extend(uncopied);
    }

    /// Erases every secret whose lifetime is over, and logs that.
    ///
    /// A copy's age goes by the wall clock, which can jump. So for a secret that is held, or whose
    /// challenge the ledger shows as open, only this process's own time counts.
    pub(super) fn erase_overdue<K: Keeper>(
        &mut self,
        ledger: &Ledger,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        let copies = keeper.copies().unwrap_or_default();
        let unheld = copies
            .iter()
            .filter(|(txid, _)| !self.held.contains_key(*txid));
        let in_copies = unheld.map(|(&txid, copy)| {
            if ledger.open_challenges().any(|open| open.txid == txid) {
                (txid, copy.age.min(self.now))
            } else {
                (txid, copy.age)
            }
        });
        let in_process = self
            .held
            .iter()
            .map(|(&txid, held)| (txid, self.now.saturating_sub(held.since)));
        let overdue: BTreeSet<Txid> = in_copies
            .chain(in_process)
            .filter_map(|(txid, age)| (age >= self.lifetime).then_some(txid))
            .collect();
        if overdue.is_empty() {
            return Ok(());
        }
        let is_wanted = |txid| !overdue.contains(&txid);
        self.held.retain(|&txid, _| is_wanted(txid));
        keeper.erase_seeds_unless(&is_wanted)?;
        keeper.close_unless(&is_wanted)
    }
}

/// The challenges with a kept copy that `ledger` lacks, and may yet reach.
pub(super) fn awaited_copies(ledger: &Ledger, keeper: &mut impl Keeper) -> Option<BTreeSet<Txid>> {
    let mut awaited = BTreeSet::new();
    for (txid, copy) in keeper.copies()? {
        let is_too_late = copy.last.is_some_and(|last| ledger.height() >= last);
        if is_too_late || ledger.challenge(txid).is_some() {
            continue;
        }
        let may_sign = match keeper.read(txid) {
            Ok(entry) => entry.is_some_and(|entry| entry.state == EntryState::Committed),
            // The log is asked again at the next update.
            Err(_) => true,
        };
        if may_sign {
            awaited.insert(txid);
        }
    }
    Some(awaited)
}
