//! A machine's part in off-chain attempts, and the invariants on the secrets that they hold.

use std::time::Duration;

use covenant_protocol::rounds::{EntryState, Erasure, Moment};
use covenant_protocol::wire::{Answer, Query, Sign};
use covenant_protocol::{AttemptId, PublicNonce, Refusal, Tag};

use super::super::env::{Env, Failure};
use super::super::network::{Body, Message};
use super::{LIFETIME, Machine};

/// An attempt that may hold a secret.
pub(super) struct OpenAttempt {
    since: Duration,
    /// The coordinator's process that knows of it. None can reckon with one that a forged,
    /// repeated or overdue query has opened.
    asker: Option<u32>,
}

impl Machine {
    pub(crate) fn handle_query(&mut self, env: &mut Env<'_>, message: &Message, query: &Query) {
        let Body::Query(asked, _) = message.body else {
            unreachable!("the message carries this query");
        };
        let in_time = asked.filter(|asked| env.now <= asked.deadline);
        let asker = in_time.map(|_| message.link.coordinator_process);
        let Some(answer) = self.answer(env, query, asker) else {
            return;
        };
        let answer = if self.is_rogue {
            env.forge_answer(self.id.member, query, answer)
        } else {
            Some(answer)
        };
        if let (Some(asked), Some(answer)) = (asked, answer) {
            let body = Body::Answer(asked.question, answer.encode());
            env.network.reply(message, body);
        }
    }

    pub(crate) fn handle_release(&mut self, env: &mut Env<'_>, message: &Message, id: AttemptId) {
        let Some(process) = &mut self.process else {
            return;
        };
        if process.open.remove(&id).is_some() {
            env.run.note("secret released", ());
        }
        if self.speaks_version_1 {
            env.run.note("release on version 1", ());
            let without_keys = Query::Sign(Box::new(Sign {
                attempt: id,
                keys: Vec::new(),
                nonces: [PublicNonce([0; 66]); 3],
            }));
            if self.answer(env, &without_keys, None).is_none() {
                return;
            }
        } else if process.signer.handle_release(id) {
            self.log_erasure(id, Erasure::Refused);
        }
        env.network.reply(message, Body::Released(id));
    }

    /// What leaves the signer for `query`. Nothing does if the process is dead, or dies now.
    pub(crate) fn answer(
        &mut self,
        env: &mut Env<'_>,
        query: &Query,
        asker: Option<u32>,
    ) -> Option<Answer> {
        let answer = self.answer_and_log(env, query, asker)?;
        if let Answer::Refused(refusal) = &answer {
            env.run.note(refusal.tag.as_str(), self.id);
        }
        env.referee.check_answer(self.id, query, &answer);
        env.rogue.overhear(self.id.member, &answer);
        Some(answer)
    }

    fn answer_and_log(
        &mut self,
        env: &mut Env<'_>,
        query: &Query,
        asker: Option<u32>,
    ) -> Option<Answer> {
        let process = self.process.as_mut()?;
        let id = query.attempt();
        let is_new = matches!(query, Query::Commit(_)) && process.asked.insert(id);
        if is_new && env.now < self.refuses_until {
            let refusal = Refusal::new(Tag::Busy, "the disk is nearly full");
            return Some(Answer::Refused(refusal));
        }
        // A rogue may hold a secret, and say that it has refused.
        let asker = asker.filter(|_| is_new && !self.is_rogue);
        if asker.is_some() && !self.speaks_version_1 {
            let known = process.open.values().filter(|open| open.asker == asker);
            let known = known.count();
            assert!(
                known < self.capacity,
                "the coordinator exceeds a signer's capacity: {:?} holds {known} secrets for it",
                self.id
            );
            if known + 1 == self.capacity {
                env.run.note("signer filled to its capacity", ());
            }
        }

        let moment = Moment {
            now: env.now,
            tip: Some(self.view.ledger.height()),
        };
        let entropy = |secret: &mut [u8; 32]| {
            *secret = env.run.bytes();
            Ok(())
        };
        let logged = self.log.get(&id);
        let signer = &mut process.signer;
        let step = signer.handle_query(query.clone(), logged, moment, entropy);
        if matches!(query, Query::Sign(_)) {
            process.open.remove(&id);
        } else if step.log.is_some() && matches!(step.answer, Answer::Committed(_)) {
            let since = env.now;
            let open = process.open.entry(id);
            open.or_insert(OpenAttempt { since, asker });
        }
        let Some(entry) = step.log else {
            return Some(step.answer);
        };
        let written = env.write(|| {
            self.log.insert(id, entry);
        });
        match written {
            Ok(()) => Some(step.answer),
            Err(Failure::Crash) => {
                self.crash(env);
                None
            }
            Err(_) => {
                signer.abandon(id);
                process.open.remove(&id);
                let refusal = Refusal::new(Tag::StoreUnwritable, "the disk failed");
                Some(Answer::Refused(refusal))
            }
        }
    }

    fn log_erasure(&mut self, id: AttemptId, reason: Erasure) {
        if let Some(entry) = self.log.get_mut(&id) {
            entry.state = EntryState::Erased { reason };
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Duration) {
        let Some(process) = &mut self.process else {
            return;
        };
        process.open.retain(|_, open| now < open.since + LIFETIME);
        if process.signer.poll_timeout().is_none_or(|due| now < due) {
            return;
        }
        for id in process.signer.handle_timeout(now) {
            self.log_erasure(id, Erasure::Timeout);
        }
    }

    pub(crate) fn check_secrets(&self, env: &Env<'_>) {
        let Some(process) = &self.process else { return };
        let (held, _) = process.signer.secrets();
        let due = process.open.len();
        assert!(
            held <= due,
            "a secret outlives its attempt: {:?} holds {held} for {due} at {:?}",
            self.id,
            env.now
        );
    }
}
