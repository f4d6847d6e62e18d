//! Drives the real state machines from one seed, through faults and attacks, and checks the invariants at every step.
//!
//! `covenant-simulator SCENARIO FIRST..END` runs those seeds on all cores, and `SCENARIO SEED` traces one.

mod committee;
mod run;
mod timestamps;

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;

use crate::run::{Run, Tally};

type Scenario = (&'static str, fn(&mut Run));

const COMMITTEE: Scenario = ("committee", committee::simulate);
const TIMESTAMPS: Scenario = ("timestamps", timestamps::simulate);

/// A broken invariant is a panic, and so is a panic in the product.
fn simulate(scenario: Scenario, seed: u64, traced: bool) -> Result<Tally, String> {
    let outcome = std::panic::catch_unwind(|| {
        let mut run = Run::new(seed, traced);
        scenario.1(&mut run);
        run.tally
    });
    outcome.map_err(|_| {
        format!(
            "seed {seed} fails; replay it with `cargo run -p covenant-simulator -- {} {seed}`",
            scenario.0
        )
    })
}

fn simulate_all(scenario: Scenario, seeds: Range<u64>) -> Result<Tally, String> {
    let seeds = Mutex::new(seeds);
    let total = Mutex::new(Ok(Tally::default()));
    let next = || {
        seeds
            .lock()
            .ok()?
            .next()
            .filter(|_| total.lock().is_ok_and(|total| total.is_ok()))
    };
    let work = || {
        while let Some(seed) = next() {
            match (
                simulate(scenario, seed, false),
                &mut *total.lock().expect("no holder panics"),
            ) {
                (Ok(tally), Ok(total)) => total.add(tally),
                (Err(failure), total) => *total = Err(failure),
                _ => {}
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| _ = scope.spawn(work))
    });
    total.into_inner().expect("no holder panics")
}

fn main() -> ExitCode {
    let [name, seeds] = [1, 2].map(|position| std::env::args().nth(position).unwrap_or_default());
    let numbers: Result<Vec<u64>, _> = seeds.split("..").map(str::parse).collect();
    let outcome = match (
        [COMMITTEE, TIMESTAMPS]
            .into_iter()
            .find(|scenario| scenario.0 == name),
        numbers.as_deref(),
    ) {
        (Some(scenario), Ok(&[seed])) => simulate(scenario, seed, true),
        (Some(scenario), Ok(&[first, end])) if first < end => simulate_all(scenario, first..end),
        _ => {
            eprintln!("usage: covenant-simulator committee|timestamps SEED|FIRST..END");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok(tally) => println!("{tally}"),
        Err(failure) => {
            eprintln!("{failure}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_committee_keeps_every_invariant_and_meets_every_kind_of_fault() {
        let tally = simulate_all(COMMITTEE, 0..250).unwrap();
        for event in committee::EXPECTED {
            assert!(tally.get(event) > 0, "never happened: {event}\n{tally}");
        }
    }

    #[test]
    fn ledgers_agree_or_a_third_is_burned_and_every_stop_is_met() {
        let tally = simulate_all(TIMESTAMPS, 0..120).unwrap();
        for event in timestamps::EXPECTED {
            assert!(tally.get(event) > 0, "never happened: {event}\n{tally}");
        }
    }

    #[test]
    fn a_seed_replays_exactly() {
        for scenario in [COMMITTEE, TIMESTAMPS] {
            let print = |seed| simulate(scenario, seed, false).unwrap().fingerprint;
            let prints = [1, 2, 3, 4].map(print);
            assert_eq!([1, 2, 3, 4].map(print), prints);
            assert_ne!(prints[0], prints[1]);
        }
    }
}
