//! Whose the stake will be: what a PSBT shows of a bond's keys, and what the staker is told.
//!
//! A key that the paying wallet lacks gets only a warning, since it may be the staker's cold key.

use std::collections::BTreeSet;
use std::fmt;

use bitcoin::bip32::Fingerprint;
use bitcoin::{Psbt, ScriptBuf, Transaction, TxOut, Witness, XOnlyPublicKey};
use covenant_protocol::{BondKind, PublicKey};
use serde::Serialize;

use super::renewal::is_renewal;
use super::wallet_keys::{scripts_of, untweaked_script};
use super::warning::Warning;
use super::{Draft, KeyOrigins};

/// Whether the wallet that pays for a bond can withdraw it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OwnerKey {
    /// It holds the owner's key, or watches the signer that does.
    Held,
    /// It does not.
    NotHeld,
    /// Nothing tells.
    Unknown,
}

/// How a key relates to the wallet that pays.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Holding {
    Held,
    NotHeld,
    Unknown,
    /// It is the tweaked key in a Taproot address. The wallet spends from that address, yet signs no
    /// script with the key. `internal` is the key to give in its place, if that is known.
    OutputKey {
        internal: Option<String>,
    },
}

impl Holding {
    pub(crate) fn of_owner(&self) -> OwnerKey {
        match self {
            Self::Held => OwnerKey::Held,
            Self::NotHeld | Self::OutputKey { .. } => OwnerKey::NotHeld,
            Self::Unknown => OwnerKey::Unknown,
        }
    }
}

/// What a draft or a signed funding shows of the wallet that made it.
#[derive(Debug, Default)]
pub(crate) struct Clues {
    spent_scripts: BTreeSet<ScriptBuf>,
    paid_scripts: BTreeSet<ScriptBuf>,
    /// The keys that have an input or an output to themselves, and their wallets' fingerprints.
    own: KeySet,
    /// Those that share one with other keys, as in a multisig. They may be cosigners'.
    shared: KeySet,
}

#[derive(Debug, Default)]
struct KeySet {
    keys: BTreeSet<XOnlyPublicKey>,
    fingerprints: BTreeSet<Fingerprint>,
}

impl Clues {
    pub(crate) fn of_draft(draft: &Draft) -> Self {
        Self::new(
            draft.transaction(),
            &draft.coins(),
            draft.to_psbt().as_ref(),
        )
    }

    /// The clues in `tx`, in the coins that it spends, and in its PSBT if there is one.
    pub(crate) fn new(tx: &Transaction, spent: &[TxOut], psbt: Option<&Psbt>) -> Self {
        let script = |output: &TxOut| output.script_pubkey.clone();
        let mut clues = Self {
            spent_scripts: spent.iter().map(script).collect(),
            paid_scripts: tx.output.iter().map(script).collect(),
            ..Self::default()
        };
        // A renewal is signed by the old bond's owner, whose key opens the leaf in its witness.
        if is_renewal(tx) {
            clues
                .own
                .keys
                .extend(first_key_of_leaf(&tx.input[0].witness));
        }
        let Some(psbt) = psbt else {
            return clues;
        };
        let inputs = psbt.inputs.iter();
        let inputs = inputs.map(|input| (&input.bip32_derivation, &input.tap_key_origins));
        let outputs = psbt.outputs.iter();
        let outputs = outputs.map(|output| (&output.bip32_derivation, &output.tap_key_origins));
        for (ecdsa, taproot) in inputs.chain(outputs) {
            let mut found = KeySet::default();
            for (key, (fingerprint, _)) in ecdsa {
                found.add(key.x_only_public_key().0, *fingerprint);
            }
            for (key, (_, (fingerprint, _))) in taproot {
                found.add(*key, *fingerprint);
            }
            let set = match found.keys.len() {
                1 => &mut clues.own,
                _ => &mut clues.shared,
            };
            set.keys.extend(found.keys);
            set.fingerprints.extend(found.fingerprints);
        }
        clues
    }

    /// How `key` relates to the wallet, going by the key itself and then by its origin.
    pub(crate) fn holding(&self, key: PublicKey, origins: &KeyOrigins) -> Holding {
        let is_spent_from = |script: &ScriptBuf| self.spent_scripts.contains(script);
        if self.own.keys.contains(&key.0) || scripts_of(key).iter().any(is_spent_from) {
            return Holding::Held;
        }
        let address = untweaked_script(key);
        if is_spent_from(&address) || self.paid_scripts.contains(&address) {
            return Holding::OutputKey { internal: None };
        }
        let origin = origins.source_of(key.0);
        let Some((fingerprint, _)) = origin.filter(|(fingerprint, _)| is_known(*fingerprint))
        else {
            return Holding::Unknown;
        };
        if self.own.fingerprints.contains(&fingerprint) {
            return Holding::Held;
        }
        let may_be_cosigner =
            self.shared.keys.contains(&key.0) || self.shared.fingerprints.contains(&fingerprint);
        let names_no_wallet =
            self.own.fingerprints.is_empty() && self.shared.fingerprints.is_empty();
        if may_be_cosigner || names_no_wallet {
            Holding::Unknown
        } else {
            Holding::NotHeld
        }
    }
}

impl KeySet {
    fn add(&mut self, key: XOnlyPublicKey, fingerprint: Fingerprint) {
        self.keys.insert(key);
        if is_known(fingerprint) {
            self.fingerprints.insert(fingerprint);
        }
    }
}

