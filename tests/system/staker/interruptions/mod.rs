//! Interrupt a staker's command at any step, run it again or run two at once: there is one bond,
//! and its package was on disk before its funding was sent.
//!
//! A step is a call to the node or to the coordinator. By default each command gets a few seeded
//! schedules, and `COVENANT_SEED` chooses others. `COVENANT_SWEEP=all`, or a list of subjects such
//! as `Fund,Renew`, interrupts every call in every way.

mod schedule;
mod subject;
mod trial;

use self::schedule::Schedule;
use self::subject::Subject;
use self::trial::Trial;
use crate::rig::*;

/// Runs a schedule on a new wallet and folder. Returns the calls of the first undisturbed run. If
/// the trial fails, it prints why, with all that the commands printed, and returns nothing.
async fn run_trial(
    net: &mut Net,
    proxy: &BreakpointProxy,
    subject: Subject,
    schedule: &Schedule,
) -> Option<Vec<String>> {
    let mut trial = Trial::prepare(net, proxy, subject).await;
    let outcome = trial.follow(schedule).await;
    let log = trial.close().await;
    if let Err(fault) = &outcome {
        println!("FAULT in {subject:?}, {schedule:?}: {fault:#}\n{log}");
    }
    outcome.ok()
}

#[tokio::test]
async fn an_interrupted_or_doubled_command_leaves_one_bond_whose_package_was_saved_first() {
    let seed = std::env::var("COVENANT_SEED").map_or(0, |seed| seed.parse().unwrap());
    let sweep = std::env::var("COVENANT_SWEEP").ok();
    let mut subjects = Subject::ALL.to_vec();
    if let Some(names) = sweep.as_deref().filter(|&names| names != "all") {
        subjects.retain(|subject| names.split(',').any(|name| name == format!("{subject:?}")));
        assert!(!subjects.is_empty(), "choose from {:?}", Subject::ALL);
    }

    let mut net = Net::running(2).await;
    let proxy = BreakpointProxy::start(&net).await;
    let mut random = fastrand::Rng::with_seed(seed);
    let mut faults = 0;
    for subject in subjects {
        let calls = run_trial(&mut net, &proxy, subject, &Schedule::default()).await;
        let Some(calls) = calls else {
            faults += 1;
            continue;
        };
        let schedules = match sweep {
            Some(_) => Schedule::sweep(subject, &calls, &mut random),
            None => Schedule::sample(subject, &calls, &mut random),
        };
        println!(
            "{subject:?}: {} calls, {} schedules",
            calls.len(),
            schedules.len()
        );
        for schedule in &schedules {
            let outcome = run_trial(&mut net, &proxy, subject, schedule).await;
            faults += usize::from(outcome.is_none());
        }
    }
    assert_eq!(
        faults, 0,
        "with COVENANT_SEED={seed}; each is printed above"
    );
}
