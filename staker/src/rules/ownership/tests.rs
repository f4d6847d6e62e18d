use bitcoin::bip32::DerivationPath;
use bitcoin::key::Parity;

use super::*;
use crate::testing::{draft_psbt, owner, validator, wallet_key};

const OURS: &str = "d34db33f";
const THEIRS: &str = "0badf00d";
const ZEROS: &str = "00000000";

/// How the draft's wallet relates to `key`, given with an origin in the wallet `fingerprint`.
fn holding(psbt: &Psbt, key: PublicKey, fingerprint: Option<&str>) -> Holding {
    let mut origins = KeyOrigins::default();
    if let Some(fingerprint) = fingerprint {
        origins.add(&format!("[{fingerprint}/7]{key}").parse().unwrap());
    }
    let draft = Draft::parse(&psbt.serialize()).unwrap();
    Clues::of_draft(&draft).holding(key, &origins)
}

/// A draft whose input names these keys, each with its wallet's fingerprint.
fn naming(keys: &[(PublicKey, &str)]) -> Psbt {
    let mut psbt = draft_psbt();
    for (key, fingerprint) in keys {
        let source = (fingerprint.parse().unwrap(), DerivationPath::master());
        let origins = &mut psbt.inputs[0].tap_key_origins;
        origins.insert(key.0, (Vec::new(), source));
    }
    psbt
}

#[test]
fn an_origin_is_compared_with_the_drafts_fingerprints_only_if_both_are_known() {
    let key = owner().public();
    let draft = naming(&[(wallet_key().public(), OURS)]);
    assert_eq!(holding(&draft, key, Some(OURS)), Holding::Held);
    assert_eq!(holding(&draft, key, Some(THEIRS)), Holding::NotHeld);
    assert_eq!(holding(&draft, key, None), Holding::Unknown);
    assert_eq!(holding(&draft, key, Some(ZEROS)), Holding::Unknown);

    for silent in [draft_psbt(), naming(&[(wallet_key().public(), ZEROS)])] {
        assert_eq!(holding(&silent, key, Some(THEIRS)), Holding::Unknown);
    }
}

#[test]
fn a_key_that_the_draft_spends_with_or_pays_change_to_is_held() {
    assert_eq!(
        holding(&draft_psbt(), wallet_key().public(), None),
        Holding::Held
    );

    let key = owner().public();
    let mut psbt = draft_psbt();
    let source = (OURS.parse().unwrap(), DerivationPath::master());
    let odd = key.0.public_key(Parity::Odd);
    psbt.outputs[1].bip32_derivation.insert(odd, source);
    assert_eq!(holding(&psbt, key, None), Holding::Held);
}

#[test]
fn a_key_that_the_draft_merely_pays_is_not_taken_for_the_wallets() {
    let key = owner().public();
    let mut psbt = draft_psbt();
    psbt.unsigned_tx.output[0].script_pubkey = key.wallet_script();
    assert_eq!(holding(&psbt, key, None), Holding::Unknown);
}

#[test]
fn a_cosigners_key_is_not_taken_for_the_wallets() {
    let key = owner().public();
    let multisig = naming(&[(validator().public(), OURS), (key, THEIRS)]);
    assert_eq!(holding(&multisig, key, None), Holding::Unknown);
    assert_eq!(holding(&multisig, key, Some(THEIRS)), Holding::Unknown);
}

#[test]
fn the_tweaked_key_of_an_address_is_not_held_even_with_the_wallets_origin() {
    let address = wallet_key().public().wallet_script();
    let tweaked = PublicKey(XOnlyPublicKey::from_slice(&address.as_bytes()[2..]).unwrap());
    let draft = naming(&[(wallet_key().public(), OURS)]);
    let found = holding(&draft, tweaked, Some(OURS));
    assert_eq!(found, Holding::OutputKey { internal: None });
    assert_eq!(found.of_owner(), OwnerKey::NotHeld);
}

fn tags(parties: Parties, owner: &Holding, validator: &Holding) -> Vec<&'static str> {
    let warnings = parties.warnings(owner, validator);
    warnings.iter().map(Warning::tag).collect()
}

fn two_keys(kind: BondKind) -> Parties {
    Parties {
        kind,
        validator: validator().public(),
        owner: owner().public(),
    }
}

#[test]
fn a_bond_with_one_key_is_warned_of_unless_the_wallet_may_hold_it() {
    let parties = Parties {
        owner: validator().public(),
        ..two_keys(BondKind::Validator)
    };
    let told = |holding| tags(parties, &holding, &holding);
    assert!(told(Holding::Held).is_empty());
    assert!(told(Holding::Unknown).is_empty());
    assert_eq!(told(Holding::NotHeld), ["foreign-owner"]);
    assert_eq!(
        told(Holding::OutputKey { internal: None }),
        ["tweaked-owner-key"]
    );

    let text = OwnerWarning::ForeignOwner(parties.owner).to_string();
    for words in ["gets the stake", "can never withdraw", "--delegate --owner"] {
        assert!(text.contains(words), "{text}");
    }
}

#[test]
fn a_separate_owner_without_a_delegation_is_warned_of_unless_both_keys_are_held() {
    use Holding::{Held, NotHeld, Unknown};
    let told = |owner, validator| tags(two_keys(BondKind::Validator), &owner, &validator);
    assert!(told(Held, Held).is_empty());
    assert_eq!(told(Held, NotHeld), ["foreign-validator"]);
    assert_eq!(told(Unknown, Unknown), ["foreign-validator"]);
    assert_eq!(told(NotHeld, Held), ["foreign-owner"]);
    assert_eq!(
        told(NotHeld, NotHeld),
        ["foreign-owner", "foreign-validator"]
    );
}

#[test]
fn a_delegation_is_warned_of_for_a_foreign_owner_and_for_swapped_keys() {
    use Holding::{Held, NotHeld, Unknown};
    let told = |owner, validator| tags(two_keys(BondKind::Delegated), &owner, &validator);
    assert!(told(Held, NotHeld).is_empty());
    assert!(told(Held, Held).is_empty());
    assert!(told(Unknown, Unknown).is_empty());
    assert_eq!(told(NotHeld, NotHeld), ["foreign-owner"]);
    assert_eq!(told(NotHeld, Held), ["swapped-keys"]);
    assert_eq!(told(Unknown, Held), ["swapped-keys"]);
}
