//! The steps of a request with a wallet that make, check, sign and send its funding.

use bitcoin::FeeRate;
use covenant_chain::Node;
use covenant_protocol::{Request, VerifiedPackage};

use super::bump_target::save_for_child;
use super::lookup::status_under;
use super::neighbours::Neighbours;
use super::reservation::Reservation;
use super::setbacks::{is_past_deadline, lost_coin};
use super::{
    Delegation, FailedStep, FundOutcome, KeyStore, Observer, Offer, OwnerEvidence, OwnerKey,
    PackageSource, Papers, Signing, Staker, Urgency, WalletOutcome, WalletRequest, WorkflowError,
    check_fundable, check_note, choose_rate,
};
use crate::rules::request::{PackageState, Report, Step};
use crate::{CoreWallet, Draft, PackageFile, Place, Signed, StakerError};

/// What the steps work with, and what each leaves for the next.
pub(super) struct Steps<'a> {
    wish: WalletRequest<'a>,
    node: &'a Node,
    wallet: &'a CoreWallet,
    pub(super) reservation: Reservation<'a>,
    chosen_rate: Option<FeeRate>,
    /// False if the wallet is watch-only, or the staker has asked for the funding's PSBT.
    is_to_sign: bool,
    owner_key: OwnerKey,
    package: Option<VerifiedPackage>,
    offer: Option<Offer>,
    signed: Option<Signed>,
    /// The funding, if the wallet cannot sign it.
    unsigned: Option<Draft>,
    pub(super) outcome: Option<Result<WalletOutcome, WorkflowError>>,
}

const IN_ORDER: &str = "an earlier step of the run has made this";

impl<'a> Steps<'a> {
    pub(super) fn new(
        wish: WalletRequest<'a>,
        node: &'a Node,
        wallet: &'a CoreWallet,
        reservation: Reservation<'a>,
    ) -> Self {
        Self {
            wish,
            node,
            wallet,
            reservation,
            chosen_rate: None,
            is_to_sign: false,
            owner_key: OwnerKey::Unknown,
            package: None,
            offer: None,
            signed: None,
            unsigned: None,
            outcome: None,
        }
    }

    pub(super) async fn perform(
        &mut self,
        step: Step,
        staker: &impl Staker,
        observer: &impl Observer,
    ) -> Result<Report, WorkflowError> {
        match step {
            Step::ReadPackage => return self.read_package(observer).await.map(Report::Package),
            Step::CheckOrder => self.check_order(observer).await?,
            Step::Draft => self.draft(observer).await?,
            Step::CheckDraft => {
                staker.note_locks(&self.reservation.coins());
                if self.is_to_sign {
                    staker.expect_question();
                }
                self.check_draft(observer).await?;
            }
            Step::Ask => self.ask(observer).await?,
            Step::Save => self.save(observer).await?,
            Step::Presign => return self.presign(observer).await,
            Step::Confirm => {
                if !staker.agrees_to(self.offer.as_ref().expect(IN_ORDER)).await {
                    self.outcome = Some(Ok(WalletOutcome::Declined));
                    return Ok(Report::Declined);
                }
            }
            Step::Sign => return self.sign(observer).await,
            Step::Send => return self.send(observer).await,
            Step::HandOver => self.hand_over(observer).await?,
            _ => {
                let fits = |draft: &Draft| self.wish.fits(draft);
                return self.reservation.perform(step, fits, observer).await;
            }
        }
        Ok(Report::Done)
    }

