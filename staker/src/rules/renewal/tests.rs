use bitcoin::{Network, Sequence};
use covenant_protocol::{BondKind, Lock, Policy, SlashRate, Stage, TxKind};

use super::terms::NewTerms;
use super::*;
use crate::rules::status::{Observation, Status};
use crate::rules::warning::Warning;
use crate::rules::{Key, Order, PackageFile, Signed};
use crate::testing::{self, STAKE, committee, delegation, order, owner, validator};

const RATE: FeeRate = FeeRate::from_sat_per_vb_u32(10);

fn bond(order: &Order) -> Bond {
    testing::signed(order).bond().clone()
}

fn until() -> Order {
    Order {
        lock: Lock::Until(Height(250)),
        ..order()
    }
}

fn coins(old: &Bond, stage: Stage) -> Vec<StageCoin> {
    StageCoin::expected(old.contract(), stage)
}

fn renewal(old: &Bond, stage: Stage) -> Renewal<'_> {
    Renewal::at_rate(old, coins(old, stage)[0], RATE).unwrap()
}

/// The committee's package for a validator's own bond that `renewal` funds.
fn package_for(renewal: &Renewal) -> VerifiedPackage {
    let order = Order {
        amount: renewal.amount(),
        ..order()
    };
    testing::signed_from(&renewal.bare_draft().unwrap(), &order, 1)
}

fn given(key: &covenant_protocol::IdentityKey) -> Option<Key> {
    Some(key.public().to_string().parse().unwrap())
}

fn apply(changes: &TermChanges, old: &Order, policy: &Policy) -> Result<NewTerms, RenewalError> {
    let old = old.request(&committee(), &testing::draft()).unwrap();
    changes.apply(&old, Stage::Bond, STAKE, policy)
}

fn policy() -> Policy {
    committee().terms().policy.clone()
}

#[test]
fn every_coin_that_can_hold_the_stake_is_renewed_at_the_rate_with_the_owners_key_alone() {
    for old in [bond(&order()), bond(&until()), bond(&delegation())] {
        let stages = old.contract().stages().iter();
        for coin in stages.flat_map(|&stage| coins(&old, stage)) {
            let renewal = Renewal::at_rate(&old, coin, RATE).unwrap();
            let package = package_for(&renewal);
            let funding = renewal.funding(&package).unwrap();
            assert!(funding.clone().sign(&validator()).is_err());

            // Signing also runs the script, with its time lock.
            let tx = funding.sign(&owner()).unwrap();
            let new = package.bond().contract();
            assert_eq!(tx.compute_txid(), new.outpoint(Stage::Bond).txid);
            assert!(is_renewal(&tx));
            let fee = coin.value - new.amount(Stage::Bond) - Amount::from_sat(240);
            assert_eq!(renewal.fee(), fee);
            // The byte that another signer may add can make one more vbyte.
            let vbytes = tx.vsize() as u64;
            assert!((10 * vbytes..=10 * (vbytes + 1)).contains(&fee.to_sat()));
        }
    }
}

#[test]
fn no_other_transaction_of_a_bond_passes_for_a_renewal() {
    for old in [bond(&order()), bond(&until()), bond(&delegation())] {
        let contract = old.contract();
        for kind in TxKind::ALL {
            assert!(!is_renewal(contract.transaction(kind)), "{kind}");
        }
        assert!(!is_renewal(contract.funding()));
        let withdrawal = withdrawal(&old, coins(&old, Stage::Bond)[0], RATE).unwrap();
        assert!(!is_renewal(&withdrawal.unsigned_tx));
    }
}

#[test]
fn the_draft_pays_the_owner_and_shows_a_wallet_nothing_to_sign() {
    let old = bond(&order());
    let draft = renewal(&old, Stage::Bond).bare_draft().unwrap();
    let psbt: Psbt = draft.to_base64().parse().unwrap();
    let secp = bitcoin::secp256k1::Secp256k1::new();
    let owners = bitcoin::Address::p2tr(&secp, owner().public().0, None, Network::Regtest);
    assert_eq!(
        psbt.unsigned_tx.output[0].script_pubkey,
        owners.script_pubkey()
    );
    assert!(psbt.inputs[0].tap_scripts.is_empty());
    assert!(psbt.inputs[0].tap_key_origins.is_empty());
}

#[test]
fn a_draft_gives_its_renewal_back_and_an_altered_one_gives_none() {
    let old = bond(&order());
    let first = renewal(&old, Stage::Unbonding);
    let draft = first.bare_draft().unwrap().transaction().clone();
    assert_eq!(Renewal::of_draft(&old, &draft).unwrap().psbt, first.psbt);
    assert!(Renewal::of_draft(&bond(&until()), &draft).is_none());

    let alterations: [fn(&mut Transaction); 5] = [
        |tx| tx.output[0].value = STAKE,
        |tx| tx.output[0].script_pubkey = validator().public().wallet_script(),
        |tx| tx.output.push(testing::wallet_output(Amount::ONE_SAT)),
        |tx| tx.output.clear(),
        |tx| tx.input[0].sequence = Sequence::MAX,
    ];
    for alter in alterations {
        let mut altered = draft.clone();
        alter(&mut altered);
        assert!(Renewal::of_draft(&old, &altered).is_none(), "{altered:?}");
    }
}

