use bitcoin::hex::DisplayHex;
use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::wire::{Hello, Sign};
use crate::{MemberKey, PublicNonce};

const COMMITTEE: CommitteeId = CommitteeId([0xcc; 32]);
const INSTANCE: InstanceId = InstanceId([0x11; 16]);

fn hello(role: Role) -> SignerHello {
    SignerHello {
        committee: COMMITTEE,
        introduction: Introduction {
            role,
            instance: INSTANCE,
            capacity: 512,
            secret_lifetime: Duration::from_secs(30),
        },
    }
}

fn siblings() -> Siblings {
    Siblings(vec![(Role::Primary, None), (Role::Standby, Some(INSTANCE))])
}

fn messages() -> [Vec<u8>; 6] {
    let committee = COMMITTEE;
    [
        hello(Role::Primary).encode(),
        hello(Role::Standby).encode(),
        CoordinatorHello { committee }.encode(),
        Instruction::Release(AttemptId([0xaa; 16])).encode(),
        Released.encode(),
        siblings().encode(),
    ]
}

/// Encodes again whatever each decoder makes of `bytes`.
fn readings(bytes: &[u8]) -> Vec<Vec<u8>> {
    let readings = [
        SignerHello::decode(bytes).map(|message| message.encode()),
        CoordinatorHello::decode(bytes).map(|message| message.encode()),
        Instruction::decode(bytes).map(|message| message.encode()),
        Released::decode(bytes).map(|message| message.encode()),
        Siblings::decode(bytes).map(|message| message.encode()),
    ];
    readings.into_iter().flatten().collect()
}

#[test]
fn version_2_is_pinned() {
    let lines = messages().map(|bytes| bytes.to_lower_hex_string());
    insta::assert_snapshot!(lines.join("\n"));
}

#[test]
fn each_message_is_read_as_itself_alone_and_not_when_padded() {
    for bytes in messages() {
        assert_eq!(readings(&bytes), std::slice::from_ref(&bytes));
        assert!(readings(&[&bytes[..], &[0]].concat()).is_empty());
    }
    let hello = hello(Role::Standby);
    assert_eq!(SignerHello::decode(&hello.encode()), Ok(hello));
    assert_eq!(Siblings::decode(&siblings().encode()), Ok(siblings()));
}

#[test]
fn a_cut_message_is_refused() {
    let [
        signer_hello,
        _,
        coordinator_hello,
        release,
        released,
        siblings,
    ] = messages();
    let cuts = |bytes: Vec<u8>| (0..bytes.len()).map(move |length| bytes[..length].to_vec());
    assert!(cuts(signer_hello).all(|cut| SignerHello::decode(&cut).is_err()));
    for bytes in [coordinator_hello, release, released, siblings] {
        assert!(cuts(bytes).all(|cut| readings(&cut).is_empty()));
    }
}

#[test]
fn whatever_decodes_has_one_encoding() {
    let messages = messages();
    proptest!(seeded(2_000), |(which in 0..6usize, at in any::<prop::sample::Index>(), byte in any::<u8>())| {
        let mut bytes = messages[which].clone();
        *at.get_mut(&mut bytes) = byte;
        for reading in readings(&bytes) {
            prop_assert_eq!(&reading, &bytes);
        }
    });
}

#[test]
fn neither_version_reads_the_others_hello() {
    let committee = COMMITTEE;
    let first = Hello { committee }.encode();
    assert_eq!(SignerHello::decode(&first), Err(DecodeError::Version(1)));
    assert_eq!(
        CoordinatorHello::decode(&first),
        Err(DecodeError::Version(1))
    );
    let second = CoordinatorHello { committee }.encode();
    assert_eq!(Hello::decode(&second), Err(DecodeError::Version(2)));
}

#[test]
fn a_query_has_the_same_bytes_in_both_versions() {
    let query = Query::Sign(Box::new(Sign {
        attempt: AttemptId([1; 16]),
        keys: vec![MemberKey([2; 33])],
        nonces: [PublicNonce([3; 66]); 3],
    }));
    let mut bytes = query.encode();
    assert_eq!(Instruction::decode(&bytes), Ok(Instruction::Query(query)));
    bytes[0] = VERSION_2;
    assert_eq!(
        Instruction::decode(&bytes),
        Err(DecodeError::Invalid("type"))
    );
}

#[test]
fn a_hello_with_an_impossible_claim_is_refused() {
    const ROLE_AT: usize = 34;
    const CAPACITY_AT: usize = 51;
    const LIFETIME_AT: usize = 55;
    for (position, field, name) in [
        (ROLE_AT, &[2][..], "role"),
        (CAPACITY_AT, &0u32.to_be_bytes(), "capacity"),
        (CAPACITY_AT, &65_537u32.to_be_bytes(), "capacity"),
        (LIFETIME_AT, &0u32.to_be_bytes(), "secret lifetime"),
        (LIFETIME_AT, &600_001u32.to_be_bytes(), "secret lifetime"),
    ] {
        let mut bytes = hello(Role::Primary).encode();
        bytes[position..position + field.len()].copy_from_slice(field);
        assert_eq!(SignerHello::decode(&bytes), Err(DecodeError::Invalid(name)));
    }
}

#[test]
fn any_settings_give_a_readable_hello_and_a_lifetime_is_rounded_up() {
    let as_read = |capacity, secret_lifetime| {
        let mut hello = hello(Role::Primary);
        hello.introduction.capacity = capacity;
        hello.introduction.secret_lifetime = secret_lifetime;
        let read = SignerHello::decode(&hello.encode()).unwrap().introduction;
        (read.capacity, read.secret_lifetime.as_millis())
    };
    assert_eq!(as_read(0, Duration::ZERO), (1, 1));
    assert_eq!(as_read(7, Duration::from_micros(10_001)), (7, 11));
    assert_eq!(as_read(u32::MAX, Duration::MAX), (65_536, 600_000));
}

#[test]
fn at_most_sixteen_siblings_are_written_or_read() {
    let mut bytes = Siblings(vec![(Role::Primary, None); 17]).encode();
    assert_eq!(Siblings::decode(&bytes).unwrap().0.len(), 16);
    bytes[3] = 17;
    bytes.extend([0, 0]);
    assert_eq!(Siblings::decode(&bytes), Err(DecodeError::TooLarge));
}
