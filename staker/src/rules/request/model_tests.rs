//! A property test of [`WalletRun`] on a model of a disk, a wallet, a committee and a chain.
//!
//! A seed decides how runs interleave, which are killed, and which steps fail before or after their
//! effect. Then the faults stop, and every request has to end with one bond.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::*;

const SEEDS: u64 = 3_000;
const EVENTS: usize = 300;

/// The number of `--out` files. Each is a request.
const OUTS: usize = 3;

/// The wallet has few coins, and prefers the same ones, so that requests often want one coin.
const COINS: u8 = 14;

/// No run takes more steps than this.
const MAX_STEPS: u32 = 30 + 5 * MAX_DRAFTS;

/// A draft, and the package and the funding that are made from it.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Draft {
    id: u32,
    coins: Vec<u8>,
}

/// The files of one `--out`.
#[derive(Debug, Default)]
struct Files {
    claim: Option<(Claim, Draft)>,
    package: Option<Draft>,
    /// Whether an outside signer has the funding.
    is_handed_over: bool,
}

/// A command in progress. It has the turn for its `--out`, so any other command on that file waits
/// and does nothing until this one has ended or been killed.
struct Process {
    run: WalletRun,
    draft: Option<Draft>,
    has_consent: bool,
    /// Whether it has been told of a held claim, or of the wallet's locks.
    knows_of_locks: bool,
    steps: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    None,
    BeforeEffect,
    AfterEffect,
    /// The other party says no, where the step has one.
    Refusal,
    NoKeys,
}

#[derive(Default)]
struct World {
    files: [Files; OUTS],
    processes: [Option<Process>; OUTS],
    /// Which request has locked each coin. No run can see that.
    locks: BTreeMap<u8, usize>,
    /// The locks that the staker has been told of, although no file names them.
    told: BTreeSet<u8>,
    /// The draft that has spent each coin. It is `None` for some other payment.
    spent: BTreeMap<u8, Option<u32>>,
    expired: BTreeSet<u32>,
    /// The fundings that each request has sent.
    bonds: [BTreeSet<u32>; OUTS],
    drafts: u32,
    /// The steps and endings that any run has reached.
    reached: Vec<Step>,
}

impl World {
    fn start(&mut self, out: usize, goal: Goal) {
        self.processes[out].get_or_insert_with(|| Process {
            run: WalletRun::new(goal),
            draft: None,
            has_consent: false,
            knows_of_locks: false,
            steps: 0,
        });
    }

    /// Leaves what release 0.1.0 leaves when it is interrupted.
    fn interrupt_release(&mut self, out: usize, has_package: bool) {
        let draft = self.new_draft().unwrap();
        self.locks
            .extend(draft.coins.iter().map(|&coin| (coin, out)));
        if has_package {
            self.files[out].package = Some(draft);
        } else {
            self.files[out].claim = Some((Claim::Held, draft));
        }
    }

    fn is_free(&self, coin: u8) -> bool {
        !self.locks.contains_key(&coin) && !self.spent.contains_key(&coin)
    }

    fn new_draft(&mut self) -> Option<Draft> {
        self.drafts += 1;
        let count = 1 + self.drafts as usize % 2;
        let free = (0..COINS).filter(|&coin| self.is_free(coin));
        let coins: Vec<_> = free.take(count).collect();
        let id = self.drafts;
        (!coins.is_empty()).then_some(Draft { id, coins })
    }

    fn has_lost_a_coin(&self, draft: &Draft) -> bool {
        let mut spenders = draft.coins.iter().filter_map(|coin| self.spent.get(coin));
        spenders.any(|&spender| spender != Some(draft.id))
    }

    fn package_state(&self, out: usize) -> PackageState {
        match &self.files[out].package {
            None => PackageState::Absent,
            Some(package) if self.bonds[out].contains(&package.id) => PackageState::Funded,
            Some(package) if self.has_lost_a_coin(package) => PackageState::Dead,
            Some(package) if self.expired.contains(&package.id) => PackageState::Dead,
            Some(_) => PackageState::Fundable,
        }
    }

    fn spend(&mut self, coin: u8, spender: Option<u32>) {
        self.spent.entry(coin).or_insert(spender);
        self.locks.remove(&coin);
    }

    /// Sends the funding of the package on disk, as a run or `bond fund` does.
    fn send(&mut self, out: usize, draft: &Draft) -> Report {
        assert_eq!(self.files[out].package.as_ref(), Some(draft));
        if self.package_state(out) == PackageState::Dead {
            return Report::Refused;
        }
        for &coin in &draft.coins {
            self.spend(coin, Some(draft.id));
        }
        self.bonds[out].insert(draft.id);
        Report::Done
    }

