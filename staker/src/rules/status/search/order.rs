//! Which blocks a search reads, and in what order.

use bitcoin::Network;
use covenant_protocol::{BlockRef, Height, Lock, Stage};

use super::{Goal, Search};
use crate::rules::outlook::lock_height;
use crate::rules::status::heights::Heights;

impl Search<'_> {
    fn read_already(&self) -> &Heights {
        match self.goal {
            Goal::Funding => &self.memory.without_funding,
            Goal::End { .. } => &self.memory.without_end,
        }
    }

    /// The tip at which the wallet made the draft, if it says so. Most wallets put it into
    /// `nLockTime`, against fee sniping.
    fn drafted_at(&self) -> Option<Height> {
        lock_height(self.contract.funding()).filter(|height| height.0 > 0)
    }

    /// The height before which the bond did not exist.
    fn born(&self) -> Height {
        // A bond needs version 3 transactions, which no node relayed before October 2024.
        let first_bonds = match self.contract.request().network {
            Network::Bitcoin => Height(840_000),
            Network::Testnet => Height(2_500_000),
            _ => Height(0),
        };
        let drafted = self.drafted_at().unwrap_or_default();
        drafted.max(first_bonds).max(self.limits.committee_start)
    }

    /// The lowest and the highest block in which the answer can lie.
    fn span(&self) -> (Height, Height) {
        let highest = self.tip.height.min(self.limits.ceiling);
        match self.goal {
            // A draft can name a coin that was spent long before.
            Goal::End { .. } if self.must_have_ended() => (Height(0), highest),
            Goal::End { .. } => (self.born(), highest),
            Goal::Funding => {
                // A verdict rests on this answer, so only Bitcoin's own rule narrows it.
                let lowest = self.drafted_at().unwrap_or_default().max(self.limits.floor);
                let ended = self.memory.ended.map(|ending| ending.block);
                let spent = self.memory.unbonded.or(ended);
                (
                    lowest,
                    spent.map_or(highest, |block| block.height.min(highest)),
                )
            }
        }
    }

    pub(super) fn highest_unread(&self) -> Option<Height> {
        let (lowest, highest) = self.span();
        self.read_already().highest_gap(lowest, highest)
    }

    /// The lowest and the highest block that it still wants, of those up to `top`.
    pub(crate) fn wanted_up_to(&self, top: Height) -> Option<(Height, Height)> {
        if self.is_settled() {
            return None;
        }
        let (lowest, highest) = self.span();
        let first_stored = self.lack.map_or(Height(0), |lack| lack.height().next());
        let lowest = lowest.max(self.limits.floor).max(first_stored);
        let highest = highest.min(top);
        let read = self.read_already();
        read.lowest_gap(lowest, highest)
            .zip(read.highest_gap(lowest, highest))
    }

    /// Whether it wants the block at `height`.
    pub(crate) fn wants(&self, height: Height) -> bool {
        self.wanted_up_to(height)
            .is_some_and(|(_, highest)| highest == height)
    }

    /// The first block in which the owner could have withdrawn the stake, if that is known.
    fn first_withdrawal(&self) -> Option<Height> {
        let free_at = |stage, block: BlockRef| self.contract.lock(stage).free_at(block.height);
        let free = match (self.memory.unbonded, self.memory.funded) {
            (Some(unbonded), _) => free_at(Stage::Unbonding, unbonded),
            (None, Some(funded)) => free_at(Stage::Bond, funded),
            (None, None) => match self.contract.lock(Stage::Bond) {
                Lock::Until(end) => end,
                Lock::Blocks(_) => return None,
            },
        };
        Some(free.next())
    }

    /// The heights from which it is worth reading upwards, the likeliest first.
    fn starts(&self) -> Vec<Height> {
        if self.goal == Goal::Funding {
            return vec![self.span().0];
        }
        let first_unread = self.read_already().lowest_gap(Height(0), self.tip.height);
        let last_alive = first_unread.filter(|height| *height > self.born());
        let earliest = last_alive.or(self.drafted_at());
        self.first_withdrawal()
            .into_iter()
            .chain(earliest)
            .collect()
    }

    /// The block to read next. The turn goes round: upwards from where the end is likeliest,
    /// upwards from where the bond was last seen alive, and downwards from the tip. So the search
    /// reads at most three times as many blocks as the best of those ways alone.
    pub(crate) fn next_block(&mut self) -> Option<Height> {
        let (lowest, highest) = self.wanted_up_to(self.tip.height)?;
        let mut fronts = Vec::new();
        for start in self.starts() {
            let start = start.max(self.span().0).max(self.limits.floor);
            let next = self.read_already().lowest_gap(start, highest);
            fronts.extend(next.filter(|height| *height >= lowest));
        }
        fronts.push(highest);
        let height = fronts[self.turns % fronts.len()];
        self.turns += 1;
        Some(height)
    }
}
