//! The steps that need neither a node nor a coordinator. The system tests run the others.

use std::path::Path;
use std::time::Duration;

use bitcoin::{FeeRate, Network};
use covenant_chain::ChainError;
use covenant_protocol::api::{BondState, BondStatus};
use covenant_protocol::{Refusal, Stage, Tag};
use tempfile::tempdir;

use super::setbacks::may_still_be_signed;
use super::*;
use crate::testing::{self, committee, delegation, draft, order, owner, validator};
use crate::{Draft, Key, Order, PackageFile, StakerError, Verifier};

pub(super) struct Silent;

impl Observer for Silent {
    fn ledger_scan(&self) -> impl FnMut(Height, Height) {
        |_, _| ()
    }

    fn ending_search(&self) -> impl FnMut(Height) {
        |_| ()
    }

    fn committee_wait(&self) -> impl FnMut(String) {
        |_| ()
    }

    fn warn(&self, _: &dyn Warning) {}

    fn wait_for(&self, _: &dyn Display) {}

    fn consents(&self, _: &dyn Display) -> bool {
        false
    }
}

fn request_in(folder: &Path, order: Order) -> BondRequest {
    BondRequest {
        order,
        keys: Vec::new(),
        owner_key_file: None,
        package_path: folder.join("package.json"),
        funding_path: Some(folder.join("funding.psbt")),
        wait: Duration::ZERO,
        fee_limit: FeeLimit::default(),
    }
}

fn with_origin(key: &covenant_protocol::IdentityKey) -> Key {
    format!("[d34db33f/7]{}", key.public()).parse().unwrap()
}

fn refusal(tag: Tag) -> Refusal {
    Refusal::new(tag, "")
}

#[test]
fn no_funding_psbt_is_written_unless_its_package_is() {
    let folder = tempdir().unwrap();
    let request = request_in(folder.path(), order());
    let funding_path = request.funding_path.as_ref().unwrap();
    let package = testing::signed(&order());

    std::fs::write(&request.package_path, "something else").unwrap();
    assert!(request.hand_over(package.clone(), &draft()).is_err());
    assert!(!funding_path.exists());

    std::fs::remove_file(&request.package_path).unwrap();
    request.hand_over(package.clone(), &draft()).unwrap();
    let saved = PackageFile::read(&request.package_path).unwrap();
    assert_eq!(&saved.package, package.bond().package());
    let funding = Draft::read(funding_path).unwrap();
    assert_eq!(funding.transaction(), package.bond().contract().funding());
}

#[test]
fn a_funding_file_that_holds_something_else_stops_the_package_too() {
    let folder = tempdir().unwrap();
    let request = request_in(folder.path(), order());
    draft()
        .save(request.funding_path.as_ref().unwrap())
        .unwrap();
    assert!(
        request
            .hand_over(testing::signed(&order()), &draft())
            .is_err()
    );
    assert!(!request.package_path.exists());
}

#[test]
fn a_funding_file_that_cannot_be_this_bonds_is_refused_before_there_is_a_package() {
    let folder = tempdir().unwrap();
    let request = request_in(folder.path(), order());
    let path = request.funding_path.as_ref().unwrap();
    let accepts = |content: &Draft, ours: Option<&Draft>| {
        std::fs::write(path, content.to_base64()).unwrap();
        request.check_funding_path(ours).is_ok()
    };
    assert!(request.check_funding_path(None).is_ok());
    let funding = draft().funding(&testing::signed(&order())).unwrap();
    let other = testing::draft_with(|tx| tx.input[0].previous_output = testing::outpoint(8));
    assert!(accepts(&funding, Some(&draft())));
    assert!(!accepts(&draft(), Some(&draft())));
    assert!(!accepts(&funding, Some(&other)));
    assert!(!accepts(&funding, None));
}

#[test]
fn the_outputs_must_be_two_files_in_folders_that_exist() {
    let folder = tempdir().unwrap();
    let check = |funding_path: &Path| {
        let mut request = request_in(folder.path(), order());
        request.funding_path = Some(funding_path.to_owned());
        request.check_paths()
    };
    assert!(check(&folder.path().join("other")).is_ok());
    assert!(matches!(
        check(Path::new("-")),
        Err(WorkflowError::Misuse(Misuse::OutputNotFile))
    ));
    assert!(matches!(
        check(&folder.path().join("./package.json")),
        Err(WorkflowError::Misuse(Misuse::SameOutput))
    ));
    assert!(matches!(
        check(&folder.path().join("nowhere/a")),
        Err(WorkflowError::Staker(StakerError::File(_)))
    ));
}

#[test]
fn a_draft_is_kept_exactly_while_the_committee_may_still_sign_it() {
    let id = testing::signed(&order()).bond().package().id;
    let pending = StakerError::Pending(Box::new(BondStatus::new(id, BondState::Pending)));
    let lagging = FailedStep::Verify.because(refusal(Tag::RosterUnconfirmed));
    let always: [WorkflowError; 5] = [
        pending.into(),
        StakerError::Lost("url".into(), "reset".into()).into(),
        ChainError::Unauthorized.into(),
        refusal(Tag::StoreUnwritable).into(),
        lagging,
    ];
    let if_resumed: [WorkflowError; 5] = [
        WorkflowError::TipUnknown(ChainError::Unauthorized),
        StakerError::Coordinator("url".into(), "refused".into()).into(),
        refusal(Tag::Busy).into(),
        refusal(Tag::ChainUnknown).into(),
        refusal(Tag::LockTooLong).into(),
    ];
    let never: [WorkflowError; 3] = [
        refusal(Tag::LockTooShort).into(),
        FailedStep::Verify.because(refusal(Tag::MemberMissing)),
        Misuse::SameOutput.into(),
    ];
    let cases = [
        (&always[..], [true, true]),
        (&if_resumed, [false, true]),
        (&never, [false, false]),
    ];
    for (errors, kept) in cases {
        for error in errors {
            let found = [false, true].map(|resumed| may_still_be_signed(error, resumed));
            assert_eq!(found, kept, "{error:?}");
        }
    }
}