    /// Asserts that the request has locked every unspent coin of `draft` itself.
    fn assert_holds(&self, out: usize, draft: &Draft) {
        for coin in &draft.coins {
            assert!(self.spent.contains_key(coin) || self.locks.get(coin) == Some(&out));
        }
    }

    /// Carries out one step of the process at `out`. Returns its ending once it has one.
    fn advance(&mut self, out: usize, fault: Fault) -> Option<Ending> {
        let mut process = self.processes[out].take()?;
        let step = process.run.step();
        self.reached.push(step);
        if let Step::End(ending) = step {
            self.check_ending(out, &process);
            return Some(ending);
        }
        let report = match (fault, step) {
            // Printing cannot fail.
            (_, Step::NameDoubt) => self.perform(out, &mut process),
            (Fault::BeforeEffect, _) => Report::Failed,
            (Fault::Refusal, Step::Confirm) => Report::Declined,
            (Fault::Refusal, _) => Report::Refused,
            (Fault::NoKeys, Step::Presign | Step::Sign) => Report::NeedsSigner,
            (Fault::AfterEffect, _) => {
                self.perform(out, &mut process);
                Report::Failed
            }
            _ => self.perform(out, &mut process),
        };
        process.knows_of_locks |= matches!(
            report,
            Report::Claim(Some(Claim::Held)) | Report::Coins { .. }
        );
        process.run.handle(report);
        process.steps += 1;
        assert!(process.steps <= MAX_STEPS);
        self.processes[out] = Some(process);
        None
    }

    fn perform(&mut self, out: usize, process: &mut Process) -> Report {
        let files = &self.files[out];
        match process.run.step() {
            Step::ReadClaim => {
                process.draft = files.claim.clone().map(|(_, draft)| draft);
                Report::Claim(files.claim.as_ref().map(|(claim, _)| *claim))
            }
            Step::ReadPackage => Report::Package(self.package_state(out)),
            Step::CheckOrder => Report::Done,
            Step::ReadCoins => {
                let claimed = files.claim.clone().map(|(_, draft)| draft);
                let is_stale = claimed.as_ref().is_some_and(|draft| match &files.package {
                    Some(package) => package != draft,
                    None => self.has_lost_a_coin(draft),
                });
                process.draft = claimed.or(files.package.clone());
                let coins = process.draft.as_ref().map_or(&[][..], |draft| &draft.coins);
                let locked = coins.iter().filter(|coin| self.locks.contains_key(coin));
                let locked = Locked::count(locked.count(), coins.len());
                Report::Coins { locked, is_stale }
            }
            Step::Draft => {
                process.draft = self.new_draft();
                process
                    .draft
                    .as_ref()
                    .map_or(Report::Failed, |_| Report::Done)
            }
            Step::Confirm => {
                process.has_consent = true;
                Report::Done
            }
            step => {
                assert!(process.has_consent || !matches!(step, Step::Sign | Step::Send));
                self.perform_with_draft(out, step, process.draft.clone().unwrap())
            }
        }
    }

    fn perform_with_draft(&mut self, out: usize, step: Step, draft: Draft) -> Report {
        match step {
            Step::Note | Step::Unmark => self.files[out].claim = Some((Claim::Noted, draft)),
            Step::Adopt | Step::Mark => self.files[out].claim = Some((Claim::Held, draft)),
            Step::Forget => self.files[out].claim = None,
            Step::Lock if !draft.coins.iter().all(|&coin| self.is_free(coin)) => {
                return Report::Lost;
            }
            Step::Lock => {
                for coin in draft.coins {
                    self.locks.insert(coin, out);
                    self.told.remove(&coin);
                }
            }
            Step::Unlock => {
                for coin in draft.coins {
                    let holder = self.locks.remove(&coin);
                    assert!(holder.is_none_or(|holder| holder == out));
                }
            }
            Step::NameDoubt => self.told.extend(draft.coins),
            Step::Save => {
                let saved = self.files[out].package.get_or_insert(draft.clone());
                assert_eq!(*saved, draft);
            }
            Step::HandOver => {
                self.assert_holds(out, &draft);
                assert_eq!(self.files[out].package, Some(draft));
                self.files[out].is_handed_over = true;
            }
            Step::Send => {
                self.assert_holds(out, &draft);
                return self.send(out, &draft);
            }
            _ => self.assert_holds(out, &draft),
        }
        Report::Done
    }

