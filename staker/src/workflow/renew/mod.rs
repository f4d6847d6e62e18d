//! From a withdrawable bond to the saved package of a new one, in steps of which each can be run
//! again.
//!
//! [`BondRenewal::prepare`] drafts the renewal, and gets, verifies and saves its package. The staker
//! then sees the terms, and the [`UnfundedRenewal`] is signed and sent, or handed to a signer.

mod files;
mod funding;
mod signer;

use std::path::PathBuf;
use std::time::Duration;

use bitcoin::{Amount, FeeRate};
use covenant_chain::Node;
use covenant_protocol::{Bond, BondKind, Refusal, Tag};

use self::files::DraftFile;
pub use self::funding::{RenewalEnd, RenewalPapers, UnfundedRenewal};
use self::signer::ReadySigner;
pub use self::signer::RenewalSigner;
use super::setbacks::{is_late, may_still_be_signed};
use super::{
    BondRequest, FailedStep, FeeLimit, NextCommand, Observer, OwnerKey, PackageSource,
    SavedPackage, StoredBond, Turn, Urgency, WorkflowError, choose_rate, status_of,
};
use crate::rules::renewal::{
    NewOwner, Obstacle, Renewal, RenewalError, Stake, TermChanges, check_amount, find_stake,
};
use crate::rules::withdrawal::StageCoin;
use crate::{Coordinator, Draft, Key, Order, PackageFile, StakerError, Status, Verifier};

/// A bond that a staker wants renewed, and where the new one's files go.
#[derive(Debug)]
pub struct BondRenewal<'a> {
    /// The old bond.
    pub old: &'a StoredBond,
    /// Its file.
    pub old_path: PathBuf,
    /// The terms that do not stay as they were.
    pub changes: TermChanges,
    /// Who signs as the old bond's owner.
    pub signer: RenewalSigner<'a>,
    /// The renewal's rate. Without one, the node suggests it.
    pub rate: Option<FeeRate>,
    /// The highest fee that needs no consent.
    pub fee_limit: FeeLimit,
    /// Where the new package is saved.
    pub package_path: PathBuf,
    /// How long to wait for the committee.
    pub wait: Duration,
    /// The staker's node.
    pub node: &'a Node,
    /// Who judges the new package.
    pub verifier: &'a Verifier,
    /// Who is asked for it.
    pub coordinator: &'a Coordinator,
}

/// How far a renewal has come once its package has been looked for.
#[derive(Debug)]
pub enum RenewalStart<'a> {
    /// An earlier run has sent the renewal, and the new bond has this status.
    RenewedEarlier(Box<SavedPackage>, Status),
    /// The old bond has this status, and no stake to renew.
    Unavailable(Obstacle, Status),
    /// The new package is saved.
    Unfunded(Box<UnfundedRenewal<'a>>),
}

/// The package that an earlier run has saved, and the renewal that funds it.
struct Earlier<'a> {
    file: PackageFile,
    bond: Bond,
    renewal: Renewal<'a>,
}

impl<'a> BondRenewal<'a> {
    /// Saves the new bond's package, or goes on from an earlier run's files. It sends nothing.
    pub async fn prepare(
        &'a self,
        observer: &impl Observer,
    ) -> Result<RenewalStart<'a>, WorkflowError> {
        self.check_network()?;
        self.check_paths()?;
        let turn = Turn::take(&self.package_path, self.wait, observer).await?;

