//! What validators with more than two thirds of a period's stake can try.

use std::collections::BTreeSet;

use covenant_finality::timestamping::Stop;
use covenant_protocol::PublicKey;

use super::cast::{DELAYS, PERIOD_HEIGHTS, VALIDATORS};
use super::world::{Branch, World};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Attack {
    None,
    LongRange,
    DataAvailability,
    EscapingStake,
    Mismatched,
    /// The moves of all four, at any times.
    Random,
}

struct Plot<'a, 'b> {
    world: &'a mut World<'b>,
    public: Branch,
    hidden: Branch,
    cheats: BTreeSet<PublicKey>,
}

impl Attack {
    pub(super) const MIX: [Self; 10] = [
        Self::None,
        Self::LongRange,
        Self::DataAvailability,
        Self::EscapingStake,
        Self::Mismatched,
        Self::Random,
        Self::Random,
        Self::Random,
        Self::Random,
        Self::Random,
    ];

    /// Begins at the end of a period, and returns the cheats. With `a_rule_is_out`, nothing is asserted.
    pub(super) fn run(
        self,
        world: &mut World<'_>,
        public: Branch,
        a_rule_is_out: bool,
    ) -> BTreeSet<PublicKey> {
        let mut stakes: Vec<_> = world
            .term_after(&public)
            .stakes
            .0
            .clone()
            .into_iter()
            .collect();
        world.run.dice.shuffle(&mut stakes);
        let total = stakes.iter().map(|(_, stake)| stake).sum::<u64>();
        let mut held = 0;
        let mut cheats = BTreeSet::new();
        for (key, stake) in stakes {
            if self != Self::None && 3 * held <= 2 * total {
                held += stake;
                cheats.insert(key);
            }
        }
        let hidden = Branch {
            name: 1,
            signers: Some(cheats.clone()),
            ..public.clone()
        };
        let mut plot = Plot {
            world,
            public,
            hidden,
            cheats,
        };
        let as_the_paper_says = match self {
            Self::None => plot.late_client_agrees(),
            Self::LongRange => plot.long_range(),
            Self::DataAvailability => plot.data_availability(),
            Self::EscapingStake => plot.escaping_stake(),
            Self::Mismatched => plot.mismatched(),
            Self::Random => plot.random(),
        };
        assert!(
            as_the_paper_says || a_rule_is_out,
            "a client has not done what the paper says of {self:?}"
        );
        plot.world.mine(2 * u32::from(DELAYS.inclusion));
        plot.cheats
    }
}

impl Plot<'_, '_> {
    fn unbond(&mut self) {
        self.cheats
            .iter()
            .for_each(|&cheat| self.world.bitcoin.unbond(cheat));
    }

    fn has_coins(&self) -> bool {
        self.cheats
            .iter()
            .any(|&cheat| self.world.bitcoin.holds_coins_of(cheat))
    }

    fn escape(&mut self) {
        self.unbond();
        while self.has_coins() {
            self.world.mine(1);
        }
    }

    /// The public chain lives on until the cheats' coins are out of reach, with a validator who stays.
    fn escape_from_a_living_chain(&mut self) {
        let bond = self.world.bitcoin.bond(
            self.world.run,
            VALIDATORS[VALIDATORS.len() - 1].key.public(),
        );
        self.world.unregistered.push(bond);
        self.unbond();
        self.world.mine(1);
        while self.has_coins() {
            self.world.period(&mut self.public, 2, DELAYS.period - 1);
        }
    }

    /// Adds to the hidden branch. It never refers to Bitcoin, so the cheats stay its validators.
    fn forge(&mut self, blocks: u64, timestamped: bool) {
        for left in (0..blocks).rev() {
            if (self.world.extend(&mut self.hidden, false) || left == 0) && timestamped {
                self.world
                    .timestamp(self.hidden.blocks[self.hidden.blocks.len() - 1]);
            }
        }
    }

    fn show_one_public_block(&mut self) {
        self.world.extend(&mut self.public, false);
        self.world.show(0, &self.public.blocks);
        self.world.settle();
    }

