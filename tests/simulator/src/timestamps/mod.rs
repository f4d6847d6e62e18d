//! A chain with timestamps: honest periods in which validators come and go, and then one of the paper's attacks.

mod attacks;
mod bitcoin;
mod cast;
mod world;

use covenant_finality::timestamping::Rule;

use self::attacks::Attack;
use self::cast::{DELAYS, VALIDATORS};
use self::world::{Branch, World};
use crate::run::Run;

/// What a few dozen seeds must have met.
#[cfg(test)]
pub(crate) const EXPECTED: [&str; 14] = [
    "validator joins",
    "validator leaves",
    "withdrawal",
    "slash",
    "compact timestamp",
    "full timestamp",
    "restart from an anchor",
    "client leaves",
    "safe-stop-1",
    "safe-stop-2",
    "block-output",
    "fork",
    "conflict, and a third burned",
    "no conflict",
];

impl World<'_> {
    /// One period in which Bitcoin grows by `growth`, and the first `audience` clients get each block by Bitcoin's next.
    fn period(&mut self, branch: &mut Branch, audience: usize, mut growth: u16) {
        let mut refers = true;
        loop {
            let is_last = self.extend(branch, refers);
            (0..audience).for_each(|party| self.show(party, &branch.blocks));
            if is_last || self.run.chance(70) {
                self.settle();
            }
            if is_last {
                return;
            }
            // Before the last block, all that is left.
            let blocks = if (branch.blocks.len() as u64 + 2).is_multiple_of(cast::PERIOD_HEIGHTS) {
                growth
            } else {
                self.run.dice.u16(..=growth)
            };
            self.mine(blocks.into());
            (growth, refers) = (growth - blocks, blocks > 0 && self.run.chance(50));
        }
    }

    fn honest_periods(&mut self, count: u8) -> Branch {
        let mut branch = Branch::default();
        let mut staying = vec![0, 1, 2, 3];
        for _ in 0..count {
            let chosen = self.run.dice.usize(..VALIDATORS.len() - 1);
            let term = self.term_after(&branch);
            let key = VALIDATORS[chosen].key.public();
            let seated = staying.iter().filter(|&&index| {
                index != chosen && term.stakes.0.contains_key(&VALIDATORS[index].key.public())
            });
            if staying.contains(&chosen) && seated.count() >= 2 {
                self.run.note("validator leaves", chosen);
                staying.retain(|&index| index != chosen);
                self.bitcoin.unbond(key);
            } else if !staying.contains(&chosen) && !self.bitcoin.holds_coins_of(key) {
                self.run.note("validator joins", chosen);
                staying.push(chosen);
                let bond = self.bitcoin.bond(self.run, key);
                self.unregistered.push(bond);
            }
            let growth = self.run.dice.u16(..=DELAYS.period);
            self.period(&mut branch, self.parties.len(), growth);
            if self.run.chance(20) {
                let party = self.run.dice.usize(..self.parties.len());
                self.restart(party);
                self.settle();
            }
            for party in &self.parties {
                assert_eq!(
                    (party.stop, &party.ledger),
                    (None, &branch.blocks),
                    "a client of an honest chain falls behind"
                );
            }
        }
        branch
    }
}

/// Whether two clients' ledgers conflict, with less than a third of the stake burned.
fn succeeds(run: &mut Run, attack: Attack, without: Option<Rule>) -> bool {
    run.note("attack", (attack, without));
    // A full timestamp beside an emergency one reveals keys, whichever rule is missing.
    let full = without.is_none() && run.chance(40);
    let mut world = World::new(run, full, without);
    world.join(&[]);
    world.join(&[]);
    let periods = if attack == Attack::None {
        30
    } else {
        world.run.dice.u8(1..=8)
    };
    let public = world.honest_periods(periods);
    let term = world.term_after(&public);
    let cheats = attack.run(&mut world, public, without.is_some());

    let World {
        run,
        parties,
        bitcoin,
        ..
    } = world;
    assert!(
        bitcoin
            .burned
            .iter()
            .all(|bond| cheats.contains(&bond.validator)),
        "an honest validator is slashed"
    );
    let differ = |a: &[_], b: &[_]| a.iter().zip(b).any(|(a, b)| a != b);
    let conflict = parties.iter().any(|one| {
        parties
            .iter()
            .any(|other| differ(&one.ledger, &other.ledger))
    });
    let burned: u64 = bitcoin
        .burned
        .iter()
        .filter(|bond| term.holds(bond.outpoint))
        .map(|bond| bond.burn_sat)
        .sum();
    let paid = 3 * burned > term.stakes.0.values().sum();
    run.note(
        if !conflict {
            "no conflict"
        } else if paid {
            "conflict, and a third burned"
        } else {
            "conflict for free"
        },
        burned,
    );
    conflict && !paid
}

pub(crate) fn simulate(run: &mut Run) {
    let attack = *run.pick(&Attack::MIX).expect("there are some");
    assert!(
        !succeeds(run, attack, None),
        "ledgers conflict, and less than a third of the stake is burned"
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs(attack: Attack, rule: Rule) {
        for seed in 0..8 {
            assert!(
                !succeeds(&mut Run::new(seed, false), attack, None),
                "seed {seed}"
            );
            assert!(
                succeeds(&mut Run::new(seed, false), attack, Some(rule)),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn the_long_range_attack_succeeds_only_without_timestamps() {
        needs(Attack::LongRange, Rule::Timestamps);
    }

    #[test]
    fn the_data_availability_attack_succeeds_only_without_safe_stop_rule_1() {
        needs(Attack::DataAvailability, Rule::SafeStop1);
    }

    #[test]
    fn the_escaping_stake_attack_succeeds_only_without_the_block_output_rule() {
        needs(Attack::EscapingStake, Rule::BlockOutput);
    }

    #[test]
    fn the_mismatched_timestamp_attack_succeeds_only_without_safe_stop_rule_2() {
        needs(Attack::Mismatched, Rule::SafeStop2);
    }
}
