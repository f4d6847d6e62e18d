//! A transaction out of a bond, on its way to the validator's or the owner's signature.

use bitcoin::{Amount, Psbt, TapSighashType, Transaction, TxIn, taproot};
use covenant_protocol::{
    Bond, Contract, IdentityKey, PublicKey, Signature, SlashSignatures, Stage, TxKind,
};

use super::error::SignedError;
use super::{KeyOrigins, Signed, export};
use crate::StakerError;

/// The transactions of a delegation that its owner signs ahead.
pub(crate) const SLASHES: [TxKind; 2] = [TxKind::Slash, TxKind::SlashUnbonding];

/// One of the two keys that a staker names for a bond.
#[derive(Debug, Clone, Copy)]
pub(crate) enum BondKey {
    Validator(PublicKey),
    Owner(PublicKey),
}

impl BondKey {
    fn public(self) -> PublicKey {
        match self {
            Self::Validator(key) | Self::Owner(key) => key,
        }
    }

    /// Refuses any private key but this one's.
    pub(crate) fn check(self, key: &IdentityKey) -> Result<(), StakerError> {
        if key.public() == self.public() {
            return Ok(());
        }
        Err(StakerError::WrongKey {
            role: match self {
                Self::Validator(_) => "validator",
                Self::Owner(_) => "owner",
            },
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

    /// The PSBT with the keys' origins, for an outside signer. `None` if no wallet could finish it.
    pub(crate) fn into_wallet_psbt(mut self, origins: &KeyOrigins) -> Option<Psbt> {
        if self.encrypted.is_some() {
            return None;
        }
        export::prepare(&mut self.psbt, origins);
        Some(self.psbt)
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
    pub fn complete(bond: &Bond, signed: Signed) -> Result<Transaction, StakerError> {
        Ok(complete(bond, signed)?)
    }
}

fn complete(bond: &Bond, mut signed: Signed) -> Result<Transaction, SignedError> {
    let contract = bond.contract();
    let txid = signed.transaction().compute_txid();
    if txid == contract.outpoint(Stage::Bond).txid {
        return Err(SignedError::FundingNotSpend);
    }
    let kind = contract.kind_of(txid);
    // A signer may strip the fields that it did not need, the committee's signature among them. So
    // its signatures are moved into the package's own PSBT input.
    if let Some(kind) = kind
        && let Some(psbt) = signed.psbt_mut()
    {
        let ours = bond.psbt(kind).inputs.remove(0);
        let input = &mut psbt.inputs[0];
        let theirs = std::mem::replace(input, ours);
        input.tap_script_sigs.extend(theirs.tap_script_sigs);
        input.final_script_witness = theirs.final_script_witness;
    }
    let tx = signed.finish()?;
    // `slash` and `unbond` differ only in their outputs, so a signature that skips those signs
    // both.
    if !tx.input.iter().all(signs_whole_transaction) {
        return Err(SignedError::PartialSighash);
    }
    if kind.is_none() && !is_withdrawal(contract, &tx) {
        return Err(SignedError::ForeignSpend);
    }
    Ok(tx)
}

/// Whether the staker's signature, which is first in the witness, covers every input and output.
fn signs_whole_transaction(input: &TxIn) -> bool {
    match input.witness.nth(0).map(taproot::Signature::from_slice) {
        Some(Ok(signature)) => {
            matches!(
                signature.sighash_type,
                TapSighashType::Default | TapSighashType::All
            )
        }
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
/// them.
pub fn owner_signatures(
    bond: &Bond,
    signed: &[Signed],
) -> Result<SlashSignatures<Signature>, StakerError> {
    let contract = bond.contract();
    Ok(SlashSignatures {
        slash: owner_signature(contract, TxKind::Slash, signed)?,
        slash_unbonding: owner_signature(contract, TxKind::SlashUnbonding, signed)?,
    })
}

fn owner_signature(
    contract: &Contract,
    kind: TxKind,
    signed: &[Signed],
) -> Result<Signature, SignedError> {
    let psbt = signed
        .iter()
        .filter_map(Signed::psbt)
        .find(|psbt| psbt.unsigned_tx == *contract.transaction(kind))
        .ok_or(SignedError::SlashMissing(kind))?;
    let key_and_leaf = (contract.request().owner.0, contract.covenant_leaf(kind));
    let signature = psbt.inputs[0]
        .tap_script_sigs
        .get(&key_and_leaf)
        .ok_or(SignedError::SlashUnsigned(kind))?;
    // A package has room for 64 bytes, and any other sighash type adds a byte.
    if signature.sighash_type != TapSighashType::Default {
        return Err(SignedError::SlashSighash(kind));
    }
    Ok(Signature(signature.signature.serialize()))
}

#[cfg(test)]
mod tests {
    use bitcoin::Witness;

    use super::*;
    use crate::testing::{self, delegation, order, owner, signed_by_wallet, validator};

    /// `spend` as a wallet returns it that adds a signature and strips every other field.
    fn signed_outside(spend: &Spend, key: &IdentityKey) -> Psbt {
        let input = &spend.psbt.inputs[0];
        let leaf = input.tap_key_origins[&key.public().0].0[0];
        let spent = [input.witness_utxo.clone().unwrap()];
        let signature = key
            .sign_leaf(&spend.psbt.unsigned_tx, 0, &spent, leaf)
            .unwrap();
        let mut psbt = Psbt::from_unsigned_tx(spend.psbt.unsigned_tx.clone()).unwrap();
        psbt.inputs[0]
            .tap_script_sigs
            .insert((key.public().0, leaf), signature);
        psbt
    }

    #[test]
    fn the_validator_unbonds_its_own_bond_and_the_owner_a_delegation() {
        let cases = [
            (order(), validator(), owner(), "validator"),
            (delegation(), owner(), validator(), "owner"),
        ];
        for (order, right, wrong, needed) in cases {
            let spend = Spend::presigned(testing::signed(&order).bond(), TxKind::Unbond);
            assert!(matches!(
                spend.clone().sign(&wrong),
                Err(StakerError::WrongKey { role, .. }) if role == needed
            ));
            assert!(spend.sign(&right).is_ok());
        }
    }

    #[test]
    fn a_signer_may_strip_the_committees_signature() {
        let package = testing::signed(&order());
        let spend = Spend::presigned(package.bond(), TxKind::Unbond);
        let completed = complete(package.bond(), signed_outside(&spend, &validator()).into());
        assert_eq!(completed.unwrap(), spend.sign(&validator()).unwrap());
    }

    #[test]
    fn a_signature_that_leaves_the_outputs_open_is_refused() {
        let package = testing::signed(&order());
        let mut tx = Spend::presigned(package.bond(), TxKind::Unbond)
            .sign(&validator())
            .unwrap();
        let mut stack = tx.input[0].witness.to_vec();
        stack[0].push(TapSighashType::None as u8);
        tx.input[0].witness = Witness::from_slice(&stack);
        assert!(matches!(
            complete(package.bond(), tx.into()),
            Err(SignedError::PartialSighash)
        ));
    }

    #[test]
    fn the_funding_and_a_strangers_transaction_are_no_spends_of_the_bond() {
        let package = testing::signed(&order());
        let bond = package.bond();
        let funding = signed_by_wallet(bond.contract().funding());
        let payment = signed_by_wallet(testing::draft().transaction());
        assert!(matches!(
            complete(bond, funding),
            Err(SignedError::FundingNotSpend)
        ));
        assert!(matches!(
            complete(bond, payment),
            Err(SignedError::ForeignSpend)
        ));
    }

    #[test]
    fn a_delegations_slash_is_not_handed_to_a_wallet() {
        let package = testing::signed(&delegation());
        let for_wallet =
            |kind| Spend::presigned(package.bond(), kind).into_wallet_psbt(&KeyOrigins::default());
        assert!(for_wallet(TxKind::Slash).is_none());
        assert!(for_wallet(TxKind::Unbond).is_some());
    }

    #[test]
    fn the_owners_signatures_are_taken_from_both_psbts_in_any_order() {
        let mut bond = testing::signed(&delegation()).bond().clone();
        let mut signed = Vec::new();
        for kind in SLASHES {
            signed.insert(
                0,
                signed_outside(&Spend::for_owner(&bond, kind), &owner()).into(),
            );
        }
        assert!(matches!(
            owner_signature(bond.contract(), TxKind::Slash, &signed[..1]),
            Err(SignedError::SlashMissing(TxKind::Slash))
        ));
        let signatures = owner_signatures(&bond, &signed).unwrap();
        assert_eq!(bond.add_owner_signatures(signatures), Ok(()));
    }
}
