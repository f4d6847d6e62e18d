//! From a Bitcoin Core wallet to a funded bond: the loop that carries out what a [`WalletRun`]
//! decides.

use std::path::PathBuf;

use bitcoin::{Amount, FeeRate, OutPoint};
use covenant_protocol::api::BondState;

use super::claim::ClaimFile;
use super::reservation::Reservation;
use super::setbacks::{is_late, may_still_be_signed};
use super::wallet_steps::Steps;
use super::{
    BondRequest, CoinLocks, FundOutcome, Misuse, Observer, OwnerKey, SavedPackage, StillPending,
    WalletEnd, WorkflowError,
};
use crate::rules::request::{Ending, Goal, Report, Step, WalletRun};
use crate::rules::waiting::Wait;
use crate::{Coordinator, CoreWallet, Draft, StakerError, Status, Verifier};

/// The person for whom a wallet funds a bond.
pub trait Staker {
    /// Says that these coins are locked for the request, and how to free them. After this the
    /// command may be killed at any moment.
    fn note_locks(&self, coins: &[OutPoint]);

    /// Learns, before the committee is asked, that the run will end in [`Self::agrees_to`].
    fn expect_question(&self);

    /// Shows the terms, and returns whether to fund the bond.
    fn agrees_to(&self, offer: &Offer) -> impl Future<Output = bool>;
}

/// A bond whose package is saved and whose coins are locked.
#[derive(Debug)]
pub struct Offer {
    /// The package.
    pub saved: SavedPackage,
    /// What the funding transaction pays in fees.
    pub fee: Amount,
    /// Whether the wallet can get the stake back.
    pub owner_key: OwnerKey,
    /// The file with the signed funding, if the node has refused that for its fee.
    pub refused_funding: Option<PathBuf>,
}

/// The PSBTs that are left to an outside signer.
#[derive(Debug)]
pub struct Papers {
    /// The files with a delegation's two slashes, if its owner has still to sign them.
    pub slashes: Option<[PathBuf; 2]>,
    /// The funding and its file. It is `None` if the wallet will sign that itself, once the slashes
    /// are signed.
    pub funding: Option<(Draft, PathBuf)>,
}

/// What a request with a wallet came to.
#[derive(Debug)]
pub enum WalletOutcome {
    /// An earlier run has funded the bond, which has this status.
    FundedEarlier(SavedPackage, Status),
    /// The wallet has signed the funding, and this came of sending it.
    Signed(Offer, Result<FundOutcome, StakerError>),
    /// An outside signer has to sign.
    HandedOver(Offer, Papers),
    /// The staker has said no. The package stays, so a later run can fund the bond.
    Declined,
}

/// A bond to be drafted, signed and sent by a wallet of the verifier's node.
#[derive(Debug)]
pub struct WalletRequest<'a> {
    /// The bond. If it names a file for the funding PSBT, the wallet only drafts.
    pub request: BondRequest,
    /// The wallet's name.
    pub wallet: &'a str,
    /// The funding's rate. Without one, the node suggests it.
    pub rate: Option<FeeRate>,
    /// Who judges the package.
    pub verifier: &'a Verifier,
    /// Who is asked for it.
    pub coordinator: &'a Coordinator,
}

impl WalletRequest<'_> {
    /// Funds the bond, or goes on from where an earlier run stopped. An error from this function
    /// itself means that it has touched neither the files nor the wallet.
    pub async fn run(
        self,
        staker: &impl Staker,
        observer: &impl Observer,
    ) -> Result<WalletEnd<WalletOutcome>, WorkflowError> {
        let node = self.verifier.node().ok_or(Misuse::WalletWithoutNode)?;
        let _turn = match self.request.take_turn(observer).await {
            Ok(turn) => turn,
            Err(error @ WorkflowError::PackageInUse(_)) => {
                return Err(self.pending_elsewhere().await.map_or(error, Into::into));
            }
            Err(error) => return Err(error),
        };
        let wallet = CoreWallet::new(node, self.wallet);
        let package_path = self.request.package_path.clone();
        let reservation = Reservation::new(node, &wallet, &package_path);
        let mut steps = Steps::new(self, node, &wallet, reservation);
        let mut run = WalletRun::new(Goal::Fund);
        let ending = loop {
            let step = run.step();
            if let Step::End(ending) = step {
                break ending;
            }
            let report = match Box::pin(steps.perform(step, staker, observer)).await {
                Ok(report) => report,
                Err(error) => {
                    let report = judge(step, &error, run.is_resumed());
                    // If freeing the coins fails too, the first cause is the one to tell.
                    steps.outcome.get_or_insert(Err(error));
                    report
                }
            };
            run.handle(report);
        };
        if ending == Ending::Declined
            && let Err(error) = steps.reservation.give_up_funding(observer).await
        {
            // The wallet may still send the funding, so the run must not say that it has stopped.
            steps.outcome = Some(Err(error.into()));
        }
        let outcome = steps.outcome.unwrap_or(Err(match ending {
            Ending::CoinTaken => WorkflowError::CoinTaken,
            _ => WorkflowError::Outrun,
        }));
        let locks = match outcome {
            // Advice about this wallet's locks would mislead.
            Err(WorkflowError::OtherWallet(_)) => CoinLocks::None,
            _ => steps.reservation.locks(&run),
        };
        Ok(WalletEnd { outcome, locks })
    }

    /// How the request stands for which the command that has the turn is waiting, if it is.
    async fn pending_elsewhere(&self) -> Option<StillPending> {
        let claim = ClaimFile::beside(&self.request.package_path);
        let (_, draft) = claim.read().ok()??;
        let id = self.committee_request(&draft).ok()?.id();
        let status = Box::new(self.coordinator.bond(id).await.ok()?);
        let news = Wait::Pending(&status).explain(self.verifier.committee());
        (status.state == BondState::Pending).then_some(StillPending { status, news })
    }
}

/// Whether the coins are worth keeping after `step` has failed with `error`.
fn judge(step: Step, error: &WorkflowError, is_resumed: bool) -> Report {
    let is_final = match step {
        Step::CheckDraft | Step::Ask => !may_still_be_signed(error, is_resumed),
        _ => is_late(error),
    };
    if is_final {
        Report::Refused
    } else {
        Report::Failed
    }
}
