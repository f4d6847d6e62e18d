//! Honest periods of the public chain, in which validators come and go and no client may stop.

use std::collections::BTreeSet;

use covenant_finality::Window;
use covenant_protocol::PublicKey;

use super::cast::{self, DELAYS, PERIOD_HEIGHTS};
use super::world::{Branch, World};

impl World<'_> {
    /// Extends `branch` to the end of a period, while Bitcoin grows by `growth` blocks. The first
    /// `audience` clients are shown each consumer block before Bitcoin's next.
    pub(super) fn period(&mut self, branch: &mut Branch, audience: usize, mut growth: u16) {
        let mut refers = true;
        loop {
            let is_last = self.extend(branch, refers);
            for party in 0..audience {
                self.show(party, &branch.blocks);
            }
            if is_last || self.run.chance(70) {
                self.settle();
            }
            if is_last {
                return;
            }
            // Whatever is left of the growth comes before the period's last block.
            let is_next_last = branch.next_height().next().0.is_multiple_of(PERIOD_HEIGHTS);
            let blocks = if is_next_last {
                growth
            } else {
                self.run.dice.u16(..=growth)
            };
            self.mine(blocks.into());
            growth -= blocks;
            refers = blocks > 0 && self.run.chance(50);
        }
    }

    /// Runs the chain's first `count` periods, and returns the chain.
    pub(super) fn honest_periods(&mut self, count: u8) -> Branch {
        let mut branch = Branch::public();
        let founders = cast::founders().iter();
        let mut staying = founders.map(|founder| founder.key.public()).collect();
        for _ in 0..count {
            self.come_or_go(&branch, &mut staying);
            let growth = self.run.dice.u16(..=DELAYS.period);
            self.period(&mut branch, self.parties.len(), growth);
            if self.run.chance(20) {
                let party = self.run.dice.usize(..self.parties.len());
                self.restart(party);
                self.settle();
            }
            assert!(
                self.parties.iter().all(|party| party.has_followed(&branch)),
                "a client of an honest chain falls behind"
            );
        }
        branch
    }

    /// Lets one validator unbond or bond, if it can. `staying` has those who have not unbonded.
    fn come_or_go(&mut self, branch: &Branch, staying: &mut BTreeSet<PublicKey>) {
        let candidates: Vec<_> = cast::founders().iter().chain(cast::latecomers()).collect();
        let chosen = self.run.pick(&candidates).expect("there are some");
        let key = chosen.key.public();
        if staying.contains(&key) {
            let term = self.term_after(branch);
            let remains = |other: &&PublicKey| **other != key && staying.contains(other);
            if term.stakes.0.keys().filter(remains).count() >= 2 {
                self.run.note("validator leaves", key);
                staying.remove(&key);
                self.bitcoin.unbond(key);
            }
            return;
        }
        // Stake without a root cannot vote, and a third of it would halt the chain.
        let has_root = self.bitcoin.registry.posted(key, Window(0)).is_some();
        if has_root && !self.bitcoin.holds_coins_of(key) {
            self.run.note("validator joins", key);
            staying.insert(key);
            self.bitcoin.bond(self.run, key);
        }
    }
}
