//! The bond with `OP_CHECKTEMPLATEVERIFY` (BIP-119) in the committee's place.
//!
//! Where that opcode is not enforced it does nothing, and the validator can take such a bond at
//! once.

use bitcoin::consensus::{Encodable, serialize};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_CHECKSIGVERIFY, OP_CLTV, OP_CSV, OP_DROP, OP_NOP4};
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::{Address, Amount, Network, OutPoint, ScriptBuf, Transaction, hex::DisplayHex};
use serde::Serialize;

use crate::contract::{burn_script, presigned};
use crate::output::NUMS;
use crate::taproot::SECP;
use crate::{ANCHOR_VALUE, Lock, PublicKey, Refusal};

/// The SHA-256 of the items' consensus encodings, one after the other.
fn hash_all<'a, T: Encodable + 'a>(items: impl Iterator<Item = &'a T>) -> Vec<u8> {
    let bytes: Vec<u8> = items.flat_map(serialize).collect();
    sha256::Hash::hash(&bytes).to_byte_array().to_vec()
}

/// BIP-119's default template hash for input `index`.
pub(crate) fn template_hash(tx: &Transaction, index: u32) -> [u8; 32] {
    let count = |len: usize| serialize(&u32::try_from(len).unwrap_or(u32::MAX));
    let script_sigs = tx.input.iter().map(|input| &input.script_sig);
    let sequences = tx.input.iter().map(|input| &input.sequence);

    let mut parts = vec![serialize(&tx.version), serialize(&tx.lock_time)];
    // The BIP leaves this hash out when every script is empty.
    if script_sigs.clone().any(|script| !script.is_empty()) {
        parts.push(hash_all(script_sigs));
    }
    parts.push(count(tx.input.len()));
    parts.push(hash_all(sequences));
    parts.push(count(tx.output.len()));
    parts.push(hash_all(tx.output.iter()));
    parts.push(serialize(&index));
    sha256::Hash::hash(&parts.concat()).to_byte_array()
}

/// The terms of a bond without a committee. They mean what they do in a [`crate::Request`].
#[derive(Debug, Clone, Copy, Serialize)]
#[expect(missing_docs, reason = "each field is documented on `Request`")]
pub struct TemplateTerms {
    pub network: Network,
    pub validator: PublicKey,
    pub owner: PublicKey,
    pub amount_sat: u64,
    pub lock: Lock,
    pub unbonding_blocks: u16,
    pub fee_sat: u32,
}

/// A bond's two outputs, with all that spending them takes.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Template {
    /// The version of this layout.
    pub format: u32,
    /// The terms.
    pub terms: TemplateTerms,
    /// The output to fund, with exactly its amount.
    pub bond: TemplateOutput,
    /// The output of `unbond`.
    pub unbonding: TemplateOutput,
}

/// One Taproot output.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TemplateOutput {
    /// Its address.
    pub address: Address,
    /// Its value.
    pub amount_sat: u64,
    /// Its spending paths.
    pub leaves: Vec<TemplateLeaf>,
}

/// One spending path. Its witness is a signature, the script and the control block.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TemplateLeaf {
    /// `withdraw`, or the name of its transaction.
    pub name: &'static str,
    /// The script.
    pub script: ScriptBuf,
    /// The control block, in hex.
    pub control_block: String,
    /// The only transaction that may take this path, in hex, with its input's outpoint still to
    /// fill in.
    pub transaction: Option<String>,
}

impl TemplateTerms {
    /// The same contract and transactions as a committee's bond.
    pub fn template(self) -> Result<Template, Refusal> {
        crate::request::check_terms(
            [self.validator, self.owner],
            self.lock,
            self.unbonding_blocks,
            self.amount_sat,
            self.fee_sat,
        )?;
        let cost = Amount::from_sat(self.fee_sat.into()) + ANCHOR_VALUE;
        let stake = Amount::from_sat(self.amount_sat);
        // A template hash does not cover the outpoint, so the contract is built from its end.
        let paying = |value, script| presigned(OutPoint::null(), value, script);
        let slash_unbonding = paying(stake - cost - cost, burn_script());
        let delay = Lock::Blocks(self.unbonding_blocks);
        let unbonding = self.output(stake - cost, delay, &[("slash_unbonding", slash_unbonding)]);
        let slash = paying(stake - cost, burn_script());
        let unbond = paying(stake - cost, unbonding.address.script_pubkey());
        Ok(Template {
            format: 1,
            terms: self,
            bond: self.output(stake, self.lock, &[("slash", slash), ("unbond", unbond)]),
            unbonding,
        })
    }

    fn output(
        &self,
        amount: Amount,
        lock: Lock,
        covenants: &[(&'static str, Transaction)],
    ) -> TemplateOutput {
        let owner = ScriptBuf::builder()
            .push_x_only_key(&self.owner.0)
            .push_opcode(OP_CHECKSIGVERIFY);
        let withdraw = match lock {
            Lock::Blocks(blocks) => owner.push_int(blocks.into()).push_opcode(OP_CSV),
            Lock::Until(height) => owner.push_int(height.0.into()).push_opcode(OP_CLTV),
        };
        let mut leaves = vec![("withdraw", withdraw.into_script(), None)];
        for (name, tx) in covenants {
            // BIP-119 gives `OP_NOP4` its meaning.
            let script = ScriptBuf::builder()
                .push_slice(template_hash(tx, 0))
                .push_opcode(OP_NOP4)
                .push_opcode(OP_DROP)
                .push_x_only_key(&self.validator.0)
                .push_opcode(OP_CHECKSIG)
                .into_script();
            leaves.push((name, script, Some(tx)));
        }
        // The owner's leaf is at depth 1, and the one or two others share the other half.
        let depth = |position| {
            if position == 0 || covenants.len() == 1 {
                1
            } else {
                2
            }
        };
        let tree = leaves
            .iter()
            .enumerate()
            .try_fold(TaprootBuilder::new(), |tree, (i, leaf)| {
                tree.add_leaf(depth(i), leaf.1.clone())
            });
        let tree = tree
            .ok()
            .and_then(|tree| tree.finalize(&SECP, NUMS.0).ok())
            .expect("these depths make a full tree");
        let describe = |(name, script, tx): (_, ScriptBuf, Option<&Transaction>)| TemplateLeaf {
            name,
            control_block: tree
                .control_block(&(script.clone(), LeafVersion::TapScript))
                .expect("a leaf")
                .serialize()
                .to_lower_hex_string(),
            script,
            transaction: tx.map(bitcoin::consensus::encode::serialize_hex),
        };
        let address = Address::p2tr_tweaked(tree.output_key(), self.network);
        TemplateOutput {
            address,
            amount_sat: amount.to_sat(),
            leaves: leaves.into_iter().map(describe).collect(),
        }
    }
}
