//! One member: the product's state machines for a signer, in a process that can die.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_chain::{Post, PostId, PostState};
use covenant_protocol::fallback::{Answerer, Challenge, ChallengeState, Fold, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure, Moment, Signer};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, Height, MemberIndex, Refusal, Tag};

use super::env::{Env, Failure, Message};
use super::keeper::{Disk, FaultyKeeper};
use super::poster::{self, Poster};
use super::referee::{AnswerKind, Party};
use super::setup::{self, Hazard, Setup};
use super::view::View;

/// How long a signer keeps an off-chain attempt's secret.
pub(super) const LIFETIME: Duration = Duration::from_secs(30);

/// A rejoin has no deadline, so its fee is planned for one that is always a day away.
const REJOIN_BLOCKS: u32 = 144;

#[derive(Clone, Copy, PartialEq)]
enum Conduct {
    Honest,
    Rogue,
    Deserted,
}

struct Process {
    signer: Signer,
    answerer: Answerer,
}

pub(super) struct Member {
    pub(super) index: MemberIndex,
    pub(super) cut_off: bool,
    conduct: Conduct,
    /// How many off-chain attempts may hold secrets at once.
    capacity: usize,
    /// Until this time it refuses every query, as a signer whose disk is nearly full does.
    refuses_until: Duration,
    process: Option<Process>,
    log: BTreeMap<AttemptId, Entry>,
    disk: Disk,
    poster: Poster,
    view: View,
    /// Whether it has an excuse for lacking a challenge's secret.
    may_lack_secret: bool,
    /// The referee's own account of the attempts that may hold a secret, and since when.
    open: BTreeMap<AttemptId, Duration>,
    /// The same for challenges, with the last block of each.
    open_on_chain: BTreeMap<Txid, Height>,
}

impl Member {
    pub(super) fn new(env: &mut Env<'_>, setup: &Setup, index: MemberIndex) -> Self {
        let is_rogue = setup.rogues.contains(&index);
        let is_funded = !setup.penniless.contains(&index);
        let mut member = Self {
            index,
            cut_off: false,
            conduct: if is_rogue {
                Conduct::Rogue
            } else {
                Conduct::Honest
            },
            capacity: setup.signer_capacity,
            refuses_until: Duration::ZERO,
            process: None,
            log: BTreeMap::new(),
            disk: Disk::default(),
            poster: Poster::new(env, Party::Member(index), setup::identity(index), is_funded),
            view: View::new(env),
            may_lack_secret: false,
            open: BTreeMap::new(),
            open_on_chain: BTreeMap::new(),
        };
        member.restart(env);
        member
    }

    pub(super) fn has_deserted(&self) -> bool {
        self.conduct == Conduct::Deserted
    }

    pub(super) fn is_reachable(&self) -> bool {
        self.process.is_some() && !self.cut_off
    }

    /// Does what an operator would after the storm, unless the member deserts.
    pub(super) fn mend(&mut self, env: &mut Env<'_>, setup: &Setup) {
        self.cut_off = false;
        if self.conduct == Conduct::Rogue {
            if setup.desert {
                self.conduct = Conduct::Deserted;
                self.stop();
                return;
            }
            // What it withheld as a rogue, it cannot be blamed for lacking now.
            self.conduct = Conduct::Honest;
            self.may_lack_secret = true;
        }
        if setup.penniless.contains(&self.index) {
            poster::top_up(env, setup::identity(self.index));
        }
        if setup.hazard == Some(Hazard::Crowd) {
            // The others fill their room meanwhile, so theirs and ours come free at different times.
            if self.index == MemberIndex(0) {
                self.refuses_until = env.now + LIFETIME / 2;
            }
        } else if self.capacity < setup::ROOMY {
            // Signers with too little room can starve each other for good, which is the hazard above.
            self.capacity = setup::ROOMY;
            self.stop();
        }
        self.restart(env);
    }

    fn stop(&mut self) {
        self.process = None;
        self.poster.crash();
        self.open.clear();
    }

