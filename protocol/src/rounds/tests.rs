mod releases;

use std::sync::Arc;

use super::*;
use crate::testing::*;
use crate::wire::{Answer, Commit, Query, Sign};
use crate::*;

struct Scene {
    committee: Arc<Committee>,
    signers: Vec<TestSigner>,
}

impl Scene {
    fn new() -> Self {
        let committee = committee(3);
        Self {
            signers: signers(&committee),
            committee,
        }
    }

    fn begin(&self, id: u8) -> Coordination {
        let roster: Vec<_> = self.committee.indices().collect();
        Coordination::new(
            self.committee.clone(),
            request(&self.committee),
            AttemptId([id; 16]),
            None,
            &roster,
        )
    }

    /// Runs round 1 of a new attempt, and returns its round 2 unsent.
    fn committed(&mut self, id: u8) -> (Coordination, Sign) {
        let mut coordination = self.begin(id);
        run_round(&mut coordination, &mut self.signers);
        let Some(Query::Sign(sign)) = coordination.poll_query() else {
            panic!("no round 2")
        };
        (coordination, *sign)
    }

    fn sign(&mut self, sign: &Sign) -> Answer {
        self.signers[0].ask(&Query::Sign(Box::new(sign.clone())))
    }

    fn commit(&mut self, id: u8, request: Request) -> Answer {
        self.signers[0].ask(&Query::Commit(Box::new(Commit {
            attempt: AttemptId([id; 16]),
            as_of: None,
            request,
        })))
    }
}

fn tag(answer: Answer) -> Tag {
    match answer {
        Answer::Refused(refusal) => refusal.tag,
        other => panic!("not refused: {other:?}"),
    }
}

fn faults(mut coordination: Coordination) -> Vec<(u16, Option<Tag>)> {
    let Some(Outcome::Failed(faults)) = coordination.poll_outcome() else {
        panic!("did not fail")
    };
    faults
        .into_iter()
        .map(|fault| (fault.member.0, fault.refusal.map(|refusal| refusal.tag)))
        .collect()
}

#[test]
fn a_repeated_round_gets_the_same_answer_even_after_a_restart() {
    let mut scene = Scene::new();
    let request = request(&scene.committee);
    let commitment = scene.commit(1, request.clone());
    assert!(matches!(commitment, Answer::Committed(_)));
    assert_eq!(scene.commit(1, request.clone()), commitment);
    let (_, sign) = scene.committed(1);
    let partials = scene.sign(&sign);
    assert!(matches!(partials, Answer::Signed(_)));
    scene.signers[0].machine = TestSigner::new(&scene.committee, 0).machine;
    assert_eq!(scene.sign(&sign), partials);
    assert_eq!(scene.commit(1, request), commitment);
}

#[test]
fn second_sign_with_other_nonces_or_keys_is_refused() {
    let mut scene = Scene::new();
    let (_, sign) = scene.committed(1);
    let (_, other) = scene.committed(2);
    let partials = scene.sign(&sign);
    assert_eq!(
        tag(scene.sign(&Sign {
            nonces: other.nonces,
            ..sign.clone()
        })),
        Tag::AlreadySigned
    );
    for dropped in 0..3 {
        let mut swapped = sign.clone();
        swapped.keys[dropped] = other.keys[0];
        assert_eq!(tag(scene.sign(&swapped)), Tag::AlreadySigned);
    }
    assert_eq!(scene.sign(&sign), partials);
}

#[test]
fn a_bad_round_2_is_refused_and_erases_the_secret() {
    type Change = fn(&mut Sign, MemberKey);
    let cases: [(Tag, Change); 5] = [
        (Tag::OwnKeyMissing, |sign, own| {
            sign.keys.retain(|key| *key != own)
        }),
        (Tag::KeyListInvalid, |sign, own| sign.keys = vec![own]),
        (Tag::KeyListInvalid, |sign, own| sign.keys.push(own)),
        (Tag::KeyListInvalid, |sign, own| {
            sign.keys = vec![own, MemberKey([9; 33])]
        }),
        (Tag::NonceInvalid, |sign, _| sign.nonces[2].0[33] = 9),
    ];
    for (expected, change) in cases {
        let mut scene = Scene::new();
        let (_, good) = scene.committed(1);
        let mut bad = good.clone();
        change(&mut bad, scene.signers[0].log[&good.attempt].commitment.key);
        assert_eq!(tag(scene.sign(&bad)), expected);
        assert_eq!(
            scene.signers[0].log[&good.attempt].state,
            EntryState::Erased {
                reason: Erasure::Refused
            }
        );
        assert_eq!(tag(scene.sign(&good)), Tag::AttemptErased);
    }
}

