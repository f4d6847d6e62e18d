//! A transaction out of a bond, on its way to the validator's or the owner's signature.

use bitcoin::{Amount, Psbt, TapSighashType, Transaction, TxIn, psbt, taproot};
use covenant_protocol::{
    Bond, Contract, IdentityKey, PublicKey, Signature, SlashSignatures, Stage, TxKind,
};

use super::error::SignedError;
use super::leaf_spend::{self, SignatureFault, SignatureSearch, covers_all};
use super::renewal::is_renewal;
use super::status::spent_by;
use super::withdrawal::StageCoin;
use super::{KeyOrigins, Signed, export};
use crate::StakerError;

/// The transactions of a delegation that its owner signs ahead.
pub(crate) const SLASHES: [TxKind; 2] = [TxKind::Slash, TxKind::SlashUnbonding];

/// An input from a bond takes over 75 vB, and no node relays more than 100,000 vB.
const MAX_STANDARD_INPUTS: usize = 1_400;

/// One of the two keys that a staker names for a bond.
#[derive(Debug, Clone, Copy)]
pub(crate) enum BondKey {
    Validator(PublicKey),
    Owner(PublicKey),
}

impl BondKey {
    pub(crate) fn public(self) -> PublicKey {
        match self {
            Self::Validator(key) | Self::Owner(key) => key,
        }
    }

    pub(crate) fn role(self) -> &'static str {
        match self {
            Self::Validator(_) => "validator",
            Self::Owner(_) => "owner",
        }
    }

    /// Refuses any private key but this one's.
    pub(crate) fn check(self, key: &IdentityKey) -> Result<(), StakerError> {
        if key.public() == self.public() {
            return Ok(());
        }
        Err(StakerError::WrongKey {
            role: self.role(),
            expected: self.public().into(),
            found: key.public().into(),
        })
    }
}

/// A PSBT that lacks the signature of one key.
#[derive(Debug, Clone)]
pub struct Spend {
    psbt: Psbt,
    key: BondKey,
    /// This is set for a delegation's slash, whose committee signature only the validator's private
    /// key can decrypt.
    encrypted: Option<(Box<Bond>, TxKind)>,
}

impl Spend {
    /// One of the committee's transactions, for the validator to sign; or a delegation's `unbond`,
    /// for its owner.
    pub fn presigned(bond: &Bond, kind: TxKind) -> Self {
        let contract = bond.contract();
        let finisher = contract.finisher(kind);
        let key = if finisher == contract.request().validator {
            BondKey::Validator(finisher)
        } else {
            BondKey::Owner(finisher)
        };
        let is_encrypted = contract.adaptor(kind).is_some();
        Self {
            psbt: bond.psbt(kind),
            key,
            encrypted: is_encrypted.then(|| (Box::new(bond.clone()), kind)),
        }
    }

    /// A delegation's slash, for its owner to sign ahead. See [`owner_signatures`].
    pub fn for_owner(bond: &Bond, kind: TxKind) -> Self {
        let owner = bond.contract().request().owner;
        let mut psbt = bond.psbt(kind);
        // A wallet that also holds the validator's key must not sign with it, which would finish
        // the slash.
        psbt.inputs[0]
            .tap_key_origins
            .retain(|key, _| *key == owner.0);
        Self::by_owner(bond, psbt)
    }

    /// A PSBT that the owner of `bond` is to sign.
    pub(super) fn by_owner(bond: &Bond, psbt: Psbt) -> Self {
        Self {
            psbt,
            key: BondKey::Owner(bond.contract().request().owner),
            encrypted: None,
        }
    }

    /// Refuses any key but the one that this needs.
    pub fn check_key(&self, key: &IdentityKey) -> Result<(), StakerError> {
        self.key.check(key)
    }

    /// The PSBT.
    pub fn psbt(&self) -> &Psbt {
        &self.psbt
    }

    /// The key whose signature it lacks.
    pub(crate) fn key(&self) -> BondKey {
        self.key
    }

