//! The causes behind the three variants of [`StakerError`] that carry only a sentence.
//!
//! Each enum here becomes one such variant where it leaves the crate. Nothing in the crate builds
//! those variants in another way, or matches on them.

use bitcoin::{Amount, OutPoint, Txid};
use covenant_protocol::{Height, TxKind, printable};

use super::leaf_spend::SignatureFault;
use super::psbt::PsbtError;
use crate::StakerError;

/// Why a draft cannot fund a bond.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DraftError {
    #[error(transparent)]
    Psbt(#[from] PsbtError),
    #[error(transparent)]
    AlreadySigned(bitcoin::psbt::Error),
    #[error(
        "the PSBT does not say what coin {0} is; have the wallet fill that in (Core: walletprocesspsbt with sign=false)"
    )]
    UnknownCoin(OutPoint),
    #[error("coin {0} is legacy, {MALLEABLE}")]
    LegacyCoin(OutPoint),
    #[error("coin {0} is wrapped-segwit or P2SH, {MALLEABLE}")]
    WrappedCoin(OutPoint),
    #[error(
        "outputs {first} and {second} of the draft both pay {} sat; say which is the stake with --stake-output",
        .stake.to_sat()
    )]
    AmbiguousStake {
        first: u16,
        second: u16,
        stake: Amount,
    },
    #[error(
        "the draft has no output{} that pays exactly {} sat ({})",
        .chosen.map(|index| format!(" {index}")).unwrap_or_default(),
        .stake.to_sat(),
        list_outputs(.outputs)
    )]
    NoStake {
        chosen: Option<u16>,
        stake: Amount,
        outputs: Vec<Amount>,
    },
}

const MALLEABLE: &str = "so signing would change the txid that the committee signs for; \
    pick native segwit coins, or first send this one to a bech32 address of yours";

/// Says what the first few outputs pay.
fn list_outputs(outputs: &[Amount]) -> String {
    let sentences: Vec<_> = outputs
        .iter()
        .take(8)
        .enumerate()
        .map(|(index, value)| format!("{index} pays {} sat", value.to_sat()))
        .collect();
    sentences.join(", ")
}

impl From<DraftError> for StakerError {
    fn from(error: DraftError) -> Self {
        Self::Draft(error.to_string())
    }
}

/// Why a transaction that should be signed cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SignedError {
    #[error("input {input} is not signed; sign it in the wallet first")]
    Unsigned { input: usize },
    #[error("input {input} is not signed in full ({}); sign it in the wallet first. If the signer returned only signatures, merge them into the unsigned PSBT (Core: combinepsbt)", printable(&.cause.to_string()))]
    Unfinalised {
        input: usize,
        cause: Box<miniscript::psbt::Error>,
    },
    #[error(
        "a signature does not cover the whole transaction, so anyone could redirect the coins. Show it to nobody, and sign again with SIGHASH_DEFAULT or SIGHASH_ALL"
    )]
    PartialSighash,
    #[error(
        "this transaction is {found}, and the package is for {expected}: it is the draft. Sign the funding PSBT exactly as it is"
    )]
    DraftNotFunding { found: Txid, expected: Txid },
    #[error(
        "this transaction is {found}, and the package is for {expected}: it is another bond's, or the wallet has changed it. Sign the funding PSBT exactly as it is"
    )]
    OtherFunding { found: Txid, expected: Txid },
    #[error("this is the funding transaction; send it with `covenant bond fund`")]
    FundingNotSpend,
    #[error("this is neither a pre-signed transaction of this bond nor a withdrawal from it")]
    ForeignSpend,
    #[error(
        "only a pre-signed transaction has an anchor; raise a withdrawal's fee by making it again"
    )]
    NoAnchor,
    #[error("{0} of this bond is not among the PSBTs")]
    SlashMissing(TxKind),
    #[error("{0} is not signed by the owner")]
    SlashUnsigned(TxKind),
    #[error("{0} must be signed with SIGHASH_DEFAULT")]
    SlashSighash(TxKind),
    #[error("{0} {1}")]
    SlashSignature(TxKind, SignatureFault),
    #[error("input {input} {fault}")]
    Signature { input: usize, fault: SignatureFault },
    #[error(
        "this transaction is {found}, and the one to sign is {expected}. Sign the PSBT exactly as it is"
    )]
    OtherTransaction { found: Txid, expected: Txid },
    #[error(
        "coin {0} is spent or unknown, and the signer does not name it; see `covenant bond status`"
    )]
    UnknownCoin(OutPoint),
    #[error(
        "no wallet can finish a delegation's slash; the validator does that with `covenant bond slash --key-file`. The owner's signatures go to `covenant bond presign --signed`"
    )]
    EncryptedSlash,
}

impl From<SignedError> for StakerError {
    fn from(error: SignedError) -> Self {
        Self::Signed(error.to_string())
    }
}

/// Why the coins do not allow a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CoinsError {
    #[error(
        "coin {0} of the funding is spent or unknown, or the node is behind; see `covenant bond status`"
    )]
    FundingCoinGone(OutPoint),
    #[error(transparent)]
    Gone(#[from] CoinGone),
    #[error("no block from {0} on spends this bond or the coins of its funding")]
    EndedBelow(Height),
    #[error(
        "the bond holds no stake, and its funding's coins are gone. How it ended is not known, since \
         the Bitcoin node has pruned block {0} and those before it; ask once with a node that has \
         them, and the answer is remembered"
    )]
    EndPruned(Height),
    #[error("the chain changed while the bond was looked up; run this again")]
    ChainMoved,
    #[error("that is the bond's own address; withdraw to an address of your wallet")]
    OwnAddress,
    #[error("the coins do not cover the fee at this rate")]
    BelowFee,
    #[error("a coin of {} sat would be dust", .0.to_sat())]
    Dust(Amount),
    #[error("the fee wallet has no confirmed coins that are worth their fee")]
    NothingToSweep,
}

impl From<CoinsError> for StakerError {
    fn from(error: CoinsError) -> Self {
        Self::Coins(error.to_string())
    }
}

/// The coin that a pre-signed transaction spends is not in the UTXO set.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CoinGone {
    /// It was missing from the start.
    #[error("the coin that {0} spends is unconfirmed or gone; see `covenant bond status`")]
    Missing(TxKind),
    /// A block spent it while the child was being made.
    #[error("a block has just spent the coin of {0}; see `covenant bond status`")]
    JustSpent(TxKind),
}
