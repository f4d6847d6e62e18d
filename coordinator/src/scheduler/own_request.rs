//! The request that a coordinator challenges with when no waiting one will do.
//!
//! Its draft spends a coin that cannot exist, so its package is no bond. It has no randomness:
//! every coordinator makes the same one, and a post that is made again is known as the same post.

use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid, absolute, transaction};
use covenant_protocol::{
    BondKind, Committee, CommitteeId, Height, IdentityKey, Lock, PublicKey, Refusal, Request,
    require,
};

/// The smallest request that the policy takes in every block up to `deadline`.
pub(super) fn own_request(committee: &Committee, deadline: Height) -> Request {
    let policy = &committee.terms().policy;
    let validator = key_of_nobody(1);
    let mut request = Request {
        committee: committee.id(),
        network: committee.terms().network,
        kind: BondKind::Validator,
        slash_rate: None,
        validator,
        owner: validator,
        // If any stake covers its own fees, the largest does.
        amount_sat: policy.max_stake_sat,
        lock: match u16::try_from(policy.min_lock_blocks) {
            Ok(blocks) => Lock::Blocks(blocks),
            Err(_) => Lock::Until(deadline.plus(policy.min_lock_blocks)),
        },
        unbonding_blocks: policy.min_unbonding_blocks,
        fee_sat: policy.min_fee_sat,
        funding: draft(committee.id(), Amount::from_sat(policy.max_stake_sat)),
        stake_output: 0,
    };
    if !policy.bond_kinds.contains(&BondKind::Validator) {
        request.kind = BondKind::Delegated;
        request.slash_rate = policy.slash_rate;
        request.owner = key_of_nobody(2);
    }
    request
}

/// Whether `request` spends the coin of a coordinator's own request.
pub fn is_own_request(request: &Request) -> bool {
    let first = request.funding.input.first();
    first.is_some_and(|input| input.previous_output == impossible_coin(request.committee))
}

/// Refuses a copy of a coordinator's own request, whose package would be served as a bond.
pub(super) fn check_not_own(request: &Request) -> Result<(), Refusal> {
    require!(
        !is_own_request(request),
        FundingInvalid,
        "the funding draft spends a coin that cannot exist; make a draft with your wallet"
    );
    Ok(())
}

/// No transaction has a committee's id as its txid, since the two are made by different hashes.
fn impossible_coin(committee: CommitteeId) -> OutPoint {
    OutPoint::new(Txid::from_byte_array(committee.0), 0)
}

fn draft(committee: CommitteeId, stake: Amount) -> Transaction {
    let input = TxIn {
        previous_output: impossible_coin(committee),
        ..TxIn::default()
    };
    // The bond's script replaces this one.
    let output = TxOut {
        value: stake,
        script_pubkey: ScriptBuf::new(),
    };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![input],
        output: vec![output],
    }
}

/// The key whose secret is `number`. Everyone knows that, so it is no real validator's.
fn key_of_nobody(number: u8) -> PublicKey {
    let mut secret = [0; 32];
    secret[31] = number;
    let key = IdentityKey::from_bytes(&secret).expect("a small number is a valid secret");
    key.public()
}
