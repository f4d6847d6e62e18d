//! A member with several signers: a standby, a hand-over, and two primaries.

use super::*;
use crate::wire::Role;

/// Another signer of the scene's member, with its own log and its own randomness.
struct Twin {
    answerer: Answerer,
    memory: Memory,
}

impl Twin {
    fn new(role: Role) -> Self {
        Self {
            answerer: answerer().configured_as(role),
            memory: Memory {
                draws: 100,
                ..Memory::default()
            },
        }
    }

    fn turn(&mut self, scene: &Scene) -> Result<Vec<Record>, Failed> {
        let ledger = &scene.chain.ledger;
        self.answerer.update(ledger, NOW, &mut self.memory)?;
        Ok(std::mem::take(&mut self.memory.posts))
    }

    /// Takes a turn in which it posts nothing, and returns its alarms.
    fn alarms(&mut self, scene: &Scene, other_primary: Option<bool>) -> Vec<Alarm> {
        self.answerer.handle_other_primary(other_primary);
        assert_eq!(self.turn(scene), Ok(vec![]));
        self.answerer.alarms(&scene.chain.ledger)
    }
}

impl Scene {
    fn restart_as_standby(&mut self) {
        self.answerer = answerer().configured_as(Role::Standby);
    }

    fn finishing(&self) -> Conduct {
        let until = self.chain.get(self.txid).sign_end;
        Conduct::Finishing { until }
    }
}

#[test]
fn a_standby_posts_no_commitment_answer_or_rejoin_and_sends_no_stored_one() {
    let mut challenged = Scene::new();
    challenged.chain.mine(1);
    for mut scene in [challenged, Scene::called(), Scene::past_back_off()] {
        let [record] = scene.turn().unwrap().try_into().unwrap();
        let mut standby = Twin::new(Role::Standby);
        standby.memory.wants_to_rejoin = true;
        assert_eq!(standby.turn(&scene), Ok(vec![]));
        assert!(!standby.answerer.may_send(&scene.chain.ledger, &record));
        assert!(standby.memory.log.is_empty() && standby.memory.seeds.is_empty());
    }
}

#[test]
fn a_standby_raises_the_alarm_the_sooner_the_less_it_knows_of_a_live_primary() {
    for (other_primary, blocks_left) in [(Some(false), 5), (None, 4), (Some(true), 1)] {
        let mut scene = Scene::called();
        let mut standby = Twin::new(Role::Standby);
        while standby.alarms(&scene, other_primary).is_empty() {
            assert!(scene.chain.ledger.height() < scene.roll_call_end());
            scene.chain.mine(1);
        }
        let alarm = Alarm::Promote {
            summons: Summons::RollCall(scene.txid),
            deadline: scene.roll_call_end(),
            blocks_left,
        };
        assert_eq!(standby.alarms(&scene, other_primary), [alarm]);
        assert_eq!(standby.answerer.peril(&scene.chain.ledger), None);

        let answer = scene.turn().unwrap().remove(0);
        scene.chain.post(&answer);
        scene.chain.mine(1);
        assert_eq!(standby.alarms(&scene, other_primary), []);
    }
}

#[test]
fn a_primary_that_answers_a_challenge_in_time_alarms_no_standby() {
    for other_primary in [Some(true), None] {
        let mut scene = Scene::new();
        let mut standby = Twin::new(Role::Standby);
        scene.chain.commit(scene.txid, 1);
        while scene.chain.get(scene.txid).ended.is_none() {
            assert_eq!(standby.alarms(&scene, other_primary), []);
            for record in scene.turn().unwrap() {
                scene.chain.post(&record);
            }
            scene.chain.mine(1);
        }
        assert_eq!(scene.chain.verdicts(scene.txid)[0], "signed");
    }
}

#[test]
fn promotion_helps_until_a_dead_primarys_commitment_is_mined() {
    let (mut scene, commitment) = Scene::committed();
    let mut standby = Twin::new(Role::Standby);
    let challenge = scene.chain.get(scene.txid).clone();
    let promote = Alarm::Promote {
        summons: Summons::Challenge(challenge.txid),
        deadline: challenge.commit_end,
        blocks_left: 3,
    };
    assert_eq!(standby.alarms(&scene, Some(false)), [promote]);

    scene.chain.post(&commitment);
    scene.chain.mine(1);
    let elsewhere = Alarm::SecretElsewhere {
        challenge: challenge.txid,
        deadline: challenge.sign_end,
        blocks_left: 6,
    };
    assert_eq!(standby.alarms(&scene, Some(false)), [elsewhere]);
}

#[test]
fn an_alarm_names_its_last_block_and_never_overstates_the_time() {
    for (blocks_left, time) in [(5, "50 minutes"), (11, "1 hour"), (23, "3 hours")] {
        let alarm = Alarm::Promote {
            summons: Summons::RollCall(Txid::all_zeros()),
            deadline: Height(900),
            blocks_left,
        };
        let expected = format!("before block 900 (in about {time})");
        assert!(alarm.to_string().contains(&expected), "{alarm}");
    }
}

