//! A bond's three transactions, built a second time from `docs/protocol.md` alone, with none of the
//! product's code.

use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_CHECKSIGVERIFY, OP_CLTV, OP_CSV, OP_RETURN};
use bitcoin::script::Builder;
use bitcoin::secp256k1::XOnlyPublicKey;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{LeafVersion, TaprootBuilder, TaprootSpendInfo};
use bitcoin::{
    Amount, OutPoint, ScriptBuf, Sequence, TapLeafHash, TapSighashType, Transaction, TxOut,
    Witness, transaction,
};
use covenant_protocol::taproot::SECP;
use covenant_protocol::{
    Bond, Commitment, Lock, MemberKey, Partials, PublicNonce, Request, TxKind,
};
use musig2::secp::{MaybePoint, MaybeScalar, Point};
use musig2::{AggNonce, KeyAggContext, PubNonce};

use super::chain::spending;
use super::setup;

pub(crate) const NUMS: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
const ANCHOR_SAT: u64 = 240;

struct Spend {
    tx: Transaction,
    spent: TxOut,
    /// In the leaf's order.
    keys: Vec<XOnlyPublicKey>,
    control: Vec<u8>,
    sighash: [u8; 32],
    adaptor: MaybePoint,
}

pub(super) struct Oracle {
    keys: KeyAggContext,
    funding: Transaction,
    spends: [Spend; 3],
}

fn signed_by(keys: &[XOnlyPublicKey]) -> ScriptBuf {
    let push = |script: Builder, (position, key)| {
        script
            .push_x_only_key(key)
            .push_opcode(if position + 1 < keys.len() {
                OP_CHECKSIGVERIFY
            } else {
                OP_CHECKSIG
            })
    };
    keys.iter()
        .enumerate()
        .fold(Builder::new(), push)
        .into_script()
}

fn tree(owner: XOnlyPublicKey, lock: Lock, covenants: &[&[XOnlyPublicKey]]) -> TaprootSpendInfo {
    let (number, opcode) = match lock {
        Lock::Blocks(blocks) => (blocks.into(), OP_CSV),
        Lock::Until(height) => (height.0.into(), OP_CLTV),
    };
    let withdraw = Builder::new()
        .push_x_only_key(&owner)
        .push_opcode(OP_CHECKSIGVERIFY)
        .push_int(number)
        .push_opcode(opcode);
    let depth = u8::try_from(covenants.len()).expect("at most two");
    let mut tree = TaprootBuilder::new().add_leaf(depth.min(1), withdraw.into_script());
    for keys in covenants {
        tree = tree.and_then(|tree| tree.add_leaf(depth, signed_by(keys)));
    }
    tree.expect("a tree")
        .finalize(&SECP, NUMS.parse().expect("a point"))
        .expect("a whole tree")
}

fn output(sat: u64, tree: &TaprootSpendInfo) -> TxOut {
    TxOut {
        value: Amount::from_sat(sat),
        script_pubkey: ScriptBuf::new_p2tr_tweaked(tree.output_key()),
    }
}

fn spend(
    coin: OutPoint,
    (sat, tree): (u64, &TaprootSpendInfo),
    keys: &[XOnlyPublicKey],
    mut outputs: Vec<TxOut>,
    adaptor: MaybePoint,
) -> Spend {
    outputs.insert(
        1,
        TxOut {
            value: Amount::from_sat(ANCHOR_SAT),
            script_pubkey: ScriptBuf::new_p2a(),
        },
    );
    let mut tx = spending(coin, outputs);
    let spent = output(sat, tree);
    let leaf = (signed_by(keys), LeafVersion::TapScript);
    tx.version = transaction::Version(3);
    tx.input[0].sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
    let prevouts = Prevouts::All(&[&spent]);
    let leaf_hash = TapLeafHash::from_script(&leaf.0, leaf.1);
    let sighash = SighashCache::new(&tx).taproot_script_spend_signature_hash(
        0,
        &prevouts,
        leaf_hash,
        TapSighashType::Default,
    );
    let sighash = sighash.expect("one input").to_byte_array();
    let control = tree.control_block(&leaf).expect("a leaf").serialize();
    Spend {
        tx,
        spent,
        keys: keys.to_vec(),
        control,
        sighash,
        adaptor,
    }
}

pub(super) fn sum(commitments: &[Commitment]) -> [PublicNonce; 3] {
    let parse =
        |nonce: PublicNonce| PubNonce::from_bytes(&nonce.0).expect("a commitment that counts");
    [0, 1, 2].map(|i| {
        PublicNonce(
            AggNonce::sum(
                commitments
                    .iter()
                    .map(|commitment| parse(commitment.nonces[i])),
            )
            .serialize(),
        )
    })
}

