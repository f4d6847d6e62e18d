//! A machine's turns on Bitcoin, and the invariants on what it posts and withholds.

use bitcoin::Txid;
use covenant_protocol::Height;
use covenant_protocol::fallback::{Alarm, Challenge, ChallengeState, Fold, Record};

use super::super::env::{Env, Failure};
use super::super::referee::{AnswerKind, Party};
use super::Machine;
use super::keeper::FaultyKeeper;

impl Machine {
    /// Reads the new blocks, answers the challenges and roll calls in them, and posts.
    pub(crate) fn poll(&mut self, env: &mut Env<'_>, has_other_primary: bool) {
        let Some(process) = &mut self.process else {
            return;
        };
        self.view.sync(&env.chain);
        self.poster.sync(&env.chain);
        let ledger = &*self.view.ledger;
        if self.is_rogue && env.rogue.shirks(env.run, ledger) {
            return;
        }
        let now = env.now;
        let mut keeper = FaultyKeeper {
            env,
            signer: self.id,
            disk: &mut self.disk,
            poster: &mut self.poster,
            ledger,
            failure: None,
            new_secrets: Vec::new(),
        };
        let answerer = &mut process.answerer;
        answerer.handle_other_primary(Some(has_other_primary));
        // The keeper has the failures that matter here.
        _ = answerer.update(ledger, now, &mut keeper);
        let failure = keeper.failure;
        let new_secrets = keeper.new_secrets;
        self.note_secrets(new_secrets);
        match failure {
            Some(Failure::Crash) => self.crash(env),
            Some(_) => _ = self.post(env),
            None => {
                self.check_secrets_on_chain(env);
                self.check_answers(env);
                self.check_alarm(env, has_other_primary);
                if self.post(env) {
                    self.check_roll_call_answer(env);
                }
            }
        }
    }

    fn note_secrets(&mut self, new_secrets: Vec<Txid>) {
        for txid in new_secrets {
            self.open_on_chain.insert(txid, Height(0));
        }
        for (&txid, last) in &mut self.open_on_chain {
            if let Some(challenge) = self.view.ledger.challenge(txid) {
                *last = challenge.sign_end.max(*last);
            }
        }
        // A standby that made a secret of its own accord gains no right to post by that.
        if self.may_post() {
            let lasts = self.open_on_chain.values().copied();
            self.committed_until = lasts.fold(self.committed_until, Height::max);
        }
    }

    /// Whether it is a primary, or may have to finish a commitment that it made as one.
    fn may_post(&self) -> bool {
        self.is_primary() || self.view.ledger.confirmed_height() <= self.committed_until
    }

    /// Drives the poster with the blocks that it has read, whether or not more have come since.
    /// Returns whether that went without a fault.
    pub(crate) fn post(&mut self, env: &mut Env<'_>) -> bool {
        let Some(process) = &self.process else {
            return false;
        };
        let ledger = &self.view.ledger;
        self.poster
            .pause_unless(|record| process.answerer.may_send(ledger, record));
        let party = Party::Signer(self.id);
        let sent_before = env.referee.posts.broadcasts(party);
        let driven = self.poster.drive(env, ledger.interest_blocks());
        if !self.is_primary() && env.referee.posts.broadcasts(party) > sent_before {
            assert!(self.may_post(), "a standby posts: {:?}", self.id);
            env.run.note("commitment finished after a hand-over", ());
        }
        if matches!(driven, Err(Failure::Crash)) {
            self.crash(env);
        }
        driven.is_ok()
    }

    fn has_answered(&self, env: &Env<'_>, kind: AnswerKind, challenge: Txid) -> bool {
        let mut answers = env.referee.posts.answers(self.id.member, kind, challenge);
        answers.any(|post| post.party == Party::Signer(self.id))
    }

