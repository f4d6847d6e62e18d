//! The bond's two outputs and the three transactions that the committee signs.

use std::sync::LazyLock;

use bitcoin::taproot::{ControlBlock, LeafVersion};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, OutPoint, Psbt, ScriptBuf, Sequence, TapLeafHash, TapSighashType, Transaction, TxIn,
    TxOut, XOnlyPublicKey, absolute, psbt,
};
use miniscript::descriptor::Tr;
use serde::Serialize;

use crate::taproot::sighash;
use crate::{Lock, PublicKey, Refusal, Request, Tag};

/// BIP-341's point H. Nobody knows its logarithm, so an output with it has no key path.
pub(crate) static NUMS: LazyLock<PublicKey> = LazyLock::new(|| {
    "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0".parse().expect("H is on the curve")
});

/// The value of each pre-signed transaction's pay-to-anchor output: the least that is not dust.
pub const ANCHOR_VALUE: Amount = Amount::from_sat(240);

/// One of the two outputs in which the stake can rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The funding transaction's output.
    Bond,
    /// The output of `unbond`.
    Unbonding,
}

/// One of the three pre-signed transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TxKind {
    /// Burns the bond.
    Slash,
    /// Moves the bond to the unbonding output.
    Unbond,
    /// Burns the unbonding output.
    SlashUnbonding,
}

impl TxKind {
    /// The order of nonces and signatures everywhere.
    pub const ALL: [Self; 3] = [Self::Slash, Self::Unbond, Self::SlashUnbonding];

    /// The output that it spends.
    pub fn spends(self) -> Stage {
        match self {
            Self::Slash | Self::Unbond => Stage::Bond,
            Self::SlashUnbonding => Stage::Unbonding,
        }
    }
}

impl std::fmt::Display for TxKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["slash", "unbond", "slash_unbonding"][*self as usize])
    }
}

/// A Taproot output with its leaves in the descriptor's order.
#[derive(Debug, Clone)]
pub(crate) struct Output {
    descriptor: Tr<XOnlyPublicKey>,
    pub(crate) script: ScriptBuf,
    pub(crate) leaves: Vec<(ScriptBuf, ControlBlock)>,
}

const OWNER_LEAF: usize = 0;
const COVENANT_LEAF: usize = 1;

impl Output {
    pub(crate) fn parse(descriptor: &str) -> Option<Self> {
        let descriptor: Tr<XOnlyPublicKey> = descriptor.parse().ok()?;
        let tree = descriptor.spend_info();
        let leaves = descriptor.iter_scripts().map(|(_, leaf)| {
            let leaf = (leaf.encode(), LeafVersion::TapScript);
            tree.control_block(&leaf).map(|control| (leaf.0, control))
        });
        Some(Self { leaves: leaves.collect::<Option<_>>()?, script: descriptor.script_pubkey(), descriptor })
    }

    fn new(request: &Request, committee: PublicKey, lock: Lock) -> Option<Self> {
        let Request { owner, validator, .. } = request;
        let lock = match lock {
            Lock::Blocks(blocks) => format!("older({blocks})"),
            Lock::Until(height) => format!("after({height})"),
        };
        let nums = *NUMS;
        Self::parse(&format!(
            "tr({nums},{{and_v(v:pk({owner}),{lock}),and_v(v:pk({committee}),pk({validator}))}})"
        ))
    }

    fn leaf_hash(&self, leaf: usize) -> TapLeafHash {
        TapLeafHash::from_script(&self.leaves[leaf].0, LeafVersion::TapScript)
    }

    /// The BIP-371 fields with which `key` signs a coin of `value` through `leaf`.
    fn psbt_input(&self, leaf: usize, key: PublicKey, value: Amount) -> psbt::Input {
        let (script, control) = self.leaves[leaf].clone();
        psbt::Input {
            witness_utxo: Some(TxOut { value, script_pubkey: self.script.clone() }),
            tap_internal_key: Some(NUMS.0),
            tap_merkle_root: self.descriptor.spend_info().merkle_root(),
            tap_scripts: [(control, (script, LeafVersion::TapScript))].into(),
            tap_key_origins: [(key.0, (vec![self.leaf_hash(leaf)], Default::default()))].into(),
            ..Default::default()
        }
    }
}

/// All that follows from a request and a committee key.
#[derive(Debug, Clone)]
pub struct Contract {
    request: Request,
    committee_key: PublicKey,
    outputs: [Output; 2],
    funding: Transaction,
    presigned: [Transaction; 3],
}

