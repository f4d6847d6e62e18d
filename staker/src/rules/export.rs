//! Making a PSBT that spends from a bond fit for a signer outside this program.

use bitcoin::Psbt;

use super::KeyOrigins;

/// Tells the signer which of its keys each input needs, and removes what would mislead it.
pub(crate) fn prepare(psbt: &mut Psbt, origins: &KeyOrigins) {
    origins.apply(psbt);
    for input in &mut psbt.inputs {
        // The Merkle root serves only a key-path spend (BIP-371), and a bond has no key path. OKX's
        // library takes the field as an order to sign with the tweaked key.
        if !input.tap_scripts.is_empty() {
            input.tap_merkle_root = None;
        }
    }
}
