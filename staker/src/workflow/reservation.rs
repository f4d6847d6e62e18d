//! Carrying out the steps of a [`WalletRun`] that lock and free coins, and `bond cancel`, which
//! has no others.

use std::path::Path;
use std::time::Duration;

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, Stage};

use super::claim::ClaimFile;
use super::neighbours::Neighbours;
use super::{Misuse, Observer, StoredBond, Turn, WorkflowError, is_renewal};
use crate::rules::request::locks::{DoubtfulLocks, FundingWasSent};
use crate::rules::request::{
    Claim, Goal, Locked, LocksLeft, PackageState, Report, Step, WalletRun,
};
use crate::rules::status::spent_by;
use crate::{CoreWallet, Draft, StakerError};

/// How long `bond cancel` waits for a command that is working on the package.
const CANCEL_PATIENCE: Duration = Duration::from_secs(10);

/// What a run has left of a request's coin locks.
#[derive(Debug, Clone)]
pub enum CoinLocks {
    /// It has none, and the run has freed none.
    None,
    /// The run has unlocked these coins.
    Freed(Vec<OutPoint>),
    /// These coins stay locked for the request.
    Held(Vec<OutPoint>),
    /// Some coins may be locked, for it or for something else.
    InDoubt(DoubtfulLocks),
}

/// How a run with a wallet has ended. The staker must be told of its `locks`, whatever its outcome.
#[derive(Debug)]
#[must_use]
pub struct WalletEnd<T> {
    /// What the run came to.
    pub outcome: Result<T, WorkflowError>,
    /// What it has left locked, or freed.
    pub locks: CoinLocks,
}

/// What the steps need to know of a saved package.
#[derive(Debug)]
struct SavedDraft {
    draft: Transaction,
    funding: Txid,
}

/// One request's claim, and the locks that go with it.
#[derive(Debug)]
pub(super) struct Reservation<'a> {
    node: &'a Node,
    wallet: &'a CoreWallet,
    package_path: &'a Path,
    saved: Option<SavedDraft>,
    /// The claim that the run found, until it is removed.
    claim: Option<Claim>,
    draft: Option<Draft>,
    /// The coins that were locked when the wallet was last asked.
    locked: Vec<OutPoint>,
    freed: Vec<OutPoint>,
}

impl<'a> Reservation<'a> {
    pub(super) fn new(node: &'a Node, wallet: &'a CoreWallet, package_path: &'a Path) -> Self {
        Self {
            node,
            wallet,
            package_path,
            saved: None,
            claim: None,
            draft: None,
            locked: Vec::new(),
            freed: Vec::new(),
        }
    }

    /// Takes note of the bond in the package's file.
    pub(super) fn set_package(&mut self, bond: &Bond) {
        self.saved = Some(SavedDraft {
            draft: bond.package().request.funding.clone(),
            funding: bond.contract().outpoint(Stage::Bond).txid,
        });
    }

    pub(super) fn set_draft(&mut self, draft: Draft) {
        self.draft = Some(draft);
    }

    /// The draft that has been claimed or made, or else the saved package's.
    pub(super) async fn draft(&mut self) -> Result<&Draft, StakerError> {
        let draft = match (self.draft.take(), &self.saved) {
            (Some(draft), _) => draft,
            (None, Some(saved)) => self.wallet.redraft(&saved.draft).await?,
            (None, None) => unreachable!("a run without a claim or a package drafts first"),
        };
        Ok(self.draft.insert(draft))
    }

    pub(super) fn coins(&self) -> Vec<OutPoint> {
        let claimed = self.draft.as_ref().map(Draft::transaction);
        let tx = claimed.or(self.saved.as_ref().map(|saved| &saved.draft));
        tx.into_iter().flat_map(spent_by).collect()
    }

    /// Keeps the wallet from sending again a funding that was sent once and has left the mempool.
    /// This is for a bond that the staker has given up, or that can no longer work. Until then
    /// the wallet counts the coins as spent, and refuses to unlock them.
    pub(super) async fn give_up_funding(&self, observer: &impl Observer) -> Result<(), ChainError> {
        if let Some(saved) = &self.saved
            && self.wallet.give_up(saved.funding).await?
        {
            observer.warn(&FundingWasSent {
                txid: saved.funding,
                coins: spent_by(&saved.draft).collect(),
            });
        }
        Ok(())
    }

