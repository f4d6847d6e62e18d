//! A package that agrees with itself, and the signatures that it holds.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use bitcoin::{Psbt, Transaction, taproot};

use super::{Package, SlashSignatures};
use crate::musig::CommitteeSignature;
use crate::refusal::require;
use crate::taproot::with_default_sighash;
use crate::{BondKind, Contract, IdentityKey, PublicKey, Refusal, Signature, Tag, TxKind};

/// A package that agrees with itself: enough to spend from the bond, not to fund it or count it as
/// stake.
#[derive(Debug, Clone)]
pub struct Bond {
    pub(super) package: Package,
    pub(super) contract: Contract,
    pub(super) signatures: [CommitteeSignature; 3],
}

pub(super) fn insert(
    psbt: &mut Psbt,
    contract: &Contract,
    kind: TxKind,
    key: PublicKey,
    signature: &Signature,
) {
    psbt.inputs[0].tap_script_sigs.insert(
        (key.0, contract.covenant_leaf(kind)),
        with_default_sighash(signature),
    );
}

/// A transaction as a package holds it. An encrypted signature has no place in a PSBT.
pub(super) fn committee_psbt(
    contract: &Contract,
    kind: TxKind,
    signature: &CommitteeSignature,
) -> Psbt {
    let mut psbt = contract.psbt(kind);
    if let CommitteeSignature::Plain(signature) = signature {
        insert(
            &mut psbt,
            contract,
            kind,
            contract.committee_key(),
            signature,
        );
    }
    psbt
}

/// Parses a PSBT in base64 that should be `unsigned` with a signature added.
///
/// Three bytes of a Taproot tree can take four kilobytes once they are parsed, so the parser gets no
/// more bytes than the right PSBT can have. It ignores what follows a PSBT's end in any case.
pub(super) fn parse_psbt(text: &str, unsigned: &Psbt) -> Option<Psbt> {
    const SIGNATURE_ROOM: usize = 1024;
    let mut bytes = STANDARD.decode(text).ok()?;
    bytes.truncate(unsigned.serialize().len() + SIGNATURE_ROOM);
    Psbt::deserialize(&bytes).ok()
}

pub(super) fn check_owner(
    contract: &Contract,
    signatures: &SlashSignatures<Signature>,
) -> Result<(), Refusal> {
    for (kind, signature) in signatures.iter() {
        require!(
            contract
                .request()
                .owner
                .verifies(contract.sighash(kind), signature),
            SignatureInvalid,
            "the owner's signature on {kind} is not valid"
        );
    }
    Ok(())
}

impl Bond {
    /// The package, in its canonical spelling.
    pub fn package(&self) -> &Package {
        &self.package
    }

    /// Its contract.
    pub fn contract(&self) -> &Contract {
        &self.contract
    }

    /// A pre-signed transaction with the signatures that anyone can read: the committee's, or on a
    /// delegation's slash the owner's.
    pub fn psbt(&self, kind: TxKind) -> Psbt {
        let mut psbt = committee_psbt(&self.contract, kind, &self.signatures[kind as usize]);
        if let Some(signature) = self
            .owner_signatures()
            .and_then(|signatures| signatures.get(kind))
        {
            insert(
                &mut psbt,
                &self.contract,
                kind,
                self.contract.request().owner,
                signature,
            );
        }
        psbt
    }

    /// A delegating owner's signatures, if it has made them.
    pub fn owner_signatures(&self) -> Option<&SlashSignatures<Signature>> {
        self.package.delegation.as_ref()?.owner_signatures.as_ref()
    }

    /// Refuses a delegation that the validator's key could not slash yet.
    pub fn check_slashable(&self) -> Result<(), Refusal> {
        require!(
            self.package.request.kind == BondKind::Validator || self.owner_signatures().is_some(),
            OwnerUnsigned,
            "the owner has not pre-signed the two slashes, so this is no stake yet; run `covenant bond presign`"
        );
        Ok(())
    }

    /// Adds a delegating owner's signatures, if they are valid.
    pub fn add_owner_signatures(
        &mut self,
        signatures: SlashSignatures<Signature>,
    ) -> Result<(), Refusal> {
        let Some(delegation) = &mut self.package.delegation else {
            return Err(Refusal::new(
                Tag::ContractMismatch,
                "only a delegation takes the owner's signatures",
            ));
        };
        check_owner(&self.contract, &signatures)?;
        delegation.owner_signatures = Some(signatures);
        Ok(())
    }

    /// Signs both slashes of a delegation as its owner.
    pub fn presign(&mut self, owner: &IdentityKey) -> Result<(), Refusal> {
        let sign = |kind| owner.sign(self.contract.sighash(kind), &[0; 32]);
        self.add_owner_signatures(SlashSignatures {
            slash: sign(TxKind::Slash),
            slash_unbonding: sign(TxKind::SlashUnbonding),
        })
    }

    /// [`Self::psbt`], with the committee's signature decrypted where it needs that.
    ///
    /// A decrypted signature gives the validator's key to everyone who holds the package.
    pub fn decrypted_psbt(&self, kind: TxKind, validator: &IdentityKey) -> Result<Psbt, Refusal> {
        let mut psbt = self.psbt(kind);
        if let CommitteeSignature::Encrypted(encrypted) = &self.signatures[kind as usize] {
            self.check_slashable()?;
            let key = self.contract.committee_key();
            let signature = encrypted
                .decrypt(validator)
                .filter(|s| key.verifies(self.contract.sighash(kind), s));
            let wrong = || {
                Refusal::new(
                    Tag::SignatureInvalid,
                    "only the validator's key decrypts this signature",
                )
            };
            insert(
                &mut psbt,
                &self.contract,
                kind,
                key,
                &signature.ok_or_else(wrong)?,
            );
        }
        Ok(psbt)
    }

    /// The validator's key, if `tx` holds a decrypted signature of this bond. Any witness may be
    /// given.
    pub fn revealed_key(&self, tx: &Transaction) -> Option<IdentityKey> {
        let kind = self.contract.kind_of(tx.compute_txid())?;
        let CommitteeSignature::Encrypted(encrypted) = &self.signatures[kind as usize] else {
            return None;
        };
        let signatures = tx.input[0]
            .witness
            .iter()
            .filter_map(|item| taproot::Signature::from_slice(item).ok());
        signatures
            .filter_map(|found| encrypted.recover(&Signature(found.signature.serialize())))
            .find(|key| key.public() == self.contract.request().validator)
    }
}