    pub(super) fn crash(&mut self, env: &mut Env<'_>) {
        env.run.note("signer crashed", self.index);
        self.stop();
        if env.run.strikes("machine rebooted", env.faults.reboot) {
            self.disk.secrets.clear();
            self.may_lack_secret = true;
        }
        // The backup is older than every off-chain attempt.
        if env.run.strikes("log restored", env.faults.reboot) {
            self.log.clear();
        }
        if env.run.chance(70) {
            self.restart(env);
        }
    }

    pub(super) fn restart(&mut self, env: &Env<'_>) {
        if self.process.is_some() {
            return;
        }
        for entry in self.log.values_mut() {
            if entry.state == EntryState::Committed {
                entry.state = EntryState::Erased {
                    reason: Erasure::Crash,
                };
            }
        }
        let committee = Arc::clone(&env.committee);
        let rules = committee.terms().fallback;
        let identity = setup::identity(self.index);
        let signer = Signer::new(committee, Arc::clone(identity), self.capacity, LIFETIME);
        let answerer = Answerer::new(&rules, self.index, Arc::clone(identity));
        self.process = Some(Process {
            signer: signer.expect("memory locks"),
            answerer: answerer.expect("memory locks"),
        });
        self.poster.restore();
    }

    pub(super) fn handle_query(&mut self, env: &mut Env<'_>, bytes: &[u8]) {
        let Ok(query) = Query::decode(bytes) else {
            return;
        };
        let Some(answer) = self.answer(env, &query) else {
            return;
        };
        if let Answer::Refused(refusal) = &answer {
            env.run.note(refusal.tag.as_str(), self.index);
        }
        env.referee.check_answer(self.index, &query, &answer);
        env.rogue.overhear(self.index, &answer);
        let answer = match self.conduct {
            Conduct::Rogue => env.forge_answer(self.index, &query, answer),
            _ => Some(answer),
        };
        if let Some(answer) = answer {
            env.in_flight.push(Message {
                member: self.index,
                answers: Some(query.attempt()),
                bytes: answer.encode(),
            });
        }
    }

    /// What leaves the signer for `query`. Nothing does if the process is dead, or dies now.
    fn answer(&mut self, env: &mut Env<'_>, query: &Query) -> Option<Answer> {
        let signer = &mut self.process.as_mut()?.signer;
        if env.now < self.refuses_until {
            let refusal = Refusal::new(Tag::StoreUnwritable, "the disk is nearly full");
            return Some(Answer::Refused(refusal));
        }
        let id = query.attempt();
        let moment = Moment {
            now: env.now,
            tip: Some(self.view.ledger.height()),
        };
        let step = signer.handle_query(query.clone(), self.log.get(&id), moment, |secret| {
            *secret = env.run.bytes();
            Ok(())
        });
        if matches!(query, Query::Sign(_)) {
            self.open.remove(&id);
        } else if step.log.is_some() && matches!(step.answer, Answer::Committed(_)) {
            self.open.entry(id).or_insert(env.now);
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
                self.open.remove(&id);
                let refusal = Refusal::new(Tag::StoreUnwritable, "the disk failed");
                Some(Answer::Refused(refusal))
            }
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Duration) {
        self.open.retain(|_, began| now < *began + LIFETIME);
        let Some(Process { signer, .. }) = &mut self.process else {
            return;
        };
        if signer.poll_timeout().is_none_or(|due| now < due) {
            return;
        }
        for id in signer.handle_timeout(now) {
            if let Some(entry) = self.log.get_mut(&id) {
                entry.state = EntryState::Erased {
                    reason: Erasure::Timeout,
                };
            }
        }
    }

    pub(super) fn check_secrets(&self, env: &Env<'_>) {
        let Some(process) = &self.process else { return };
        let (held, _) = process.signer.secrets();
        let due = self.open.len();
        assert!(
            held <= due,
            "a secret outlives its attempt: {:?} holds {held} for {due} at {:?}",
            self.index,
            env.now
        );
    }

