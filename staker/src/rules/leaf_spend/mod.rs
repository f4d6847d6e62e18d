//! Taking signatures for a bond's leaves back from a signer, in whatever state it returns them.
//!
//! Nothing that the signer says about a signature is trusted: not the field that it is in, its key,
//! its leaf, or its place in a witness. Each is verified against our own PSBT, and the witness is
//! built afresh from that.

use bitcoin::key::TapTweak;
use bitcoin::script::Instruction;
use bitcoin::secp256k1::Message;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{ControlBlock, LeafVersion, Signature};
use bitcoin::{
    Psbt, Script, TapLeafHash, TapNodeHash, TapSighashType, Transaction, TxOut, Witness,
    XOnlyPublicKey,
};
use covenant_protocol::PublicKey;
use covenant_protocol::taproot::SECP;

use super::Signed;
use super::error::SignedError;

/// The signatures that are tried for one input. A bond has three leaves of at most three keys.
const MAX_OFFERED: usize = 16;

const UNTWEAKED: &str = "Have the wallet sign the script with its key as it is (in a browser wallet: disableTweakSigner true, or useTweakSigner false)";

/// Why a signer has returned no usable signature of a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SignatureFault {
    #[error("is not signed; sign it in the wallet first")]
    Missing,
    #[error("has a signature that does not cover the whole transaction")]
    PartialSighash,
    #[error("has a key-path signature, and a bond has no key path. {UNTWEAKED}")]
    KeyPath,
    #[error("is signed with the tweaked key, which is not the one in the script. {UNTWEAKED}")]
    TweakedKey,
    #[error(
        "has no valid signature of the key {0}: the wallet signed with another key, or for another script or amount. Sign the PSBT again as it was written"
    )]
    Invalid(PublicKey),
}

/// Finishes the transaction of `ours` with the signatures in `signed`.
///
/// Each input of `ours` names its coin and one leaf of a bond, and holds any signature that is
/// known already.
pub(crate) fn finish(ours: &Psbt, signed: &Signed) -> Result<Transaction, SignedError> {
    let expected = ours.unsigned_tx.compute_txid();
    let found = signed.transaction().compute_txid();
    if found != expected {
        return Err(SignedError::OtherTransaction { found, expected });
    }
    let mut search = SignatureSearch::new(ours, signed);
    let mut tx = ours.unsigned_tx.clone();
    for (index, input) in tx.input.iter_mut().enumerate() {
        input.witness = search.witness(index).map_err(|fault| match fault {
            SignatureFault::Missing => SignedError::Unsigned { input: index },
            SignatureFault::PartialSighash => SignedError::PartialSighash,
            fault => SignedError::Signature {
                input: index,
                fault,
            },
        })?;
    }
    Ok(tx)
}

/// Whether a signature commits to every input and output.
///
/// Any other lets a stranger redirect a withdrawal. And `slash` and `unbond` differ only in their
/// outputs, so a signature that skips those signs both.
pub(super) fn covers_all(signature: &Signature) -> bool {
    matches!(
        signature.sighash_type,
        TapSighashType::Default | TapSighashType::All
    )
}

/// The leaf through which an input spends.
struct Leaf<'a> {
    script: &'a Script,
    control: &'a ControlBlock,
    hash: TapLeafHash,
}

impl Leaf<'_> {
    /// The keys that must sign, in the script's order. No lock takes 32 bytes.
    fn keys(&self) -> Vec<XOnlyPublicKey> {
        let key_of = |instruction: Instruction<'_>| {
            XOnlyPublicKey::from_slice(instruction.push_bytes()?.as_bytes()).ok()
        };
        self.script
            .instructions()
            .flatten()
            .filter_map(key_of)
            .collect()
    }

    fn merkle_root(&self) -> TapNodeHash {
        let siblings = self.control.merkle_branch.iter().copied();
        siblings.fold(self.hash.into(), TapNodeHash::from_node_hashes)
    }
}

/// Looks for valid signatures for `ours` in what a signer has returned for the same transaction.
pub(super) struct SignatureSearch<'a> {
    ours: &'a Psbt,
    signed: &'a Signed,
    coins: Vec<TxOut>,
    sighashes: SighashCache<&'a Transaction>,
}

impl<'a> SignatureSearch<'a> {
    pub(super) fn new(ours: &'a Psbt, signed: &'a Signed) -> Self {
        let inputs = ours.inputs.iter();
        Self {
            ours,
            signed,
            coins: inputs
                .filter_map(|input| input.witness_utxo.clone())
                .collect(),
            sighashes: SighashCache::new(&ours.unsigned_tx),
        }
    }

