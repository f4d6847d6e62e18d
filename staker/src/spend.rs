//! A transaction out of a bond, on its way to the validator's or the owner's signature.

use std::path::Path;

use bitcoin::{Psbt, TapSighashType, Transaction, taproot};
use covenant_config::{Access, FileError, create_file};
use covenant_protocol::{Bond, IdentityKey, PublicKey, Stage, TxKind};

use crate::file::holds_transaction;
use crate::{KeyOrigins, Signed, StakerError};

/// A PSBT that lacks the signature of one key.
#[derive(Debug, Clone)]
pub struct Spend {
    pub(crate) psbt: Psbt,
    pub(crate) role: &'static str,
    pub(crate) key: PublicKey,
}

impl Spend {
    /// One of the committee's transactions, for the validator to sign.
    pub fn presigned(bond: &Bond, kind: TxKind) -> Self {
        Self { psbt: bond.psbt(kind), role: "validator", key: bond.contract().request().validator }
    }

    /// The PSBT.
    pub fn psbt(&self) -> &Psbt {
        &self.psbt
    }

    /// Writes the PSBT in base64 for an outside signer, unless `path` holds this transaction already.
    pub fn save(mut self, path: &Path, origins: &KeyOrigins) -> Result<(), FileError> {
        if holds_transaction(path, &self.psbt.unsigned_tx)? {
            return Ok(());
        }
        origins.apply(&mut self.psbt);
        create_file(path, self.psbt.to_string().as_bytes(), Access::Private)
    }

    /// Signs, and checks the result against the scripts.
    pub fn sign(mut self, key: &IdentityKey) -> Result<Transaction, StakerError> {
        if key.public() != self.key {
            return Err(StakerError::WrongKey {
                role: self.role,
                expected: self.key.into(),
                found: key.public().into(),
            });
        }
        let spent: Vec<_> = self.psbt.inputs.iter().filter_map(|input| input.witness_utxo.clone()).collect();
        for (index, input) in self.psbt.inputs.iter_mut().enumerate() {
            for &leaf in input.tap_key_origins.values().flat_map(|(leaves, _)| leaves) {
                let signature = key.sign_leaf(&self.psbt.unsigned_tx, index, &spent, leaf);
                input.tap_script_sigs.extend(signature.map(|signature| ((self.key.0, leaf), signature)));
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
            psbt.inputs[0].tap_script_sigs.extend(theirs.tap_script_sigs);
            psbt.inputs[0].final_script_witness = theirs.final_script_witness;
        }
        if kind.is_none() && signed.transaction().compute_txid() == contract.outpoint(Stage::Bond).txid {
            return Err(StakerError::Signed(
                "this is the funding transaction; send it with `covenant bond fund`".into(),
            ));
        }
        let tx = signed.finish()?;
        // `slash` and `unbond` differ only in their outputs, so a signature that skips those signs both.
        let covers_all = |input: &bitcoin::TxIn| {
            let signature = input.witness.nth(0).and_then(|bytes| taproot::Signature::from_slice(bytes).ok());
            signature.is_none_or(|signature| {
                matches!(signature.sighash_type, TapSighashType::Default | TapSighashType::All)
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
        let owner_leaves = [Stage::Bond, Stage::Unbonding]
            .map(|stage| contract.withdrawal_input(stage, bitcoin::Amount::ZERO).tap_scripts);
        for input in &tx.input {
            let [_, _, control] = &input.witness.to_vec()[..] else { return Err(foreign()) };
            if !owner_leaves.iter().flat_map(|leaves| leaves.keys()).any(|ours| ours.serialize() == *control)
            {
                return Err(foreign());
            }
        }
        Ok(tx)
    }
}

fn foreign() -> StakerError {
    StakerError::Signed(
        "this is neither a pre-signed transaction of this bond nor a withdrawal from it".into(),
    )
}
