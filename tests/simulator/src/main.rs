//! Drives the product's state machines from one seed, through faults and attacks, and checks the
//! invariants at every step.
//!
//! `covenant-simulator SCENARIO FIRST..END` runs those seeds on all cores, and `SCENARIO SEED`
//! traces one.

mod committee;
mod run;
mod timestamps;

use std::process::ExitCode;
use std::sync::Mutex;

use crate::run::{Run, Tally};

#[derive(Clone, Copy)]
struct Scenario {
    name: &'static str,
    simulate: fn(&mut Run),
}

const COMMITTEE: Scenario = Scenario {
    name: "committee",
    simulate: committee::simulate,
};
const TIMESTAMPS: Scenario = Scenario {
    name: "timestamps",
    simulate: timestamps::simulate,
};

const SCENARIOS: [Scenario; 2] = [COMMITTEE, TIMESTAMPS];

/// A broken invariant is a panic, and so is a panic in the product.
fn simulate(scenario: Scenario, seed: u64, traced: bool) -> Result<Tally, String> {
    let outcome = std::panic::catch_unwind(|| {
        let mut run = Run::new(seed, traced);
        (scenario.simulate)(&mut run);
        run.tally
    });
    let name = scenario.name;
    outcome.map_err(|_| {
        format!(
            "seed {seed} fails; replay it with `cargo run -p covenant-simulator -- {name} {seed}`"
        )
    })
}

/// Runs the seeds on all cores, and stops at the first that fails.
fn simulate_all(
    scenario: Scenario,
    seeds: impl Iterator<Item = u64> + Send,
) -> Result<Tally, String> {
    let seeds = Mutex::new(seeds);
    let total = Mutex::new(Ok(Tally::default()));
    let work = || loop {
        let Some(seed) = seeds.lock().expect("no holder panics").next() else {
            return;
        };
        let outcome = simulate(scenario, seed, false);
        let mut total = total.lock().expect("no holder panics");
        let Ok(sum) = &mut *total else {
            return;
        };
        match outcome {
            Ok(tally) => sum.add(tally),
            Err(failure) => {
                *total = Err(failure);
                return;
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(work);
        }
    });
    total.into_inner().expect("no holder panics")
}

fn main() -> ExitCode {
    let name = std::env::args().nth(1).unwrap_or_default();
    let seeds = std::env::args().nth(2).unwrap_or_default();
    let scenario = SCENARIOS.into_iter().find(|scenario| scenario.name == name);
    let numbers: Result<Vec<u64>, _> = seeds.split("..").map(str::parse).collect();
    let outcome = match (scenario, numbers.as_deref()) {
        (Some(scenario), Ok(&[seed])) => simulate(scenario, seed, true),
        (Some(scenario), Ok(&[first, end])) if first < end => simulate_all(scenario, first..end),
        _ => {
            let names = SCENARIOS.map(|scenario| scenario.name).join("|");
            eprintln!("usage: covenant-simulator {names} SEED|FIRST..END");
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

    #[test]
    fn healthy_signers_work_off_more_requests_than_they_have_room_for() {
        let crowded = (0..).filter(|&seed| committee::has_crowd(seed));
        let tally = simulate_all(COMMITTEE, crowded.take(30)).unwrap();
        assert!(tally.get("signer filled to its capacity") > 0, "{tally}");
    }
}
