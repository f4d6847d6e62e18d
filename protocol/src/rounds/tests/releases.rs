//! What a signer does when a coordinator releases an attempt.

use super::super::early_releases::REMEMBERED_RELEASES;
use super::*;

impl Scene {
    fn release(&mut self, id: u8) -> bool {
        self.signers[0].machine.handle_release(AttemptId([id; 16]))
    }

    fn commit_usual_request(&mut self, id: u8) -> Answer {
        self.commit(id, request(&self.committee))
    }

    fn secrets(&self) -> usize {
        self.signers[0].machine.secrets().0
    }

    /// Has `coordinator` release `count` attempts that never began.
    fn flood(&mut self, coordinator: usize, count: usize) {
        for number in 0..count {
            let attempt = AttemptId((number as u128 + 1).to_be_bytes());
            self.signers[0]
                .machine
                .handle_release_from(coordinator, attempt);
        }
    }
}

#[test]
fn a_release_erases_its_own_attempt_for_good_and_makes_room() {
    let mut scene = Scene::new();
    let rounds = [1, 2, 3, 4].map(|id| scene.committed(id).1);
    assert!(scene.release(1));
    assert_eq!(scene.secrets(), 3);
    assert_eq!(tag(scene.sign(&rounds[0])), Tag::AttemptErased);
    assert_eq!(tag(scene.commit_usual_request(1)), Tag::AttemptErased);
    assert!(!scene.release(1));

    assert!(matches!(
        scene.commit_usual_request(5),
        Answer::Committed(_)
    ));
    assert!(matches!(scene.sign(&rounds[1]), Answer::Signed(_)));
}

#[test]
fn a_round_1_that_its_release_has_overtaken_makes_no_secret_and_no_log_entry() {
    let mut scene = Scene::new();
    assert!(!scene.release(1));
    for _ in 0..2 {
        assert_eq!(tag(scene.commit_usual_request(1)), Tag::AttemptErased);
    }
    assert_eq!(scene.secrets(), 0);
    assert!(scene.signers[0].log.is_empty());
}

#[test]
fn a_signed_attempt_that_is_released_keeps_its_answers_and_signs_nothing_else() {
    let mut scene = Scene::new();
    let commitment = scene.commit_usual_request(1);
    let (_, sign) = scene.committed(1);
    let partials = scene.sign(&sign);
    assert!(matches!(partials, Answer::Signed(_)));

    assert!(!scene.release(1));
    assert_eq!(scene.commit_usual_request(1), commitment);
    assert_eq!(scene.secrets(), 0);
    let mut other = sign.clone();
    other.nonces.reverse();
    assert_eq!(tag(scene.sign(&other)), Tag::AlreadySigned);
    assert_eq!(scene.sign(&sign), partials);
}

#[test]
fn only_a_coordinators_latest_releases_are_remembered() {
    let mut scene = Scene::new();
    scene.release(1);
    scene.release(2);
    scene.release(2);
    scene.flood(0, REMEMBERED_RELEASES - 1);
    assert!(matches!(
        scene.commit_usual_request(1),
        Answer::Committed(_)
    ));
    assert_eq!(tag(scene.commit_usual_request(2)), Tag::AttemptErased);
}

#[test]
fn one_coordinators_flood_of_releases_leaves_anothers_attempts_and_releases_alone() {
    let mut scene = Scene::new();
    let (_, sign) = scene.committed(1);
    scene.release(2);
    scene.flood(1, 2 * REMEMBERED_RELEASES);
    assert_eq!(tag(scene.commit_usual_request(2)), Tag::AttemptErased);
    assert!(matches!(scene.sign(&sign), Answer::Signed(_)));
}

#[test]
fn a_round_2_without_keys_releases_an_attempt_on_version_1() {
    let mut scene = Scene::new();
    let (_, sign) = scene.committed(1);
    let without_keys = Sign {
        attempt: sign.attempt,
        keys: Vec::new(),
        nonces: [PublicNonce([0; 66]); 3],
    };
    assert_eq!(tag(scene.sign(&without_keys)), Tag::KeyListInvalid);
    assert_eq!(scene.secrets(), 0);
}