#[test]
fn a_request_outside_policy_or_for_another_committee_or_network_makes_no_secret() {
    let mut scene = Scene::new();
    let good = request(&scene.committee);
    assert_eq!(
        tag(scene.commit(
            1,
            Request {
                lock: Lock::Blocks(1),
                ..good.clone()
            }
        )),
        Tag::LockTooShort
    );
    assert_eq!(
        tag(scene.commit(
            1,
            Request {
                committee: committee(2).id(),
                ..good.clone()
            }
        )),
        Tag::WrongCommittee
    );
    assert_eq!(
        tag(scene.commit(
            1,
            Request {
                network: bitcoin::Network::Bitcoin,
                ..good
            }
        )),
        Tag::WrongNetwork
    );
    assert_eq!(scene.signers[0].machine.poll_timeout(), None);
}

#[test]
fn a_message_replayed_from_another_attempt_is_refused() {
    let mut scene = Scene::new();
    let (_, first) = scene.committed(1);
    let (_, second) = scene.committed(2);
    assert_eq!(
        tag(scene.sign(&Sign {
            attempt: AttemptId([3; 16]),
            ..first.clone()
        })),
        Tag::AttemptUnknown
    );
    assert_eq!(
        tag(scene.sign(&Sign {
            attempt: second.attempt,
            ..first.clone()
        })),
        Tag::OwnKeyMissing
    );
    let other_request = Request {
        owner: key(9).public(),
        ..request(&scene.committee)
    };
    assert_eq!(tag(scene.commit(1, other_request)), Tag::AttemptReused);

    let mut third = scene.begin(4);
    third.handle_answer(
        MemberIndex(1),
        Answer::Committed(Box::new(scene.signers[1].log[&first.attempt].commitment)),
    );
    assert_eq!(faults(third), [(1, Some(Tag::AttestationInvalid))]);
}

#[test]
fn every_attempt_and_transaction_has_its_own_key_and_nonces() {
    let mut scene = Scene::new();
    let _ = (scene.committed(1), scene.committed(2));
    let commitments = scene
        .signers
        .iter()
        .flat_map(|signer| signer.log.values())
        .map(|entry| entry.commitment);
    let bytes = commitments
        .flat_map(|c| [&c.key.0[..], &c.nonces[0].0, &c.nonces[1].0, &c.nonces[2].0].concat());
    let bytes: Vec<u8> = bytes.collect();
    assert_eq!(
        bytes
            .chunks(33)
            .collect::<std::collections::HashSet<_>>()
            .len(),
        3 * 2 * 7
    );
}

#[test]
fn timeout_shutdown_and_abandon_erase_the_secret() {
    let mut scene = Scene::new();
    let rounds = [1, 2, 3].map(|id| scene.committed(id).1);
    let machine = &mut scene.signers[0].machine;
    machine.abandon(rounds[0].attempt);
    assert_eq!(machine.poll_timeout(), Some(LIFETIME));
    assert!(machine.handle_timeout(LIFETIME / 2).is_empty());
    assert_eq!(machine.handle_timeout(LIFETIME).len(), 2);
    let late = scene.committed(4).1;
    let stopped = scene.signers[0].machine.handle_shutdown();
    assert_eq!(stopped, [late.attempt]);
    for sign in rounds.iter().chain([&late]) {
        assert_eq!(tag(scene.sign(sign)), Tag::AttemptErased);
    }
    assert_eq!(
        tag(scene.commit(1, request(&scene.committee))),
        Tag::AttemptErased
    );
}