impl Contract {
    pub(crate) fn new(request: &Request, committee_key: PublicKey) -> Result<Self, Refusal> {
        request.check_shape()?;
        let output = |lock| {
            Output::new(request, committee_key, lock).ok_or_else(|| {
                Refusal::new(Tag::ContractMismatch, "these keys and locks make no valid descriptor")
            })
        };
        let (bond, unbonding) = (output(request.lock)?, output(Lock::Blocks(request.unbonding_blocks))?);

        let mut funding = request.funding.clone();
        funding.output[usize::from(request.stake_output)].script_pubkey = bond.script.clone();
        let bond_coin = OutPoint::new(funding.compute_txid(), request.stake_output.into());

        // `check_shape` has shown that the stake covers this twice.
        let cost = Amount::from_sat(request.fee_sat.into()) + ANCHOR_VALUE;
        let left = Amount::from_sat(request.amount_sat) - cost;

        let slash = presigned(bond_coin, left, burn_script());
        let unbond = presigned(bond_coin, left, unbonding.script.clone());
        let slash_unbonding = presigned(OutPoint::new(unbond.compute_txid(), 0), left - cost, burn_script());

        let presigned = [slash, unbond, slash_unbonding];
        Ok(Self { request: request.clone(), committee_key, outputs: [bond, unbonding], funding, presigned })
    }

    /// The request.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// The aggregate of the members' one-time keys.
    pub fn committee_key(&self) -> PublicKey {
        self.committee_key
    }

    /// The unsigned funding transaction: the draft, paying the bond.
    pub fn funding(&self) -> &Transaction {
        &self.funding
    }

    /// A pre-signed transaction, without its witness.
    pub fn transaction(&self, kind: TxKind) -> &Transaction {
        &self.presigned[kind as usize]
    }

    /// Which pre-signed transaction has this txid, if any.
    pub fn kind_of(&self, txid: bitcoin::Txid) -> Option<TxKind> {
        TxKind::ALL.into_iter().find(|&kind| self.transaction(kind).compute_txid() == txid)
    }

    /// The output's descriptor, with its checksum.
    pub fn descriptor(&self, stage: Stage) -> String {
        self.outputs[stage as usize].descriptor.to_string()
    }

    /// The output's address.
    pub fn address(&self, stage: Stage) -> Address {
        self.outputs[stage as usize].descriptor.address(self.request.network)
    }

    /// The one coin at that address which the pre-signed transactions can spend.
    pub fn outpoint(&self, stage: Stage) -> OutPoint {
        let spender = match stage {
            Stage::Bond => TxKind::Slash,
            Stage::Unbonding => TxKind::SlashUnbonding,
        };
        self.transaction(spender).input[0].previous_output
    }

    /// That coin's value.
    pub fn amount(&self, stage: Stage) -> Amount {
        match stage {
            Stage::Bond => Amount::from_sat(self.request.amount_sat),
            Stage::Unbonding => self.transaction(TxKind::Unbond).output[0].value,
        }
    }

    /// When the owner can take a coin from that address.
    pub fn lock(&self, stage: Stage) -> Lock {
        match stage {
            Stage::Bond => self.request.lock,
            Stage::Unbonding => Lock::Blocks(self.request.unbonding_blocks),
        }
    }

    /// The PSBT input with which the owner spends any coin of `value` at that address after its lock.
    pub fn withdrawal_input(&self, stage: Stage, value: Amount) -> psbt::Input {
        self.outputs[stage as usize].psbt_input(OWNER_LEAF, self.request.owner, value)
    }

    pub(crate) fn covenant_leaf(&self, kind: TxKind) -> TapLeafHash {
        self.outputs[kind.spends() as usize].leaf_hash(COVENANT_LEAF)
    }

    pub(crate) fn sighash(&self, kind: TxKind) -> [u8; 32] {
        let stage = kind.spends();
        let spent =
            TxOut { value: self.amount(stage), script_pubkey: self.outputs[stage as usize].script.clone() };
        sighash(self.transaction(kind), 0, &[spent], Some(self.covenant_leaf(kind)), TapSighashType::Default)
            .expect("one input, one spent output")
    }

    /// The PSBT of a pre-signed transaction, before any signature.
    pub(crate) fn psbt(&self, kind: TxKind) -> Psbt {
        let stage = kind.spends();
        let mut psbt = Psbt::from_unsigned_tx(self.transaction(kind).clone()).expect("built unsigned");
        psbt.inputs[0] = self.outputs[stage as usize].psbt_input(
            COVENANT_LEAF,
            self.request.validator,
            self.amount(stage),
        );
        psbt
    }
}

pub(crate) fn burn_script() -> ScriptBuf {
    ScriptBuf::builder().push_opcode(bitcoin::opcodes::all::OP_RETURN).into_script()
}

// Version 3 (BIP-431) keeps a stranger who spends the anchor from pinning the transaction.
pub(crate) fn presigned(spends: OutPoint, value: Amount, script_pubkey: ScriptBuf) -> Transaction {
    Transaction {
        version: Version(3),
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            previous_output: spends,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        }],
        output: vec![
            TxOut { value, script_pubkey },
            TxOut { value: ANCHOR_VALUE, script_pubkey: ScriptBuf::new_p2a() },
        ],
    }
}
