//! A committee in one process, a wallet and their bonds, with fixed keys, for this crate's tests.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, Network, OutPoint, Psbt, Transaction, TxIn, TxOut, Txid, absolute, transaction,
};
use covenant_protocol::fallback::Rules;
use covenant_protocol::rounds::{Coordination, Moment, Outcome, Signer};
use covenant_protocol::{
    AttemptId, BondKind, Committee, CoordinatorEntry, Height, IdentityKey, Lock, Member, Policy,
    Terms, TransportKey, VerifiedPackage,
};

use crate::{Draft, Order, Signed};

pub(crate) const STAKE: Amount = Amount::from_sat(50_000_000);

const START: Height = Height(100);
const MEMBERS: [u8; 2] = [1, 2];

fn key(number: u8) -> IdentityKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap()
}

pub(crate) fn validator() -> IdentityKey {
    key(100)
}

pub(crate) fn owner() -> IdentityKey {
    key(101)
}

pub(crate) fn wallet_key() -> IdentityKey {
    key(102)
}

pub(crate) fn outpoint(number: u8) -> OutPoint {
    OutPoint::new(Txid::from_byte_array([number; 32]), 0)
}

/// An output that pays the wallet.
pub(crate) fn wallet_output(value: Amount) -> TxOut {
    TxOut {
        value,
        script_pubkey: wallet_key().public().wallet_script(),
    }
}

pub(crate) fn committee() -> Arc<Committee> {
    let terms = Terms {
        network: Network::Regtest,
        start_height: START,
        policy: Policy {
            min_lock_blocks: 20,
            min_unbonding_blocks: 10,
            ..Policy::default()
        },
        fallback: Rules::for_members(2),
    };
    let members = MEMBERS.map(|number| Member {
        name: format!("m{number}").parse().unwrap(),
        identity: key(number).public(),
        transport_key: TransportKey([number; 32]),
    });
    let coordinator = CoordinatorEntry {
        address: "localhost:7000".into(),
        transport_key: TransportKey([255; 32]),
        url: None,
    };
    Arc::new(Committee::new(terms, members.into(), vec![coordinator]).unwrap())
}

/// A validator's own bond with a cold owner key. It is locked for 100 blocks, and unbonds in 10.
pub(crate) fn order() -> Order {
    Order {
        owner: owner().public(),
        ..Order::new(validator().public(), STAKE, Lock::Blocks(100))
    }
}

pub(crate) fn delegation() -> Order {
    Order {
        kind: BondKind::Delegated,
        ..order()
    }
}

/// Spends a coin of 1 btc to the stake, to change, and to a fee of 1,540 sat.
pub(crate) fn draft_psbt() -> Psbt {
    let change = Amount::ONE_BTC - STAKE - Amount::from_sat(1_540);
    let tx = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            previous_output: outpoint(7),
            ..TxIn::default()
        }],
        output: vec![wallet_output(STAKE), wallet_output(change)],
    };
    let mut psbt = Psbt::from_unsigned_tx(tx).unwrap();
    psbt.inputs[0].witness_utxo = Some(wallet_output(Amount::ONE_BTC));
    psbt
}

pub(crate) fn draft() -> Draft {
    draft_with(|_| ())
}

pub(crate) fn draft_with(change: impl FnOnce(&mut Transaction)) -> Draft {
    let mut psbt = draft_psbt();
    change(&mut psbt.unsigned_tx);
    Draft::parse(&psbt.serialize()).unwrap()
}

/// Signs a transaction that spends the draft's coin.
pub(crate) fn signed_by_wallet(tx: &Transaction) -> Signed {
    let spent = [wallet_output(Amount::ONE_BTC)];
    wallet_key()
        .sign_wallet_inputs(tx.clone(), &spent)
        .unwrap()
        .into()
}

/// The committee's package for `order` and [`draft`].
pub(crate) fn signed(order: &Order) -> VerifiedPackage {
    signed_in_attempt(order, 1)
}

/// Like [`signed`]. Each `attempt` gives another package.
pub(crate) fn signed_in_attempt(order: &Order, attempt: u8) -> VerifiedPackage {
    signed_from(&draft(), order, attempt)
}

/// Like [`signed_in_attempt`], for any draft.
pub(crate) fn signed_from(draft: &Draft, order: &Order, attempt: u8) -> VerifiedPackage {
    let committee = committee();
    let request = order.request(&committee, draft).unwrap();
    let roster: Vec<_> = committee.indices().collect();
    let id = AttemptId([attempt; 16]);
    let mut coordination = Coordination::new(Arc::clone(&committee), request, id, None, &roster);
    let moment = Moment {
        now: Duration::ZERO,
        tip: Some(START),
    };

    let mut signers = Vec::new();
    for &member in &roster {
        let identity = committee.member(member).identity;
        let number = MEMBERS
            .into_iter()
            .find(|&number| key(number).public() == identity)
            .unwrap();
        let signer = Signer::new(
            Arc::clone(&committee),
            Arc::new(key(number)),
            1,
            Duration::from_secs(30),
        );
        signers.push((member, number, signer.unwrap(), None));
    }
    while let Some(query) = coordination.poll_query() {
        for (member, number, signer, logged) in &mut signers {
            let step = signer.handle_query(query.clone(), logged.as_ref(), moment, |entropy| {
                entropy.fill(*number);
                entropy[0] = attempt;
                Ok(())
            });
            *logged = step.log;
            coordination.handle_answer(*member, step.answer);
        }
    }
    match coordination.poll_outcome() {
        Some(Outcome::Signed(package)) => package.verify(&committee, None).unwrap(),
        other => panic!("not signed: {other:?}"),
    }
}