    /// Refuses a wallet whose coins these are not.
    pub(super) async fn check_wallet(&self) -> Result<(), WorkflowError> {
        self.unspent_of_wallet(&self.coins()).await.map(drop)
    }

    /// What there is to tell of the locks when `run` has ended.
    pub(super) fn locks(&self, run: &WalletRun) -> CoinLocks {
        match run.locks_left() {
            LocksLeft::Ours => CoinLocks::Held(self.coins()),
            LocksLeft::InDoubt => CoinLocks::InDoubt(self.doubt()),
            LocksLeft::None if self.freed.is_empty() => CoinLocks::None,
            LocksLeft::None => CoinLocks::Freed(self.freed.clone()),
        }
    }

    fn doubt(&self) -> DoubtfulLocks {
        // The wallet refuses to unlock a list with a coin that is not locked.
        let mut coins = self.locked.clone();
        if coins.is_empty() {
            coins = self.coins();
        }
        DoubtfulLocks {
            wallet: self.wallet.name().to_owned(),
            coins,
        }
    }

    /// Carries out a step about the claim or the locks. Without a package, a claimed draft is of use
    /// only if it `fits` the order.
    pub(super) async fn perform(
        &mut self,
        step: Step,
        fits: impl Fn(&Draft) -> bool,
        observer: &impl Observer,
    ) -> Result<Report, WorkflowError> {
        let file = ClaimFile::beside(self.package_path);
        match step {
            Step::ReadClaim => {
                (self.claim, self.draft) = file.read()?.unzip();
                return Ok(Report::Claim(self.claim));
            }
            Step::ReadCoins => return self.read_coins(fits).await,
            Step::Lock => return Ok(self.lock().await?),
            Step::Adopt | Step::Note => {
                let is_held = step == Step::Adopt;
                let claim = if is_held { Claim::Held } else { Claim::Noted };
                file.create(claim, self.draft().await?)?;
                self.claim = Some(claim);
            }
            Step::Mark => {
                file.change_to(Claim::Held)?;
                self.claim = Some(Claim::Held);
            }
            Step::Persist => {
                let wallet = self.wallet;
                wallet.reserve(self.draft().await?, true).await?;
            }
            Step::Unmark => {
                // If the node is down the claim keeps its mark, so that `bond cancel` can free it.
                self.locked = self.locked_coins().await?;
                file.change_to(Claim::Noted)?;
                self.claim = Some(Claim::Noted);
            }
            Step::Unlock => {
                while let Some(&coin) = self.locked.last() {
                    if self.wallet.unlock(coin).await? {
                        self.freed.push(coin);
                    }
                    self.locked.pop();
                }
            }
            Step::NameDoubt => observer.warn(&self.doubt()),
            Step::Forget => {
                file.remove()?;
                self.claim = None;
                self.draft = None;
            }
            other => unreachable!("{other:?} is about neither the claim nor the locks"),
        }
        Ok(Report::Done)
    }

    /// Those of the request's coins that the wallet has locked, for whomever.
    async fn locked_coins(&self) -> Result<Vec<OutPoint>, ChainError> {
        match self.coins() {
            coins if coins.is_empty() => Ok(coins),
            coins => self.wallet.locked_among(coins).await,
        }
    }

    async fn read_coins(&mut self, fits: impl Fn(&Draft) -> bool) -> Result<Report, WorkflowError> {
        let coins = self.coins();
        let unspent = self.unspent_of_wallet(&coins).await?;
        self.locked = self.locked_coins().await?;
        self.locked.retain(|coin| unspent.contains(coin));
        // A watch-only wallet has the same coins as the wallet that it watches, and other locks.
        if self.claim == Some(Claim::Held)
            && self.locked.is_empty()
            && let Some(&coin) = unspent.first()
            && let Some(draft) = &self.draft
            && !self.wallet.has_drafted(draft.transaction()).await?
        {
            return Err(WorkflowError::OtherWallet(coin));
        }
        if self.claim != Some(Claim::Held) && !self.locked.is_empty() {
            // A lock that another request has marked as its own is certainly not this one's.
            let theirs = Neighbours::of(self.package_path).held_coins();
            self.locked.retain(|coin| !theirs.contains(coin));
        }
        // Nothing has locked coins for a draft that was given with `--funding`.
        if self.claim.is_none()
            && let Some(saved) = &self.saved
            && !self.wallet.has_drafted(&saved.draft).await?
        {
            self.locked.clear();
        }
        let is_stale = self.draft.as_ref().is_some_and(|draft| match &self.saved {
            Some(saved) => saved.draft != *draft.transaction(),
            None => unspent.len() < coins.len() || !fits(draft),
        });
        let locked = Locked::count(self.locked.len(), coins.len());
        Ok(Report::Coins { locked, is_stale })
    }

