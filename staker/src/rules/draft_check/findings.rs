//! What the check of a draft can find, in words for the staker.

use std::fmt;

use bitcoin::{Amount, FeeRate, OutPoint, Txid, Weight};
use covenant_protocol::Height;

use crate::StakerError;
use crate::rules::fee_limit::ShownRate;
use crate::rules::input::MAX_FEE_RATE;
use crate::rules::sighash::Sighash;
use crate::rules::warning::Warning;

const REDRAFT: &str = "make a new draft";

const IF_FUNDED: &str =
    "If this draft has funded a bond already, `covenant bond fetch` gets its package";

/// Why a draft can never confirm, or is surely a mistake.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DraftFault {
    #[error("the draft spends coin {0} twice; {REDRAFT}")]
    RepeatedCoin(OutPoint),
    #[error(
        "coin {0} needs no signature, so anyone can spend it elsewhere, which would void the package; {REDRAFT} without it"
    )]
    KeylessCoin(OutPoint),
    #[error(
        "the draft asks for {sighash} on coin {coin}. Such a signature does not cover the whole transaction, \
         so anyone could change its txid; {REDRAFT} with the wallet's default (SIGHASH_ALL)"
    )]
    PartialSighash { coin: OutPoint, sighash: Sighash },
    #[error(
        "coin {coin} of the draft is spent by {by}, which waits in the mempool; {REDRAFT} from other coins. {IF_FUNDED}"
    )]
    CoinTaken { coin: OutPoint, by: Txid },
    #[error(
        "coin {0} of the draft is spent, or the node has not seen the transaction that pays it; \
         send that transaction first, or {REDRAFT} from other coins. {IF_FUNDED}"
    )]
    CoinMissing(OutPoint),
    #[error(
        "the draft says that coin {coin} holds {} sat, and it holds {} sat; {REDRAFT} once the wallet is in sync",
        .stated.to_sat(),
        .real.to_sat()
    )]
    WrongAmount {
        coin: OutPoint,
        stated: Amount,
        real: Amount,
    },
    #[error(
        "coin {0} is at another address than the draft says; {REDRAFT} once the wallet is in sync"
    )]
    WrongScript(OutPoint),
    #[error(
        "the draft has transaction version {0}, which nodes do not relay; {REDRAFT} with version 2"
    )]
    OddVersion(i32),
    #[error(
        "the signed funding would take at least {} vB, and nodes relay {} vB in its version; {REDRAFT} from fewer coins",
        .weight.to_vbytes_ceil(),
        .limit.to_vbytes_ceil()
    )]
    TooLarge { weight: Weight, limit: Weight },
    #[error(
        "the draft's lock time holds it back until after block {from}, and the bond must be funded by block {end}; {REDRAFT} without a lock time"
    )]
    LockedPastBond { from: Height, end: Height },
    #[error("output {0} of the draft has a script that nodes do not relay; {REDRAFT} without it")]
    OddOutput(usize),
    #[error(
        "output {index} of the draft pays {} sat, which is dust: nodes relay {} sat or more; {REDRAFT} without it",
        .value.to_sat(),
        .least.to_sat()
    )]
    Dust {
        index: usize,
        value: Amount,
        least: Amount,
    },
    #[error(
        "the draft pays out {} sat, and its coins hold only {} sat; {REDRAFT}",
        .outputs.to_sat(),
        .inputs.to_sat()
    )]
    Overspent { inputs: Amount, outputs: Amount },
    #[error("the draft pays no fee, and the package would fix that for good; {REDRAFT} with a fee")]
    NoFee,
    #[error(
        "the draft's fee of {} sat is below the minimum relay rate of {}, which takes {} sat once the draft pays \
         the bond's Taproot address; {REDRAFT} at a higher rate (with --wallet, raise --fee-rate)",
        .fee.to_sat(),
        ShownRate(*.minimum),
        .needed.to_sat()
    )]
    BelowRelayMinimum {
        fee: Amount,
        needed: Amount,
        minimum: FeeRate,
    },
    #[error(
        "the draft leaves {} sat to the miner, which is more than {}. Is its change output missing? \
         Whatever the outputs leave over is the fee; {REDRAFT}",
        .0.to_sat(),
        ShownRate(MAX_FEE_RATE)
    )]
    RateTooHigh(Amount),
}

impl From<DraftFault> for StakerError {
    fn from(fault: DraftFault) -> Self {
        Self::Draft(fault.to_string())
    }
}

/// Why no block can hold a transaction yet. It displays as a clause.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delay {
    /// Its lock time is this height.
    LockHeight(Height),
    /// Its lock time is this Unix time.
    LockTime(u32),
    /// It spends this block reward, which matures at this tip.
    Immature(OutPoint, Height),
    /// The sequence of this coin's input holds it back until this tip.
    SequenceHeight(OutPoint, Height),
    /// The sequence of this coin's input holds it back until the coin is this many seconds old.
    SequenceTime(OutPoint, u32),
}

