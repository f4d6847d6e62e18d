//! What a request with a wallet does next, given its files, the wallet's locks and the chain.
//!
//! A wallet's coin lock does not say who made it. So a request keeps a [`Claim`] on disk, and gets
//! its coins in four steps:
//!
//! 1. It notes the claim, so that no lock is ever without a file that names it.
//! 2. It locks the coins with a call that fails if any is locked already. Of two requests that
//!    have drafted from one coin, one wins, and the other drafts again.
//! 3. It marks the claim as held. Only that mark lets a later run use or unlock the coins.
//! 4. It makes the locks outlast a restart of the node.
//!
//! To free the coins it takes the mark off first, and then unlocks them. A run that is killed
//! while its locks have no mark leaves locks that may as well be another request's. They are named
//! to the staker, and are neither used nor unlocked.
//!
//! The caller holds the turn for the package, so no other run changes the files.

pub(crate) mod inputs;
pub(crate) mod locks;
#[cfg(test)]
mod model_tests;
mod step;
#[cfg(test)]
mod tests;

pub(crate) use self::step::{Claim, Ending, Goal, Locked, LocksLeft, PackageState, Report, Step};

/// How many drafts a run makes. It needs another only when some other request has won a coin.
pub(crate) const MAX_DRAFTS: u32 = 32;

/// One run of `bond request --wallet` or `bond cancel`.
#[derive(Debug)]
pub(crate) struct WalletRun {
    goal: Goal,
    step: Step,
    claim: Option<Claim>,
    package: PackageState,
    locks: LocksLeft,
    /// Whether the claim is to be removed once its coins are free.
    is_stale: bool,
    drafts: u32,
    /// How the run ends once the coins are free. Without this, it goes on.
    ending: Option<Ending>,
}

impl WalletRun {
    pub(crate) fn new(goal: Goal) -> Self {
        Self {
            goal,
            step: Step::ReadClaim,
            claim: None,
            package: PackageState::Absent,
            locks: LocksLeft::None,
            is_stale: false,
            drafts: 0,
            ending: None,
        }
    }

    /// What to do now.
    pub(crate) fn step(&self) -> Step {
        self.step
    }

    pub(crate) fn locks_left(&self) -> LocksLeft {
        self.locks
    }

    /// Whether the draft is an earlier run's, which may have sent it to the committee.
    pub(crate) fn is_resumed(&self) -> bool {
        self.drafts == 0
    }

    /// Takes what came of the present step, and moves on.
    pub(crate) fn handle(&mut self, report: Report) {
        self.step = match report {
            Report::Done => self.after_success(),
            Report::Claim(claim) => {
                self.claim = claim;
                if claim == Some(Claim::Held) {
                    self.locks = LocksLeft::Ours;
                }
                Step::ReadPackage
            }
            Report::Package(package) => {
                self.package = package;
                // A mistake in this run's flags must not cost an earlier run its draft.
                if self.ending_without_work().is_none() {
                    Step::CheckOrder
                } else {
                    Step::ReadCoins
                }
            }
            Report::Coins { locked, is_stale } => {
                self.is_stale = is_stale;
                self.choose(locked)
            }
            Report::Lost => self.after_loss(),
            Report::NeedsSigner => Step::HandOver,
            Report::Declined => self.free_and_end(Ending::Declined),
            Report::Refused if self.is_working_on_draft() => self.free_and_end(Ending::Failed),
            Report::Refused | Report::Failed => self.after_failure(),
        };
    }

    /// How the run ends if it has no bond to work towards.
    fn ending_without_work(&self) -> Option<Ending> {
        match (self.goal, self.package) {
            (Goal::Cancel, _) => Some(Ending::Cancelled),
            (Goal::Fund, PackageState::Funded) => Some(Ending::FundedEarlier),
            (Goal::Fund, PackageState::Dead) => Some(Ending::Dead),
            (Goal::Fund, PackageState::Absent | PackageState::Fundable) => None,
        }
    }

    fn has_unfunded_package(&self) -> bool {
        matches!(self.package, PackageState::Fundable | PackageState::Dead)
    }

    /// Whether the claim has to stay after its coins are free. Without it, a later run would adopt
    /// whatever locks it finds on the package's coins.
    fn keeps_claim(&self) -> bool {
        self.has_unfunded_package() && !self.is_stale
    }

    fn is_working_on_draft(&self) -> bool {
        matches!(
            self.step,
            Step::CheckDraft | Step::Ask | Step::Presign | Step::Sign | Step::Send
        )
    }