    /// After a turn without a fault, every secret that can no longer be asked to sign is gone.
    fn check_secrets_on_chain(&mut self, env: &Env<'_>) {
        let ledger = &self.view.ledger;
        let mut open = std::mem::take(&mut self.open_on_chain);
        open.retain(|&txid, last| {
            let may_be_asked = match ledger.challenge(txid) {
                Some(challenge) => challenge.ended.is_none(),
                None => ledger.height() < *last,
            };
            may_be_asked && !self.has_answered(env, AnswerKind::Partials, txid)
        });
        let process = self.process.as_ref().expect("it has just had a turn");
        let (held, _) = process.answerer.secrets();
        let are_copies_due = self.disk.secrets.keys().all(|txid| open.contains_key(txid));
        assert!(
            held <= open.len() && are_copies_due,
            "a secret outlives its attempt: {:?} keeps one for a challenge that is over",
            self.id
        );
        self.open_on_chain = open;
    }

    /// After a turn without a fault, the poster has every answer to a challenge that is due.
    fn check_answers(&self, env: &Env<'_>) {
        for challenge in self.view.ledger.open_challenges() {
            if let Some(kind) = self.due_answer(env, challenge) {
                assert!(
                    self.has_answered(env, kind, challenge.txid),
                    "an honest member will be suspended: {:?} has not sent its {kind:?}",
                    self.id
                );
            }
        }
    }

    fn due_answer(&self, env: &Env<'_>, challenge: &Challenge) -> Option<AnswerKind> {
        let member = self.id.member;
        let is_confirmed = challenge.record.height <= self.view.ledger.confirmed_height();
        let Some(posted) = &challenge.parts.get(&member)?.commitment else {
            let is_due = challenge.state == ChallengeState::Commit && is_confirmed;
            return (is_due && self.is_primary()).then_some(AnswerKind::Commitment);
        };
        // The commitment may be another machine's, or a rogue's forgery.
        let record = Record::commitment(challenge.txid, member, posted.value);
        let is_own = env.referee.posts.was_added(Party::Signer(self.id), &record);
        let has_secret = is_own && !self.is_rogue && !self.may_lack_secret && !env.chain.shaken;
        (challenge.state == ChallengeState::Sign && has_secret).then_some(AnswerKind::Partials)
    }

    /// The roll call that waits for the member's answer, and its last block.
    fn unanswered_roll_call(&self, env: &Env<'_>) -> Option<(Txid, Height)> {
        let member = self.id.member;
        let standing = env.referee.standing();
        let call = standing.call_of(member, env.chain.tip().height.next().0)?;
        let is_due = !call.has_answered[&member] && standing.is_on_roster(member);
        is_due.then_some((call.txid, Height(call.end)))
    }

    /// After a turn without a fault, a primary has sent an answer that is not mined yet, even if an
    /// earlier one is mined and does not count.
    fn check_roll_call_answer(&self, env: &mut Env<'_>) {
        let Some((txid, _)) = self.unanswered_roll_call(env) else {
            return;
        };
        if !self.is_primary() || !self.poster.is_funded {
            return;
        }
        let posts = &env.referee.posts;
        let mut answers = posts.answers(self.id.member, AnswerKind::RollCall, txid);
        assert!(
            answers.any(|post| post.is_waiting(&env.chain)),
            "an honest member will be suspended: {:?} has no answer to its roll call on the way",
            self.id
        );
    }

    /// A standby tells its operator of a roll call that no primary will answer.
    fn check_alarm(&self, env: &mut Env<'_>, has_other_primary: bool) {
        let is_left_alone = !has_other_primary && !self.may_post();
        if is_left_alone && self.unanswered_roll_call(env).is_some() {
            assert!(
                self.asks_for_promotion(),
                "a standby keeps quiet about a roll call: {:?}",
                self.id
            );
            env.run.note("standby asked for promotion", ());
        }
    }

    pub(crate) fn asks_for_promotion(&self) -> bool {
        self.process.as_ref().is_some_and(|process| {
            let alarms = process.answerer.alarms(&self.view.ledger);
            let is_promote = |alarm: &Alarm| matches!(alarm, Alarm::Promote { .. });
            alarms.iter().any(is_promote)
        })
    }
}
