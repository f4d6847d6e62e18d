//! Which of a bond's transactions a bump is for, and whether that one may be lifted at present.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bitcoin::{Amount, Transaction, Txid};
use covenant_chain::{Node, Rejection};
use covenant_protocol::{Bond, Contract, Stage, TxKind};

use super::{
    BumpError, Committees, FeeLimit, Observer, Prospect, SavedPackage, StoredBond, WorkflowError,
    check_fundable, check_note, outlook, review_funding, save_signed, status_of,
};
use crate::node::family::{find_family, find_unconfirmed};
use crate::node::fund::{Checked, check_funding};
use crate::node::stuck::Stuck;
use crate::rules::bump::{Parent, Unconfirmed};
use crate::rules::bump_error::BumpWarning;
use crate::rules::error::CoinsError;
use crate::rules::renewal::is_renewal;
use crate::rules::withdrawal::StageCoin;
use crate::{PackageFile, Signed, Spend, StakerError, Verifier, waiting_transaction};

/// The bond whose transaction is to be lifted.
#[derive(Debug, Clone, Copy)]
pub struct BumpedBond<'a> {
    /// Its package file.
    pub file: &'a PackageFile,
    /// The bond in that file.
    pub stored: &'a StoredBond,
    /// The committee files at hand, which tell a funding's deadline.
    pub committees: &'a Committees,
}

/// The transaction that a bump is for.
#[derive(Debug)]
pub struct BumpTarget<'a> {
    bond: BumpedBond<'a>,
    choice: Choice,
}

#[derive(Debug)]
enum Choice {
    /// A pre-signed transaction with all of its signatures.
    Presigned(Transaction),
    /// The funding, which is in the mempool.
    WaitingFunding,
    /// The funding as a wallet has signed it. The node may not have it.
    SignedFunding(Signed, Box<Verifier>),
}

