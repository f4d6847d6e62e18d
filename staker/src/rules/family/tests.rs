use bitcoin::transaction::Version;
use bitcoin::{ScriptBuf, Transaction, TxIn, TxOut, absolute};

use super::*;
use crate::testing::{outpoint, owner, validator, wallet_output};

const RATE: FeeRate = FeeRate::from_sat_per_vb_u32(10);

fn change() -> TxOut {
    wallet_output(Amount::from_sat(50_000))
}

fn paying(script_pubkey: ScriptBuf) -> TxOut {
    TxOut {
        script_pubkey,
        ..change()
    }
}

fn stake() -> TxOut {
    paying(validator().public().wallet_script())
}

fn stranger() -> TxOut {
    paying(owner().public().wallet_script())
}

/// A transaction without witnesses. It takes 10 vB, 41 for each input, and 43 for each output.
fn spend(coins: &[OutPoint], output: Vec<TxOut>, fee_sat: u64) -> Unconfirmed {
    let input = coins.iter().map(|&previous_output| TxIn {
        previous_output,
        ..TxIn::default()
    });
    let tx = Transaction {
        version: Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: input.collect(),
        output,
    };
    let fee = Amount::from_sat(fee_sat);
    Unconfirmed { tx, fee }
}

fn coin_of(member: &Unconfirmed, vout: u32) -> OutPoint {
    OutPoint::new(member.tx.compute_txid(), vout)
}

/// It takes 137 vB, and pays 1 sat/vB.
fn funding() -> Unconfirmed {
    spend(&[outpoint(1)], vec![stake(), change()], 137)
}

fn family(funding: &Unconfirmed, relatives: &[&Unconfirmed]) -> Family {
    let mut family = Family::new(funding.clone(), coin_of(funding, 0));
    for &relative in relatives {
        family.insert(relative.clone()).unwrap();
    }
    family
}

/// The wallet's outputs, as a fee key would see them.
fn owned(family: &Family) -> Vec<Owned> {
    let mut coins = family.outputs();
    coins.retain(|coin| coin.output.script_pubkey == change().script_pubkey);
    let own = |coin| Owned {
        coin,
        is_locked: false,
        is_bump_change: true,
    };
    coins.into_iter().map(own).collect()
}

/// The output that a child spends, and the transaction that it replaces.
fn choice(family: &Family, owned: &[Owned]) -> Result<(OutPoint, Option<Txid>), BumpError> {
    let hook = family.change_hook(owned)?;
    Ok((hook.coin.outpoint, hook.replaces()))
}

/// The fee and the vbytes that a child must make up for.
fn unpaid(family: &Family) -> (u64, u64) {
    let hook = family.change_hook(&owned(family)).unwrap();
    let paid = family.unpaid(&hook, RATE);
    (paid.fee.to_sat(), paid.weight.to_vbytes_ceil())
}

#[test]
fn no_output_to_the_bonds_address_is_offered_to_a_child() {
    let funding = spend(&[outpoint(1)], vec![stake(), stake(), change()], 200);
    let outputs = family(&funding, &[]).outputs();
    assert_eq!(outputs, [FeeCoin::new(coin_of(&funding, 2), change())]);
}

#[test]
fn a_cheap_ancestor_is_paid_for_and_a_dear_one_lends_nothing() {
    for (ancestor_fee, expected) in [(94, (94 + 137, 94 + 137)), (9_400, (137, 137))] {
        let ancestor = spend(&[outpoint(1)], vec![change()], ancestor_fee);
        let funding = spend(&[coin_of(&ancestor, 0)], vec![stake(), change()], 137);
        let family = family(&funding, &[&ancestor]);
        assert_eq!(unpaid(&family), expected);
        assert!(!family.deciding_batch().pays(RATE));
    }
}

#[test]
fn a_funding_that_pays_the_rate_is_still_held_back_by_a_cheap_ancestor() {
    let ancestor = spend(&[outpoint(1)], vec![change()], 94);
    let funding = spend(&[coin_of(&ancestor, 0)], vec![stake(), change()], 1_370);
    assert!(family(&funding, &[]).deciding_batch().pays(RATE));
    assert!(!family(&funding, &[&ancestor]).deciding_batch().pays(RATE));
}