    /// Decides how to go on from the files that are there, and the locks on their coins.
    fn choose(&mut self, locked: Locked) -> Step {
        let ending = self.ending_without_work();
        let has_use = ending.is_none() && !self.is_stale;
        match self.claim {
            Some(Claim::Held) if has_use && locked == Locked::All => Step::Persist,
            // If a lock has gone, the coins have to be won again, all at once.
            Some(Claim::Held) => Step::Unmark,
            Some(Claim::Noted) if locked != Locked::None => {
                if self.keeps_claim() {
                    self.locks = LocksLeft::InDoubt;
                    Step::End(ending.unwrap_or(Ending::CoinTaken))
                } else {
                    Step::NameDoubt
                }
            }
            Some(Claim::Noted) => match ending {
                None if has_use => Step::Lock,
                Some(ending) if self.keeps_claim() => Step::End(ending),
                _ => Step::Forget,
            },
            // Release 0.1.0 removes its draft when it saves the package, and keeps the locks.
            None if self.has_unfunded_package() && locked != Locked::None => Step::Adopt,
            None => match ending {
                Some(ending) => Step::End(ending),
                None if self.package == PackageState::Fundable => Step::Note,
                None if self.drafts == MAX_DRAFTS => Step::End(Ending::Outrun),
                None => Step::Draft,
            },
        }
    }

    fn after_success(&mut self) -> Step {
        match self.step {
            Step::CheckOrder => Step::ReadCoins,
            Step::Adopt => {
                self.claim = Some(Claim::Held);
                self.locks = LocksLeft::Ours;
                Step::ReadCoins
            }
            Step::Draft => {
                self.drafts += 1;
                Step::Note
            }
            Step::Note => {
                self.claim = Some(Claim::Noted);
                Step::Lock
            }
            Step::Lock => {
                self.locks = LocksLeft::Ours;
                Step::Mark
            }
            Step::Mark => {
                self.claim = Some(Claim::Held);
                Step::Persist
            }
            Step::Persist => Step::CheckDraft,
            Step::CheckDraft if self.package == PackageState::Absent => Step::Ask,
            // A saved package may gain the owner's signatures, or a key's origin.
            Step::CheckDraft | Step::Ask => Step::Save,
            Step::Save => {
                self.package = PackageState::Fundable;
                Step::Presign
            }
            Step::Presign => Step::Confirm,
            Step::Confirm => Step::Sign,
            Step::Sign => Step::Send,
            Step::Send => {
                // A wallet drops the lock of a coin that is spent.
                self.locks = LocksLeft::None;
                self.ending = Some(Ending::Sent);
                Step::Forget
            }
            Step::HandOver => Step::End(Ending::HandedOver),
            Step::Unmark => {
                self.claim = Some(Claim::Noted);
                Step::Unlock
            }
            Step::Unlock => {
                self.locks = LocksLeft::None;
                if self.keeps_claim() {
                    self.end_or_go_on()
                } else {
                    self.forget_or_win_again()
                }
            }
            Step::NameDoubt => Step::Forget,
            Step::Forget => {
                self.claim = None;
                self.end_or_go_on()
            }
            Step::End(ending) => Step::End(ending),
            // These have reports of their own.
            Step::ReadClaim | Step::ReadPackage | Step::ReadCoins => Step::End(Ending::Failed),
        }
    }

    /// Goes on from a free claim that no package needs. A draft that is still of use is kept, since
    /// the committee may have it.
    fn forget_or_win_again(&self) -> Step {
        let is_over = self.ending.or(self.ending_without_work()).is_some();
        if is_over || self.is_stale {
            Step::Forget
        } else {
            Step::Lock
        }
    }

    fn end_or_go_on(&self) -> Step {
        match self.ending {
            Some(ending) => Step::End(ending),
            None => Step::ReadCoins,
        }
    }

    fn after_loss(&mut self) -> Step {
        if self.keeps_claim() {
            self.locks = LocksLeft::InDoubt;
            Step::End(Ending::CoinTaken)
        } else {
            Step::Forget
        }
    }

    fn free_and_end(&mut self, ending: Ending) -> Step {
        self.ending = Some(ending);
        Step::Unmark
    }

    fn after_failure(&mut self) -> Step {
        match (self.step, self.ending) {
            // The call may or may not have reached the wallet.
            (Step::Lock | Step::Unlock, _) => self.locks = LocksLeft::InDoubt,
            (Step::Adopt, _) => self.locks = LocksLeft::InDoubt,
            // No later run could tell that these locks are ours.
            (Step::Mark, _) => return self.free_and_end(Ending::Failed),
            // The file has no lock behind it any more, and the next run removes it.
            (Step::Forget, Some(ending)) => return Step::End(ending),
            _ => {}
        }
        Step::End(Ending::Failed)
    }
}
