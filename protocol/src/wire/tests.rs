use bitcoin::hex::DisplayHex;
use proptest::prelude::*;

use super::*;
use crate::rounds::Coordination;
use crate::testing::*;
use crate::{MemberIndex, Tag};

fn conversation() -> (Vec<Query>, Vec<Answer>) {
    let committee = committee(2);
    let mut signers = signers(&committee);
    let roster = [MemberIndex(0), MemberIndex(1)];
    let mut coordination = Coordination::new(
        committee.clone(),
        request(&committee),
        AttemptId([1; 16]),
        None,
        &roster,
    );
    let queries = vec![
        run_round(&mut coordination, &mut signers),
        run_round(&mut coordination, &mut signers),
    ];
    let mut answers: Vec<_> = queries.iter().map(|query| signers[0].ask(query)).collect();
    answers.push(Answer::Refused(Refusal::new(Tag::LockTooShort, "no")));
    (queries, answers)
}

#[test]
fn version_1_is_pinned() {
    let (queries, answers) = conversation();
    let mut messages = vec![
        Hello {
            committee: committee(2).id(),
        }
        .encode(),
    ];
    messages.extend(
        queries
            .iter()
            .map(Query::encode)
            .chain(answers.iter().map(Answer::encode)),
    );
    insta::assert_snapshot!(
        messages
            .iter()
            .map(|bytes| bytes.to_lower_hex_string())
            .collect::<Vec<_>>()
            .join("\n")
    );
}

#[test]
fn cut_padded_oversized_and_later_messages_are_refused() {
    for query in conversation().0 {
        let bytes = query.encode();
        assert_eq!(Query::decode(&bytes), Ok(query));
        assert!((0..bytes.len()).all(|len| Query::decode(&bytes[..len]).is_err()));
        assert!(Query::decode(&[&bytes[..], &[0]].concat()).is_err());
        assert_eq!(
            Query::decode(&[&[2], &bytes[1..]].concat()),
            Err(DecodeError::Version(2))
        );
    }
    assert_eq!(
        Query::decode(&vec![1; MAX_QUERY_BYTES + 1]),
        Err(DecodeError::TooLarge)
    );
}

#[test]
fn the_largest_committee_and_refusal_fit() {
    let keys = vec![MemberKey([2; 33]); MAX_MEMBERS];
    let nonces = [PublicNonce([2; 66]); 3];
    let query = Query::Sign(Box::new(Sign {
        attempt: AttemptId([0; 16]),
        keys,
        nonces,
    }));
    assert_eq!(Query::decode(&query.encode()), Ok(query));
    assert!(
        Answer::decode(&Answer::Refused(Refusal::new(Tag::Busy, "€".repeat(5_000))).encode())
            .is_ok()
    );
}

#[test]
fn whatever_decodes_has_one_encoding() {
    let (queries, _) = conversation();
    proptest!(seeded(2_000), |(which in 0..2usize, at in any::<prop::sample::Index>(), byte in any::<u8>())| {
        let mut bytes = queries[which].encode();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(query) = Query::decode(&bytes) {
            prop_assert_eq!(query.encode(), bytes);
        }
    });
}

#[test]
fn a_hello_and_a_request_of_the_owners_own_key_are_read_back_and_a_limit_is_inclusive() {
    let hello = Hello {
        committee: committee(2).id(),
    };
    assert_eq!(Hello::decode(&hello.encode()), Ok(hello));
    let request = Request {
        owner: key(100).public(),
        ..request(&committee(2))
    };
    let query = Query::Commit(Box::new(Commit {
        attempt: AttemptId([1; 16]),
        as_of: None,
        request,
    }));
    assert_eq!(Query::decode(&query.encode()), Ok(query));

    assert_eq!((MAX_QUERY_BYTES, MAX_ANSWER_BYTES), (49_152, 2_048));
    let refusal = |bytes: usize| {
        encode(REFUSED, |out| {
            _ = out.text("busy").text(&"x".repeat(bytes - 10))
        })
    };
    assert!(Answer::decode(&refusal(2_048)).is_ok());
    assert_eq!(Answer::decode(&refusal(2_049)), Err(DecodeError::TooLarge));
}

#[test]
fn a_heartbeats_bytes_are_pinned() {
    let height = Some(Height(900_000));
    for (height, refuses_attempts, hex) in [
        (height, false, "010601000dbba0"),
        (height, true, "010603000dbba0"),
        (None, false, "010600"),
        (None, true, "010602"),
    ] {
        let heartbeat = Heartbeat {
            height,
            refuses_attempts,
        };
        let bytes = heartbeat.encode();
        assert_eq!(bytes.to_lower_hex_string(), hex);
        assert_eq!(Heartbeat::decode(&bytes), Ok(heartbeat));
    }
}

#[test]
fn a_cut_padded_or_unknown_heartbeat_is_refused() {
    for (bytes, error) in [
        (&[1, 6, 1, 0, 0, 0][..], DecodeError::Truncated),
        (&[1, 6, 0, 0], DecodeError::Trailing),
        (&[1, 6, 4], DecodeError::Invalid("flag")),
        (&[1, 0, 0], DecodeError::Invalid("type")),
        (&[2, 6, 0], DecodeError::Version(2)),
    ] {
        assert_eq!(Heartbeat::decode(bytes), Err(error));
    }
}