#[test]
fn only_the_renewals_own_package_is_funded() {
    let old = bond(&order());
    let other = package_for(&renewal(&old, Stage::Unbonding));
    let refusal = renewal(&old, Stage::Bond).funding(&other).unwrap_err();
    assert_eq!(refusal.tag, Tag::RequestMismatch);
}

#[test]
fn the_new_file_restores_the_leaf_that_a_signer_has_dropped() {
    let old = bond(&order());
    let renewal = renewal(&old, Stage::Bond);
    let package = package_for(&renewal);
    let funding = renewal.funding(&package).unwrap();

    let full = funding.psbt();
    let leaf = full.inputs[0].tap_key_origins[&owner().public().0].0[0];
    let coin = full.inputs[0].witness_utxo.clone().unwrap();
    let spent = [coin];
    let signature = owner()
        .sign_leaf(&full.unsigned_tx, 0, &spent, leaf)
        .unwrap();
    let mut trimmed = Psbt::from_unsigned_tx(full.unsigned_tx.clone()).unwrap();
    trimmed.inputs[0].tap_script_sigs = [((owner().public().0, leaf), signature)].into();
    let trimmed = Signed::from(trimmed);

    let mut file = PackageFile::new(package.bond(), KeyOrigins::default());
    assert!(
        file.finish_renewal(trimmed.clone())
            .unwrap()
            .finish()
            .is_err()
    );
    file.renews = Some(renewal.leaf());
    // Pre-signing a delegation, or fetching the package again, saves over the file.
    let file = file.updated(package.bond(), KeyOrigins::default()).unwrap();
    let restored = file.finish_renewal(trimmed).unwrap().finish().unwrap();
    assert_eq!(restored, funding.sign(&owner()).unwrap());
}

/// A file as the first version with renewals wrote it.
const STORED: &str = include_str!("renewed-package-1.json");

#[test]
fn a_stored_renewal_is_read_and_written_unchanged_and_the_package_opens_without_its_leaf() {
    let old = bond(&order());
    let file: PackageFile = serde_json::from_str(STORED).unwrap();
    let stored: serde_json::Value = serde_json::from_str(STORED).unwrap();
    assert_eq!(serde_json::to_value(&file).unwrap(), stored);
    let package: covenant_protocol::Package = serde_json::from_str(STORED).unwrap();
    assert!(package.open().is_ok());
    // A run that was interrupted goes on with this version.
    let renewal = Renewal::of_draft(&old, &package.request.funding).unwrap();
    assert_eq!(file.renews, Some(renewal.leaf()));
}

/// What `find_stake` makes of a coin that confirmed in block 200.
fn stake_at(old: &Bond, coin: StageCoin, tip: u32, spender: Option<bitcoin::Txid>) -> Stake {
    let held = Observation::Held {
        coin,
        confirmed_at: Height(200),
        spender,
    };
    find_stake(
        old.contract(),
        &Status::read(old.contract(), Height(tip), held),
    )
}

#[test]
fn the_stake_is_free_from_the_block_at_which_a_withdrawal_is_taken() {
    let relative = bond(&order());
    let absolute = bond(&until());
    let delegated = bond(&delegation());
    let cases = [
        (&relative, coins(&relative, Stage::Bond)[0], 299),
        (&relative, coins(&relative, Stage::Unbonding)[0], 209),
        (&absolute, coins(&absolute, Stage::Bond)[0], 250),
        (&delegated, coins(&delegated, Stage::Refund)[0], 209),
        (&delegated, coins(&delegated, Stage::Refund)[1], 209),
    ];
    for (old, coin, free_at) in cases {
        let early = stake_at(old, coin, free_at - 1, None);
        assert_eq!(early, Stake::LockedUntil(Height(free_at)));
        assert_eq!(stake_at(old, coin, free_at, None), Stake::Free(coin));
    }
}

#[test]
fn a_stake_that_is_being_spent_or_was_never_funded_is_not_renewed() {
    let old = bond(&order());
    let contract = old.contract();
    let coin = coins(&old, Stage::Bond)[0];
    let unbond = contract.transaction(TxKind::Unbond).compute_txid();
    for spender in [unbond, testing::outpoint(9).txid] {
        let stake = stake_at(&old, coin, 400, Some(spender));
        assert_eq!(stake, Stake::Unavailable(Obstacle::BeingSpent));
    }
    let waiting = Status::read(contract, Height(400), Observation::FundingInMempool);
    let stake = find_stake(contract, &waiting);
    assert_eq!(stake, Stake::Unavailable(Obstacle::NotFunded));
}