impl Oracle {
    pub(super) fn new(request: &Request, sorted: &[MemberKey]) -> Self {
        let keys = KeyAggContext::new(
            sorted
                .iter()
                .map(|key| Point::from_slice(&key.0).expect("a point")),
        )
        .expect("keys");
        let committee =
            XOnlyPublicKey::from_slice(&keys.aggregated_pubkey::<Point>().serialize_xonly())
                .expect("a point");
        let owner = request.owner.0;
        let validator = request.validator.0;
        let delay = Lock::Blocks(request.unbonding_blocks);
        let (slashers, unbonders, adaptor): (&[_], &[_], _) = match request.slash_rate {
            None => (
                &[committee, validator],
                &[committee, validator],
                MaybePoint::Infinity,
            ),
            Some(_) => (
                &[committee, owner, validator],
                &[committee, owner],
                Point::lift_x(validator.serialize())
                    .expect("a point")
                    .into(),
            ),
        };
        // In a validator's own bond, one leaf serves both `unbond` and `slash`.
        let bond = match request.slash_rate {
            None => tree(owner, request.lock, &[slashers]),
            Some(_) => tree(owner, request.lock, &[unbonders, slashers]),
        };
        let unbonding = tree(owner, delay, &[slashers]);
        let stake = request.amount_sat;
        let cost = u64::from(request.fee_sat) + ANCHOR_SAT;
        let refund = request.slash_rate.map(|rate| {
            (
                (stake * u64::from(rate.basis_points())).div_ceil(10_000),
                tree(owner, delay, &[]),
            )
        });
        let burning = |left: u64| {
            let burn = refund.as_ref().map_or(left, |(due, _)| *due);
            let burned = TxOut {
                value: Amount::from_sat(burn),
                script_pubkey: Builder::new().push_opcode(OP_RETURN).into_script(),
            };
            [burned]
                .into_iter()
                .chain(refund.iter().map(|(_, tree)| output(left - burn, tree)))
                .collect()
        };

        let mut funding = request.funding.clone();
        funding.output[usize::from(request.stake_output)] = output(stake, &bond);
        let coin = OutPoint::new(funding.compute_txid(), request.stake_output.into());
        let slash = spend(
            coin,
            (stake, &bond),
            slashers,
            burning(stake - cost),
            adaptor,
        );
        let unbond = spend(
            coin,
            (stake, &bond),
            unbonders,
            vec![output(stake - cost, &unbonding)],
            MaybePoint::Infinity,
        );
        let coin = OutPoint::new(unbond.tx.compute_txid(), 0);
        let slash_unbonding = spend(
            coin,
            (stake - cost, &unbonding),
            slashers,
            burning(stake - 2 * cost),
            adaptor,
        );
        Self {
            keys,
            funding,
            spends: [slash, unbond, slash_unbonding],
        }
    }

    pub(super) fn check_partials(
        &self,
        commitment: &Commitment,
        sums: &[PublicNonce; 3],
        partials: &Partials,
    ) {
        for (i, spend) in self.spends.iter().enumerate() {
            let verifies = || {
                let partial = MaybeScalar::from_slice(&partials.0[i].0).ok()?;
                let sum = AggNonce::from_bytes(&sums[i].0).ok()?;
                let key = Point::from_slice(&commitment.key.0).ok()?;
                let nonce = PubNonce::from_bytes(&commitment.nonces[i].0).ok()?;
                musig2::adaptor::verify_partial(
                    &self.keys,
                    partial,
                    &sum,
                    spend.adaptor,
                    key,
                    &nonce,
                    spend.sighash,
                )
                .ok()
            };
            assert!(
                verifies().is_some(),
                "an honest key signs something else than its bond's {}",
                TxKind::ALL[i]
            );
        }
    }

    /// Takes only the committee's signatures from `bond`, and has Core's interpreter judge each
    /// transaction.
    pub(super) fn spend(&self, bond: &Bond) {
        assert!(
            *bond.contract().funding() == self.funding,
            "a package that verifies is not spendable: it funds another script"
        );
        let mut bond = bond.clone();
        let holders = [setup::validator(), setup::owner()];
        if bond.package().delegation.is_some() {
            bond.presign(setup::owner()).expect("the owner's key");
        }
        for (kind, spend) in TxKind::ALL.into_iter().zip(&self.spends) {
            let psbt = bond
                .decrypted_psbt(kind, setup::validator())
                .expect("a package that verifies is not spendable");
            let signature = |key: &XOnlyPublicKey| {
                let given = psbt.inputs[0]
                    .tap_script_sigs
                    .iter()
                    .find(|((signer, _), _)| signer == key);
                let own = || {
                    Some(
                        holders
                            .iter()
                            .find(|holder| holder.public().0 == *key)?
                            .sign(spend.sighash, &[0; 32])
                            .0
                            .to_vec(),
                    )
                };
                given
                    .map(|(_, signature)| signature.to_vec())
                    .or_else(own)
                    .unwrap_or_default()
            };
            let mut tx = spend.tx.clone();
            let script = spend.spent.script_pubkey.as_bytes();
            let items = spend
                .keys
                .iter()
                .rev()
                .map(signature)
                .chain([signed_by(&spend.keys).into_bytes(), spend.control.clone()]);
            tx.input[0].witness = Witness::from_slice(&items.collect::<Vec<_>>());
            let sat = spend.spent.value.to_sat();
            let spent = [bitcoinconsensus::Utxo {
                script_pubkey: script.as_ptr(),
                script_pubkey_len: 34,
                value: sat.cast_signed(),
            }];
            let verdict = bitcoinconsensus::verify(
                script,
                sat,
                &bitcoin::consensus::serialize(&tx),
                Some(&spent),
                0,
            );
            assert!(
                verdict.is_ok(),
                "a package that verifies is not spendable: {kind}: {verdict:?}"
            );
        }
    }
}
