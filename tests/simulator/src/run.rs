//! One seed's dice, and the count of what happened.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

/// How often each kind of event happened.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    counts: BTreeMap<&'static str, u64>,
    /// A hash of every event of one run, in order.
    pub(crate) fingerprint: u64,
}

impl Tally {
    pub(crate) fn add(&mut self, other: Self) {
        for (event, count) in other.counts {
            *self.counts.entry(event).or_default() += count;
        }
    }

    pub(crate) fn get(&self, event: &str) -> u64 {
        self.counts.get(event).copied().unwrap_or(0)
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (event, count) in &self.counts {
            writeln!(f, "{count:>10} {event}")?;
        }
        write!(f, "{} seeds passed", self.get("seed"))
    }
}

pub(crate) struct Run {
    pub(crate) dice: fastrand::Rng,
    pub(crate) tally: Tally,
    traced: bool,
}

impl Run {
    pub(crate) fn new(seed: u64, traced: bool) -> Self {
        let mut run = Self {
            dice: fastrand::Rng::with_seed(seed),
            tally: Tally::default(),
            traced,
        };
        run.note("seed", seed);
        run
    }

    pub(crate) fn note(&mut self, event: &'static str, detail: impl Hash + fmt::Debug) {
        if self.traced {
            eprintln!("{event}: {detail:?}");
        }
        *self.tally.counts.entry(event).or_default() += 1;
        let mut hasher = DefaultHasher::new();
        (self.tally.fingerprint, event, detail).hash(&mut hasher);
        self.tally.fingerprint = hasher.finish();
    }

    pub(crate) fn chance(&mut self, percent: u8) -> bool {
        self.dice.u8(..100) < percent
    }

    /// A fault that strikes with this chance, and is noted if it does.
    pub(crate) fn strikes(&mut self, fault: &'static str, percent: u8) -> bool {
        let strikes = self.chance(percent);
        if strikes {
            self.note(fault, ());
        }
        strikes
    }

    pub(crate) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.dice.u8(..))
    }

    pub(crate) fn pick<'a, T>(&mut self, items: &'a [T]) -> Option<&'a T> {
        self.dice.choice(items)
    }
}