#[test]
fn terms_that_are_not_given_stay_as_they_were() {
    let unusual = Order {
        unbonding_blocks: Some(77),
        fee: Some(Amount::from_sat(2_345)),
        ..delegation()
    };
    let terms = apply(&TermChanges::default(), &unusual, &policy()).unwrap();
    let request = unusual.request(&committee(), &testing::draft()).unwrap();
    assert!(terms.order.matches(&committee(), &request));
    assert_eq!(terms.adjustments, []);
}

#[test]
fn another_validator_does_not_become_the_owner() {
    let own = Order {
        owner: validator().public(),
        ..order()
    };
    let changes = TermChanges {
        validator: given(&testing::wallet_key()),
        ..TermChanges::default()
    };
    let order = apply(&changes, &own, &policy()).unwrap().order;
    assert_eq!(order.validator, testing::wallet_key().public());
    assert_eq!(order.owner, validator().public());
    assert_eq!(order.kind, BondKind::Validator);
}

#[test]
fn an_old_term_moves_into_the_policy_with_a_warning_and_a_given_one_does_not() {
    let stricter = Policy {
        max_lock_blocks: 60,
        min_unbonding_blocks: 40,
        min_fee_sat: 3_000,
        slash_rate: SlashRate::from_basis_points(2_500),
        ..policy()
    };
    let terms = apply(&TermChanges::default(), &delegation(), &stricter).unwrap();
    assert_eq!(terms.order.lock, Lock::Blocks(60));
    assert_eq!(terms.order.unbonding_blocks, Some(40));
    assert_eq!(terms.order.fee, Some(Amount::from_sat(3_000)));
    let expected = [
        ("term-adjusted", "lock changes from 100 to 60 blocks"),
        ("term-adjusted", "delay changes from 10 to 40 blocks"),
        ("term-adjusted", "changes from 1000 to 3000 sat"),
        ("slash-rate-changed", "changes from 10% to 25%"),
    ];
    assert_eq!(terms.adjustments.len(), expected.len());
    for (adjustment, (tag, words)) in terms.adjustments.iter().zip(expected) {
        assert_eq!(adjustment.tag(), tag);
        assert!(adjustment.to_string().contains(words), "{adjustment}");
    }

    let changes = TermChanges {
        lock: Some(Lock::Blocks(61)),
        unbonding_blocks: Some(39),
        fee: Some(Amount::from_sat(2_999)),
        ..TermChanges::default()
    };
    let terms = apply(&changes, &order(), &stricter).unwrap();
    assert_eq!(terms.order.lock, Lock::Blocks(61));
    assert_eq!(terms.adjustments, []);
}

#[test]
fn a_lock_to_a_height_is_not_carried_over() {
    let refused = apply(&TermChanges::default(), &until(), &policy());
    assert_eq!(refused.unwrap_err(), RenewalError::LockNeeded(Height(250)));
}

#[test]
fn a_refund_does_not_go_back_to_the_key_that_its_slash_made_public() {
    let old = bond(&delegation());
    let from_refund = |validator| {
        let changes = TermChanges {
            validator,
            ..TermChanges::default()
        };
        changes.apply(old.contract().request(), Stage::Refund, STAKE, &policy())
    };
    for same in [None, given(&validator())] {
        assert_eq!(
            from_refund(same).unwrap_err(),
            RenewalError::ValidatorKeyPublic
        );
    }
    assert!(from_refund(given(&testing::wallet_key())).is_ok());
}

#[test]
fn each_given_term_must_hold_for_a_request() {
    let request = order().request(&committee(), &testing::draft()).unwrap();
    let all = TermChanges {
        validator: given(&validator()),
        owner: given(&owner()),
        delegate: false,
        lock: Some(Lock::Blocks(100)),
        unbonding_blocks: Some(10),
        fee: Some(Amount::from_sat(1_000)),
    };
    assert!(all.hold_for(&request));
    assert!(TermChanges::default().hold_for(&request));

    let departures: [fn(&mut TermChanges); 6] = [
        |changes| changes.validator = given(&owner()),
        |changes| changes.owner = given(&validator()),
        |changes| changes.delegate = true,
        |changes| changes.lock = Some(Lock::Until(Height(100))),
        |changes| changes.unbonding_blocks = Some(11),
        |changes| changes.fee = Some(Amount::from_sat(1_001)),
    ];
    for depart in departures {
        let mut changes = all.clone();
        depart(&mut changes);
        assert!(!changes.hold_for(&request), "{changes:?}");
    }
}

#[test]
fn the_policys_smallest_stake_is_renewed_and_one_sat_less_is_not() {
    let least = Amount::from_sat(1_000_000);
    assert_eq!(check_amount(least, &policy(), String::new), Ok(()));
    assert!(check_amount(least - Amount::ONE_SAT, &policy(), String::new).is_err());
}
