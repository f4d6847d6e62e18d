//! Single paths through a [`WalletRun`]. The model's test covers their combinations.

use super::Step::*;
use super::*;

/// What a run finds at its start.
struct Start {
    goal: Goal,
    claim: Option<Claim>,
    package: PackageState,
    locked: Locked,
}

const FRESH: Start = Start {
    goal: Goal::Fund,
    claim: None,
    package: PackageState::Absent,
    locked: Locked::None,
};

const SAVED: Start = Start {
    goal: Goal::Fund,
    claim: Some(Claim::Held),
    package: PackageState::Fundable,
    locked: Locked::All,
};

/// Runs to the end, and returns the steps that do not only read. Each step succeeds unless
/// `reports` names it.
fn steps(start: Start, reports: &[(Step, Report)]) -> (Vec<Step>, LocksLeft) {
    let mut run = WalletRun::new(start.goal);
    let mut locked = start.locked;
    let mut steps = Vec::new();
    loop {
        let step = run.step();
        if !matches!(step, ReadClaim | ReadPackage | ReadCoins | CheckOrder) {
            steps.push(step);
        }
        if matches!(step, Unlock | Forget) {
            locked = Locked::None;
        }
        let usual = match step {
            End(_) => return (steps, run.locks_left()),
            ReadClaim => Report::Claim(start.claim),
            ReadPackage => Report::Package(start.package),
            ReadCoins => Report::Coins {
                locked,
                is_stale: false,
            },
            _ => Report::Done,
        };
        let given = reports.iter().find(|(at, _)| *at == step);
        run.handle(given.map_or(usual, |(_, report)| *report));
    }
}

#[test]
fn the_coins_are_held_before_the_committee_is_asked_and_the_package_is_saved_before_signing() {
    let (steps, locks) = steps(FRESH, &[]);
    assert_eq!(
        steps[..7],
        [Draft, Note, Lock, Mark, Persist, CheckDraft, Ask]
    );
    assert_eq!(steps[7..13], [Save, Presign, Confirm, Sign, Send, Forget]);
    assert_eq!((steps[13], locks), (End(Ending::Sent), LocksLeft::None));
}

#[test]
fn a_run_that_always_loses_its_coins_gives_up_and_unlocks_nothing() {
    let (steps, _) = steps(FRESH, &[(Lock, Report::Lost)]);
    let drafts = steps.iter().filter(|&&step| step == Draft).count();
    assert_eq!(drafts, MAX_DRAFTS as usize);
    assert!(!steps.contains(&Unlock));
    assert_eq!(steps.last(), Some(&End(Ending::Outrun)));
}

#[test]
fn a_refusal_frees_the_coins_and_a_failure_that_may_pass_names_them() {
    let (refused, locks) = steps(FRESH, &[(Ask, Report::Refused)]);
    assert!(refused.ends_with(&[Ask, Unmark, Unlock, Forget, End(Ending::Failed)]));
    assert_eq!(locks, LocksLeft::None);

    let (failed, locks) = steps(FRESH, &[(Ask, Report::Failed)]);
    assert!(failed.ends_with(&[Ask, End(Ending::Failed)]));
    assert_eq!(locks, LocksLeft::Ours);
}

#[test]
fn a_mistake_in_the_flags_leaves_an_earlier_runs_coins_locked_and_named() {
    let ended = steps(SAVED, &[(CheckOrder, Report::Refused)]);
    assert_eq!(ended, (vec![End(Ending::Failed)], LocksLeft::Ours));
}

#[test]
fn after_a_no_the_coins_must_be_won_again_and_a_lock_on_them_is_not_touched() {
    let (declined, _) = steps(SAVED, &[(Confirm, Report::Declined)]);
    assert!(declined.ends_with(&[Confirm, Unmark, Unlock, End(Ending::Declined)]));

    let again = |goal, locked| Start {
        goal,
        claim: Some(Claim::Noted),
        locked,
        ..SAVED
    };
    assert_eq!(steps(again(Goal::Fund, Locked::None), &[]).0[0], Lock);
    assert_eq!(
        steps(again(Goal::Fund, Locked::All), &[]),
        (vec![End(Ending::CoinTaken)], LocksLeft::InDoubt)
    );
    assert_eq!(
        steps(again(Goal::Cancel, Locked::All), &[]),
        (vec![End(Ending::Cancelled)], LocksLeft::InDoubt)
    );
}

#[test]
fn a_held_draft_whose_locks_have_gone_is_locked_again_and_not_replaced() {
    let start = Start {
        claim: Some(Claim::Held),
        ..FRESH
    };
    let (steps, _) = steps(start, &[]);
    assert_eq!(steps[..5], [Unmark, Unlock, Lock, Mark, Persist]);
}

#[test]
fn a_dead_package_frees_its_coins_even_those_that_the_first_release_locked() {
    let start = Start {
        claim: None,
        package: PackageState::Dead,
        ..SAVED
    };
    let (steps, _) = steps(start, &[]);
    assert_eq!(steps, [Adopt, Unmark, Unlock, End(Ending::Dead)]);
}

#[test]
fn a_wallet_that_cannot_sign_keeps_its_coins_locked_for_the_signer() {
    let (steps, locks) = steps(SAVED, &[(Sign, Report::NeedsSigner)]);
    assert!(steps.ends_with(&[Sign, HandOver, End(Ending::HandedOver)]));
    assert_eq!(locks, LocksLeft::Ours);
}