    /// A run that ends has freed the locks of its draft, or names them.
    fn check_ending(&self, out: usize, process: &Process) {
        let Some(draft) = &process.draft else {
            return;
        };
        let is_locked = draft
            .coins
            .iter()
            .any(|coin| self.locks.get(coin) == Some(&out) && !self.told.contains(coin));
        if is_locked && process.knows_of_locks {
            assert_ne!(process.run.locks_left(), LocksLeft::None);
        }
    }

    fn check_invariants(&self) {
        for (coin, &out) in &self.locks {
            let files = &self.files[out];
            let claimed = files.claim.as_ref().map(|(_, draft)| draft);
            let named = claimed.or(files.package.as_ref());
            let is_named = named.is_some_and(|draft| draft.coins.contains(coin));
            assert!(is_named || self.told.contains(coin), "coin {coin}");
        }
        for (out, files) in self.files.iter().enumerate() {
            assert!(self.bonds[out].len() <= 1);
            if let Some((Claim::Held, draft)) = &files.claim {
                self.assert_holds(out, draft);
            }
        }
    }

    fn run_to_end(&mut self, out: usize, goal: Goal) -> Ending {
        self.start(out, goal);
        loop {
            let ending = self.advance(out, Fault::None);
            self.check_invariants();
            if let Some(ending) = ending {
                return ending;
            }
        }
    }

    fn take_any_event(&mut self, rng: &mut TestRng) {
        let out = rng.random_range(0..OUTS);
        let package = self.files[out].package.clone();
        match rng.random_range(0..200) {
            0..30 => self.start(out, Goal::Fund),
            30..34 => self.start(out, Goal::Cancel),
            34..40 => self.processes[out] = None,
            40..44 => _ = self.advance(out, Fault::BeforeEffect),
            44..48 => _ = self.advance(out, Fault::AfterEffect),
            48..56 => _ = self.advance(out, Fault::Refusal),
            56..70 => _ = self.advance(out, Fault::NoKeys),
            70 => self.spend(rng.random_range(0..COINS / 3), None),
            71 => self.expired.extend(package.map(|package| package.id)),
            72..74 if self.files[out].is_handed_over => _ = self.send(out, &package.unwrap()),
            _ => _ = self.advance(out, Fault::None),
        }
    }

    /// Without faults, each request is funded unless its package has died. The staker does only
    /// what the commands say.
    fn recover(&mut self) {
        self.processes = Default::default();
        for out in 0..OUTS {
            let is_held = matches!(self.files[out].claim, Some((Claim::Held, _)));
            let is_fundable = self.package_state(out) == PackageState::Fundable;
            let ending = self.run_to_end(out, Goal::Fund);
            assert!(ending == Ending::Sent || !(is_held && is_fundable));
            self.run_to_end(out, Goal::Cancel);
        }
        // What is still locked has been named, as a lock whose maker is not known.
        for (coin, out) in std::mem::take(&mut self.locks) {
            let is_noted = matches!(self.files[out].claim, Some((Claim::Noted, _)));
            assert!(is_noted || self.told.contains(&coin));
        }
        for out in 0..OUTS {
            let is_dead = self.package_state(out) == PackageState::Dead;
            match self.run_to_end(out, Goal::Fund) {
                Ending::Dead => assert!(is_dead),
                ending => {
                    assert!(matches!(ending, Ending::Sent | Ending::FundedEarlier));
                    assert_eq!(self.bonds[out].len(), 1);
                    assert_eq!(self.run_to_end(out, Goal::Fund), Ending::FundedEarlier);
                    assert!(self.files[out].claim.is_none());
                }
            }
        }
        assert!(self.locks.is_empty());
    }
}

/// Runs one seed, and returns the steps that it reached.
fn simulate(seed: u64) -> Vec<Step> {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&seed.to_le_bytes());
    let mut rng = TestRng::from_seed(RngAlgorithm::ChaCha, &bytes);
    let mut world = World::default();
    if rng.random_ratio(1, 4) {
        world.interrupt_release(0, rng.random());
    }
    for _ in 0..rng.random_range(0..EVENTS) {
        world.take_any_event(&mut rng);
        world.check_invariants();
    }
    world.recover();
    world.reached
}

#[test]
fn whatever_is_interrupted_or_runs_at_once_each_request_gets_one_bond_and_no_lock_is_unnamed() {
    let mut unreached = vec![
        Step::Adopt,
        Step::NameDoubt,
        Step::End(Ending::CoinTaken),
        Step::End(Ending::Dead),
        Step::End(Ending::Declined),
        Step::End(Ending::HandedOver),
    ];
    for seed in 0..SEEDS {
        let Ok(reached) = std::panic::catch_unwind(|| simulate(seed)) else {
            panic!("seed {seed} fails");
        };
        unreached.retain(|rare| !reached.contains(rare));
    }
    assert_eq!(unreached, []);
}
