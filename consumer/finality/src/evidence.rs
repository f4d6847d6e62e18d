//! What gives a validator's key away, and what a spend of its bond means.

use bitcoin::{Amount, Transaction, TxIn};
use covenant_protocol::{Bond, IdentityKey, Package, PublicKey, Refusal, Stage, Tag, TxKind};
use serde::{Deserialize, Serialize};

use crate::Vote;

/// Public data from which anyone can compute a validator's private key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Evidence {
    /// It signed two blocks at one height.
    DoubleVote {
        /// The two votes.
        votes: Box<[Vote; 2]>,
    },
    /// Its key decrypted the committee's signature on a delegation's slash.
    DecryptedSignature {
        /// The delegation.
        package: Box<Package>,
        /// The slash, in hex.
        #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
        transaction: Transaction,
    },
}

impl Evidence {
    /// Whose key it claims to reveal.
    pub fn validator(&self) -> PublicKey {
        match self {
            Self::DoubleVote { votes } => votes[0].validator,
            Self::DecryptedSignature { package, .. } => package.request.validator,
        }
    }

    /// The private key of [`Self::validator`].
    pub fn key(&self) -> Result<IdentityKey, Refusal> {
        match self {
            Self::DoubleVote { votes } => votes[0].extract(&votes[1]),
            Self::DecryptedSignature {
                package,
                transaction,
            } => package.open()?.revealed_key(transaction).ok_or_else(|| {
                Refusal::new(
                    Tag::SignatureInvalid,
                    "the transaction holds no decrypted signature of this bond",
                )
            }),
        }
    }
}

impl std::fmt::Display for Evidence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::DoubleVote { votes } => write!(f, "two votes at height {}", votes[0].height),
            Self::DecryptedSignature { transaction, .. } => {
                write!(
                    f,
                    "the slash {} of a delegation",
                    transaction.compute_txid()
                )
            }
        }
    }
}

/// How a stake left the contract.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// By one of the two slashes.
    Slashed,
    /// Through the owner's leaf, after the lock.
    Withdrawn,
    /// In a way that takes a signature which the committee should never have made.
    Unexpected,
}

impl Ending {
    /// What `tx` does with `input`, which spends the bond or its unbonding output. `None` for `unbond`.
    pub fn of(bond: &Bond, tx: &Transaction, input: &TxIn) -> Option<Self> {
        let contract = bond.contract();
        match contract.kind_of(tx.compute_txid()) {
            Some(TxKind::Unbond) => None,
            Some(kind) if contract.adaptor(kind).is_some() && bond.revealed_key(tx).is_none() => {
                Some(Self::Unexpected)
            }
            Some(_) => Some(Self::Slashed),
            None => {
                let stage = if input.previous_output == contract.outpoint(Stage::Bond) {
                    Stage::Bond
                } else {
                    Stage::Unbonding
                };
                let owners = contract.withdrawal_input(stage, Amount::ZERO).tap_scripts;
                let leaf = input.witness.taproot_leaf_script();
                let by_owner = leaf.is_some_and(|leaf| {
                    owners.values().any(|(script, version)| {
                        (script.as_script(), *version) == (leaf.script, leaf.version)
                    })
                });
                Some(if by_owner {
                    Self::Withdrawn
                } else {
                    Self::Unexpected
                })
            }
        }
    }
}