#[test]
fn a_payment_from_the_change_that_pays_enough_lifts_the_funding() {
    let funding = funding();
    let with_fee = |fee| {
        let payment = spend(&[coin_of(&funding, 1)], vec![stranger()], fee);
        family(&funding, &[&payment]).deciding_batch()
    };
    assert!(with_fee(10 * (137 + 94) - 137).pays(RATE));
    assert!(!with_fee(10 * (137 + 94) - 138).pays(RATE));
}

#[test]
fn an_earlier_child_is_replaced_and_its_fee_does_not_count() {
    let funding = funding();
    let child = spend(&[coin_of(&funding, 1), outpoint(2)], vec![change()], 900);
    let family = family(&funding, &[&child]);
    let expected = (coin_of(&funding, 1), Some(child.tx.compute_txid()));
    assert_eq!(choice(&family, &owned(&family)), Ok(expected));
    assert_eq!(unpaid(&family), (137, 137));
}

#[test]
fn a_payment_from_the_change_is_built_upon_and_paid_for() {
    let funding = funding();
    let payment = spend(&[coin_of(&funding, 1)], vec![change(), stranger()], 137);
    let family = family(&funding, &[&payment]);
    let expected = (coin_of(&payment, 0), None);
    assert_eq!(choice(&family, &owned(&family)), Ok(expected));
    assert_eq!(unpaid(&family), (274, 274));
}

#[test]
fn an_earlier_child_stays_once_a_payment_or_a_request_has_taken_its_change() {
    let funding = funding();
    let child = spend(&[coin_of(&funding, 1)], vec![change()], 500);
    let payment = spend(&[coin_of(&child, 0)], vec![stranger(), change()], 137);
    let paid_on = family(&funding, &[&child, &payment]);
    let expected = (coin_of(&payment, 1), None);
    assert_eq!(choice(&paid_on, &owned(&paid_on)), Ok(expected));

    let requested = family(&funding, &[&child]);
    let mut coins = owned(&requested);
    for one in &mut coins {
        one.is_locked = one.coin.outpoint == coin_of(&child, 0);
    }
    let refusal = BumpError::ChangeLocked(coin_of(&child, 0));
    assert_eq!(choice(&requested, &coins), Err(refusal));
}

#[test]
fn a_wallets_own_payment_to_itself_is_not_taken_for_a_child() {
    let funding = funding();
    let payment = spend(&[coin_of(&funding, 1)], vec![change()], 94);
    let family = family(&funding, &[&payment]);
    let mut coins = owned(&family);
    for one in &mut coins {
        one.is_bump_change = false;
    }
    assert_eq!(choice(&family, &coins), Ok((coin_of(&payment, 0), None)));
}

#[test]
fn each_reason_why_the_payer_has_no_change_is_told_apart() {
    let refusal = |family: Family| choice(&family, &owned(&family)).unwrap_err();
    let exact = spend(&[outpoint(1)], vec![stake()], 94);
    assert_eq!(refusal(family(&exact, &[])), BumpError::NoChange);

    let foreign = spend(&[outpoint(1)], vec![stake(), stranger()], 137);
    let expected = BumpError::ForeignChange(coin_of(&foreign, 1));
    assert_eq!(refusal(family(&foreign, &[])), expected);

    let funding = funding();
    let payment = spend(&[coin_of(&funding, 1)], vec![stranger()], 94);
    let expected = BumpError::ChangeSpent(payment.tx.compute_txid());
    assert_eq!(refusal(family(&funding, &[&payment])), expected);
}

#[test]
fn an_anchor_is_taken_from_anyones_child_but_the_unbond_of_a_renewal_is_not_evicted() {
    let anchor = paying(ScriptBuf::new_p2a());
    let mut renewal = spend(&[outpoint(1)], vec![stake(), anchor], 100);
    renewal.tx.version = TRUC;

    let child = spend(&[coin_of(&renewal, 1)], vec![stranger()], 500);
    let with_child = family(&renewal, &[&child]);
    let hook = with_child.anchor_hook().unwrap();
    assert_eq!(hook.coin.outpoint, coin_of(&renewal, 1));
    assert_eq!(hook.replaces(), Some(child.tx.compute_txid()));
    assert_eq!(with_child.check_room(&hook), Ok(()));

    let unbond = spend(&[coin_of(&renewal, 0)], vec![stranger()], 500);
    let with_unbond = family(&renewal, &[&unbond]);
    let hook = with_unbond.anchor_hook().unwrap();
    let refusal = BumpError::OnlyChild(unbond.tx.compute_txid());
    assert_eq!(with_unbond.check_room(&hook), Err(refusal));
}