impl<'a> BumpedBond<'a> {
    /// The pre-signed transaction `tx`.
    pub fn presigned(self, tx: Transaction) -> BumpTarget<'a> {
        self.target(Choice::Presigned(tx))
    }

    /// The funding or the pre-signed transaction that an outside signer has returned.
    pub fn signed(
        self,
        signed: Signed,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<BumpTarget<'a>, WorkflowError> {
        if signed.transaction().compute_txid() != self.contract().outpoint(Stage::Bond).txid {
            return Ok(self.presigned(Spend::complete(&self.stored.bond, signed)?));
        }
        let signed = self.file.finish_renewal(signed)?;
        let committee = self.committees.of(&self.file.package);
        let committee = committee.ok_or(BumpError::Unverified)?;
        let index = observer.block_cache().index(committee.id())?;
        let verifier = Verifier::with_node(Arc::clone(committee), node.clone(), index);
        Ok(self.target(Choice::SignedFunding(signed, Box::new(verifier))))
    }

    /// The transaction that waits in the mempool. Of two, it is the parent.
    pub async fn waiting(self, node: &Node) -> Result<BumpTarget<'a>, WorkflowError> {
        let contract = self.contract();
        if node.in_mempool(contract.outpoint(Stage::Bond).txid).await? {
            return Ok(self.target(Choice::WaitingFunding));
        }
        if let Some(tx) = waiting_transaction(&self.stored.bond, node).await? {
            return Ok(self.presigned(tx));
        }
        // Any other spend of the stake is the owner's.
        for &stage in contract.stages() {
            for coin in StageCoin::expected(contract, stage) {
                if let Some(txid) = node.spender(coin.outpoint).await? {
                    let spend = find_unconfirmed(txid, node).await?;
                    if spend.is_some_and(|spend| is_renewal(&spend.tx)) {
                        return Err(BumpError::Renewal(txid).into());
                    }
                    return Err(BumpError::Withdrawal(txid).into());
                }
            }
        }
        Err(BumpError::NothingWaits.into())
    }

    fn target(self, choice: Choice) -> BumpTarget<'a> {
        BumpTarget { bond: self, choice }
    }

    fn contract(&self) -> &'a Contract {
        self.stored.bond.contract()
    }

    /// The funding in the mempool, unless its deadline has passed. Lifting it then would pay to
    /// lock coins that never count as stake.
    async fn waiting_funding(
        &self,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<Unconfirmed, WorkflowError> {
        let txid = self.contract().outpoint(Stage::Bond).txid;
        let funding = find_unconfirmed(txid, node).await?;
        let funding = funding.ok_or(BumpError::FundingLeft)?;
        let status = status_of(&self.stored.bond, node, observer).await?;
        let outlook = outlook(self.stored, &status, self.committees, node, observer).await?;
        match (outlook.prospect, outlook.deadline) {
            (Prospect::WaitingLate | Prospect::Expired, Some(deadline)) => {
                Err(BumpError::PastDeadline(deadline.height).into())
            }
            (Prospect::Invalid(refusal), _) => Err(refusal.into()),
            (Prospect::Unknown(doubt), _) => {
                observer.warn(&BumpWarning::DeadlineUnchecked(doubt));
                Ok(funding)
            }
            _ => Ok(funding),
        }
    }

    /// The funding that is `signed`, after every check of `bond fund`.
    async fn signed_funding(
        &self,
        signed: &Signed,
        verifier: &Verifier,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<Unconfirmed, WorkflowError> {
        let saved = SavedPackage::verify(self.file, verifier, observer).await?;
        check_note(self.file, saved.package(), node).await?;
        check_fundable(saved.package(), Some(node), observer).await?;
        match check_funding(saved.package(), signed.clone(), node).await? {
            Checked::Ready(ready) => Ok(Unconfirmed {
                tx: ready.tx,
                fee: ready.fee,
            }),
            Checked::AlreadySent => self.waiting_funding(node, observer).await,
            Checked::CoinGone(coin) => Err(CoinsError::FundingCoinGone(coin).into()),
        }
    }
}

impl BumpTarget<'_> {
    /// Which pre-signed transaction it is, or `None` for the funding.
    pub fn kind(&self) -> Option<TxKind> {
        match &self.choice {
            Choice::Presigned(tx) => self.bond.contract().kind_of(tx.compute_txid()),
            Choice::WaitingFunding | Choice::SignedFunding(..) => None,
        }
    }

    /// Its txid.
    pub fn txid(&self) -> Txid {
        match &self.choice {
            Choice::Presigned(tx) => tx.compute_txid(),
            _ => self.bond.contract().outpoint(Stage::Bond).txid,
        }
    }

    /// The amount by which a fee is judged.
    pub(super) fn stake(&self) -> Amount {
        self.bond.contract().amount(Stage::Bond)
    }

    /// Looks at the transaction as the node shows it, and refuses one that must not be lifted.
    pub(super) async fn observe(
        &self,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<Stuck<'_>, WorkflowError> {
        let bond = &self.bond;
        let funding = match &self.choice {
            Choice::Presigned(tx) => {
                return Stuck::presigned(Parent::new(bond.contract(), tx)?, node).await;
            }
            Choice::WaitingFunding => bond.waiting_funding(node, observer).await?,
            Choice::SignedFunding(signed, verifier) => {
                bond.signed_funding(signed, verifier, node, observer)
                    .await?
            }
        };
        let stake = bond.contract().outpoint(Stage::Bond);
        Ok(Stuck::Funding(find_family(funding, stake, node).await?))
    }

    /// For a funding that is still to be sent, gives the warnings of `bond fund`, and holds its own
    /// fee to `limit`. Returns whether it is such a funding.
    pub(super) async fn review(
        &self,
        limit: FeeLimit,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<bool, WorkflowError> {
        let Choice::SignedFunding(signed, verifier) = &self.choice else {
            return Ok(false);
        };
        let saved = SavedPackage::verify(self.bond.file, verifier, observer).await?;
        let origins = &self.bond.stored.origins;
        let reviewed = review_funding(&saved, signed, origins, limit, node, observer).await?;
        Ok(reviewed.is_some())
    }
}

/// Saves the `signed` funding beside `package` for `bond bump --signed`, if `error` is the node's
/// refusal of its fee. A failure gives `None`, since that refusal is the error to report.
pub(super) fn save_for_child(
    error: &StakerError,
    package: &Path,
    bond: &Bond,
    signed: Signed,
) -> Option<PathBuf> {
    let StakerError::Chain(error) = error else {
        return None;
    };
    if error.rejection() != Some(Rejection::FeeTooLow) {
        return None;
    }
    save_signed(package, bond, &signed.finish().ok()?).ok()
}