#[tokio::test]
async fn fetching_again_keeps_the_owners_signatures_and_the_origins() {
    let folder = tempdir().unwrap();
    let verifier = Verifier::offline(committee());
    let verified = testing::signed(&delegation());
    let package = verified.bond().package();
    let fetch = Fetch {
        wanted: Wanted::Validator(with_origin(&validator())),
        destination: Destination::Folder(folder.path().join("bonds")),
    };
    let first = fetch.save(package, &verifier, &Silent).await.unwrap();
    assert_eq!(first.standing, Standing::NeedsPresigning);

    let key_file = folder.path().join("owner.key");
    let secret = bitcoin::hex::DisplayHex::to_lower_hex_string(&owner().secret_bytes()[..]);
    covenant_config::create_file(
        &key_file,
        secret.as_bytes(),
        covenant_config::Access::Private,
    )
    .unwrap();
    let mut stored = Delegation::read(&first.path, &[with_origin(&owner())]).unwrap();
    let presigning = stored
        .presign(OwnerSigner::KeyFile(&key_file), &Silent)
        .await
        .unwrap();
    assert_eq!(presigning, Presigning::Done);

    let second = fetch.save(package, &verifier, &Silent).await.unwrap();
    assert_eq!(second.standing, Standing::Verified);
    let text = std::fs::read_to_string(&second.path).unwrap();
    assert_eq!(text.matches("\"d34db33f\"").count(), 2);
}

#[tokio::test]
async fn a_fetched_package_that_is_invalid_or_was_not_asked_for_is_not_saved() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("package.json");
    let verifier = Verifier::offline(committee());
    let mut package = testing::signed(&order()).bond().package().clone();
    let fetch_of = |wanted| Fetch {
        wanted,
        destination: Destination::File(path.clone()),
    };

    let other = fetch_of(Wanted::Validator(with_origin(&owner())));
    let unasked = other.save(&package, &verifier, &Silent).await;
    assert!(matches!(unasked, Err(WorkflowError::UnaskedPackage)));

    package.members.pop();
    let ours = fetch_of(Wanted::Bond(package.id));
    let invalid = ours.save(&package, &verifier, &Silent).await;
    assert!(matches!(
        invalid,
        Err(WorkflowError::Staker(StakerError::Refused(_)))
    ));
    assert!(!path.exists());
}

#[test]
fn an_origin_is_taken_only_for_a_key_of_the_bond() {
    let mut stored = StoredBond {
        fund_by: None,
        bond: testing::signed(&order()).bond().clone(),
        origins: Default::default(),
    };
    assert!(
        stored
            .add_origins(&[with_origin(&owner()), with_origin(&validator())])
            .is_ok()
    );
    let foreign = stored.add_origins(&[with_origin(&testing::wallet_key())]);
    assert!(matches!(foreign, Err(WorkflowError::ForeignOrigin)));
}

#[tokio::test]
async fn a_withdrawal_without_a_node_needs_a_rate_and_an_output_whose_coin_is_known() {
    let package = testing::signed(&delegation());
    let bond = package.bond();
    let rate = Some(FeeRate::from_sat_per_vb_u32(2));
    let plan = async |network, from, rate| {
        let to = owner().public().wallet_address(network).into_unchecked();
        let order = WithdrawalOrder {
            to: Some(to),
            from,
            rate,
            limit: FeeLimit::default(),
            wallet: None,
            psbt_path: Path::new("withdraw.psbt"),
            only_writes: false,
        };
        plan_withdrawal(bond, &order, None, &Silent).await
    };
    let mistakes = [
        (None, rate, Misuse::WithdrawalWithoutNode),
        (Some(Stage::Bond), None, Misuse::WithdrawalWithoutNode),
        (Some(Stage::Refund), None, Misuse::RefundWithoutNode),
    ];
    for (from, rate, expected) in mistakes {
        let refused = plan(Network::Regtest, from, rate).await;
        assert!(matches!(refused, Err(WorkflowError::Misuse(found)) if found == expected));
    }
    let on_mainnet = plan(Network::Bitcoin, Some(Stage::Bond), rate).await;
    assert!(matches!(
        on_mainnet,
        Err(WorkflowError::AddressOnOtherNetwork(_))
    ));

    let Ok(WithdrawalOutcome::Ready(withdrawal)) =
        plan(Network::Regtest, Some(Stage::Bond), rate).await
    else {
        panic!("no withdrawal");
    };
    assert_eq!(withdrawal.amount + withdrawal.fee, testing::STAKE);
}

#[test]
fn a_registration_is_tried_again_only_in_time_and_for_a_refusal_that_may_pass() {
    let package = testing::signed(&order());
    let patient = Registration::begin(package.bond(), Duration::MAX).unwrap();
    let impatient = Registration::begin(package.bond(), Duration::ZERO).unwrap();
    assert!(patient.retry_after(&refusal(Tag::BondUnfunded)).is_some());
    assert!(patient.retry_after(&refusal(Tag::WrongCommittee)).is_none());
    assert!(impatient.retry_after(&refusal(Tag::BondUnfunded)).is_none());

    let unsigned = testing::signed(&delegation());
    let refused = Registration::begin(unsigned.bond(), Duration::MAX).unwrap_err();
    assert_eq!(refused.tag, Tag::OwnerUnsigned);
}