    /// Finds what can become of the saved package. If that ends the run, it sets the outcome.
    async fn read_package(
        &mut self,
        observer: &impl Observer,
    ) -> Result<PackageState, WorkflowError> {
        let request = &self.wish.request;
        let verifier = self.wish.verifier;
        let is_ours = |file: &PackageFile| {
            let saved = &file.package.request;
            request.order.matches(verifier.committee(), saved)
        };
        let Some(file) = PackageFile::existing_if(&request.package_path, is_ours)? else {
            return Ok(PackageState::Absent);
        };
        let bond = file.package.open()?;
        self.reservation.set_package(&bond);
        let status = status_under(Some(verifier.committee()), &bond, self.node, observer).await?;
        if let Some(error) = lost_coin(&status) {
            self.outcome = Some(Err(error));
            return Ok(PackageState::Dead);
        }
        let verdict = verifier.verify(&file.package, observer.ledger_scan()).await;
        if status.state != Place::Unfunded {
            let saved = request.save(verdict?)?;
            self.outcome = Some(Ok(WalletOutcome::FundedEarlier(saved, status)));
            return Ok(PackageState::Funded);
        }
        let fundable = async {
            let package = verdict?;
            check_note(&file, &package, self.node).await?;
            check_fundable(&package, Some(self.node), observer).await?;
            Ok(package)
        };
        match fundable.await {
            Ok(package) => self.package = Some(package),
            Err(error) if is_past_deadline(&error) => {
                self.reservation.give_up_funding(observer).await?;
                self.outcome = Some(Err(FailedStep::FundLate.because(error)));
                return Ok(PackageState::Dead);
            }
            Err(error) => return Err(error.into()),
        }
        Ok(PackageState::Fundable)
    }

