//! BIP-341 signature hashes, and signing with a single key.

use std::sync::LazyLock;

use bitcoin::hashes::Hash;
use bitcoin::key::TapTweak;
use bitcoin::secp256k1::{All, Message, Secp256k1, schnorr};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{TapLeafHash, TapSighashType, Transaction, TxOut, Witness, taproot};

use crate::IdentityKey;

/// The context for all curve operations.
pub static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);

/// The hash that input `index` signs: through `leaf`, or through the key path without one.
///
/// `None` unless `spent` holds one output per input.
pub fn sighash(
    tx: &Transaction,
    index: usize,
    spent: &[TxOut],
    leaf: Option<TapLeafHash>,
    kind: TapSighashType,
) -> Option<[u8; 32]> {
    // BIP-342 signs this position when no `OP_CODESEPARATOR` has run.
    let leaf = leaf.map(|leaf| (leaf, u32::MAX));
    let hash = SighashCache::new(tx).taproot_signature_hash(
        index,
        &Prevouts::All(spent),
        None,
        leaf,
        kind,
    );
    hash.ok().map(Hash::to_byte_array)
}

pub(crate) fn with_default_sighash(signature: &crate::Signature) -> taproot::Signature {
    let signature = schnorr::Signature::from_slice(&signature.0).expect("any 64 bytes parse");
    taproot::Signature {
        signature,
        sighash_type: TapSighashType::Default,
    }
}

impl IdentityKey {
    /// Signs input `index` through `leaf`. `None` unless `spent` holds one output per input.
    pub fn sign_leaf(
        &self,
        tx: &Transaction,
        index: usize,
        spent: &[TxOut],
        leaf: TapLeafHash,
    ) -> Option<taproot::Signature> {
        let digest = sighash(tx, index, spent, Some(leaf), TapSighashType::Default)?;
        Some(with_default_sighash(&self.sign(digest, &[0; 32])))
    }

    /// Signs every input of `tx` that spends this key's wallet script, and leaves the others alone.
    ///
    /// `None` unless `spent` holds one output per input.
    pub fn sign_wallet_inputs(&self, mut tx: Transaction, spent: &[TxOut]) -> Option<Transaction> {
        let script = self.public().wallet_script();
        let mut tweaked = self.keypair().tap_tweak(&SECP, None).to_keypair();
        for index in (0..spent.len()).filter(|&index| spent[index].script_pubkey == script) {
            let digest = sighash(&tx, index, spent, None, TapSighashType::Default)?;
            let signature = SECP.sign_schnorr_no_aux_rand(&Message::from_digest(digest), &tweaked);
            tx.input[index].witness = Witness::from_slice(&[signature.serialize()]);
        }
        tweaked.non_secure_erase();
        Some(tx)
    }
}
