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
    /// The validator signed two blocks at one height.
    DoubleVote {
        /// The two votes.
        votes: Box<[Vote; 2]>,
    },
    /// The validator's key decrypted the committee's signature on a delegation's slash.
    DecryptedSignature {
        /// The delegation.
        package: Box<Package>,
        /// The slash, in hex.
        #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
        transaction: Transaction,
    },
}

impl Evidence {
    /// The validator whose key the evidence claims to reveal.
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
    /// One of the two slashes spent it.
    Slashed,
    /// The owner spent it through its own leaf, after the lock.
    Withdrawn,
    /// It was spent with a signature that the committee should never have made.
    Unexpected,
}

impl Ending {
    /// What `tx` does with `input`, which spends the bond or its unbonding output. It is `None` for
    /// `unbond`, which ends nothing.
    pub fn of(bond: &Bond, tx: &Transaction, input: &TxIn) -> Option<Self> {
        let contract = bond.contract();
        match contract.kind_of(tx.compute_txid()) {
            Some(TxKind::Unbond) => None,
            // A delegation's slash that reveals no key was signed afresh, and not decrypted.
            Some(kind) if contract.adaptor(kind).is_some() && bond.revealed_key(tx).is_none() => {
                Some(Self::Unexpected)
            }
            Some(_) => Some(Self::Slashed),
            None if uses_owners_leaf(bond, input) => Some(Self::Withdrawn),
            None => Some(Self::Unexpected),
        }
    }
}

/// Whether `input` spends the bond or its unbonding output through the owner's timelocked leaf.
fn uses_owners_leaf(bond: &Bond, input: &TxIn) -> bool {
    let Some(leaf) = input.witness.taproot_leaf_script() else {
        return false;
    };
    let contract = bond.contract();
    let stage = if input.previous_output == contract.outpoint(Stage::Bond) {
        Stage::Bond
    } else {
        Stage::Unbonding
    };
    let owners_leaves = contract.withdrawal_input(stage, Amount::ZERO).tap_scripts;
    owners_leaves
        .values()
        .any(|(script, version)| script.as_script() == leaf.script && *version == leaf.version)
}
