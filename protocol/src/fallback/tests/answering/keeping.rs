//! When a one-time secret is kept, when it is given up, and how soon its loss is known.

use super::*;

const WEEK: Duration = Duration::from_secs(7 * 24 * 3_600);
const LOST: Failed = Failed(Some(Tag::AttemptErased));

impl Scene {
    /// The commitment is in a block, and the commit window is still open.
    fn with_mined_commitment() -> Self {
        let (mut scene, commitment) = Self::committed();
        scene.chain.post(&commitment);
        scene.chain.mine(1);
        assert_eq!(scene.chain.get(scene.txid).state, ChallengeState::Commit);
        assert_eq!(scene.turn(), Ok(vec![]));
        scene
    }

    /// Restarts the signer on a ledger that ends before the challenge. Returns the real chain.
    fn restart_behind(&mut self) -> Chain {
        self.answerer = answerer();
        std::mem::replace(&mut self.chain, Chain::new(3))
    }

    fn turn_without_node(&mut self, now: Duration) -> Result<(), Failed> {
        let ledger = &self.chain.ledger;
        self.answerer
            .update_without_node(ledger, now, &mut self.memory)
    }

    #[track_caller]
    fn assert_signs(mut self) {
        self.open_sign_window(None);
        let partials = self.turn().unwrap().remove(0);
        self.chain.post(&partials);
        self.chain.mine_to(self.chain.get(self.txid).sign_end);
        assert_eq!(self.chain.verdicts(self.txid)[0], "signed");
        assert_eq!(self.seeds(), (0, 0));
    }

    #[track_caller]
    fn assert_erased(&self) {
        assert_eq!(self.seeds(), (0, 0));
        let state = &self.memory.log[&self.txid].state;
        assert!(matches!(state, EntryState::Erased { .. }), "{state:?}");
    }
}

#[test]
fn a_restart_on_a_ledger_that_has_not_reached_the_challenge_keeps_the_secret() {
    for is_from_first_release in [false, true] {
        let mut scene = Scene::with_mined_commitment();
        if is_from_first_release {
            scene.memory.last_blocks.clear();
        }
        let real = scene.restart_behind();
        assert_eq!(scene.turn(), Ok(vec![]));
        scene.chain = real;
        scene.assert_signs();
    }
}

#[test]
fn a_copy_whose_challenge_never_comes_is_erased_with_the_challenges_last_block() {
    let mut scene = Scene::with_mined_commitment();
    let last = scene.restart_behind().get(scene.txid).sign_end;
    scene.chain.mine_to(last.minus(1u32));
    assert_eq!(scene.turn(), Ok(vec![]));
    assert_eq!(scene.seeds(), (0, 1));
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Ok(vec![]));
    scene.assert_erased();
}

#[test]
fn a_copy_is_erased_after_a_week_though_the_ledger_never_catches_up() {
    let mut scene = Scene::with_mined_commitment();
    scene.restart_behind();
    scene.memory.age_of_copies = WEEK - Duration::from_secs(1);
    assert_eq!(scene.turn(), Ok(vec![]));
    assert_eq!(scene.seeds(), (0, 1));
    scene.memory.age_of_copies = WEEK;
    assert_eq!(scene.turn(), Ok(vec![]));
    scene.assert_erased();
}

#[test]
fn a_jump_of_the_wall_clock_erases_no_secret_of_an_open_challenge() {
    let mut scene = Scene::with_mined_commitment();
    scene.memory.age_of_copies = 50 * WEEK;
    assert_eq!(scene.turn(), Ok(vec![]));
    scene.answerer = answerer();
    assert_eq!(scene.turn_without_node(NOW), Ok(()));
    scene.answerer = answerer();
    scene.assert_signs();
}

#[test]
fn a_held_secret_is_erased_after_a_week_though_the_node_never_answers() {
    let mut scene = Scene::with_mined_commitment();
    assert_eq!(scene.turn_without_node(WEEK), Ok(()));
    assert_eq!(scene.seeds(), (1, 1));
    assert_eq!(scene.turn_without_node(NOW + WEEK), Err(LOST));
    scene.assert_erased();
}