        let earlier = self.read_earlier()?;
        if let Some(earlier) = &earlier {
            let status = status_of(&earlier.bond, self.node, observer).await?;
            if status.was_funded() {
                let saved = self.verify_funded(earlier, observer).await?;
                return Ok(RenewalStart::RenewedEarlier(Box::new(saved), status));
            }
        }
        let status = status_of(&self.old.bond, self.node, observer).await?;
        let coin = match find_stake(self.old.bond.contract(), &status) {
            Stake::Free(coin) => coin,
            Stake::LockedUntil(from) => {
                let tip = status.height;
                let too_early = StakerError::TooEarly { from, tip };
                return Err(FailedStep::RenewLocked(from.since(tip)).because(too_early));
            }
            Stake::Unavailable(obstacle) => return Ok(RenewalStart::Unavailable(obstacle, status)),
        };
        let unfunded = self.save_package(coin, earlier, turn, observer);
        Ok(RenewalStart::Unfunded(Box::new(Box::pin(unfunded).await?)))
    }

    fn check_network(&self) -> Result<(), Refusal> {
        let old = self.old.bond.package().network;
        let present = self.verifier.committee().terms().network;
        if old == present {
            return Ok(());
        }
        let cause = format!("the old bond is on {old}, and the committee is on {present}");
        Err(Refusal::new(Tag::WrongNetwork, cause))
    }

    async fn verify_funded(
        &self,
        earlier: &Earlier<'_>,
        observer: &impl Observer,
    ) -> Result<SavedPackage, WorkflowError> {
        if !self.changes.hold_for(earlier.bond.contract().request()) {
            return Err(RenewalError::SentOnOtherTerms.into());
        }
        SavedPackage::verify(&earlier.file, self.verifier, observer)
            .await
            .map_err(|error| FailedStep::CheckFile(self.package_path.clone()).because(error))
    }

    /// Gets the package for the renewal of `coin`, and saves it. Every mistake that can be seen is
    /// seen before the committee is asked.
    async fn save_package(
        &'a self,
        coin: StageCoin,
        earlier: Option<Earlier<'a>>,
        turn: Turn,
        observer: &impl Observer,
    ) -> Result<UnfundedRenewal<'a>, WorkflowError> {
        let committee = self.verifier.committee();
        let policy = &committee.terms().policy;
        let old = self.old.bond.contract().request();
        let terms = self.changes.apply(old, coin.stage, coin.value, policy)?;
        let signer = ReadySigner::check(self).await?;

        let draft_file = DraftFile::beside(&self.package_path, &self.old.bond);
        let renewal = match &earlier {
            Some(earlier) => self.resume(earlier, coin)?,
            None => self.draft(coin, &draft_file, observer).await?,
        };
        check_amount(renewal.amount(), policy, || self.withdraw_command())?;
        let mut order = terms.order;
        order.amount = renewal.amount();
        let draft = renewal.draft(&self.old.origins)?;
        let asked = order.request(committee, &draft)?;
        if let Some(earlier) = &earlier
            && *earlier.bond.contract().request() != asked
        {
            return Err(RenewalError::SavedOnOtherTerms.into());
        }

        let request = self.bond_request(order, &signer).await?;
        request.check_funding_path(Some(&draft))?;
        for adjustment in &terms.adjustments {
            observer.warn(adjustment);
        }
        self.warn_of_changed_keys(&request, &draft, &signer, observer)
            .await?;
        self.check_fees(&renewal, &request.order, observer)?;

        let mut is_resumed = true;
        if earlier.is_none() {
            is_resumed = draft_file.keep(&renewal)?;
        }
        let source = PackageSource::Coordinator(self.coordinator);
        let package = match request
            .obtain(&draft, source, self.verifier, observer)
            .await
        {
            Ok(package) => package,
            Err(error) if earlier.is_some() && is_late(&error) => {
                return Err(FailedStep::FundLate.because(error));
            }
            Err(error) => {
                if !may_still_be_signed(&error, is_resumed) {
                    draft_file.remove();
                }
                return Err(error);
            }
        };
        let mut saved = request.save(package)?;
        files::note_leaf(&self.package_path, &renewal)?;
        draft_file.remove();
        super::watch(saved.bond(), self.node, observer).await;
        if let Some(wallet) = signer.signing_wallet() {
            request.presign_saved(&mut saved, wallet, observer).await?;
        }
        Ok(UnfundedRenewal {
            wish: self,
            renewal,
            saved,
            signer,
            _turn: turn,
        })
    }

    /// The renewal that a saved package fixes, if it is still possible and pays the typed rate.
    fn resume(&self, earlier: &Earlier<'a>, coin: StageCoin) -> Result<Renewal<'a>, WorkflowError> {
        let committee = self.verifier.committee();
        committee
            .check(earlier.bond.contract().request())
            .map_err(|error| FailedStep::CheckFile(self.package_path.clone()).because(error))?;
        if earlier.renewal.coin() != coin {
            return Err(RenewalError::StakeMoved.into());
        }
        if let Some(rate) = self.rate
            && Renewal::at_rate(&self.old.bond, coin, rate)?.fee() != earlier.renewal.fee()
        {
            return Err(WorkflowError::OtherFeeRate);
        }
        Ok(earlier.renewal.clone())
    }

    /// The renewal for a bond that has no package yet. Unless a rate is typed, an earlier run's draft
    /// stands, since the committee may be signing it and the estimate may have moved.
    async fn draft(
        &self,
        coin: StageCoin,
        file: &DraftFile<'a>,
        observer: &impl Observer,
    ) -> Result<Renewal<'a>, WorkflowError> {
        if let Some(kept) = file.read()?
            && kept.coin() == coin
            && self.rate.is_none()
        {
            return Ok(kept);
        }
        let rate = choose_rate(self.rate, Urgency::WithinHour, self.node, observer).await?;
        Ok(Renewal::at_rate(&self.old.bond, coin, rate)?)
    }

    fn withdraw_command(&self) -> String {
        let mut command = NextCommand::new("bond withdraw")
            .path(&self.old_path)
            .word("--to")
            .word("ADDRESS");
        command = match self.signer {
            RenewalSigner::KeyFile(path) => command.word("--key-file").path(path),
            RenewalSigner::Wallet(name) => command.word("--wallet").word(name),
            RenewalSigner::Psbt { path, .. } => command.word("--psbt-out").path(path),
        };
        command.to_string()
    }

    async fn bond_request(
        &self,
        order: Order,
        signer: &ReadySigner,
    ) -> Result<BondRequest, WorkflowError> {
        // Of two origins for one key the later prevails: the wallet's, the old file's, the typed one.
        let mut keys: Vec<Key> = Vec::new();
        for key in [order.validator, order.owner] {
            keys.extend(signer.find_key(key).await?);
            keys.push(self.old.origins.key(key));
        }
        keys.extend(self.changes.validator.clone());
        keys.extend(self.changes.owner.clone());

        let keeps_owner = order.owner == self.old.bond.package().request.owner;
        let owner_key_file = match self.signer {
            RenewalSigner::KeyFile(path) if keeps_owner && order.kind == BondKind::Delegated => {
                Some(path.to_owned())
            }
            _ => None,
        };
        Ok(BondRequest {
            order,
            keys,
            owner_key_file,
            package_path: self.package_path.clone(),
            funding_path: signer.is_outside().then(|| self.psbt_path()),
            wait: self.wait,
            // `check_fees` applies the limit, also to a saved package, and must be the only one to ask.
            fee_limit: FeeLimit::new(Some(Amount::MAX_MONEY)),
        })
    }

    /// Says whose the stake will be, if the renewal gives another key power over all of it.
    async fn warn_of_changed_keys(
        &self,
        request: &BondRequest,
        draft: &Draft,
        signer: &ReadySigner,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        let old = self.old.bond.contract().request();
        let order = &request.order;
        let has_new_owner = order.owner != old.owner;
        let can_burn_all = order.kind != BondKind::Delegated && order.validator != old.validator;
        if !has_new_owner && !can_burn_all {
            return Ok(());
        }
        let owner_key = request
            .warn_of_owner(signer.evidence(draft), observer)
            .await?;
        if has_new_owner && owner_key == OwnerKey::Unknown {
            observer.warn(&NewOwner {
                old: old.owner,
                new: order.owner,
            });
        }
        Ok(())
    }

    fn check_fees(
        &self,
        renewal: &Renewal<'_>,
        order: &Order,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        self.fee_limit
            .check(renewal.fee(), order.amount, observer)?;
        // The staker has agreed to the old bond's fee before.
        if self.changes.fee.is_some() {
            self.fee_limit.check_presigned(order, observer)?;
        }
        Ok(())
    }
}
