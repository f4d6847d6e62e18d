//! Finding the signatures in a signed transaction, and judging how much of it they cover.
//!
//! A signature with any type but `SIGHASH_ALL` or `SIGHASH_DEFAULT` stays valid in another
//! transaction. Whoever sees it can change the funding's txid, and often where the coins go.
//!
//! The witness alone tells how a native segwit coin is spent. A Taproot annex begins with 0x50 and a
//! control block with 0xc0 or 0xc1. No public key begins so, and a P2WSH script that did would fail
//! at its first opcode. The coin is needed only to tell a lone P2WSH script of 64 bytes from a
//! Taproot signature.

use std::collections::BTreeSet;
use std::fmt;

use bitcoin::hashes::{Hash, hash160, ripemd160, sha1, sha256, sha256d};
use bitcoin::opcodes::all::{
    OP_CHECKMULTISIG, OP_CHECKMULTISIGVERIFY, OP_CHECKSIG, OP_CHECKSIGADD, OP_CHECKSIGVERIFY,
};
use bitcoin::script::Instruction;
use bitcoin::secp256k1::constants::{PUBLIC_KEY_SIZE, SCHNORR_SIGNATURE_SIZE};
use bitcoin::secp256k1::ecdsa;
use bitcoin::taproot::{TAPROOT_ANNEX_PREFIX, TAPROOT_LEAF_MASK, TAPROOT_LEAF_TAPSCRIPT};
use bitcoin::{Script, TapSighashType, Transaction, TxOut, Witness, psbt};

use super::Signed;
use crate::StakerError;

/// A signature's sighash type, or the one that a PSBT asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sighash(pub(super) u32);

impl Sighash {
    const DEFAULT: Self = Self(0);
    const ALL: Self = Self(1);

    /// Whether such a signature leaves an input or an output open.
    pub(super) fn is_partial(self) -> bool {
        self != Self::DEFAULT && self != Self::ALL
    }
}

impl fmt::Display for Sighash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let byte = u8::try_from(self.0).ok();
        match byte.map(TapSighashType::from_consensus_u8) {
            Some(Ok(known)) => known.fmt(f),
            _ => write!(f, "sighash type {:#04x}", self.0),
        }
    }
}

/// Why a signed funding transaction does not fix its own txid.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CoverageError {
    #[error(
        "input {input} is signed with {sighash}, which does not cover the whole transaction: anyone who \
         sees it can change the txid, which voids the package, and may be able to take the coins. \
         {KEEP_PRIVATE} Sign the original funding PSBT again, with the wallet's default (SIGHASH_ALL). \
         If someone else has this signed copy, move its coins to another address of yours at once"
    )]
    Partial { input: usize, sighash: Sighash },
    #[error(
        "input {input} is spent without a signature, so anyone can spend that coin elsewhere, which \
         voids the package. {KEEP_PRIVATE} Request a new bond with a draft that leaves that coin out"
    )]
    Keyless { input: usize },
}

const KEEP_PRIVATE: &str = "Do not share or send the signed file: delete it.";

impl From<CoverageError> for StakerError {
    fn from(error: CoverageError) -> Self {
        Self::Signed(error.to_string())
    }
}

/// Refuses any signature that does not cover the whole transaction, whether or not the wallet has
/// put it into a witness, and whether or not the other inputs are signed.
pub(crate) fn check_signatures(signed: &Signed) -> Result<(), CoverageError> {
    if let Some(psbt) = signed.psbt() {
        for (index, input) in psbt.inputs.iter().enumerate() {
            check_types(index, &in_psbt_input(input))?;
        }
    }
    for (index, input) in signed.transaction().input.iter().enumerate() {
        check_types(index, &in_witness(&input.witness))?;
    }
    Ok(())
}

/// Refuses a finished transaction unless each input has a signature, and each signature covers the
/// whole transaction. `coins` holds what each input spends, where that is known.
pub(super) fn check_finished(
    tx: &Transaction,
    coins: &[Option<TxOut>],
) -> Result<(), CoverageError> {
    for (index, (input, coin)) in tx.input.iter().zip(coins).enumerate() {
        let types = in_witness(&input.witness);
        let is_p2wsh = coin
            .as_ref()
            .is_some_and(|coin| coin.script_pubkey.is_p2wsh());
        let is_bare_script = is_p2wsh && input.witness.len() == 1;
        if types.is_empty() || is_bare_script {
            return Err(CoverageError::Keyless { input: index });
        }
        check_types(index, &types)?;
    }
    Ok(())
}

fn check_types(input: usize, types: &[Sighash]) -> Result<(), CoverageError> {
    match types.iter().find(|sighash| sighash.is_partial()) {
        Some(&sighash) => Err(CoverageError::Partial { input, sighash }),
        None => Ok(()),
    }
}

