//! Wire messages: each has one encoding, and a signer or a coordinator survives any.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::rounds::{Coordination, Moment, Signer};
use covenant_protocol::wire::{Answer, Commit, Heartbeat, Hello, Query, Sign};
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

/// The last answer of a new signer.
fn ask(queries: impl IntoIterator<Item = Query>) -> Option<Answer> {
    let mut signer = Signer::new(
        Arc::clone(&COMMITTEE),
        Arc::clone(&KEY),
        2,
        Duration::from_secs(1),
    )
    .expect("memory locks");
    let moment = Moment {
        now: Duration::ZERO,
        tip: Some(Height(200)),
    };
    queries.into_iter().fold(None, |_, query| {
        Some(signer.handle_query(query, None, moment, |_| Ok(())).answer)
    })
}

pub(crate) fn parse(data: &[u8]) -> bool {
    if let Ok(query) = Query::decode(data) {
        assert_eq!(query.encode(), data);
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
    } else {
        return Hello::decode(data)
            .inspect(|hello| assert_eq!(hello.encode(), data))
            .is_ok();
    }
    true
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
        .collect()
}