    /// Those of `coins` that are unspent. It is an error if one is not the wallet's, since the
    /// claim would be given up while another wallet has its locks.
    async fn unspent_of_wallet(&self, coins: &[OutPoint]) -> Result<Vec<OutPoint>, WorkflowError> {
        let mut unspent = Vec::new();
        for &coin in coins {
            let Some(utxo) = self.node.utxo(coin, true).await? else {
                continue;
            };
            if unspent.is_empty() && !self.wallet.owns(&utxo.output.script_pubkey).await? {
                return Err(WorkflowError::OtherWallet(coin));
            }
            unspent.push(coin);
        }
        Ok(unspent)
    }

    async fn lock(&mut self) -> Result<Report, ChainError> {
        self.freed.clear();
        if self.wallet.try_lock(&self.coins()).await? {
            return Ok(Report::Done);
        }
        let Some(saved) = &self.saved else {
            return Ok(Report::Lost);
        };
        self.locked = self.locked_coins().await?;
        // A wallet counts as spent the coins of a funding that the mempool has dropped. It neither
        // locks them nor gives them to anyone else, so the funding can be sent again.
        if self.locked.is_empty() && self.wallet.has_seen(saved.funding).await? {
            return Ok(Report::Done);
        }
        Ok(Report::Lost)
    }
}

/// Unlocks the coins that the request for the package at `path` holds in `wallet`, and no others.
///
/// A saved package stays, and can still be funded if its coins are not spent otherwise.
pub async fn cancel(
    path: &Path,
    wallet: &CoreWallet,
    node: &Node,
    observer: &impl Observer,
) -> Result<WalletEnd<()>, WorkflowError> {
    if path == Path::new("-") {
        return Err(Misuse::PackageNotFile.into());
    }
    // A mistyped name must fail here, or the advice on the locks would repeat it.
    wallet.key_store().await?;
    let _turn = Turn::take(path, CANCEL_PATIENCE, observer).await?;
    let mut reservation = Reservation::new(node, wallet, path);
    let mut run = WalletRun::new(Goal::Cancel);
    let mut outcome = Ok(());
    loop {
        let result = match run.step() {
            Step::End(_) => break,
            Step::ReadPackage => read_package(&mut reservation, observer).await.map(|state| {
                if state == PackageState::Funded {
                    outcome = Err(WorkflowError::FundedAlready(path.to_owned()));
                }
                Report::Package(state)
            }),
            step => reservation.perform(step, |_| true, observer).await,
        };
        run.handle(result.unwrap_or_else(|error| {
            outcome = Err(error);
            Report::Failed
        }));
    }
    let locks = reservation.locks(&run);
    Ok(WalletEnd { outcome, locks })
}

/// Reads the package for `bond cancel`, to which a dead one is like any that is not funded.
async fn read_package(
    reservation: &mut Reservation<'_>,
    observer: &impl Observer,
) -> Result<PackageState, WorkflowError> {
    let path = reservation.package_path;
    if !path.exists() {
        return match reservation.claim {
            Some(_) => Ok(PackageState::Absent),
            None => Err(WorkflowError::NoRequest(path.to_owned())),
        };
    }
    let bond = StoredBond::read(path)?.bond;
    if is_renewal(bond.contract().funding()) {
        return Err(WorkflowError::RenewalHasNoLocks);
    }
    reservation.set_package(&bond);
    match super::status_of(&bond, reservation.node, observer).await {
        Ok(status) if status.was_funded() => Ok(PackageState::Funded),
        // A bond whose end is in a block that the node lacks is not live, and may have locks left.
        Ok(_) | Err(StakerError::Chain(ChainError::Pruned { .. }) | StakerError::Coins(_)) => {
            reservation.give_up_funding(observer).await?;
            Ok(PackageState::Fundable)
        }
        Err(error) => Err(error.into()),
    }
}