/// The type of each signature in a PSBT's input.
fn in_psbt_input(input: &psbt::Input) -> Vec<Sighash> {
    let mut types = Vec::new();
    for signature in input.partial_sigs.values() {
        types.push(Sighash(signature.sighash_type.to_u32()));
    }
    let by_script = input.tap_script_sigs.values();
    for signature in by_script.chain(&input.tap_key_sig) {
        types.push(Sighash(signature.sighash_type as u32));
    }
    if let Some(witness) = &input.final_script_witness {
        types.extend(in_witness(witness));
    }
    types
}

/// The type of each signature in a witness.
fn in_witness(witness: &Witness) -> Vec<Sighash> {
    let mut items: Vec<&[u8]> = witness.iter().collect();
    // BIP-341: of two or more items, the last may be an annex.
    if let [_, .., [TAPROOT_ANNEX_PREFIX, ..]] = items[..] {
        items.pop();
    }
    match items[..] {
        [] => Vec::new(),
        [signature] => Vec::from_iter(schnorr_type(signature)),
        [ref arguments @ .., script, control] if is_control_block(control) => {
            in_arguments(arguments, Script::from_bytes(script), schnorr_type)
        }
        [signature, key] if is_public_key(key) => Vec::from_iter(ecdsa_type(signature)),
        [ref arguments @ .., script] => {
            in_arguments(arguments, Script::from_bytes(script), ecdsa_type)
        }
    }
}

fn is_control_block(item: &[u8]) -> bool {
    item.first()
        .is_some_and(|first| first & TAPROOT_LEAF_MASK == TAPROOT_LEAF_TAPSCRIPT)
}

fn is_public_key(item: &[u8]) -> bool {
    item.len() == PUBLIC_KEY_SIZE && matches!(item[0], 2 | 3)
}

/// The type of each signature among the `arguments` of a script.
fn in_arguments(
    arguments: &[&[u8]],
    script: &Script,
    type_of: fn(&[u8]) -> Option<Sighash>,
) -> Vec<Sighash> {
    if !checks_signature(script) {
        return Vec::new();
    }
    let pushes: BTreeSet<&[u8]> = script
        .instructions()
        .filter_map(|instruction| match instruction {
            Ok(Instruction::PushBytes(bytes)) => Some(bytes.as_bytes()),
            _ => None,
        })
        .collect();
    // A preimage may have a signature's shape. A signature depends on the script, so the script
    // cannot hold its hash.
    let is_preimage = |item: &[u8]| {
        hashes_of(item)
            .iter()
            .any(|hash| pushes.contains(&hash[..]))
    };
    arguments
        .iter()
        .filter_map(|item| type_of(item).filter(|_| !is_preimage(item)))
        .collect()
}

/// Whether `script` checks a signature on any of its paths.
pub(super) fn checks_signature(script: &Script) -> bool {
    let checks = [
        OP_CHECKSIG,
        OP_CHECKSIGVERIFY,
        OP_CHECKSIGADD,
        OP_CHECKMULTISIG,
        OP_CHECKMULTISIGVERIFY,
    ];
    script
        .instructions()
        .filter_map(|instruction| instruction.ok()?.opcode())
        .any(|opcode| checks.contains(&opcode))
}

/// What each of Script's five hash opcodes makes of `item`.
fn hashes_of(item: &[u8]) -> [Vec<u8>; 5] {
    [
        sha256::Hash::hash(item)[..].to_vec(),
        sha256d::Hash::hash(item)[..].to_vec(),
        hash160::Hash::hash(item)[..].to_vec(),
        ripemd160::Hash::hash(item)[..].to_vec(),
        sha1::Hash::hash(item)[..].to_vec(),
    ]
}

/// BIP-341: a signature has 64 bytes, and then its type unless that is the default.
fn schnorr_type(item: &[u8]) -> Option<Sighash> {
    match item.get(SCHNORR_SIGNATURE_SIZE..)? {
        [] => Some(Sighash::DEFAULT),
        &[byte] => Some(Sighash(byte.into())),
        _ => None,
    }
}

/// BIP-66: a signature is in DER, and its type follows.
fn ecdsa_type(item: &[u8]) -> Option<Sighash> {
    // Any 32 bytes can stand for a preimage that is not known. Nobody can grind a signature down to
    // that size.
    if item.len() <= sha256::Hash::LEN {
        return None;
    }
    let (&byte, der) = item.split_last()?;
    ecdsa::Signature::from_der(der).ok()?;
    Some(Sighash(byte.into()))
}

#[cfg(test)]
mod tests;