    fn late_client_agrees(&mut self) -> bool {
        let late = self.world.join(&self.public.blocks);
        (
            self.world.parties[late].stop,
            &self.world.parties[late].ledger,
        ) == (None, &self.public.blocks)
    }

    /// Validators who have withdrawn sign another history, and timestamp it.
    fn long_range(&mut self) -> bool {
        self.escape_from_a_living_chain();
        self.forge(3 * PERIOD_HEIGHTS, true);
        self.world.period(&mut self.public, 2, DELAYS.period);
        let fooled = self.world.join(&self.hidden.blocks);
        let informed = self
            .world
            .join(&[&self.hidden.blocks[..], &self.public.blocks].concat());
        let parties = &self.world.parties;
        matches!(parties[fooled].stop, Some(Stop::Unavailable { .. }))
            && parties[informed].ledger == self.public.blocks
            && self.late_client_agrees()
    }

    /// A hidden block has the earliest timestamp, and is shown only once the stake is gone.
    fn data_availability(&mut self) -> bool {
        self.forge(1, true);
        self.world.mine(DELAYS.inclusion.into());
        self.world.period(&mut self.public, 2, 0);
        let stopped = matches!(self.world.parties[0].stop, Some(Stop::Unavailable { .. }));
        self.escape_from_a_living_chain();
        self.world.join(&self.hidden.blocks);
        stopped
    }

    /// The validators of the next period withdraw first, and sign afterwards.
    fn escaping_stake(&mut self) -> bool {
        self.escape();
        self.show_one_public_block();
        self.forge(1, false);
        self.world.show(1, &self.hidden.blocks);
        self.forge(1, true);
        self.world.mine(DELAYS.inclusion.into());
        self.world.join(&self.hidden.blocks);
        self.world
            .parties
            .iter()
            .all(|party| matches!(party.stop, Some(Stop::Overdue { .. })))
    }

    /// The hidden branch is timestamped at another height than a client has reached, so the two reveal no key.
    fn mismatched(&mut self) -> bool {
        self.show_one_public_block();
        self.forge(2, true);
        self.escape();
        let late = self.world.join(&self.hidden.blocks);
        matches!(self.world.parties[late].stop, Some(Stop::Mismatched { .. }))
    }

    fn random(&mut self) -> bool {
        let shared = self.public.blocks.len();
        self.public.signers = self
            .hidden
            .signers
            .clone()
            .filter(|_| self.world.run.chance(50));
        for _ in 0..2 * PERIOD_HEIGHTS {
            self.world.extend(&mut self.public, false);
            self.forge(1, false);
        }
        self.unbond();
        // Most moves fall before a deadline.
        let span = *self
            .world
            .run
            .pick(&[
                4,
                DELAYS.timestamp(),
                DELAYS.timestamp() + 6,
                DELAYS.unbonding() + 6,
            ])
            .expect("some");
        let mut times: Vec<_> = (0..self.world.run.dice.u8(3..12))
            .map(|_| self.world.run.dice.u32(..=span))
            .collect();
        times.sort_unstable();
        let mut now = 0;
        for time in times {
            self.world.mine(time - std::mem::replace(&mut now, time));
            let dice = &mut self.world.run.dice;
            let parties = self.world.parties.len();
            let party = dice.usize(..parties);
            // Each client is mostly shown one branch.
            let branch = if party.is_multiple_of(2) == (dice.u8(..100) < 85) {
                &self.public
            } else {
                &self.hidden
            };
            let blocks = &branch.blocks[..dice.usize(shared + 1..=branch.blocks.len())];
            match dice.u8(..10) {
                0..4 => self.world.show(party, blocks),
                4..7 => self.world.timestamp(blocks[blocks.len() - 1]),
                7 => _ = self.world.join(blocks),
                8 => self.world.leave(party),
                _ => self.world.restart(party),
            }
            self.world.settle();
        }
        self.escape();
        let [public, hidden] = [&self.public.blocks[..], &self.hidden.blocks];
        [public, hidden, &[public, hidden].concat()]
            .into_iter()
            .for_each(|blocks| _ = self.world.join(blocks));
        true
    }
}
