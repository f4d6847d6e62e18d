//! A chain with timestamps: honest periods in which validators come and go, and then one of the
//! paper's attacks. The clients' ledgers must agree, or a third of the stake must be burned.

mod attacks;
mod bitcoin;
mod cast;
mod periods;
mod validators;
mod world;

use self::attacks::Attack;
use self::world::{Party, Weakening, World};
use crate::run::Run;

/// The events that a few dozen seeds must have met.
#[cfg(test)]
pub(crate) const EXPECTED: [&str; 40] = [
    "validator joins",
    "validator leaves",
    "bond registered",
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
    // The faults that strike validators.
    "validator restarts from its log",
    "validator is down",
    "crash before recording a vote",
    "crash between recording and sending",
    "older log restored",
    "older log put back unannounced",
    "log lost",
    "CometBFT node switches branch",
    "CometBFT node prunes",
    "Bitcoin not read yet",
    "finality node unreachable",
    "finality node lags",
    "finality node lies",
    "vote refused for lack of a root",
    "faults heal for a quorum",
    // What their voters do about them.
    "recovery waits for one node",
    "recovery waits for every node",
    "published vote imported",
    "vote repeated",
    "second vote refused",
    "voter follows another branch",
    "voter holds on another branch",
    "voter holds for a pruned block",
    "voter holds for the stake",
    "voter holds for a reference",
];

pub(crate) fn simulate(run: &mut Run) {
    let attack = *run.pick(&Attack::MIX).expect("there are some");
    assert!(
        !succeeds(run, attack, None),
        "ledgers conflict, and less than a third of the stake is burned"
    );
}

/// Runs one chain and its attack. Returns whether two clients' ledgers then conflict, with less
/// than a third of the stake burned.
fn succeeds(run: &mut Run, attack: Attack, weakening: Option<Weakening>) -> bool {
    let is_weakened = weakening.is_some();
    run.note("attack", (attack, is_weakened));
    // A full timestamp beside an emergency one reveals keys, whichever rule is missing.
    let full = !is_weakened && run.chance(40);
    let mut world = World::new(run, full, weakening);
    world.join(&[]);
    world.join(&[]);
    let periods = match attack {
        Attack::None => 30,
        _ => world.run.dice.u8(1..=8),
    };
    let public = world.honest_periods(periods);
    let term = world.term_after(&public);
    let cheats = attack.run(&mut world, public, is_weakened);

    let mut burned_sat = 0;
    for bond in &world.bitcoin.burned {
        let is_a_cheats = cheats.contains(&bond.validator);
        assert!(is_a_cheats, "an honest validator is slashed");
        if term.holds(bond.outpoint) {
            burned_sat += bond.burn_sat;
        }
    }
    let is_paid_for = 3 * burned_sat > term.stakes.0.values().sum();
    let has_conflict = ledgers_conflict(&world.parties);
    let outcome = match (has_conflict, is_paid_for) {
        (false, _) => "no conflict",
        (true, true) => "conflict, and a third burned",
        (true, false) => "conflict for free",
    };
    world.run.note(outcome, burned_sat);
    has_conflict && !is_paid_for
}

/// Whether two clients have output different blocks at one height.
fn ledgers_conflict(parties: &[Party]) -> bool {
    let differ = |one: &Party, other: &Party| {
        let mut pairs = one.ledger.iter().zip(&other.ledger);
        pairs.any(|(ours, theirs)| ours != theirs)
    };
    parties
        .iter()
        .any(|one| parties.iter().any(|other| differ(one, other)))
}

#[cfg(test)]
mod tests {
    use covenant_finality::timestamping::Rule;

    use super::*;

    /// Checks that `attack` fails against whole clients, and succeeds against weakened ones.
    fn succeeds_only_with(attack: Attack, weakening: Weakening) {
        for seed in 0..8 {
            assert!(
                !succeeds(&mut Run::new(seed, false), attack, None),
                "seed {seed}"
            );
            assert!(
                succeeds(&mut Run::new(seed, false), attack, Some(weakening)),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn the_long_range_attack_succeeds_only_without_timestamps() {
        succeeds_only_with(Attack::LongRange, |client| {
            client.take_out(Rule::Timestamps)
        });
    }

    #[test]
    fn the_data_availability_attack_succeeds_only_without_safe_stop_rule_1() {
        succeeds_only_with(Attack::DataAvailability, |client| {
            client.take_out(Rule::SafeStop1)
        });
    }

    #[test]
    fn the_escaping_stake_attack_succeeds_only_without_the_block_output_rule() {
        succeeds_only_with(Attack::EscapingStake, |client| {
            client.take_out(Rule::BlockOutput)
        });
    }

    #[test]
    fn the_mismatched_timestamp_attack_succeeds_only_without_safe_stop_rule_2() {
        succeeds_only_with(Attack::Mismatched, |client| {
            client.take_out(Rule::SafeStop2)
        });
    }
}