fn first_key_of_leaf(witness: &Witness) -> Option<XOnlyPublicKey> {
    let leaf = witness.taproot_leaf_script()?;
    let first = leaf.script.instructions().next()?.ok()?;
    XOnlyPublicKey::from_slice(first.push_bytes()?.as_bytes()).ok()
}

/// Wallets write zeros for a fingerprint that they do not know.
fn is_known(fingerprint: Fingerprint) -> bool {
    fingerprint != Fingerprint::default()
}

/// The keys that a staker has named for a bond.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Parties {
    pub(crate) kind: BondKind,
    pub(crate) validator: PublicKey,
    pub(crate) owner: PublicKey,
}

impl Parties {
    /// The warnings for a wallet that relates so to the two keys.
    pub(crate) fn warnings(self, owner: &Holding, validator: &Holding) -> Vec<OwnerWarning> {
        let is_delegation = self.kind == BondKind::Delegated;
        let mut warnings = Vec::new();
        match owner {
            Holding::Held => {}
            Holding::OutputKey { internal } => {
                warnings.push(OwnerWarning::OutputKey(TweakedOwner {
                    key: self.owner,
                    internal: internal.clone(),
                }))
            }
            // A delegator who holds the validator's key has most likely mixed the two up.
            Holding::NotHeld | Holding::Unknown if is_delegation && *validator == Holding::Held => {
                warnings.push(OwnerWarning::Swapped(self.owner));
            }
            Holding::Unknown => {}
            Holding::NotHeld if is_delegation => {
                warnings.push(OwnerWarning::ForeignDelegator(self.owner));
            }
            Holding::NotHeld => warnings.push(OwnerWarning::ForeignOwner(self.owner)),
        }
        if !is_delegation && self.owner != self.validator && *validator != Holding::Held {
            warnings.push(OwnerWarning::ForeignValidator(self.validator));
        }
        warnings
    }
}

const HOW_TO_DELEGATE: &str = "To stake your own coins with someone else's validator, \
    request the bond with --delegate --owner KEY, where KEY is yours.";

/// A sign that a bond will not be the staker's, or not the staker's alone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum OwnerWarning {
    /// The wallet lacks this owner key of a validator's own bond.
    ForeignOwner(PublicKey),
    /// The wallet lacks this owner key of a delegation.
    ForeignDelegator(PublicKey),
    /// The wallet holds a delegation's validator key, and is not seen to hold this owner key.
    Swapped(PublicKey),
    /// The owner key is the tweaked key of a Taproot address.
    OutputKey(TweakedOwner),
    /// This validator key can burn the whole stake of another owner, and may be a stranger's.
    ForeignValidator(PublicKey),
}

impl fmt::Display for OwnerWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ForeignOwner(key) => write!(
                f,
                "This wallet does not hold the owner key {key}. Whoever holds that key gets the stake, and this \
                 wallet can never withdraw it. Fund this bond only if the key is yours. {HOW_TO_DELEGATE}"
            ),
            Self::ForeignDelegator(key) => write!(
                f,
                "This wallet does not hold the owner key {key}. Whoever holds that key gets the stake, and this \
                 wallet can never withdraw it. With --delegate, --owner must be a key of yours."
            ),
            Self::Swapped(key) => write!(
                f,
                "The two keys look swapped: this wallet holds the validator key, and nothing shows that it holds \
                 the owner key {key}. Whoever holds the owner key gets the stake, and without it this wallet can \
                 never withdraw. With --delegate, --owner is your key and --validator is the other party's."
            ),
            Self::OutputKey(tweaked) => tweaked.fmt(f),
            Self::ForeignValidator(key) => write!(
                f,
                "The validator key {key} alone can burn this whole bond, and only it can unbond early. \
                 Without --delegate, name a separate owner only if both keys are yours. {HOW_TO_DELEGATE}"
            ),
        }
    }
}

impl Warning for OwnerWarning {
    fn tag(&self) -> &'static str {
        match self {
            Self::ForeignOwner(_) | Self::ForeignDelegator(_) => "foreign-owner",
            Self::Swapped(_) => "swapped-keys",
            Self::OutputKey(_) => "tweaked-owner-key",
            Self::ForeignValidator(_) => "foreign-validator",
        }
    }
}

/// An owner key that is the tweaked key of a Taproot address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "The owner key {key} is the tweaked key inside a Taproot address. A wallet spends from that \
     address, but cannot sign a bond's script with that key, so it could never withdraw the stake: \
     the coins would be lost. Do not fund this bond. Request one with {}.",
    match internal {
        Some(internal) => format!("the address's own key, {internal}"),
        None => "the key in the address's descriptor (Core: getaddressinfo)".to_owned(),
    }
)]
pub struct TweakedOwner {
    pub(crate) key: PublicKey,
    /// The key to give in its place, if that is known.
    pub(crate) internal: Option<String>,
}

/// Says that nothing tells whose an owner key is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct UnknownOwner(pub(crate) Parties);

impl fmt::Display for UnknownOwner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "It cannot be told from here whether the owner key {} is yours. Whoever holds that key gets the \
             stake, and a wallet without it can never withdraw. ",
            self.0.owner
        )?;
        match self.0.kind {
            BondKind::Delegated => f.write_str("With --delegate, --owner must be a key of yours."),
            _ => f.write_str(HOW_TO_DELEGATE),
        }
    }
}

#[cfg(test)]
mod tests;
