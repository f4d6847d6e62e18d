//! The old bond's leaf, as a renewed bond's file keeps it for a signer that drops it.

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::taproot::ControlBlock;
use bitcoin::{Amount, Psbt, ScriptBuf, Transaction, TxOut};
use covenant_protocol::{Bond, RequestId, Stage};
use serde::{Deserialize, Serialize};

use crate::StakerError;
use crate::rules::withdrawal::StageCoin;
use crate::rules::{PackageFile, Signed, leaf_spend};

/// The old stake, and the leaf through which a renewal spends it. Neither the new package nor a node
/// knows that leaf, and no witness can be built without it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RenewedLeaf {
    /// The old bond.
    bond: RequestId,
    amount_sat: u64,
    script_pubkey: ScriptBuf,
    leaf: ScriptBuf,
    /// In hex, as a witness holds it.
    control_block: String,
}

impl RenewedLeaf {
    /// The owner's leaf of `coin`, which is the stake of `old`.
    pub(super) fn of(old: &Bond, coin: StageCoin) -> Self {
        let contract = old.contract();
        let mut input = contract.withdrawal_input(coin.stage, coin.value);
        let (control_block, (leaf, _version)) = input
            .tap_scripts
            .pop_first()
            .expect("a withdrawal's input names its leaf");
        Self {
            bond: old.package().id,
            amount_sat: coin.value.to_sat(),
            script_pubkey: contract.address(coin.stage).script_pubkey(),
            leaf,
            control_block: control_block.serialize().to_lower_hex_string(),
        }
    }

    /// The PSBT of the renewal `funding`. `None` if the file has been damaged.
    fn psbt(&self, funding: &Transaction) -> Option<Psbt> {
        let control_block = Vec::from_hex(&self.control_block).ok()?;
        let control_block = ControlBlock::decode(&control_block).ok()?;
        let mut psbt = Psbt::from_unsigned_tx(funding.clone()).ok()?;
        let [input] = &mut psbt.inputs[..] else {
            return None;
        };
        input.witness_utxo = Some(TxOut {
            value: Amount::from_sat(self.amount_sat),
            script_pubkey: self.script_pubkey.clone(),
        });
        let leaf = (self.leaf.clone(), control_block.leaf_version);
        input.tap_scripts.insert(control_block, leaf);
        Some(psbt)
    }
}

impl PackageFile {
    /// Finishes `signed` if it is the renewal that funds this bond, whatever its signer has dropped
    /// or finalised. Anything else is returned as it is. Call this before [`fund`](crate::fund).
    ///
    /// It fails if the renewal lacks a valid signature of the old bond's owner.
    pub fn finish_renewal(&self, signed: Signed) -> Result<Signed, StakerError> {
        let Some(renewed) = &self.renews else {
            return Ok(signed);
        };
        let bond = self.package.open()?;
        let contract = bond.contract();
        let is_funding = signed.transaction().compute_txid() == contract.outpoint(Stage::Bond).txid;
        match renewed.psbt(contract.funding()) {
            Some(ours) if is_funding => Ok(leaf_spend::finish(&ours, &signed)?.into()),
            _ => Ok(signed),
        }
    }
}