    /// Sees every mistake that can be seen before a coin is locked.
    async fn check_order(&mut self, observer: &impl Observer) -> Result<(), WorkflowError> {
        let request = &self.wish.request;
        self.reservation.check_wallet().await?;
        request.check_key_file(self.wish.verifier)?;
        if let Some(package) = &self.package {
            let saved = &package.bond().package().request.funding;
            if !self.wish.fits_rate(&self.wallet.redraft(saved).await?) {
                return Err(WorkflowError::OtherFeeRate);
            }
        } else {
            request.check_funding_path(None)?;
            request.check_terms(self.wish.verifier, observer).await?;
        }
        self.is_to_sign =
            request.funding_path.is_none() && self.wallet.key_store().await? != KeyStore::WatchOnly;
        if self.is_to_sign {
            self.wallet.check_unlocked().await?;
        }
        let evidence = OwnerEvidence::Wallet(self.wallet);
        self.owner_key = request.warn_of_owner(evidence, observer).await?;

        // With their origins in the package, a signer finds the keys that unbond and withdraw.
        for key in [request.order.owner, request.order.validator] {
            match self.wallet.find_key(key).await {
                // An origin that the staker has typed comes later, and so prevails.
                Ok(Some(key)) => self.wish.request.keys.insert(0, key),
                Err(error) if !error.is_method_unavailable() => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }

    async fn draft(&mut self, observer: &impl Observer) -> Result<(), WorkflowError> {
        let request = &self.wish.request;
        let given = self.chosen_rate.or(self.wish.rate);
        self.chosen_rate =
            Some(choose_rate(given, Urgency::WithinHour, self.node, observer).await?);
        let wanted = Neighbours::of(&request.package_path).wanted_coins();
        let draft = self
            .wallet
            .draft_sparing(request.order.amount, self.chosen_rate, &wanted)
            .await?;
        self.reservation.set_draft(draft);
        Ok(())
    }

    async fn check_draft(&mut self, observer: &impl Observer) -> Result<(), WorkflowError> {
        let request = &self.wish.request;
        let draft = self.reservation.draft().await?;
        let asked = self.wish.committee_request(draft)?;
        Neighbours::of(&request.package_path).warn_of_shared_coins(&asked, observer);
        if self.package.is_none() {
            super::check_draft(draft, &request.order, self.wish.verifier, observer).await?;
        }
        request.check_fee(draft, observer)
    }

    async fn ask(&mut self, observer: &impl Observer) -> Result<(), WorkflowError> {
        let wish = &self.wish;
        let asked = wish.committee_request(self.reservation.draft().await?)?;
        let package = PackageSource::Coordinator(wish.coordinator)
            .obtain(&asked, wish.request.wait, wish.verifier, observer)
            .await?;
        check_fundable(&package, Some(self.node), observer).await?;
        self.package = Some(package);
        Ok(())
    }

    async fn save(&mut self, observer: &impl Observer) -> Result<(), WorkflowError> {
        let mut package = self.package.take().expect(IN_ORDER);
        self.wish.request.presign_with_key_file(&mut package)?;
        let saved = self.wish.request.save(package)?;
        self.reservation.set_package(saved.bond());
        super::watch(saved.bond(), self.node, observer).await;
        self.offer = Some(Offer {
            saved,
            fee: self.reservation.draft().await?.fee().unwrap_or_default(),
            owner_key: self.owner_key,
            refused_funding: None,
        });
        Ok(())
    }

    async fn presign(&mut self, observer: &impl Observer) -> Result<Report, WorkflowError> {
        let saved = &mut self.offer.as_mut().expect(IN_ORDER).saved;
        if !self.is_to_sign {
            self.unsigned = Some(saved.funding(self.reservation.draft().await?)?);
            return Ok(Report::NeedsSigner);
        }
        let request = &self.wish.request;
        request.presign_saved(saved, self.wallet, observer).await?;
        Ok(match saved.bond().check_slashable() {
            Ok(()) => Report::Done,
            Err(_) => Report::NeedsSigner,
        })
    }

    async fn sign(&mut self, observer: &impl Observer) -> Result<Report, WorkflowError> {
        let saved = &self.offer.as_ref().expect(IN_ORDER).saved;
        // The staker may have taken hours to agree.
        let saved = saved.verify_again(self.wish.verifier, observer).await?;
        check_fundable(saved.package(), Some(self.node), observer).await?;
        let funding = saved.funding(self.reservation.draft().await?)?;
        match self.wallet.sign_for(&funding, observer).await? {
            Signing::Signed(signed) => self.signed = Some(signed),
            Signing::NeedsSigner(funding) => {
                self.unsigned = Some(funding);
                return Ok(Report::NeedsSigner);
            }
        }
        Ok(Report::Done)
    }

    async fn send(&mut self, observer: &impl Observer) -> Result<Report, WorkflowError> {
        let mut offer = self.offer.take().expect(IN_ORDER);
        let signed = self.signed.take().expect(IN_ORDER);
        let attempt = offer.saved.fund(signed.clone(), self.node, observer).await;
        if let Err(error) = &attempt {
            let package = &self.wish.request.package_path;
            offer.refused_funding = save_for_child(error, package, offer.saved.bond(), signed);
        }
        let report = match &attempt {
            Ok(FundOutcome::Funded(_)) => Report::Done,
            Ok(FundOutcome::CoinGone(status)) if lost_coin(status).is_some() => Report::Refused,
            Err(error) if is_past_deadline(error) => Report::Refused,
            _ => Report::Failed,
        };
        self.outcome = Some(Ok(WalletOutcome::Signed(offer, attempt)));
        Ok(report)
    }

    async fn hand_over(&mut self, observer: &impl Observer) -> Result<(), WorkflowError> {
        let offer = self.offer.take().expect(IN_ORDER);
        let request = &self.wish.request;
        let package_path = &request.package_path;
        let mut papers = Papers {
            slashes: None,
            funding: None,
        };
        if offer.saved.bond().check_slashable().is_err() {
            let folder = package_path.with_added_extension("slashes");
            let mut delegation = Delegation::read(package_path, &[])?;
            delegation.find_origin(self.wallet, observer).await?;
            papers.slashes = Some(delegation.write_psbts(&folder, observer)?);
        }
        if let Some(funding) = self.unsigned.take() {
            let beside = package_path.with_added_extension("funding.psbt");
            let path = request.funding_path.clone().unwrap_or(beside);
            funding.save(&path)?;
            papers.funding = Some((funding, path));
        }
        self.outcome = Some(Ok(WalletOutcome::HandedOver(offer, papers)));
        Ok(())
    }
}

impl WalletRequest<'_> {
    pub(super) fn committee_request(&self, draft: &Draft) -> Result<Request, StakerError> {
        self.request.order.request(self.verifier.committee(), draft)
    }

    /// False for a draft that was made for another amount or fee rate.
    fn fits(&self, draft: &Draft) -> bool {
        self.committee_request(draft).is_ok() && self.fits_rate(draft)
    }

    fn fits_rate(&self, draft: &Draft) -> bool {
        self.rate.is_none_or(|rate| draft.fits_rate(rate))
    }
}
