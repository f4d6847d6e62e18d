//! The bond's outputs and the three transactions that the committee signs.

use std::sync::OnceLock;

use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, OutPoint, Psbt, ScriptBuf, Sequence, TapLeafHash, TapSighashType, Transaction,
    TxIn, TxOut, absolute, psbt,
};
use serde::Serialize;

use crate::output::Output;
use crate::request::DUST_SAT;
use crate::taproot::sighash;
use crate::{BondKind, Lock, PublicKey, Refusal, Request, Tag};

/// The value of each pre-signed transaction's pay-to-anchor output: the least that is not dust.
pub const ANCHOR_VALUE: Amount = Amount::from_sat(240);

/// A slash pays the burn, then the anchor, and then a delegation's refund.
const REFUND_VOUT: u32 = 2;

/// An output in which the coins can rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The funding transaction's output.
    Bond,
    /// The output of `unbond`.
    Unbonding,
    /// What a delegation's slash leaves to the owner.
    Refund,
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
        f.pad(match self {
            Self::Slash => "slash",
            Self::Unbond => "unbond",
            Self::SlashUnbonding => "slash_unbonding",
        })
    }
}

/// All that follows from a request and a committee key.
#[derive(Debug, Clone)]
pub struct Contract {
    request: Request,
    committee_key: PublicKey,
    outputs: [Output; 2],
    /// Built when it is asked for, since most bonds have no refund.
    refund: OnceLock<Output>,
    funding: Transaction,
    presigned: [Transaction; 3],
}

impl Contract {
    pub(crate) fn new(request: &Request, committee_key: PublicKey) -> Result<Self, Refusal> {
        request.check_shape()?;
        let output = |stage| {
            Output::new(request, committee_key, stage).ok_or_else(|| {
                Refusal::new(
                    Tag::ContractMismatch,
                    "these keys and locks make no valid descriptor",
                )
            })
        };
        let bond = output(Stage::Bond)?;
        let unbonding = output(Stage::Unbonding)?;
        let refund = OnceLock::new();
        if request.kind == BondKind::Delegated {
            _ = refund.set(output(Stage::Refund)?);
        }
        let mut funding = request.funding.clone();
        funding.output[usize::from(request.stake_output)].script_pubkey = bond.script.clone();
        let bond_coin = OutPoint::new(funding.compute_txid(), request.stake_output.into());

        // `check_shape` has shown that the stake covers this twice.
        let cost = Amount::from_sat(request.fee_sat.into()) + ANCHOR_VALUE;
        let left = Amount::from_sat(request.amount_sat) - cost;

        let slash = burning(request, bond_coin, left, refund.get());
        let unbond = presigned(bond_coin, left, unbonding.script.clone());
        let unbonding_coin = OutPoint::new(unbond.compute_txid(), 0);
        let slash_unbonding = burning(request, unbonding_coin, left - cost, refund.get());
        let presigned = [slash, unbond, slash_unbonding];
        Ok(Self {
            request: request.clone(),
            committee_key,
            outputs: [bond, unbonding],
            refund,
            funding,
            presigned,
        })
    }

    fn output(&self, stage: Stage) -> &Output {
        match stage {
            Stage::Bond | Stage::Unbonding => &self.outputs[stage as usize],
            Stage::Refund => self.refund.get_or_init(|| {
                Output::new(&self.request, self.committee_key, stage)
                    .expect("its one leaf was built for `unbonding` already")
            }),
        }
    }

