//! A verified package of which the staker has a file, and funding it.

use std::path::Path;
use std::sync::Arc;

use bitcoin::Txid;
use covenant_chain::Node;
use covenant_config::FileError;
use covenant_protocol::{Bond, Committee, Height, Refusal, Stage, VerifiedPackage};

use super::Observer;
use super::lookup::status_under;
use crate::node::fund::{FundAttempt, try_fund};
use crate::{Draft, Funding, Key, PackageFile, Signed, StakerError, Status, Verifier};

/// A verified package that has been written to the staker's file, or read from it. Without that
/// file the coins could not be found again, so nothing else leads to funding.
#[derive(Debug)]
pub struct SavedPackage {
    package: VerifiedPackage,
    /// The committee, if the package was verified after it was saved.
    committee: Option<Arc<Committee>>,
}

/// What an attempt to fund a bond came to.
#[derive(Debug, Clone, Copy)]
pub enum FundOutcome {
    /// The funding transaction has been sent, by this attempt or earlier.
    Funded(Funded),
    /// A coin of the funding is spent or unknown, and the bond has this status.
    CoinGone(Status),
}

/// A funding transaction that has been sent.
#[derive(Debug, Clone, Copy)]
pub struct Funded {
    /// Its txid.
    pub txid: Txid,
    /// Whether this attempt sent it.
    pub funding: Funding,
    /// The last block in which it makes the bond count as stake, if there is such a limit.
    pub fund_by: Option<Height>,
}

impl SavedPackage {
    /// Writes `package` to `path`, with the origins of `keys`.
    pub(super) fn save(
        package: VerifiedPackage,
        path: &Path,
        keys: &[Key],
    ) -> Result<Self, FileError> {
        PackageFile::save_with_keys(path, package.bond(), keys, package.fund_by())?;
        Ok(Self {
            package,
            committee: None,
        })
    }

    /// Verifies the package of a file that has been read.
    pub async fn verify(
        file: &PackageFile,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<Self, StakerError> {
        let package = verifier
            .verify(&file.package, observer.ledger_scan())
            .await?;
        let committee = Some(Arc::clone(verifier.committee()));
        Ok(Self { package, committee })
    }

    /// Verifies the package at the present tip. One that lacks members stops counting as its roster
    /// ages.
    pub(super) async fn verify_again(
        &self,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<Self, StakerError> {
        let package = verifier
            .verify(self.bond().package(), observer.ledger_scan())
            .await?;
        let committee = Some(Arc::clone(verifier.committee()));
        Ok(Self { package, committee })
    }

    /// The package.
    pub fn package(&self) -> &VerifiedPackage {
        &self.package
    }

    /// Its bond.
    pub fn bond(&self) -> &Bond {
        self.package.bond()
    }

    /// The funding PSBT for the package's `draft`.
    pub(super) fn funding(&self, draft: &Draft) -> Result<Draft, Refusal> {
        draft.funding(&self.package)
    }

    /// Sends `signed`, if it is the package's funding transaction and has not been sent yet.
    pub async fn fund(
        &self,
        signed: Signed,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<FundOutcome, StakerError> {
        super::check_fundable(&self.package, Some(node), observer).await?;
        let funding = match try_fund(&self.package, signed, node).await? {
            FundAttempt::Done(funding) => funding,
            FundAttempt::CoinGone(_) => {
                // The funding itself may have spent the coin, for a bond that has ended since.
                let committee = self.committee.as_deref();
                let status = status_under(committee, self.bond(), node, observer).await?;
                if !status.was_funded() {
                    return Ok(FundOutcome::CoinGone(status));
                }
                Funding::AlreadySent
            }
        };
        if funding == Funding::Sent {
            super::watch(self.bond(), node, observer).await;
        }
        Ok(FundOutcome::Funded(Funded {
            txid: self.bond().contract().outpoint(Stage::Bond).txid,
            funding,
            fund_by: self.package.fund_by(),
        }))
    }
}
