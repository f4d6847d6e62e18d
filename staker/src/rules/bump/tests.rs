use super::*;
use crate::Spend;
use crate::testing::{self, order, outpoint, validator, wallet_key, wallet_output};

const TENTH_SAT_PER_VBYTE: FeeRate = FeeRate::from_sat_per_kwu(25);

/// Runs `test` with the plan for an unbond of 174 vB that pays 1,000 sat, and has no child or
/// rival.
fn with_plan(rate: FeeRate, test: impl FnOnce(Parent<'_>, ChildPlan<'_>)) {
    let package = testing::signed(&order());
    let unbond = Spend::presigned(package.bond(), TxKind::Unbond)
        .sign(&validator())
        .unwrap();
    let parent = Parent::new(package.bond().contract(), &unbond).unwrap();
    test(
        parent,
        ChildPlan {
            hook: &parent.hook(None),
            lifted: parent.paid(),
            bid: rate.into(),
            earlier: None,
            rival: None,
            incremental_rate: TENTH_SAT_PER_VBYTE,
            change: wallet_key().public().wallet_script(),
        },
    );
}

fn earlier(fee_sat: u64, vbytes: u64, is_ours: bool) -> EarlierChild {
    let paid = Paid {
        fee: Amount::from_sat(fee_sat),
        weight: Weight::from_vb_unwrap(vbytes),
    };
    EarlierChild { paid, is_ours }
}

/// The child from one coin of `sat`. With one output it takes 153 vB, and pays for 154.
fn child(plan: &ChildPlan<'_>, sat: u64) -> Result<Unconfirmed, NoChild> {
    let coin = FeeCoin::new(outpoint(1), wallet_output(Amount::from_sat(sat)));
    let unsigned = plan.child(Selection::new([coin]))?;
    let fee = unsigned.fee();
    let tx = wallet_key()
        .sign_wallet_inputs(unsigned.tx, &unsigned.spent)
        .unwrap();
    assert_eq!(tx.weight(), unsigned.signed_weight);
    Ok(Unconfirmed { tx, fee })
}

#[test]
fn a_child_from_what_the_plan_says_that_it_needs_brings_both_to_the_rate() {
    let rate = FeeRate::from_sat_per_vb_u32(20);
    with_plan(rate, |parent, plan| {
        assert!(!parent.with_child(None).pays(rate));
        let child = child(&plan, plan.needed(1).to_sat()).unwrap();
        assert_eq!(child.fee.to_sat(), 20 * (174 + 154) - 1_000);
        let both = parent.with_child(Some(&child));
        assert!(both.pays(rate));
        assert!(!both.pays(FeeRate::from_sat_per_vb_u32(21)));
    });
}

#[test]
fn a_rate_and_a_replacements_increment_below_one_sat_per_vbyte_are_not_rounded_up() {
    with_plan(FeeRate::from_sat_per_kwu(125), |_, mut plan| {
        assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 77);
        plan.earlier = Some(earlier(70, 153, true));
        assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 70 + 16);
        plan.incremental_rate = fees::ONE_SAT_PER_VBYTE;
        assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 70 + 154);
    });
}

#[test]
fn a_strangers_large_child_is_outbid_by_the_increment_of_every_version() {
    with_plan(FeeRate::from_sat_per_vb_u32(10), |_, mut plan| {
        plan.earlier = Some(earlier(9_000, 1_000, false));
        assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 9_000 + 154);
    });
}

#[test]
fn a_strangers_small_child_is_outbid_by_a_higher_rate_of_the_childs_own() {
    with_plan(FeeRate::from_sat_per_vb_u32(20), |_, mut plan| {
        plan.earlier = Some(earlier(50 * 65, 65, false));
        assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 50 * 154 + 1);
    });
}

#[test]
fn a_rival_is_outbid_but_not_beyond_the_most_that_the_bid_allows() {
    with_plan(TENTH_SAT_PER_VBYTE, |parent, mut plan| {
        let rival = Paid {
            fee: Amount::from_sat(14_100),
            weight: Weight::from_vb_unwrap(141),
        };
        plan.rival = Some(Rival::new(rival, []));
        let outbidding = child(&plan, 90_000).unwrap();
        let both = parent.with_child(Some(&outbidding));
        assert!(both.fee_sat > 100 * both.vbytes);

        plan.bid.max_fee = outbidding.fee - Amount::ONE_SAT;
        let refusal = child(&plan, 90_000).unwrap_err();
        assert_eq!(refusal, NoChild::OverBudget(outbidding.fee));
    });
}

#[test]
fn the_change_is_split_only_into_coins_that_can_pay_for_a_child_and_are_no_dust() {
    with_plan(TENTH_SAT_PER_VBYTE, |_, mut plan| {
        plan.bid.change_outputs = 100;
        let cases = [
            (5_000, 9_000, 1),
            (5_000, 20_001, 3),
            (5_000, 900_000, 8),
            (60, 1_000, 2),
        ];
        for (max_fee, sat, parts) in cases {
            plan.bid.max_fee = Amount::from_sat(max_fee);
            let child = child(&plan, sat).unwrap();
            let change: Vec<_> = child
                .tx
                .output
                .iter()
                .map(|output| output.value.to_sat())
                .collect();
            assert_eq!(change.len(), parts);
            assert!(change.iter().all(|&part| part >= max_fee.max(330)));
            assert_eq!(change.iter().sum::<u64>() + child.fee.to_sat(), sat + 240);
        }
    });
}

/// Runs `test` with the plan for a funding of 154 vB at 1 sat/vB, whose change holds `change_sat`.
fn with_funding_plan(change_sat: u64, test: impl FnOnce(ChildPlan<'_>)) {
    let change = wallet_output(Amount::from_sat(change_sat));
    let hook = Hook {
        coin: FeeCoin::new(outpoint(2), change.clone()),
        carrier: testing::draft().transaction().clone(),
        earlier: None,
    };
    test(ChildPlan {
        hook: &hook,
        lifted: earlier(154, 154, true).paid,
        bid: FeeRate::from_sat_per_vb_u32(20).into(),
        earlier: None,
        rival: None,
        incremental_rate: TENTH_SAT_PER_VBYTE,
        change: change.script_pubkey,
    });
}

#[test]
fn change_that_is_large_enough_pays_alone_in_a_child_of_version_2() {
    with_funding_plan(50_000, |plan| {
        let child = child(&plan, 1_000_000).unwrap();
        assert_eq!(child.tx.version, Version::TWO);
        assert_eq!(spent_by(&child.tx).collect::<Vec<_>>(), [outpoint(2)]);
        // The child takes 111 vB, and pays for 112.
        assert_eq!(child.fee.to_sat(), 20 * (154 + 112) - 154);
    });
}

#[test]
fn small_change_is_joined_by_a_coin_of_the_size_that_the_plan_asks_for() {
    with_funding_plan(2_000, |plan| {
        let Err(NoChild::Coins(shortfall)) = plan.child(Selection::new([])) else {
            panic!("2,000 sat cannot pay");
        };
        let child = child(&plan, shortfall.needed.to_sat()).unwrap();
        assert_eq!(child.tx.input.len(), 2);
        assert!(child.tx.output[0].value.to_sat() <= 330 + 20);
    });
}