    /// The outputs that this kind of bond has.
    pub fn stages(&self) -> &'static [Stage] {
        match self.request.kind {
            BondKind::Validator => &[Stage::Bond, Stage::Unbonding],
            BondKind::Delegated => &[Stage::Bond, Stage::Unbonding, Stage::Refund],
        }
    }

    /// What `slash` burns, which is the bond's weight as stake.
    pub fn burn(&self) -> Amount {
        self.transaction(TxKind::Slash).output[0].value
    }

    /// The coin that a transaction returns to a delegating owner, if it makes one.
    pub fn refund(&self, kind: TxKind) -> Option<(OutPoint, Amount)> {
        let tx = self.transaction(kind);
        tx.output
            .get(REFUND_VOUT as usize)
            .map(|output| (OutPoint::new(tx.compute_txid(), REFUND_VOUT), output.value))
    }

    /// The key whose holder completes a pre-signed transaction.
    pub fn finisher(&self, kind: TxKind) -> PublicKey {
        match (self.request.kind, kind) {
            (BondKind::Delegated, TxKind::Unbond) => self.request.owner,
            _ => self.request.validator,
        }
    }

    /// The key to which the committee's signature on a transaction is encrypted, if it is.
    ///
    /// `musig2` does not hash this point into the nonce coefficient. So it comes from the request
    /// alone, which every signer has fixed before it makes a nonce.
    pub fn adaptor(&self, kind: TxKind) -> Option<PublicKey> {
        (self.request.kind == BondKind::Delegated && kind != TxKind::Unbond)
            .then_some(self.request.validator)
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
        TxKind::ALL
            .into_iter()
            .find(|&kind| self.transaction(kind).compute_txid() == txid)
    }

    /// The output's descriptor, with its checksum.
    pub fn descriptor(&self, stage: Stage) -> String {
        self.output(stage).descriptor.to_string()
    }

    /// The output's address.
    pub fn address(&self, stage: Stage) -> Address {
        self.output(stage).descriptor.address(self.request.network)
    }

    /// The one coin at that address which the pre-signed transactions can spend. For the refund,
    /// that of `slash`: see [`Self::refund`].
    pub fn outpoint(&self, stage: Stage) -> OutPoint {
        let spender = match stage {
            Stage::Bond => TxKind::Slash,
            Stage::Unbonding => TxKind::SlashUnbonding,
            Stage::Refund => {
                return OutPoint::new(self.transaction(TxKind::Slash).compute_txid(), REFUND_VOUT);
            }
        };
        self.transaction(spender).input[0].previous_output
    }

    /// That coin's value.
    pub fn amount(&self, stage: Stage) -> Amount {
        match stage {
            Stage::Bond => Amount::from_sat(self.request.amount_sat),
            Stage::Unbonding => self.transaction(TxKind::Unbond).output[0].value,
            Stage::Refund => self
                .refund(TxKind::Slash)
                .map_or(Amount::ZERO, |(_, value)| value),
        }
    }

    /// When the owner can take a coin from that address.
    pub fn lock(&self, stage: Stage) -> Lock {
        self.request.lock_of(stage)
    }

    /// The PSBT input with which the owner spends any coin of `value` at that address after its
    /// lock.
    pub fn withdrawal_input(&self, stage: Stage, value: Amount) -> psbt::Input {
        self.output(stage)
            .psbt_input(0, &[self.request.owner], value)
    }

    /// The position of the leaf through which `kind` spends. The owner's leaf is first, and the
    /// slash's last. In a validator's own bond, `unbond` and `slash` share one leaf.
    fn leaf(&self, kind: TxKind) -> usize {
        if kind == TxKind::Unbond {
            1
        } else {
            self.output(kind.spends()).leaves.len() - 1
        }
    }

    /// The leaf through which a pre-signed transaction spends.
    pub fn covenant_leaf(&self, kind: TxKind) -> TapLeafHash {
        self.output(kind.spends()).leaf_hash(self.leaf(kind))
    }

    pub(crate) fn sighash(&self, kind: TxKind) -> [u8; 32] {
        let stage = kind.spends();
        let spent = TxOut {
            value: self.amount(stage),
            script_pubkey: self.output(stage).script.clone(),
        };
        sighash(
            self.transaction(kind),
            0,
            &[spent],
            Some(self.covenant_leaf(kind)),
            TapSighashType::Default,
        )
        .expect("one input, one spent output")
    }

    /// The PSBT of a pre-signed transaction, before any signature.
    pub(crate) fn psbt(&self, kind: TxKind) -> Psbt {
        let stage = kind.spends();
        let mut psbt =
            Psbt::from_unsigned_tx(self.transaction(kind).clone()).expect("built unsigned");
        let mut keys = vec![self.finisher(kind)];
        if self.adaptor(kind).is_some() {
            // A delegation's slash needs the owner's signature as well.
            keys.push(self.request.owner);
        }
        psbt.inputs[0] = self
            .output(stage)
            .psbt_input(self.leaf(kind), &keys, self.amount(stage));
        psbt
    }
}

/// A slash of `coin`, of which `left` remains after the fee and the anchor.
///
/// A delegation burns its slash rate and refunds the rest. A rest that would be dust is burned too.
fn burning(
    request: &Request,
    coin: OutPoint,
    left: Amount,
    refund: Option<&Output>,
) -> Transaction {
    let stake = Amount::from_sat(request.amount_sat);
    let due = request.slash_rate.map_or(left, |rate| rate.of(stake));
    let rest = left.checked_sub(due).unwrap_or(Amount::ZERO);
    match refund {
        Some(refund) if rest.to_sat() >= DUST_SAT => {
            let mut tx = presigned(coin, due, burn_script());
            tx.output.push(TxOut {
                value: rest,
                script_pubkey: refund.script.clone(),
            });
            tx
        }
        _ => presigned(coin, left, burn_script()),
    }
}

pub(crate) fn burn_script() -> ScriptBuf {
    ScriptBuf::builder()
        .push_opcode(bitcoin::opcodes::all::OP_RETURN)
        .into_script()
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
            TxOut {
                value,
                script_pubkey,
            },
            TxOut {
                value: ANCHOR_VALUE,
                script_pubkey: ScriptBuf::new_p2a(),
            },
        ],
    }
}
