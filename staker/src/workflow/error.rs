//! Why a step of a `bond` command failed.

use std::path::PathBuf;

use bitcoin::Network;
use covenant_protocol::api::BondStatus;
use covenant_protocol::{Height, printable};

use crate::StakerError;

const NOT_ENFORCED: &str = "where OP_CHECKTEMPLATEVERIFY is not enforced, this bond binds nobody. Use --print-only just to see it";

/// The failure of a step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WorkflowError {
    /// The library failed, and its error says all.
    #[error(transparent)]
    Staker(StakerError),
    /// An error that needs the step in which it happened, to be understood.
    #[error("{0}")]
    During(FailedStep, #[source] Box<WorkflowError>),
    /// The node did not tell its height, so the request was not sent.
    #[error(transparent)]
    TipUnknown(covenant_chain::ChainError),
    /// The time to wait for the committee is over.
    #[error(transparent)]
    Pending(#[from] super::StillPending),
    /// The command was called wrongly.
    #[error(transparent)]
    Misuse(#[from] Misuse),
    /// A bond cannot be renewed as asked.
    #[error(transparent)]
    Renewal(#[from] super::RenewalError),
    /// An origin was given for a key that the bond does not have.
    #[error("--origin names neither the validator nor the owner key")]
    ForeignOrigin,
    /// Only a delegation is pre-signed by its owner.
    #[error("this bond is no delegation, so its slashes need no signature of the owner")]
    NotDelegation,
    /// Another command has had the turn for this package for too long.
    #[error(
        "another command is still working on {}; let it end, and run this again",
        printable(&.0.to_string_lossy())
    )]
    PackageInUse(PathBuf),
    /// The saved package's funding can never confirm.
    #[error("this bond's funding was replaced; choose another --out for a new bond")]
    FundingReplaced,
    /// This transaction in the mempool spends a coin of the saved package's funding.
    #[error(
        "transaction {0} in the mempool spends a coin of this bond's funding; choose another --out for a new bond"
    )]
    FundingContested(bitcoin::Txid),
    /// A coin of the saved package's funding cannot be locked for it again.
    #[error(
        "a coin of the saved package's funding is locked in the wallet, so this bond was not funded. Run this again once the coin is free, or choose another --out for a new bond"
    )]
    CoinTaken,
    /// Other requests have won the coins of every draft.
    #[error(
        "other requests keep taking the wallet's coins first; run this again when they have ended"
    )]
    Outrun,
    /// This coin of an earlier run's draft is not the named wallet's.
    #[error(
        "another wallet drafted this request, from coin {0}; give the --wallet that it was drafted with. If that wallet is gone, delete the request's .draft.psbt file"
    )]
    OtherWallet(bitcoin::OutPoint),
    /// The wallet that pays could never withdraw the bond, and neither could anyone else.
    #[error(transparent)]
    TweakedOwner(#[from] crate::rules::ownership::TweakedOwner),
    /// The bond of this package cannot be cancelled, since its funding has been sent.
    #[error(
        "this bond has been funded, so it cannot be cancelled. Keep {}: you need it to get the coins back. `covenant bond status` says where they are",
        printable(&.0.to_string_lossy())
    )]
    FundedAlready(PathBuf),
    /// `bond cancel` was given a renewal.
    #[error(
        "this bond is a renewal, which locks no coins, so there is nothing to cancel. Until it is sent the stake stays in the old bond, which you can withdraw or renew"
    )]
    RenewalHasNoLocks,
    /// There is nothing to cancel at this path.
    #[error(
        "there is no package or unfinished request at {}; give the request's --out file",
        printable(&.0.to_string_lossy())
    )]
    NoRequest(PathBuf),
    /// The saved package's funding pays another rate than the one asked for.
    #[error(
        "the saved package fixes its funding at another fee rate; choose another --out for a new bond, or leave out --fee-rate"
    )]
    OtherFeeRate,
    /// A withdrawal's address is not on the bond's network, which this names.
    #[error("--to is an address on another network than the bond's, {0}")]
    AddressOnOtherNetwork(Network),
    /// The coordinator's list of bonds goes on after this many pages.
    #[error("the coordinator lists more than {0} pages of bonds; fetch yours by --id")]
    TooManyPages(usize),
    /// Several bonds cannot be saved in one file.
    #[error("this validator has several bonds; give --out-dir, or --id")]
    SeveralBonds,
    /// The coordinator lists no bond.
    #[error("the coordinator has no signed bond for this validator")]
    NoBonds,
    /// The bond is pending, or was refused.
    #[error("bond {} has no package: {}", .0.id, .0.describe())]
    NoPackage(Box<BondStatus>),
    /// The bond is pending, for the reason that the text gives.
    #[error("bond {0} has no package yet. {1}")]
    NoPackageYet(covenant_protocol::RequestId, String),
    /// The coordinator answered with another bond's package.
    #[error("it is not the one that was asked for")]
    UnaskedPackage,
    /// A fee or its rate is above the limit.
    #[error(transparent)]
    Fee(#[from] super::FeeError),
    /// No child can lift the bond's transaction.
    #[error(transparent)]
    Bump(#[from] super::BumpError),
    /// A signed child or top-up is not sent.
    #[error(transparent)]
    Payment(#[from] super::PaymentError),
    /// A template's fee is out of range.
    #[error("--fee is too high")]
    FeeTooHigh,
    /// Without a node, nothing shows that a template would bind.
    #[error("no node is named; {NOT_ENFORCED}")]
    OpcodeUnchecked,
    /// The node does not enforce a template.
    #[error("the node does not report the opcode active; {NOT_ENFORCED}")]
    OpcodeInactive,
    /// A template's lock has ended by this tip.
    #[error("--lock-until is past: the chain is at block {0}")]
    LockPast(Height),
}

impl<E: Into<StakerError>> From<E> for WorkflowError {
    fn from(error: E) -> Self {
        Self::Staker(error.into())
    }
}

impl WorkflowError {
    /// The library's error at the bottom of this one, if there is one.
    pub(super) fn staker_error(&self) -> Option<&StakerError> {
        match self {
            Self::Staker(error) => Some(error),
            Self::During(_, cause) => cause.staker_error(),
            _ => None,
        }
    }
}

/// The step in which an error happened. It is shown in front of that error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FailedStep {
    /// Checking the package in this file.
    #[error("{}", printable(&.0.to_string_lossy()))]
    CheckFile(PathBuf),
    /// Renewing a bond that is locked for so many more blocks.
    #[error("this bond is still locked, and can be renewed in {}", covenant_protocol::api::time_of_blocks(*.0))]
    RenewLocked(u32),
    /// Verifying the coordinator's package.
    #[error("the coordinator's package does not verify, so nothing was saved")]
    Verify,
    /// Verifying a package that lacks members, without a node.
    #[error("nothing was saved; run this again with --bitcoin-rpc")]
    VerifyOffline,
    /// Paying for a challenge within the budget.
    #[error("--budget does not cover a challenge")]
    PayChallenge,
    /// Sending a child, of which nothing came.
    #[error("the child was not sent; see `covenant bond status`, or try a higher --fee-rate")]
    SendChild,
    /// Sending a child with its parent, of which the node took only the parent.
    #[error("the parent was sent, but not its child; run `covenant bond bump` again")]
    SendChildOfSent,
    /// Finding the owner's signatures in what the wallet returned.
    #[error("does the wallet hold the owner's key?")]
    FindOwnerSignatures,
    /// Funding a saved package after its deadline.
    #[error("the saved package can no longer be funded, so choose another --out for a new bond")]
    FundLate,
}

impl FailedStep {
    pub(super) fn because(self, cause: impl Into<WorkflowError>) -> WorkflowError {
        WorkflowError::During(self, Box::new(cause.into()))
    }
}

/// A wrong call that the command line's parser cannot see.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Misuse {
    /// A result that must be kept would go to standard output.
    #[error("--out and --funding-out must name files")]
    OutputNotFile,
    /// The funding PSBT would take the package's place.
    #[error("--out and --funding-out name the same file")]
    SameOutput,
    /// A package that is to be changed comes from standard input.
    #[error("the package must be a file, since it is written too")]
    PackageNotFile,
    /// A renewal's package and PSBT have no files of their own.
    #[error("--out and --psbt-out must name two different files")]
    RenewalOutputs,
    /// A renewal's package would take the old one's place.
    #[error("--out names the old package, which must be kept; give the new bond a file of its own")]
    RenewalOverOld,
    /// No coordinator is known.
    #[error("give --coordinator: the committee file names no URL")]
    NoCoordinator,
    /// A challenge has no place for its index.
    #[error("give --cache-dir, where the challenge is kept between runs")]
    NoCacheFolder,
    /// A wallet was named without its node.
    #[error("--wallet needs its node: give --bitcoin-rpc and --bitcoin-cookie")]
    WalletWithoutNode,
    /// No slash spends a refund.
    #[error("a refund cannot be slashed")]
    SlashOfRefund,
    /// A refund was to be withdrawn without a node.
    #[error("a refund can come from either slash, so finding it needs a node (--bitcoin-rpc)")]
    RefundWithoutNode,
    /// A withdrawal lacks what only a node could tell.
    #[error("give a node (--bitcoin-rpc); or, to work without one, --from and --fee-rate")]
    WithdrawalWithoutNode,
}