#[test]
fn a_signer_that_comes_back_as_a_standby_finishes_its_commitment_first() {
    let (mut scene, commitment) = Scene::committed();
    scene.restart_as_standby();
    assert_eq!(scene.turn(), Ok(vec![commitment.clone()]));
    assert_eq!(scene.answerer.conduct(), scene.finishing());
    assert!(scene.may_send(&commitment));

    scene.open_sign_window(Some(&commitment));
    let [partials] = scene.turn().unwrap().try_into().unwrap();
    scene.restart_as_standby();
    assert_eq!(scene.turn(), Ok(vec![partials.clone()]));
    assert!(scene.may_send(&partials));
    scene.chain.post(&partials);
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Ok(vec![]));
    assert_eq!(scene.answerer.conduct(), Conduct::Standby);

    // No other signer could post the partial signatures again.
    scene.undo_block();
    assert_eq!(scene.turn(), Ok(vec![partials]));
    assert_eq!(scene.answerer.conduct(), scene.finishing());
}

#[test]
fn a_finishing_signer_answers_a_roll_call_but_leaves_a_new_challenge_to_a_primary() {
    let mut scene = Scene::called();
    scene.txid = scene.chain.challenge();
    scene.chain.mine(1);
    let [answer, commitment] = scene.turn().unwrap().try_into().unwrap();
    scene.chain.post(&commitment);
    let later = scene.chain.challenge();
    scene.chain.mine(1);

    scene.restart_as_standby();
    scene.answerer.handle_other_primary(Some(false));
    assert_eq!(scene.turn(), Ok(vec![answer]));
    assert_eq!(scene.answerer.conduct(), scene.finishing());
    let alarms = scene.answerer.alarms(&scene.chain.ledger);
    let left = Summons::Challenge(later);
    assert!(matches!(alarms[..], [Alarm::Promote { summons, .. }] if summons == left));
    let stored = scene.chain.share(later, 0).entry().commitment;
    assert!(!scene.may_send(&Record::commitment(later, MemberIndex(0), stored)));
}

#[test]
fn a_standby_whose_node_is_behind_says_that_it_has_a_commitment_to_finish() {
    let (mut scene, _) = Scene::committed();
    let finishing = scene.finishing();
    scene.chain = Chain::new(3);
    scene.restart_as_standby();
    let ledger = &scene.chain.ledger;
    let kept = scene
        .answerer
        .update_without_node(ledger, NOW, &mut scene.memory);
    assert_eq!((kept, scene.answerer.conduct()), (Ok(()), finishing));
}

#[test]
fn a_standby_that_has_lost_its_secret_has_nothing_to_finish() {
    let (mut scene, commitment) = Scene::committed();
    scene.restart_as_standby();
    scene.memory.seeds.clear();
    assert_eq!(scene.turn(), Ok(vec![]));
    assert!(!scene.may_send(&commitment));
    scene.chain.post(&commitment);
    scene.chain.mine(1);
    assert_eq!(scene.turn(), Err(Failed(Some(Tag::AttemptErased))));
    assert_eq!(scene.answerer.conduct(), Conduct::Standby);

    // Its log may be a copy of a live primary's.
    scene.answerer.handle_other_primary(Some(true));
    assert_eq!(scene.turn(), Ok(vec![]));
}

#[test]
fn a_promoted_signer_leaves_a_mined_commitment_to_its_maker_and_fails_if_that_is_gone() {
    let (mut scene, commitment) = Scene::committed();
    scene.chain.post(&commitment);
    scene.chain.mine(1);
    let mut promoted = Twin::new(Role::Primary);
    for _ in 0..2 {
        assert_eq!(promoted.alarms(&scene, Some(true)), []);
        for other_primary in [Some(false), None] {
            promoted.answerer.handle_other_primary(other_primary);
            assert_eq!(promoted.turn(&scene), Err(Failed(Some(Tag::AttemptErased))));
        }
        scene.open_sign_window(None);
    }
    assert!(promoted.memory.log.is_empty() && promoted.memory.posts.is_empty());
}

#[test]
fn of_two_primaries_the_one_whose_commitment_counts_signs_and_the_other_erases_its_secret() {
    let (mut scene, first) = Scene::committed();
    let mut twin = Twin::new(Role::Primary);
    twin.answerer.handle_other_primary(Some(true));
    let second = twin.turn(&scene).unwrap().remove(0);
    assert_ne!(first, second);
    assert!(twin.answerer.may_send(&scene.chain.ledger, &second));

    scene.chain.post(&first);
    scene.chain.mine(1);
    assert_eq!(twin.turn(&scene), Ok(vec![]));
    assert!(!twin.answerer.may_send(&scene.chain.ledger, &second));
    // A reorg could still put the second commitment first.
    assert_eq!(twin.memory.seeds.len(), 1);

    scene.open_sign_window(Some(&second));
    assert_eq!(twin.turn(&scene), Ok(vec![]));
    assert_eq!((twin.answerer.secrets().0, twin.memory.seeds.len()), (0, 0));
    let state = &twin.memory.log[&scene.txid].state;
    assert!(matches!(state, EntryState::Erased { .. }));
    let partials = scene.turn().unwrap().remove(0);
    scene.chain.post(&partials);
    scene.chain.mine(3);
    assert_eq!(scene.chain.verdicts(scene.txid)[0], "signed");
}
