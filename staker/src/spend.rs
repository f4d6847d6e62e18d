//! A transaction out of a bond, on its way to the validator's or the owner's signature.

use std::path::Path;

use bitcoin::{Psbt, TapSighashType, Transaction, taproot};
use covenant_config::{Access, FileError, create_file};
use covenant_protocol::{Bond, IdentityKey, PublicKey, Signature, SlashSignatures, Stage, TxKind};

use crate::file::holds_transaction;
use crate::{KeyOrigins, Signed, StakerError};

/// A PSBT that lacks the signature of one key.
#[derive(Debug, Clone)]
pub struct Spend {
    pub(crate) psbt: Psbt,
    pub(crate) role: &'static str,
    pub(crate) key: PublicKey,
    /// For a delegation's slash, whose committee signature only the validator's key itself can decrypt.
    pub(crate) encrypted: Option<(Box<Bond>, TxKind)>,
}

impl Spend {
    /// One of the committee's transactions, for the validator to sign; or a delegation's `unbond`, for its owner.
    pub fn presigned(bond: &Bond, kind: TxKind) -> Self {
        let contract = bond.contract();
        let key = bond.contract().finisher(kind);
        let role = if key == contract.request().validator {
            "validator"
        } else {
            "owner"
        };
        let encrypted = contract
            .adaptor(kind)
            .map(|_| (Box::new(bond.clone()), kind));
        Self {
            psbt: bond.psbt(kind),
            role,
            key,
            encrypted,
        }
    }

    /// A delegation's slash, for its owner to sign ahead. See [`owner_signatures`].
    pub fn for_owner(bond: &Bond, kind: TxKind) -> Self {
        let mut psbt = bond.psbt(kind);
        let key = bond.contract().request().owner;
        psbt.inputs[0]
            .tap_key_origins
            .retain(|listed, _| *listed == key.0);
        Self {
            psbt,
            role: "owner",
            key,
            encrypted: None,
        }
    }

    /// Refuses any key but the one that this needs.
    pub fn check_key(&self, key: &IdentityKey) -> Result<(), StakerError> {
        if key.public() == self.key {
            return Ok(());
        }
        Err(StakerError::WrongKey {
            role: self.role,
            expected: self.key.into(),
            found: key.public().into(),
        })
    }

    /// The PSBT.
    pub fn psbt(&self) -> &Psbt {
        &self.psbt
    }

    /// Writes the PSBT in base64 for an outside signer, unless `path` holds this transaction already.
    pub fn save(mut self, path: &Path, origins: &KeyOrigins) -> Result<(), FileError> {
        if self.encrypted.is_some() {
            return Err(FileError::invalid(
                path,
                "not written: no wallet can decrypt the committee's signature on a delegation's slash; give --key-file",
            ));
        }
        if holds_transaction(path, &self.psbt.unsigned_tx)? {
            return Ok(());
        }
        origins.apply(&mut self.psbt);
        create_file(path, self.psbt.to_string().as_bytes(), Access::Private)
    }

    /// Signs, and checks the result against the scripts.
    pub fn sign(mut self, key: &IdentityKey) -> Result<Transaction, StakerError> {
        self.check_key(key)?;
        if let Some((bond, kind)) = &self.encrypted {
            self.psbt = bond.decrypted_psbt(*kind, key)?;
        }
        let spent: Vec<_> = self
            .psbt
            .inputs
            .iter()
            .filter_map(|input| input.witness_utxo.clone())
            .collect();
        for (index, input) in self.psbt.inputs.iter_mut().enumerate() {
            for &leaf in input
                .tap_key_origins
                .get(&self.key.0)
                .into_iter()
                .flat_map(|(leaves, _)| leaves)
            {
                let signature = key.sign_leaf(&self.psbt.unsigned_tx, index, &spent, leaf);
                input
                    .tap_script_sigs
                    .extend(signature.map(|signature| ((self.key.0, leaf), signature)));
            }
        }
        Signed::from(self.psbt).finish()
    }

    /// Finishes what an outside signer returned, if it spends this bond and nothing else.
    pub fn complete(bond: &Bond, mut signed: Signed) -> Result<Transaction, StakerError> {
        let contract = bond.contract();
        let kind = contract.kind_of(signed.transaction().compute_txid());
        // A signer may strip the fields that it did not need, the committee's signature among them.
        if let (Some(kind), Some(psbt)) = (kind, signed.psbt_mut()) {
            let theirs = std::mem::replace(&mut psbt.inputs[0], bond.psbt(kind).inputs.remove(0));
            psbt.inputs[0]
                .tap_script_sigs
                .extend(theirs.tap_script_sigs);
            psbt.inputs[0].final_script_witness = theirs.final_script_witness;
        }
        if kind.is_none()
            && signed.transaction().compute_txid() == contract.outpoint(Stage::Bond).txid
        {
            return Err(StakerError::Signed(
                "this is the funding transaction; send it with `covenant bond fund`".into(),
            ));
        }
        let tx = signed.finish()?;
        // `slash` and `unbond` differ only in their outputs, so a signature that skips those signs both.
        let covers_all = |input: &bitcoin::TxIn| {
            let signature = input
                .witness
                .nth(0)
                .and_then(|bytes| taproot::Signature::from_slice(bytes).ok());
            signature.is_none_or(|signature| {
                matches!(
                    signature.sighash_type,
                    TapSighashType::Default | TapSighashType::All
                )
            })
        };
        if !tx.input.iter().all(covers_all) {
            return Err(StakerError::Signed(
                "a signature does not cover the whole transaction, so anyone could redirect the coins".into(),
            ));
        }
        if kind.is_some() {
            return Ok(tx);
        }
        let owner_leaves = contract
            .stages()
            .iter()
            .map(|&stage| {
                contract
                    .withdrawal_input(stage, bitcoin::Amount::ZERO)
                    .tap_scripts
            })
            .collect::<Vec<_>>();
        for input in &tx.input {
            let [_, script, control] = &input.witness.to_vec()[..] else {
                return Err(foreign());
            };
            if !owner_leaves
                .iter()
                .flatten()
                .any(|(ours, leaf)| ours.serialize() == *control && leaf.0.as_bytes() == script)
            {
                return Err(foreign());
            }
        }
        Ok(tx)
    }
}

/// The owner's signatures in the two PSBTs from [`Spend::for_owner`], once a wallet has signed them.
pub fn owner_signatures(
    bond: &Bond,
    signed: &[Signed],
) -> Result<SlashSignatures<Signature>, StakerError> {
    let contract = bond.contract();
    let find = |kind: TxKind| {
        let fail = |flaw: &str| StakerError::Signed(format!("{kind} {flaw}"));
        let psbt = signed
            .iter()
            .filter_map(Signed::psbt)
            .find(|psbt| psbt.unsigned_tx == *contract.transaction(kind));
        let input = &psbt
            .ok_or_else(|| fail("of this bond is not among the PSBTs"))?
            .inputs[0];
        let signature = input
            .tap_script_sigs
            .get(&(contract.request().owner.0, contract.covenant_leaf(kind)));
        let bytes = signature
            .ok_or_else(|| fail("is not signed by the owner"))?
            .to_vec();
        bytes
            .try_into()
            .map(Signature)
            .map_err(|_| fail("must be signed with SIGHASH_DEFAULT"))
    };
    Ok(SlashSignatures {
        slash: find(TxKind::Slash)?,
        slash_unbonding: find(TxKind::SlashUnbonding)?,
    })
}

fn foreign() -> StakerError {
    StakerError::Signed(
        "this is neither a pre-signed transaction of this bond nor a withdrawal from it".into(),
    )
}