#[test]
fn a_copy_that_has_signed_is_erased_though_the_ledger_lacks_its_challenge() {
    let mut scene = Scene::with_mined_commitment();
    let copies = scene.memory.seeds.clone();
    scene.open_sign_window(None);
    scene.turn().unwrap();
    // The signer crashed after the log's write, and before the copy's erasure.
    scene.memory.seeds = copies;
    scene.restart_behind();
    assert_eq!(scene.turn(), Ok(vec![]));
    assert_eq!(scene.seeds(), (0, 0));
}

#[test]
fn nothing_is_given_up_while_the_copies_cannot_be_listed() {
    let mut scene = Scene::with_mined_commitment();
    let real = scene.restart_behind();
    scene.memory.folder_is_unusable = true;
    assert_eq!(scene.turn(), Ok(vec![]));
    scene.memory.folder_is_unusable = false;
    scene.chain = real;
    scene.assert_signs();
}

#[test]
fn a_secret_that_a_reboot_lost_is_known_at_once_with_or_without_a_node() {
    let mut scene = Scene::with_mined_commitment();
    scene.answerer = answerer();
    scene.memory.seeds.clear();
    assert_eq!(scene.turn_without_node(NOW), Err(LOST));
    assert_eq!(scene.turn(), Err(LOST));
}

#[test]
fn a_commitment_that_is_mined_after_its_secret_was_replaced_is_known_as_lost() {
    let (mut scene, first) = Scene::committed();
    scene.answerer = answerer();
    scene.memory.seeds.clear();
    scene.turn().unwrap();
    scene.chain.post(&first);
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Err(LOST));
}

#[test]
fn a_secret_that_has_signed_is_not_said_to_be_lost() {
    let mut scene = Scene::with_mined_commitment();
    scene.open_sign_window(None);
    scene.turn().unwrap();
    assert_eq!(scene.turn_without_node(NOW), Ok(()));
    assert_eq!(scene.seeds(), (0, 0));
}

#[test]
fn a_wiped_copy_is_missed_at_once_and_written_again_when_it_can_be() {
    let mut scene = Scene::with_mined_commitment();
    scene.memory.seeds.clear();
    scene.memory.folder_is_unusable = true;
    assert_eq!(scene.turn(), Ok(vec![]));
    assert_eq!(scene.answerer.uncopied(), [scene.txid]);

    scene.memory.folder_is_unusable = false;
    assert_eq!(scene.turn_without_node(NOW), Ok(()));
    assert!(scene.answerer.uncopied().is_empty());
    scene.answerer = answerer();
    scene.assert_signs();
}

#[test]
fn a_kept_copy_shows_that_the_ledger_is_behind_until_it_has_the_challenges_height() {
    let mut scene = Scene::with_mined_commitment();
    let unreached =
        |scene: &mut Scene| Answerer::unreached_height(&scene.chain.ledger, &mut scene.memory);
    assert_eq!(unreached(&mut scene), None);
    let height = scene.restart_behind().get(scene.txid).record.height;
    assert_eq!(unreached(&mut scene), Some(height));
    scene.chain.mine_to(height);
    assert_eq!(unreached(&mut scene), None);
}

#[test]
fn a_stopped_signers_copy_is_abandoned_once_its_challenge_is_over_for_good() {
    let mut scene = Scene::with_mined_commitment();
    let last = scene.chain.get(scene.txid).sign_end;
    let is_abandoned = |scene: &Scene, last, age| {
        let copy = KeptCopy { last, age };
        let ledger = &scene.chain.ledger;
        scene.answerer.is_abandoned(ledger, scene.txid, copy)
    };
    scene.open_sign_window(None);
    scene.chain.mine_to(last);
    assert!(!is_abandoned(&scene, Some(last), WEEK));
    scene.chain.mine(1);
    assert!(is_abandoned(&scene, None, NOW));

    scene.restart_behind();
    assert!(is_abandoned(&scene, None, WEEK));
    scene.chain.mine_to(last);
    assert!(!is_abandoned(&scene, Some(last), NOW));
    scene.chain.mine(1);
    assert!(is_abandoned(&scene, Some(last), NOW));
    assert!(!is_abandoned(&scene, None, NOW));
}
