//! What a [`WalletRun`](super::WalletRun) asks its caller to do, and what it is told in return.

/// What a run is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// A funded bond.
    Fund,
    /// No coin locked for this package.
    Cancel,
}

/// What a request's file says of the coins of its draft.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    /// The request wants the coins, or has had them. A lock on them may be anyone's.
    Noted,
    /// The request has locked them.
    Held,
}

/// What can become of the package in the request's file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PackageState {
    /// There is no file yet.
    Absent,
    /// Its funding can be sent.
    Fundable,
    /// Its funding has been sent.
    Funded,
    /// It is past its deadline, or another transaction spends a coin of its funding.
    Dead,
}

/// How many of the request's coins the wallet has locked, for whomever.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locked {
    None,
    Some,
    All,
}

impl Locked {
    pub(crate) fn count(locked: usize, coins: usize) -> Self {
        match locked {
            0 => Self::None,
            _ if locked < coins => Self::Some,
            _ => Self::All,
        }
    }
}

/// One thing for the caller to do. Unless a step names other reports, it gives [`Report::Done`].
/// Any step may fail, before or after its effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// Read the claim's file, and give [`Report::Claim`].
    ReadClaim,
    /// Read the package, look it up on the chain, and give [`Report::Package`].
    ReadPackage,
    /// Check all that needs no draft.
    CheckOrder,
    /// Look at the claim's coins, or without a claim at the package's. Give [`Report::Coins`].
    ReadCoins,
    /// Write a held claim for the package's coins.
    Adopt,
    /// Have the wallet make a draft from coins that are not locked.
    Draft,
    /// Write a noted claim.
    Note,
    /// Lock all the coins, or give [`Report::Lost`] and lock none if one is locked or spent.
    Lock,
    /// Make the claim a held one.
    Mark,
    /// Make the locks outlast a restart of the node.
    Persist,
    /// Check the draft and its fee.
    CheckDraft,
    /// Get the package from the committee, and verify it.
    Ask,
    /// Write the package.
    Save,
    /// Have the wallet sign a delegation's slashes. Give [`Report::NeedsSigner`] if it lacks the
    /// key, or is to sign nothing at all.
    Presign,
    /// Show the terms and ask the staker, who may give [`Report::Declined`].
    Confirm,
    /// Have the wallet sign the funding, or give [`Report::NeedsSigner`].
    Sign,
    /// Send the funding.
    Send,
    /// Write the PSBTs for an outside signer.
    HandOver,
    /// Make the claim a noted one.
    Unmark,
    /// Unlock the coins.
    Unlock,
    /// Tell the staker of the locks whose maker is not known.
    NameDoubt,
    /// Remove the claim's file.
    Forget,
    /// Stop.
    End(Ending),
}

/// What came of a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Report {
    Done,
    Claim(Option<Claim>),
    Package(PackageState),
    Coins {
        locked: Locked,
        /// Whether the claim's draft is of no use: it is not the package's, or without a package it
        /// does not fit the order or has lost a coin.
        is_stale: bool,
    },
    Lost,
    NeedsSigner,
    Declined,
    /// The step failed, and a later run may get on with the same draft.
    Failed,
    /// The step failed, and there is no reason to keep the coins for this draft.
    Refused,
}

/// How a run ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// This run has sent the funding.
    Sent,
    /// An earlier run has.
    FundedEarlier,
    /// An outside signer has to sign.
    HandedOver,
    /// The staker has said no.
    Declined,
    /// The request holds no coins any more.
    Cancelled,
    /// The saved package can never be funded.
    Dead,
    /// A coin of the saved package is locked by someone else, or spent.
    CoinTaken,
    /// Other requests have won the coins of [`MAX_DRAFTS`](super::MAX_DRAFTS) drafts.
    Outrun,
    /// A step has failed.
    Failed,
}

/// The locks that a run has to tell the staker of when it ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LocksLeft {
    None,
    /// The request holds its coins.
    Ours,
    /// Its coins may be locked, by it or by someone else.
    InDoubt,
}
