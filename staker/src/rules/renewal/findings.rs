//! What a staker is warned of in a renewal, and why one is refused.

use std::fmt;

use bitcoin::Amount;
use covenant_protocol::{Height, PublicKey, SlashRate};

use super::terms::Term;
use crate::rules::warning::Warning;

/// A term of the old bond that the present committee does not offer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Adjustment {
    Term { term: Term, old: u32, new: u32 },
    SlashRate { old: SlashRate, new: SlashRate },
}

impl fmt::Display for Adjustment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Term { term, old, new } => {
                let (name, unit, flag) = match term {
                    Term::Lock => ("lock", "blocks", "--lock-blocks"),
                    Term::Unbonding => ("unbonding delay", "blocks", "--unbonding-blocks"),
                    Term::Fee => ("fee of each pre-signed transaction", "sat", "--fee"),
                };
                write!(
                    f,
                    "The {name} changes from {old} to {new} {unit}, the nearest that the present \
                     committee takes. {flag} chooses another."
                )
            }
            Self::SlashRate { old, new } => write!(
                f,
                "The share that a slash burns changes from {old} to {new}, which is the present \
                 committee's slash rate."
            ),
        }
    }
}

impl Warning for Adjustment {
    fn tag(&self) -> &'static str {
        match *self {
            Self::Term { .. } => "term-adjusted",
            Self::SlashRate { .. } => "slash-rate-changed",
        }
    }
}

/// A renewal hands the stake to an owner key of which nothing shows that it is the staker's.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NewOwner {
    pub(crate) old: PublicKey,
    pub(crate) new: PublicKey,
}

impl fmt::Display for NewOwner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { old, new } = self;
        write!(
            f,
            "The owner changes from {old} to {new}. The old key can never withdraw the new bond. \
             Renew only if the new key is yours."
        )
    }
}

impl Warning for NewOwner {
    fn tag(&self) -> &'static str {
        "owner-changed"
    }
}

/// Why a bond is not renewed as the staker asks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RenewalError {
    /// The old lock ended at this height, so it says nothing about the new one.
    #[error(
        "the old bond was locked until block {0}, so the new one needs a lock of its own: give \
         --lock-blocks or --lock-until"
    )]
    LockNeeded(Height),
    /// The refund of a slashed delegation would go back to the key that the slash gave away.
    #[error(
        "the slash made the old validator's key public, so anyone could slash a new bond with it; \
         name another with --validator"
    )]
    ValidatorKeyPublic,
    /// The committee takes no stake as small as what is left.
    #[error(
        "after the fee, {} sat would be left, and the committee's smallest stake is {} sat. Take the \
         coins with `{withdraw_command}`, and request a larger bond",
        .amount.to_sat(),
        .least.to_sat()
    )]
    BelowMinimum {
        /// What the new bond would hold.
        amount: Amount,
        /// The policy's minimum.
        least: Amount,
        /// The command that withdraws the old bond.
        withdraw_command: String,
    },
    /// The saved package is not the one that this run would ask for.
    #[error(
        "--out holds a renewal of this bond on other terms, which has not been sent. Give the flags \
         that it was made with, or choose another --out"
    )]
    SavedOnOtherTerms,
    /// The saved package is funded, and lacks a term that this run gives.
    #[error(
        "this bond has been renewed into --out already, on other terms than these; `covenant bond \
         show` on that file gives them"
    )]
    SentOnOtherTerms,
    /// The saved package spends a coin that an unbond or a slash has taken since.
    #[error(
        "the stake has moved since the renewal in --out was made, so that can never be sent; choose \
         another --out"
    )]
    StakeMoved,
}