    /// The PSBT with the keys' origins, for an outside signer. `None` if no wallet could finish it.
    pub(crate) fn wallet_psbt(&self, origins: &KeyOrigins) -> Option<Psbt> {
        if self.encrypted.is_some() {
            return None;
        }
        let mut psbt = self.psbt.clone();
        export::prepare(&mut psbt, origins);
        Some(psbt)
    }

    /// Finishes this very transaction with what an outside signer has returned for it.
    pub(crate) fn finish_with(&self, signed: &Signed) -> Result<Transaction, StakerError> {
        Ok(leaf_spend::finish(&self.psbt, signed)?)
    }

    /// Signs, and checks the result against the scripts.
    pub fn sign(self, key: &IdentityKey) -> Result<Transaction, StakerError> {
        self.check_key(key)?;
        let mut psbt = match &self.encrypted {
            Some((bond, kind)) => bond.decrypted_psbt(*kind, key)?,
            None => self.psbt,
        };
        let public = key.public().0;
        let spent: Vec<_> = psbt
            .inputs
            .iter()
            .filter_map(|input| input.witness_utxo.clone())
            .collect();
        for (index, input) in psbt.inputs.iter_mut().enumerate() {
            let Some((leaves, _)) = input.tap_key_origins.get(&public) else {
                continue;
            };
            for &leaf in leaves {
                if let Some(signature) = key.sign_leaf(&psbt.unsigned_tx, index, &spent, leaf) {
                    input.tap_script_sigs.insert((public, leaf), signature);
                }
            }
        }
        Ok(Signed::from(psbt).finish()?)
    }

    /// Finishes what an outside signer returned, if it spends this bond and nothing else.
    ///
    /// The signer may have finalised it or not, and dropped any field but its signatures. If it is
    /// a withdrawal of other coins than the stake, call [`Signed::restore`] first.
    pub fn complete(bond: &Bond, signed: Signed) -> Result<Transaction, StakerError> {
        Ok(complete(bond, signed)?)
    }
}

pub(super) fn complete(bond: &Bond, signed: Signed) -> Result<Transaction, SignedError> {
    let contract = bond.contract();
    let txid = signed.transaction().compute_txid();
    // A renewal funds another bond, whose package must be verified first.
    if txid == contract.outpoint(Stage::Bond).txid || is_renewal(signed.transaction()) {
        return Err(SignedError::FundingNotSpend);
    }
    let Some(kind) = contract.kind_of(txid) else {
        return complete_withdrawal(contract, signed);
    };
    leaf_spend::finish(&bond.psbt(kind), &signed).map_err(|error| match contract.adaptor(kind) {
        // It can only come back whole, as the validator's key file has signed it.
        Some(_) => SignedError::EncryptedSlash,
        None => error,
    })
}

fn complete_withdrawal(contract: &Contract, signed: Signed) -> Result<Transaction, SignedError> {
    let inputs = match owner_inputs(contract, &signed) {
        Err(unknown @ SignedError::UnknownCoin(_)) => {
            return take_unverified(contract, signed.finish().map_err(|_| unknown)?);
        }
        inputs => inputs?,
    };
    let mut tx = signed.transaction().clone();
    for input in &mut tx.input {
        input.witness.clear();
    }
    // Only a scriptSig makes this fail, and no spend of a bond has one.
    let unsigned = Psbt::from_unsigned_tx(tx).map_err(|_| SignedError::ForeignSpend)?;
    leaf_spend::finish(&Psbt { inputs, ..unsigned }, &signed)
}

