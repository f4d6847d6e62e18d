//! The Taproot outputs of a contract, and their leaves.

use std::sync::{Arc, LazyLock};

use bitcoin::opcodes::all::OP_CHECKSIGVERIFY;
use bitcoin::taproot::{ControlBlock, LeafVersion};
use bitcoin::{Amount, ScriptBuf, TapLeafHash, TxIn, TxOut, XOnlyPublicKey, psbt};
use miniscript::descriptor::{TapTree, Tr};
use miniscript::{AbsLockTime, Miniscript, RelLockTime, Tap, Terminal};

use crate::{BondKind, Lock, PublicKey, Request, Stage};

/// BIP-341's point H. Nobody knows its logarithm, so an output with it has no key path.
pub(crate) static NUMS: LazyLock<PublicKey> = LazyLock::new(|| {
    "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0"
        .parse()
        .expect("H is on the curve")
});

/// True of every spend of a bond or an unbonding output, and of few other inputs: there is no key
/// path, and each leaf begins with a key and `CHECKSIGVERIFY`.
pub fn may_spend_bond(input: &TxIn) -> bool {
    // A control block is one byte, the internal key, and the path (BIP-341).
    let control_block = input.witness.taproot_control_block();
    let internal_key = control_block.and_then(|control| control.get(1..33));
    if internal_key.is_none_or(|key| key != NUMS.to_bytes()) {
        return false;
    }
    // Pushing a key takes 33 bytes.
    let leaf = input.witness.taproot_leaf_script();
    leaf.is_some_and(|leaf| leaf.script.as_bytes().get(33) == Some(&OP_CHECKSIGVERIFY.to_u8()))
}

type Node = Arc<Miniscript<XOnlyPublicKey, Tap>>;

fn node(fragment: Terminal<XOnlyPublicKey, Tap>) -> Option<Node> {
    Miniscript::from_ast(fragment).ok().map(Arc::new)
}

fn pk(key: PublicKey) -> Option<Node> {
    node(Terminal::Check(node(Terminal::PkK(key.0))?))
}

/// `and_v(v:pk(first),and_v(v:pk(second),…last))`.
fn leaf(keys: &[PublicKey], last: Node) -> Option<TapTree<XOnlyPublicKey>> {
    let and = |rest, &key| node(Terminal::AndV(node(Terminal::Verify(pk(key)?))?, rest));
    keys.iter().rev().try_fold(last, and).map(TapTree::Leaf)
}

/// An output with its leaves in the descriptor's order: the owner's first, and the slash's last.
#[derive(Debug, Clone)]
pub(crate) struct Output {
    pub(crate) descriptor: Tr<XOnlyPublicKey>,
    pub(crate) script: ScriptBuf,
    pub(crate) leaves: Vec<(ScriptBuf, ControlBlock)>,
}

impl Output {
    #[cfg(test)]
    pub(crate) fn parse(descriptor: &str) -> Option<Self> {
        Self::of(descriptor.parse().ok()?)
    }

    fn of(descriptor: Tr<XOnlyPublicKey>) -> Option<Self> {
        let tree = descriptor.spend_info();
        let leaves = descriptor.iter_scripts().map(|(_, leaf)| {
            let leaf = (leaf.encode(), LeafVersion::TapScript);
            tree.control_block(&leaf).map(|control| (leaf.0, control))
        });
        Some(Self {
            leaves: leaves.collect::<Option<_>>()?,
            script: descriptor.script_pubkey(),
            descriptor,
        })
    }

    /// From Miniscript's own parts, since parsing a descriptor's text would cost a tenth of a
    /// signer's time.
    pub(crate) fn new(request: &Request, committee: PublicKey, stage: Stage) -> Option<Self> {
        let Request {
            owner, validator, ..
        } = *request;
        let lock = match request.lock_of(stage) {
            Lock::Blocks(blocks) => {
                Terminal::Older(RelLockTime::from_consensus(blocks.into()).ok()?)
            }
            Lock::Until(height) => Terminal::After(AbsLockTime::from_consensus(height.0).ok()?),
        };
        let withdraw = leaf(&[owner], node(lock)?)?;
        let tree = match (request.kind, stage) {
            (_, Stage::Refund) => withdraw,
            (BondKind::Validator, _) => {
                TapTree::combine(withdraw, leaf(&[committee], pk(validator)?)?)
            }
            (BondKind::Delegated, Stage::Bond) => TapTree::combine(
                withdraw,
                TapTree::combine(
                    leaf(&[committee], pk(owner)?)?,
                    leaf(&[committee, owner], pk(validator)?)?,
                ),
            ),
            (BondKind::Delegated, Stage::Unbonding) => {
                TapTree::combine(withdraw, leaf(&[committee, owner], pk(validator)?)?)
            }
        };
        Self::of(Tr::new(NUMS.0, Some(tree)).ok()?)
    }

    pub(crate) fn leaf_hash(&self, leaf: usize) -> TapLeafHash {
        TapLeafHash::from_script(&self.leaves[leaf].0, LeafVersion::TapScript)
    }

    /// The BIP-371 fields with which `keys` sign a coin of `value` through `leaf`.
    pub(crate) fn psbt_input(&self, leaf: usize, keys: &[PublicKey], value: Amount) -> psbt::Input {
        let (script, control) = self.leaves[leaf].clone();
        let origin = |key: &PublicKey| (key.0, (vec![self.leaf_hash(leaf)], Default::default()));
        psbt::Input {
            witness_utxo: Some(TxOut {
                value,
                script_pubkey: self.script.clone(),
            }),
            tap_internal_key: Some(NUMS.0),
            tap_merkle_root: self.descriptor.spend_info().merkle_root(),
            tap_scripts: [(control, (script, LeafVersion::TapScript))].into(),
            tap_key_origins: keys.iter().map(origin).collect(),
            ..Default::default()
        }
    }
}