    fn leaf(&self, index: usize) -> Result<Leaf<'a>, SignatureFault> {
        let leaves = &self.ours.inputs[index].tap_scripts;
        let (control, (script, _)) = leaves.first_key_value().ok_or(SignatureFault::Missing)?;
        Ok(Leaf {
            script,
            control,
            hash: TapLeafHash::from_script(script, LeafVersion::TapScript),
        })
    }

    fn witness(&mut self, index: usize) -> Result<Witness, SignatureFault> {
        let leaf = self.leaf(index)?;
        let mut witness = Witness::new();
        // The script's first key takes its signature from the top of the stack.
        for key in leaf.keys().into_iter().rev() {
            let known = &self.ours.inputs[index].tap_script_sigs;
            let signature = match known.get(&(key, leaf.hash)) {
                Some(signature) => *signature,
                None => self.signature_of(key, index)?,
            };
            witness.push(signature.to_vec());
        }
        witness.push(leaf.script);
        witness.push(leaf.control.serialize());
        Ok(witness)
    }

    /// The signer's signature of `key` for input `index`, if it is valid and covers everything.
    pub(super) fn signature_of(
        &mut self,
        key: XOnlyPublicKey,
        index: usize,
    ) -> Result<Signature, SignatureFault> {
        let leaf = self.leaf(index)?;
        let mut offered = self.offered(index, &leaf);
        for signature in &offered {
            if covers_all(signature) && self.verifies(signature, key, index, Some(leaf.hash)) {
                return Ok(*signature);
            }
        }
        // Those that we gave the signer say nothing about what it did.
        let known = &self.ours.inputs[index].tap_script_sigs;
        offered.retain(|signature| !known.values().any(|given| given == signature));
        Err(self.diagnose(&offered, key, index, &leaf))
    }

    /// Everything about input `index` that has the form of a Schnorr signature.
    fn offered(&self, index: usize, leaf: &Leaf<'_>) -> Vec<Signature> {
        let mut offered = Vec::new();
        let mut witness = Some(&self.signed.transaction().input[index].witness);
        if let Some(psbt) = self.signed.psbt() {
            let input = &psbt.inputs[index];
            offered.extend(input.tap_key_sig);
            offered.extend(input.tap_script_sigs.values().take(MAX_OFFERED));
            witness = input.final_script_witness.as_ref();
        }
        // A control block can have a signature's length.
        let control = leaf.control.serialize();
        let items = witness.into_iter().flatten().take(MAX_OFFERED);
        let others = items.filter(|item| *item != control);
        offered.extend(others.filter_map(|item| Signature::from_slice(item).ok()));
        offered
    }

    /// Names what the signer did in place of signing the leaf with `key`.
    fn diagnose(
        &mut self,
        offered: &[Signature],
        key: XOnlyPublicKey,
        index: usize,
        leaf: &Leaf<'_>,
    ) -> SignatureFault {
        if offered.is_empty() {
            return SignatureFault::Missing;
        }
        // A wallet tweaks its key as for an address of its own, or with the bond's Merkle root.
        let tweaked = [None, Some(leaf.merkle_root())]
            .map(|root| key.tap_tweak(&SECP, root).0.to_x_only_public_key());
        for signature in offered {
            for signer in tweaked {
                if self.verifies(signature, signer, index, Some(leaf.hash)) {
                    return SignatureFault::TweakedKey;
                }
            }
            for signer in tweaked.into_iter().chain([key]) {
                if self.verifies(signature, signer, index, None) {
                    return SignatureFault::KeyPath;
                }
            }
        }
        if !offered.iter().all(covers_all) {
            return SignatureFault::PartialSighash;
        }
        SignatureFault::Invalid(PublicKey(key))
    }

    /// Whether `key` has signed input `index` through `leaf`, or through the key path without one.
    fn verifies(
        &mut self,
        signature: &Signature,
        key: XOnlyPublicKey,
        index: usize,
        leaf: Option<TapLeafHash>,
    ) -> bool {
        // BIP-342 signs this position when no `OP_CODESEPARATOR` has run.
        let leaf = leaf.map(|leaf| (leaf, u32::MAX));
        let coins = Prevouts::All(&self.coins);
        self.sighashes
            .taproot_signature_hash(index, &coins, None, leaf, signature.sighash_type)
            .is_ok_and(|sighash| {
                SECP.verify_schnorr(&signature.signature, &Message::from(sighash), &key)
                    .is_ok()
            })
    }
}

#[cfg(test)]
mod tests;