/// The PSBT inputs with which the owner spends the coins of `signed`.
fn owner_inputs(contract: &Contract, signed: &Signed) -> Result<Vec<psbt::Input>, SignedError> {
    let mut expected = Vec::new();
    let mut addresses = Vec::new();
    for &stage in contract.stages() {
        expected.extend(StageCoin::expected(contract, stage));
        addresses.push((stage, contract.address(stage).script_pubkey()));
    }
    let mut inputs = Vec::new();
    for (index, outpoint) in spent_by(signed.transaction()).enumerate() {
        if index == MAX_STANDARD_INPUTS {
            return Err(SignedError::ForeignSpend);
        }
        if let Some(coin) = expected.iter().find(|coin| coin.outpoint == outpoint) {
            inputs.push(contract.withdrawal_input(coin.stage, coin.value));
            continue;
        }
        let coin = signed
            .spent(index)
            .ok_or(SignedError::UnknownCoin(outpoint))?;
        let (stage, _) = addresses
            .iter()
            .find(|(_, script)| *script == coin.script_pubkey)
            .ok_or(SignedError::ForeignSpend)?;
        inputs.push(contract.withdrawal_input(*stage, coin.value));
    }
    if inputs.is_empty() {
        return Err(SignedError::ForeignSpend);
    }
    Ok(inputs)
}

/// Checks the form of a finished withdrawal. Its signatures cannot be verified without the values
/// of all its coins, so that is left to the node.
fn take_unverified(contract: &Contract, tx: Transaction) -> Result<Transaction, SignedError> {
    if !tx.input.iter().all(signs_whole_transaction) {
        return Err(SignedError::PartialSighash);
    }
    if !is_withdrawal(contract, &tx) {
        return Err(SignedError::ForeignSpend);
    }
    Ok(tx)
}

/// Whether the staker's signature, which is first in the witness, covers every input and output.
fn signs_whole_transaction(input: &TxIn) -> bool {
    match input.witness.nth(0).map(taproot::Signature::from_slice) {
        Some(Ok(signature)) => covers_all(&signature),
        // What is no signature redirects nothing, and the node refuses it.
        _ => true,
    }
}

/// Whether every input of `tx` spends one of the bond's addresses through the owner's leaf.
fn is_withdrawal(contract: &Contract, tx: &Transaction) -> bool {
    let mut owner_leaves = Vec::new();
    for &stage in contract.stages() {
        let input = contract.withdrawal_input(stage, Amount::ZERO);
        for (control, (script, _)) in input.tap_scripts {
            owner_leaves.push((script.into_bytes(), control.serialize()));
        }
    }
    tx.input
        .iter()
        .all(|input| match <[_; 3]>::try_from(input.witness.to_vec()) {
            Ok([_signature, script, control]) => owner_leaves.contains(&(script, control)),
            Err(_) => false,
        })
}

/// The owner's signatures in the two PSBTs from [`Spend::for_owner`], once a wallet has signed
/// them. They may come in either order, finalised or not, or as transactions.
pub fn owner_signatures(
    bond: &Bond,
    signed: &[Signed],
) -> Result<SlashSignatures<Signature>, StakerError> {
    Ok(SlashSignatures {
        slash: owner_signature(bond, TxKind::Slash, signed)?,
        slash_unbonding: owner_signature(bond, TxKind::SlashUnbonding, signed)?,
    })
}

fn owner_signature(bond: &Bond, kind: TxKind, signed: &[Signed]) -> Result<Signature, SignedError> {
    let ours = bond.psbt(kind);
    let txid = ours.unsigned_tx.compute_txid();
    let theirs = signed
        .iter()
        .find(|signed| signed.transaction().compute_txid() == txid)
        .ok_or(SignedError::SlashMissing(kind))?;
    let owner = bond.contract().request().owner;
    match SignatureSearch::new(&ours, theirs).signature_of(owner.0, 0) {
        Ok(found) if found.sighash_type == TapSighashType::Default => {
            Ok(Signature(found.signature.serialize()))
        }
        // A package has room for 64 bytes, and any other sighash type adds a byte.
        Ok(_) | Err(SignatureFault::PartialSighash) => Err(SignedError::SlashSighash(kind)),
        Err(SignatureFault::Missing) => Err(SignedError::SlashUnsigned(kind)),
        Err(fault) => Err(SignedError::SlashSignature(kind, fault)),
    }
}

#[cfg(test)]
mod tests;
