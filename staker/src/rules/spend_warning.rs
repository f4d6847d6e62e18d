//! What a staker should know about a transaction that leaves a bond.

use bitcoin::{Address, Txid};

use super::warning::Warning;

/// A risk in an unbond, a slash or a withdrawal. Names of wallets and files are printable already.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SpendWarning {
    #[error("The coin that {0} spends is unconfirmed or gone; see `covenant bond status`.")]
    CoinUnconfirmed(String),
    #[error(
        "Slashing a delegation makes the validator's key public, so that all its bonds get slashed."
    )]
    KeyRevealed,
    #[error(
        "{address} is not an address of the wallet {wallet}. The coins go to whoever holds its key. Without --to, a withdrawal pays the wallet."
    )]
    ForeignAddress { address: Address, wallet: String },
    #[error(
        "The wallet {wallet} does not hold the {role}'s key, so another signer must sign this."
    )]
    KeyNotInWallet { wallet: String, role: &'static str },
    #[error(
        "{0} holds this transaction already, in another form, and was left as it is. If it is not signed yet, delete it and run this again."
    )]
    PsbtKept(String),
    #[error(
        "The renewal {0} waits in the mempool, and spends the same coin. If this withdrawal replaces it, the new bond is void."
    )]
    VoidsRenewal(Txid),
    #[error(
        "The stake is left to the renewal {0}, which waits in the mempool. To replace that and void the new bond, give --from and a higher --fee-rate."
    )]
    RenewalSpared(Txid),
    #[error(
        "Other transactions spend from the withdrawal {0}, and replacing it evicts them. If one of them funds a bond, that bond is void."
    )]
    EvictsDescendants(Txid),
}

impl Warning for SpendWarning {
    fn tag(&self) -> &'static str {
        match self {
            Self::CoinUnconfirmed(_) => "stake-unavailable",
            Self::KeyRevealed => "key-revealed",
            Self::ForeignAddress { .. } => "foreign-address",
            Self::KeyNotInWallet { .. } => "key-not-in-wallet",
            Self::PsbtKept(_) => "psbt-kept",
            Self::VoidsRenewal(_) => "voids-renewal",
            Self::RenewalSpared(_) => "renewal-spared",
            Self::EvictsDescendants(_) => "evicts-descendants",
        }
    }
}
