//! Wire messages: each has one encoding, and a signer or a coordinator survives any.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::rounds::{Coordination, Moment, Signer};
use covenant_protocol::wire::{
    Answer, Commit, CoordinatorHello, Heartbeat, Hello, InstanceId, Instruction, Introduction,
    Query, Released, Role, Siblings, Sign, SignerHello,
};
use covenant_protocol::{AttemptId, Height, MemberIndex, PartialSignature, Partials, Refusal, Tag};

use crate::fixtures::{BONDS, COMMITTEE, KEY, commitment};

const ATTEMPT: AttemptId = AttemptId([1; 16]);

fn commit(bond: usize) -> Query {
    Query::Commit(Box::new(Commit {
        attempt: ATTEMPT,
        as_of: None,
        request: BONDS[bond].package().request.clone(),
    }))
}

fn new_signer() -> Signer {
    Signer::new(
        Arc::clone(&COMMITTEE),
        Arc::clone(&KEY),
        2,
        Duration::from_secs(1),
    )
    .expect("memory locks")
}

/// The last answer of a new signer.
fn ask(queries: impl IntoIterator<Item = Query>) -> Option<Answer> {
    ask_of(&mut new_signer(), queries)
}

fn ask_of(signer: &mut Signer, queries: impl IntoIterator<Item = Query>) -> Option<Answer> {
    let moment = Moment {
        now: Duration::ZERO,
        tip: Some(Height(200)),
    };
    queries.into_iter().fold(None, |_, query| {
        Some(signer.handle_query(query, None, moment, |_| Ok(())).answer)
    })
}

/// A release erases the attempt that it names and no other, before or after its round 1.
fn check_release(attempt: AttemptId) {
    let is_named = attempt == ATTEMPT;
    let mut signer = new_signer();
    ask_of(&mut signer, [commit(0)]);
    assert_eq!(signer.handle_release(attempt), is_named);
    assert_eq!(signer.is_open(ATTEMPT), !is_named);

    let mut signer = new_signer();
    assert!(!signer.handle_release(attempt));
    ask_of(&mut signer, [commit(0)]);
    assert_eq!(signer.is_open(ATTEMPT), !is_named);
}

fn parse_version_2(data: &[u8]) -> bool {
    let encoded = if let Ok(instruction) = Instruction::decode(data) {
        if let Instruction::Release(attempt) = instruction {
            check_release(attempt);
        }
        instruction.encode()
    } else if let Ok(hello) = SignerHello::decode(data) {
        hello.encode()
    } else if let Ok(hello) = CoordinatorHello::decode(data) {
        hello.encode()
    } else if let Ok(released) = Released::decode(data) {
        released.encode()
    } else if let Ok(siblings) = Siblings::decode(data) {
        siblings.encode()
    } else {
        return false;
    };
    assert_eq!(encoded, data);
    true
}

pub(crate) fn parse(data: &[u8]) -> bool {
    if let Ok(query) = Query::decode(data) {
        assert_eq!(query.encode(), data);
        let begun = matches!(query, Query::Commit(_)).then(|| query.attempt());
        assert_eq!(Query::attempt_begun_by(data), begun);
        let first =
            (matches!(query, Query::Sign(_)) && query.attempt() == ATTEMPT).then(|| commit(0));
        let answer = ask(first.into_iter().chain([query])).expect("it was asked");
        assert!(Answer::decode(&answer.encode()).is_ok());
    } else if let Ok(answer) = Answer::decode(data) {
        if let Answer::Refused(refusal) = &answer {
            assert!(
                !refusal.to_string().contains(char::is_control),
                "a peer's text breaks a log line"
            );
        }
        let request = BONDS[0].package().request.clone();
        Coordination::new(
            Arc::clone(&COMMITTEE),
            request,
            ATTEMPT,
            None,
            &[MemberIndex(0)],
        )
        .handle_answer(MemberIndex(0), answer);
    } else if let Ok(heartbeat) = Heartbeat::decode(data) {
        assert_eq!(heartbeat.encode(), data);
    } else if let Ok(hello) = Hello::decode(data) {
        assert_eq!(hello.encode(), data);
    } else {
        return parse_version_2(data);
    }
    true
}

fn examples_of_version_2() -> [Vec<u8>; 5] {
    let committee = COMMITTEE.id();
    let instance = InstanceId([2; 16]);
    let introduction = Introduction {
        role: Role::Standby,
        instance,
        capacity: 512,
        secret_lifetime: Duration::from_secs(30),
    };
    [
        SignerHello {
            committee,
            introduction,
        }
        .encode(),
        CoordinatorHello { committee }.encode(),
        Instruction::Release(ATTEMPT).encode(),
        Released.encode(),
        Siblings(vec![(Role::Primary, None), (Role::Standby, Some(instance))]).encode(),
    ]
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let Some(Answer::Committed(own)) = ask([commit(0)]) else {
        panic!("the fixture's request is within its policy")
    };
    let sign = Query::Sign(Box::new(Sign {
        attempt: ATTEMPT,
        keys: vec![own.key, commitment().key],
        nonces: own.nonces,
    }));
    let answers = [
        Answer::Committed(own),
        Answer::Signed(Partials([PartialSignature([1; 32]); 3])),
        Answer::Refused(Refusal::new(Tag::Busy, "no")),
    ];
    let queries = [commit(0), commit(1), sign].map(|query| query.encode());
    let heartbeat = Heartbeat {
        height: Some(Height(200)),
        refuses_attempts: false,
    };
    queries
        .into_iter()
        .chain([heartbeat.encode()])
        .chain(answers.map(|answer| answer.encode()))
        .chain([Hello {
            committee: COMMITTEE.id(),
        }
        .encode()])
        .chain(examples_of_version_2())
        .collect()
}