impl Delay {
    /// The tip at which the delay ends, unless it is for a time.
    pub(super) fn height(self) -> Option<Height> {
        match self {
            Self::LockHeight(from) | Self::Immature(_, from) | Self::SequenceHeight(_, from) => {
                Some(from)
            }
            Self::LockTime(_) | Self::SequenceTime(..) => None,
        }
    }
}

impl fmt::Display for Delay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LockHeight(from) => {
                write!(
                    f,
                    "its lock time holds it back until the chain reaches block {from}"
                )
            }
            Self::LockTime(time) => write!(
                f,
                "its lock time holds it back until the chain's median time passes {time} (Unix time)"
            ),
            Self::Immature(coin, from) => write!(
                f,
                "coin {coin} is a block reward, which cannot be spent until the chain reaches block {from}"
            ),
            Self::SequenceHeight(coin, from) => write!(
                f,
                "the sequence of coin {coin} holds it back until the chain reaches block {from}"
            ),
            Self::SequenceTime(coin, seconds) => write!(
                f,
                "the sequence of coin {coin} holds it back until {seconds} seconds after that coin confirmed"
            ),
        }
    }
}

/// A risk in a draft that may pass, or that the staker may have chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DraftWarning {
    /// No node has seen the draft's coins.
    Unchecked,
    /// The node does not tell the rates that it demands.
    RateUnchecked,
    /// The coin `first`, and this many `others`, are in the mempool.
    Unconfirmed {
        first: OutPoint,
        others: usize,
    },
    NotFinal(Delay),
    BelowMempoolMinimum {
        rate: FeeRate,
        minimum: FeeRate,
    },
    NoChange,
    /// Its `OP_RETURN` outputs are more or larger than older nodes relay.
    LargeData,
    /// It pays this much to `OP_RETURN` outputs.
    Burn(Amount),
}

impl fmt::Display for DraftWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unchecked => f.write_str(
                "No node has checked the draft: whether its coins are unspent, confirmed and worth what it says, \
                 whether its lock times have passed, and whether a mempool takes its fee. \
                 To check these, give --bitcoin-rpc for a node that allows gettxout.",
            ),
            Self::RateUnchecked => f.write_str(
                "The node does not answer getmempoolinfo, so nothing shows that it takes the funding's fee rate.",
            ),
            Self::Unconfirmed { first, others } => {
                match others {
                    0 => write!(f, "Coin {first} of the funding is unconfirmed. ")?,
                    _ => write!(f, "Coin {first} of the funding and {others} more are unconfirmed. ")?,
                }
                f.write_str(
                    "If the transaction that pays such a coin is replaced (RBF) or dropped, the funding can never \
                     confirm, and you need a new package. Do not raise that transaction's fee by replacing it.",
                )
            }
            Self::NotFinal(delay) => write!(
                f,
                "The funding cannot be sent yet: {delay}. If you did not mean to wait, {REDRAFT}."
            ),
            Self::BelowMempoolMinimum { rate, minimum } => write!(
                f,
                "The funding pays {}, and the node's mempool is so full that it takes nothing below {}. \
                 The package fixes that fee. Unless fees fall, the funding needs a child that pays for it \
                 (`covenant bond bump`); a new draft at a higher rate is cheaper.",
                ShownRate(*rate),
                ShownRate(*minimum)
            ),
            Self::NoChange => f.write_str(
                "The funding has no change output. If its fee proves too low, no child can pay for it (CPFP), \
                 and replacing it voids the package. A draft with change can be lifted by `covenant bond bump`.",
            ),
            Self::LargeData => f.write_str(
                "The funding has more OP_RETURN data than Bitcoin Core relays before version 30, so your node \
                 may reject it. A draft without that data is safer.",
            ),
            Self::Burn(amount) => write!(
                f,
                "The funding destroys {} sat in an OP_RETURN output. If you did not mean that, {REDRAFT}.",
                amount.to_sat()
            ),
        }
    }
}

impl Warning for DraftWarning {
    fn tag(&self) -> &'static str {
        match self {
            Self::Unchecked | Self::RateUnchecked => "draft-unchecked",
            Self::Unconfirmed { .. } => "unconfirmed-coin",
            Self::NotFinal(_) => "funding-not-final",
            Self::BelowMempoolMinimum { .. } => "below-mempool-minimum",
            Self::NoChange => "no-change",
            Self::LargeData => "large-op-return",
            Self::Burn(_) => "funding-burns",
        }
    }
}