#[test]
fn round_2_after_the_deadline_is_refused_before_the_timer_fires() {
    let mut scene = Scene::new();
    let (_, sign) = scene.committed(1);
    scene.signers[0].moment.now = LIFETIME;
    assert_eq!(tag(scene.sign(&sign)), Tag::AttemptErased);
    assert_eq!(
        scene.signers[0].log[&sign.attempt].state,
        EntryState::Erased {
            reason: Erasure::Timeout
        }
    );
}

#[test]
fn attempts_past_the_bound_are_refused_until_one_ends() {
    let mut scene = Scene::new();
    let rounds = [1, 2, 3, 4].map(|id| scene.committed(id).1);
    assert_eq!(tag(scene.commit(5, request(&scene.committee))), Tag::Busy);
    assert!(matches!(scene.sign(&rounds[2]), Answer::Signed(_)));
    assert!(matches!(
        scene.commit(5, request(&scene.committee)),
        Answer::Committed(_)
    ));
}

#[test]
fn the_culprit_of_a_bad_partial_signature_is_named() {
    for transaction in 0..3 {
        let mut scene = Scene::new();
        let (mut coordination, sign) = scene.committed(1);
        for member in scene.committee.indices() {
            let mut answer =
                scene.signers[usize::from(member.0)].ask(&Query::Sign(Box::new(sign.clone())));
            if let (1, Answer::Signed(partials)) = (member.0, &mut answer) {
                partials.0[transaction].0[31] ^= 1;
            }
            coordination.handle_answer(member, answer);
        }
        assert_eq!(faults(coordination), [(1, Some(Tag::PartialInvalid))]);
    }
}

#[test]
fn a_timeout_names_exactly_the_silent() {
    let mut scene = Scene::new();
    let mut coordination = scene.begin(1);
    let query = coordination.poll_query().unwrap();
    for _ in 0..2 {
        coordination.handle_answer(MemberIndex(1), scene.signers[1].ask(&query));
    }
    assert!(coordination.poll_outcome().is_none());
    coordination.handle_timeout();
    assert_eq!(faults(coordination), [(0, None), (2, None)]);
}

#[test]
fn a_signer_tells_which_attempts_hold_secrets_and_since_when() {
    let committee = committee(2);
    let mut signer = TestSigner::new(&committee, 0);
    let ids = [1, 2].map(|byte| AttemptId([byte; 16]));
    assert_eq!(
        (signer.machine.secrets(), signer.machine.is_open(ids[0])),
        ((0, None), false)
    );
    for (attempt, second) in ids.into_iter().zip([3, 5]) {
        signer.moment.now = std::time::Duration::from_secs(second);
        signer.ask(&Query::Commit(Box::new(crate::wire::Commit {
            attempt,
            as_of: None,
            request: request(&committee),
        })));
    }
    assert_eq!(
        (signer.machine.secrets(), signer.machine.is_open(ids[0])),
        ((2, Some(std::time::Duration::from_secs(3))), true)
    );
}

#[test]
fn a_refusal_is_passed_on_and_in_round_2_only_the_same_commitment_is_harmless() {
    let mut scene = Scene::new();
    let mut refused = scene.begin(1);
    refused.handle_answer(
        MemberIndex(2),
        Answer::Refused(Refusal::new(Tag::Busy, "later")),
    );
    assert_eq!(faults(refused), [(2, Some(Tag::Busy))]);

    let (mut coordination, sign) = scene.committed(2);
    let (_, other) = scene.committed(3);
    let committed = |attempt| Answer::Committed(Box::new(scene.signers[1].log[attempt].commitment));
    coordination.handle_answer(MemberIndex(1), committed(&sign.attempt));
    assert_eq!(
        (
            coordination.poll_outcome().is_none(),
            coordination.waiting().count()
        ),
        (true, 3)
    );
    coordination.handle_answer(MemberIndex(1), committed(&other.attempt));
    assert_eq!(faults(coordination), [(1, Some(Tag::Malformed))]);
}
