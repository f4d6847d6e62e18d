//! Why a fee cannot be raised, or a signed child or top-up is not sent, and the warnings
//! that go with those.

use std::fmt;

use bitcoin::{OutPoint, Txid};
use covenant_protocol::Height;

use super::outlook::Doubt;
use super::warning::Warning;

const NEVER_REPLACE: &str = "Never replace the funding: that voids the package";

const START_OVER: &str = "so nothing was sent. Run the command again without the signed file";

/// Why no child can lift a bond's transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BumpError {
    /// The mempool has nothing of this bond's.
    #[error(
        "none of this bond's pre-signed transactions is in the mempool, and neither is its funding; \
         to send one with its child, give --tx and --key-file, or --signed"
    )]
    NothingWaits,
    /// This withdrawal waits, and has no anchor.
    #[error(
        "the withdrawal {0} waits in the mempool, and needs no child: \
         run `covenant bond withdraw` again with a higher --fee-rate, which replaces it (RBF)"
    )]
    Withdrawal(Txid),
    /// This renewal waits, and belongs to another package.
    #[error(
        "the renewal {0} waits in the mempool. It is the funding of the new bond, \
         so run `covenant bond bump` on the new package. {NEVER_REPLACE}"
    )]
    Renewal(Txid),
    /// The funding has been sent, and is not in the mempool.
    #[error(
        "the funding does not wait in the mempool: a block holds it, or the node has dropped it. \
         No child was sent; see `covenant bond status`"
    )]
    FundingLeft,
    /// The funding had to be in a block by this height.
    #[error(
        "the funding had to be in a block by {0}, so lifting it would pay to lock coins that never count as stake. \
         See `covenant bond status` for what to do"
    )]
    PastDeadline(Height),
    /// The funding is not in the mempool, and may be sent only after it has been verified.
    #[error(
        "this is the funding transaction, which is sent only once its package has been verified; give --committee"
    )]
    Unverified,
    /// The funding pays only the bond.
    #[error(
        "the funding has no change, so no child can pay for it (CPFP). Wait for fees to fall, or have a mining pool \
         accelerate it. To give up this bond, spend one of the funding's coins back to yourself at a higher fee, \
         and request another bond once that has confirmed"
    )]
    NoChange,
    /// The funding has other outputs, and none is the payer's.
    #[error(
        "the funding's change does not belong to this wallet or key. Name the wallet that made the funding, \
         or have that wallet spend the change, {0}, to itself at a high fee rate (CPFP). {NEVER_REPLACE}"
    )]
    ForeignChange(OutPoint),
    /// The payer's coin that a child would spend is locked.
    #[error(
        "a child would spend the change {0}, which the wallet has locked or another package in this folder spends. \
         Finish or cancel that request, or unlock the coin with `lockunspent`. {NEVER_REPLACE}"
    )]
    ChangeLocked(OutPoint),
    /// A payment has spent the change, and left none.
    #[error(
        "the payment {0} has spent the funding's change and left none, and a child would evict it. \
         Raising that payment's fee lifts the funding too, unless it is another bond's funding. {NEVER_REPLACE}"
    )]
    ChangeSpent(Txid),
    /// A funding of version 3 has its one child.
    #[error(
        "the funding has version 3, which allows one child, and a new child would evict {0}. \
         Wait for a block, or raise that transaction's fee if it is a payment of yours. {NEVER_REPLACE}"
    )]
    OnlyChild(Txid),
    /// The funding has more relatives in the mempool than this many.
    #[error(
        "the funding has more than {0} unconfirmed relatives; wait for some of them to confirm"
    )]
    TooManyRelatives(usize),
}

/// Why a signed child or top-up is not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PaymentError {
    /// It does not spend the output that a child must spend.
    #[error(
        "this transaction does not spend {0}: it is not this bond's child, or the mempool has changed since it was written, {START_OVER}"
    )]
    NotTheChild(OutPoint),
    /// It does not make the coins that the flags name.
    #[error(
        "this transaction does not pay the fee wallet what --amount and --coins say, {START_OVER}"
    )]
    NotTheTopUp,
    /// Its change goes to someone else.
    #[error("the change of this transaction does not go back to the wallet, {START_OVER}")]
    ForeignChange,
    /// It has more inputs or outputs than were written, or pays out more than it spends.
    #[error("this transaction is not one that this command writes, {START_OVER}")]
    Malformed,
    /// A signature leaves inputs or outputs open.
    #[error(
        "a signature does not cover the whole transaction, so anyone could redirect the coins; \
         nothing was sent. Delete the signed file, and sign again with the wallet's default (SIGHASH_ALL)"
    )]
    PartialSighash,
    /// A coin is not in the UTXO set.
    #[error("the coin {0} is spent or unconfirmed, {START_OVER}")]
    CoinGone(OutPoint),
    /// A transaction in the mempool spends a coin.
    #[error("the coin {0} has since been spent by {1}, {START_OVER}")]
    CoinTaken(OutPoint, Txid),
    /// The wallet has locked a coin.
    #[error("the coin {0} has since been locked, or taken by another package, {START_OVER}")]
    CoinLocked(OutPoint),
}

/// What a person should know about a child or a top-up.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum BumpWarning {
    /// The coins fell short, and this one was left for another package.
    CoinSpared(OutPoint),
    /// A funding is lifted, although it may be past its deadline.
    DeadlineUnchecked(Doubt),
}

impl fmt::Display for BumpWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const RISK: &str = "A funding that confirms too late locks the coins, and is no stake.";
        match self {
            Self::CoinSpared(coin) => write!(
                f,
                "The coin {coin} was not used, since an unfunded package in this folder spends it. \
                 If you have given up that bond, move its files to another folder."
            ),
            Self::DeadlineUnchecked(Doubt::NoCommittee) => write!(
                f,
                "The funding's deadline could not be checked without its committee's file; give --committee. {RISK}"
            ),
            Self::DeadlineUnchecked(_) => write!(
                f,
                "The funding's deadline could not be checked; `covenant bond status` with --committee says why. {RISK}"
            ),
        }
    }
}

impl Warning for BumpWarning {
    fn tag(&self) -> &'static str {
        match self {
            Self::CoinSpared(_) => "coin-spared",
            Self::DeadlineUnchecked(_) => "deadline-unchecked",
        }
    }
}
