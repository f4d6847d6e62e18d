//! Which bonds are stake.

use super::*;

#[test]
fn a_bond_counts_from_its_confirmation_until_less_than_the_unbonding_delay_is_left() {
    let mut registry = Registry::with_bonds(Arc::new(terms("test-1")));
    mine(&mut registry, vec![]);
    let relative = holding(&registry, 1, 1, 100);
    let absolute = Holding {
        lock: Lock::Until(Height(125)),
        ..relative.clone()
    };
    let mut first = Vec::new();
    let mut second = Vec::new();
    for _ in 0..40 {
        let tip = registry.height();
        first.extend(relative.counts(&registry, tip).then_some(tip.0));
        second.extend(absolute.counts(&registry, tip).then_some(tip.0));
        mine(&mut registry, vec![]);
    }
    // Its withdrawal can be in block 130, and so is accepted from the tip 129 on.
    assert_eq!(first, Vec::from_iter(101..=119));
    assert_eq!(second, Vec::from_iter(101..=115));
}

#[test]
fn a_bond_leaves_when_it_unbonds_and_never_counts_if_it_is_funded_late_or_on_another_branch() {
    let mut registry = registry();
    let unbond = spend_of(coin(1));
    let bond = Holding {
        unbonding: OutPoint::new(unbond.compute_txid(), 0),
        ..holding(&registry, 1, 1, 100)
    };
    let counts = |bond: &Holding, registry: &Registry| bond.counts(registry, registry.height());
    let stale = BlockRef {
        height: START,
        hash: bitcoin::BlockHash::all_zeros(),
    };
    let in_time = Holding {
        fund_by: Some(START),
        ..bond.clone()
    };
    assert!(counts(&in_time, &registry));
    let late = Holding {
        fund_by: Some(Height(99)),
        ..bond.clone()
    };
    assert!(!counts(&late, &registry));
    let on_another_branch = Holding {
        funded: Some(stale),
        ..bond.clone()
    };
    assert_eq!(on_another_branch.place(&registry), Place::Missing);

    let height = mine(&mut registry, vec![unbond]).height;
    assert_eq!(bond.place(&registry), Place::Unbonding { height });
    assert!(!counts(&bond, &registry));
    assert!(bond.counts(&registry, Height(height.0 - 1)));
    let last = spend_of(bond.unbonding);
    let txid = last.compute_txid();
    let height = mine(&mut registry, vec![last]).height;
    assert_eq!(bond.place(&registry), Place::Ended { txid, height });
}

#[test]
fn one_key_under_two_names_is_one_validator_and_a_coin_counts_once() {
    let mut consumer = terms("test-1");
    let listed = |name: &str, number| Listed {
        name: name.parse().unwrap(),
        key: key(number).public(),
    };
    consumer.validators = vec![listed("north", 1), listed("south", 1), listed("west", 2)];
    consumer.check().unwrap();
    let mut registry = Registry::with_bonds(Arc::new(consumer.clone()));
    mine(&mut registry, vec![]);
    mine(&mut registry, vec![]);
    let holdings = [(1, 1, 60), (1, 1, 60), (2, 1, 40), (3, 2, 100), (4, 3, 900)]
        .map(|(number, validator, burn)| holding(&registry, number, validator, burn));
    let set = Stakes::of(&holdings, &registry, registry.height()).set(&registry, Window(0));
    assert_eq!(set.validators.len(), 2);
    assert_eq!(set.total_sat(), 200);
    assert!(!set.is_quorum(&consumer, [1, 1].map(|number| key(number).public())));

    consumer.validators.push(listed("west", 3));
    assert!(
        consumer
            .check()
            .unwrap_err()
            .message
            .contains("west is listed with two keys")
    );
}
