//! Drives the real state machines from one seed, through faults and attacks, and checks the invariants at every step.
//!
//! `covenant-simulator FIRST..END` runs those seeds on all cores, and `covenant-simulator SEED` traces one.

mod committee;
mod run;

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;

use crate::run::{Run, Tally};

/// A broken invariant is a panic, and so is a panic in the product.
fn simulate(scenario: fn(&mut Run), seed: u64, traced: bool) -> Result<Tally, String> {
    let outcome = std::panic::catch_unwind(|| {
        let mut run = Run::new(seed, traced);
        scenario(&mut run);
        run.tally
    });
    outcome
        .map_err(|_| format!("seed {seed} fails; replay it with `cargo run -p covenant-simulator -- {seed}`"))
}

fn simulate_all(scenario: fn(&mut Run), seeds: Range<u64>) -> Result<Tally, String> {
    let (seeds, total) = (Mutex::new(seeds), Mutex::new(Ok(Tally::default())));
    let next = || seeds.lock().ok()?.next().filter(|_| total.lock().is_ok_and(|total| total.is_ok()));
    let work = || {
        while let Some(seed) = next() {
            match (simulate(scenario, seed, false), &mut *total.lock().expect("no holder panics")) {
                (Ok(tally), Ok(total)) => total.add(tally),
                (Err(failure), total) => *total = Err(failure),
                _ => {}
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work))
    });
    total.into_inner().expect("no holder panics")
}

fn main() -> ExitCode {
    let argument = std::env::args().nth(1).unwrap_or_default();
    let numbers: Result<Vec<u64>, _> = argument.split("..").map(str::parse).collect();
    let outcome = match numbers.as_deref() {
        Ok(&[seed]) => simulate(committee::simulate, seed, true),
        Ok(&[first, end]) if first < end => simulate_all(committee::simulate, first..end),
        _ => {
            eprintln!("usage: covenant-simulator SEED | FIRST..END");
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
        let tally = simulate_all(committee::simulate, 0..250).unwrap();
        for event in committee::EXPECTED {
            assert!(tally.get(event) > 0, "never happened: {event}\n{tally}");
        }
    }

    #[test]
    fn a_seed_replays_exactly() {
        let print = |seed| simulate(committee::simulate, seed, false).unwrap().fingerprint;
        let prints = [1, 2, 3, 4].map(print);
        assert_eq!([1, 2, 3, 4].map(print), prints);
        assert_ne!(prints[0], prints[1]);
    }
}
