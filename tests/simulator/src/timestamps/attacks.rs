//! What validators with more than two thirds of a period's stake can try.

use std::collections::BTreeSet;

use covenant_finality::timestamping::Stop;
use covenant_protocol::PublicKey;

use super::cast::{self, DELAYS, HIDDEN, PERIOD_HEIGHTS};
use super::world::{Branch, World};

/// The paper's four attacks. Each is described at the method of [`Plot`] that carries it out.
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

/// An attack in progress. Each attack returns whether the clients did what the paper says.
struct Plot<'a, 'b> {
    world: &'a mut World<'b>,
    public: Branch,
    hidden: Branch,
    cheats: BTreeSet<PublicKey>,
}

impl Attack {
    /// What a seed chooses from.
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

    /// Runs the attack from the end of a period, and returns the cheats. Nothing is expected of
    /// clients that are weakened.
    pub(super) fn run(
        self,
        world: &mut World<'_>,
        public: Branch,
        is_weakened: bool,
    ) -> BTreeSet<PublicKey> {
        let cheats = match self {
            Self::None => BTreeSet::new(),
            _ => choose_cheats(world, &public),
        };
        let hidden = Branch {
            name: HIDDEN,
            blocks: public.blocks.clone(),
            cheats: Some(cheats.clone()),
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
            as_the_paper_says || is_weakened,
            "a client has not done what the paper says of {self:?}"
        );
        // Time for the last timestamps to confirm, and then for the slashes.
        plot.world.mine(2 * u32::from(DELAYS.inclusion));
        plot.cheats
    }
}

/// Draws validators of the next period until they hold more than two thirds of its stake.
fn choose_cheats(world: &mut World<'_>, public: &Branch) -> BTreeSet<PublicKey> {
    let mut stakes = Vec::from_iter(world.term_after(public).stakes.0.clone());
    world.run.dice.shuffle(&mut stakes);
    let total: u64 = stakes.iter().map(|(_, stake)| stake).sum();
    let mut held = 0;
    let mut cheats = BTreeSet::new();
    for (key, stake) in stakes {
        if 3 * held <= 2 * total {
            held += stake;
            cheats.insert(key);
        }
    }
    cheats
}

impl Plot<'_, '_> {
    fn unbond(&mut self) {
        for &cheat in &self.cheats {
            self.world.bitcoin.unbond(cheat);
        }
    }

    fn has_coins(&self) -> bool {
        self.cheats
            .iter()
            .any(|&cheat| self.world.bitcoin.holds_coins_of(cheat))
    }

    /// The cheats unbond, and Bitcoin grows until their coins are withdrawn or burned.
    fn escape(&mut self) {
        self.unbond();
        while self.has_coins() {
            self.world.mine(1);
        }
    }

    /// The same, while the public chain lives on with a validator who joins for that.
    fn escape_from_a_living_chain(&mut self) {
        let successor = cast::successor().key.public();
        self.world.bitcoin.bond(self.world.run, successor);
        self.unbond();
        self.world.mine(1);
        while self.has_coins() {
            self.world.period(&mut self.public, 2, DELAYS.period - 1);
        }
    }

    /// Adds blocks to the hidden branch. It never refers to Bitcoin, so the cheats stay its
    /// validators. If it is `timestamped`, that is at each period's end and at its own.
    fn forge(&mut self, blocks: u64, timestamped: bool) {
        for number in 1..=blocks {
            let ends_period = self.world.extend(&mut self.hidden, false);
            if timestamped && (ends_period || number == blocks) {
                let tip = *self.hidden.blocks.last().expect("one was added");
                self.world.timestamp(tip);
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
        self.world.parties[late].has_followed(&self.public)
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
        // That timestamp is confirmed after k_f - 1 blocks. One more could make the public period's
        // timestamp late, and the block output rule would then stop the attack by itself.
        self.world.mine(u32::from(DELAYS.inclusion) - 1);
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

    /// The hidden branch is timestamped at another height than a client has reached, so the two
    /// timestamps reveal no key.
    fn mismatched(&mut self) -> bool {
        self.show_one_public_block();
        self.forge(2, true);
        self.escape();
        let late = self.world.join(&self.hidden.blocks);
        matches!(self.world.parties[late].stop, Some(Stop::Mismatched { .. }))
    }

    /// Both branches grow by two periods, and the cheats unbond. Then clients are shown blocks,
    /// join, leave and restart, and blocks are timestamped, all at random times.
    fn random(&mut self) -> bool {
        let shared = self.public.blocks.len();
        if self.world.run.chance(50) {
            self.public.cheats = Some(self.cheats.clone());
        }
        for _ in 0..2 * PERIOD_HEIGHTS {
            self.world.extend(&mut self.public, false);
            self.forge(1, false);
        }
        self.unbond();
        let mut now = 0;
        for time in self.random_times() {
            self.world.mine(time - now);
            now = time;
            self.random_move(shared);
            self.world.settle();
        }
        self.escape();

        let both = [&self.public.blocks[..], &self.hidden.blocks].concat();
        for blocks in [&self.public.blocks, &self.hidden.blocks, &both] {
            self.world.join(blocks);
        }
        true
    }

    /// Returns the times of the moves in order, in Bitcoin blocks from now.
    fn random_times(&mut self) -> Vec<u32> {
        let run = &mut *self.world.run;
        // Most moves fall before a deadline.
        let spans = [
            4,
            DELAYS.timestamp(),
            DELAYS.timestamp() + 6,
            DELAYS.unbonding() + 6,
        ];
        let span = *run.pick(&spans).expect("there are some");
        let count = run.dice.u8(3..12);
        let mut times: Vec<_> = (0..count).map(|_| run.dice.u32(..=span)).collect();
        times.sort_unstable();
        times
    }

    /// Makes one move, with a part of one branch that is longer than the `shared` blocks.
    fn random_move(&mut self, shared: usize) {
        let dice = &mut self.world.run.dice;
        let party = dice.usize(..self.world.parties.len());
        // Each client is mostly shown one branch: the even ones the public, the odd the hidden.
        let sees_its_usual_branch = dice.u8(..100) < 85;
        let branch = if party.is_multiple_of(2) == sees_its_usual_branch {
            &self.public
        } else {
            &self.hidden
        };
        let length = dice.usize(shared + 1..=branch.blocks.len());
        let blocks = &branch.blocks[..length];
        match dice.u8(..10) {
            0..4 => self.world.show(party, blocks),
            4..7 => self.world.timestamp(blocks[length - 1]),
            7 => {
                self.world.join(blocks);
            }
            8 => self.world.leave(party),
            _ => self.world.restart(party),
        }
    }
}