    /// Reads the new blocks, answers the challenges in them, and posts.
    pub(super) fn poll(&mut self, env: &mut Env<'_>) {
        let Some(process) = &mut self.process else {
            return;
        };
        self.view.sync(&env.chain);
        self.poster.sync(&env.chain);
        let ledger = &*self.view.ledger;
        if self.conduct == Conduct::Rogue && env.rogue.shirks(env.run, ledger) {
            return;
        }
        let now = env.now;
        let mut keeper = FaultyKeeper {
            env,
            member: self.index,
            disk: &mut self.disk,
            poster: &mut self.poster,
            ledger,
            failure: None,
            new_secrets: Vec::new(),
        };
        // The keeper has the failures that matter here.
        _ = process.answerer.update(ledger, now, &mut keeper);
        let failure = keeper.failure;
        for txid in keeper.new_secrets {
            self.open_on_chain.insert(txid, Height(0));
        }
        for (&txid, last) in &mut self.open_on_chain {
            if let Some(challenge) = ledger.challenge(txid) {
                *last = challenge.sign_end.max(*last);
            }
        }
        match failure {
            Some(Failure::Crash) => self.crash(env),
            Some(_) => self.post(env),
            None => {
                self.check_secrets_on_chain(env);
                self.check_answers(env);
                self.post(env);
            }
        }
    }

    /// Drives the poster with the blocks that it has read, whether or not more have come since.
    pub(super) fn post(&mut self, env: &mut Env<'_>) {
        if self.process.is_some() && self.try_post(env) == Err(Failure::Crash) {
            self.crash(env);
        }
    }

    fn try_post(&mut self, env: &mut Env<'_>) -> Result<(), Failure> {
        let rejoin = self.add_rejoin(env);
        for report in self.poster.drive(env, self.view.ledger.interest_blocks())? {
            // A rejoin that is confirmed and yet still due was moved into the back-off by a reorg.
            if rejoin == Some(report.id) && matches!(report.state, PostState::Confirmed { .. }) {
                env.referee.posts.note_sent_afresh(report.id);
                self.poster.forget(env, report.id)?;
            }
        }
        Ok(())
    }

    /// Gives the poster a rejoin record, if one would count in the next block.
    fn add_rejoin(&mut self, env: &mut Env<'_>) -> Option<PostId> {
        let ledger = &self.view.ledger;
        let offence = ledger.suspension(self.index)?;
        if ledger.height().next() < offence.until_height {
            return None;
        }
        let identity = setup::identity(self.index);
        let record = Record::rejoin(env.committee.id(), self.index, identity, offence.challenge);
        let deadline = ledger.height().plus(REJOIN_BLOCKS);
        let post = Post::new(record.clone(), deadline, Some(offence.challenge));
        let id = post.id();
        env.referee
            .posts
            .note_added(Party::Member(self.index), id, &record, deadline);
        self.poster.add(post);
        Some(id)
    }

    fn has_answered(&self, env: &Env<'_>, kind: AnswerKind, challenge: Txid) -> bool {
        let mut answers = env.referee.posts.answers(self.index, kind, challenge);
        answers.next().is_some()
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
            self.index
        );
        self.open_on_chain = open;
    }

    /// After a turn without a fault, the poster has every answer that is due.
    fn check_answers(&self, env: &Env<'_>) {
        for challenge in self.view.ledger.open_challenges() {
            if let Some(kind) = self.due_answer(env, challenge) {
                assert!(
                    self.has_answered(env, kind, challenge.txid),
                    "an honest member will be suspended: {:?} has not sent its {kind:?}",
                    self.index
                );
            }
        }
    }

    fn due_answer(&self, env: &Env<'_>, challenge: &Challenge) -> Option<AnswerKind> {
        let has_committed = challenge.parts.get(&self.index)?.commitment.is_some();
        let is_confirmed = challenge.record.height <= self.view.ledger.confirmed_height();
        // A rogue may have a commitment on chain that its signer never made.
        let has_secret =
            self.conduct == Conduct::Honest && !self.may_lack_secret && !env.chain.shaken;
        match challenge.state {
            ChallengeState::Commit if !has_committed && is_confirmed => {
                Some(AnswerKind::Commitment)
            }
            ChallengeState::Sign if has_committed && has_secret => Some(AnswerKind::Partials),
            _ => None,
        }
    }
}
