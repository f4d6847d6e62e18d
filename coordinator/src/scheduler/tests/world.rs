//! A driver with signers of its own, whose messages take time. It does no cryptography.

use std::collections::BTreeMap;

use covenant_protocol::wire::{Answer, Commit, InstanceId, Introduction, Query, Role, Sign};
use covenant_protocol::{
    AttemptId, Commitment, MemberKey, PartialSignature, Partials, PublicNonce, Signature,
};

use super::*;

pub(super) const SECOND: Duration = Duration::from_secs(1);
const SECRET_LIFETIME: Duration = Duration::from_secs(30);
const NONCES: [PublicNonce; 3] = [PublicNonce([0; 66]); 3];

/// The defaults of a config, but for a deadline that no test waits for by mistake.
pub(super) const ROOMY: Limits = Limits {
    attempt_timeout: Duration::from_secs(120),
    max_pending: 10_000,
    max_client_pending: 10_000,
    max_attempts: 64,
    ..LIMITS
};

/// The defaults of a config.
pub(super) const USUAL: Limits = Limits {
    attempt_timeout: Duration::from_secs(10),
    ..ROOMY
};

pub(super) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// What a signer does with a query.
#[derive(Debug, Clone, Copy)]
pub(super) enum Habit {
    Answer,
    Refuse(Tag),
    Ignore,
}

/// A signer process, by its place in [`World::signers`].
pub(super) type Pid = usize;

pub(super) struct Process {
    member: MemberIndex,
    pub(super) link: LinkId,
    introduction: Option<Introduction>,
    pub(super) capacity: usize,
    /// How long a ping takes there and back.
    pub(super) round_trip: Duration,
    /// How much longer a query takes.
    pub(super) work: Duration,
    /// Until when it handles nothing, pings included.
    pub(super) frozen_until: Duration,
    pub(super) habit: Box<dyn Fn(RequestId, Round) -> Habit>,
    pub(super) confirms_releases: bool,
    pub(super) secrets: BTreeSet<AttemptId>,
    /// How many queries of round 1 and of round 2 it was sent.
    pub(super) asked: [usize; 2],
    /// How often it was asked to commit while it was full.
    pub(super) overflows: usize,
}

enum Message {
    Ask(Question, RequestId),
    Release(LinkId, AttemptId),
    Ping(LinkId),
}

pub(super) struct World {
    pub(super) rig: Rig,
    pub(super) signers: Vec<Process>,
    /// Each message, under the time at which its reply is back.
    messages: BTreeMap<(Duration, u64), (Pid, Message)>,
    messages_sent: u64,
    running: BTreeMap<AttemptId, Attempt>,
    pub(super) started: Vec<(Duration, Attempt)>,
    pub(super) signed: Vec<(Duration, Attempt)>,
    pub(super) setbacks: Vec<Setback>,
    pub(super) closed: Vec<(LinkId, CloseReason)>,
    /// The most attempts that have run at once.
    pub(super) most_running: usize,
}

impl World {
    /// A leader with no links.
    pub(super) fn unlinked(limits: Limits) -> Self {
        let mut rig = Rig::with(committee(), limits);
        for member in [A, B, C] {
            rig.disconnect(member);
        }
        Self {
            rig,
            signers: Vec::new(),
            messages: BTreeMap::new(),
            messages_sent: 0,
            running: BTreeMap::new(),
            started: Vec::new(),
            signed: Vec::new(),
            setbacks: Vec::new(),
            closed: Vec::new(),
            most_running: 0,
        }
    }

    /// A leader with a primary of each member. Their pids are 0, 1 and 2.
    pub(super) fn new(limits: Limits) -> Self {
        let mut world = Self::unlinked(limits);
        for member in [A, B, C] {
            world.start(member, Role::Primary);
        }
        world
    }

    pub(super) fn start(&mut self, member: MemberIndex, role: Role) -> Pid {
        self.start_with(member, Some(role), 512)
    }

    /// Starts a signer, which speaks version 1 if it has no `role`.
    pub(super) fn start_with(
        &mut self,
        member: MemberIndex,
        role: Option<Role>,
        capacity: u16,
    ) -> Pid {
        let pid = self.signers.len();
        let introduction = role.map(|role| Introduction {
            role,
            instance: InstanceId((pid as u128).to_be_bytes()),
            capacity: capacity.into(),
            secret_lifetime: SECRET_LIFETIME,
        });
        self.signers.push(Process {
            member,
            link: self.rig.connect_as(member, introduction),
            introduction,
            capacity: capacity.into(),
            round_trip: millis(10),
            work: millis(10),
            frozen_until: Duration::ZERO,
            habit: Box::new(|_, _| Habit::Answer),
            confirms_releases: true,
            secrets: BTreeSet::new(),
            asked: [0; 2],
            overflows: 0,
        });
        pid
    }

    /// Kills a process. Its link stays.
    pub(super) fn kill(&mut self, pid: Pid) {
        self.signers[pid].frozen_until = Duration::MAX;
    }

    /// Ends a process's link. What was under way on it is lost.
    pub(super) fn hang_up(&mut self, pid: Pid) {
        self.messages.retain(|_, (to, _)| *to != pid);
        let link = self.signers[pid].link;
        self.rig.scheduler.handle_link_down(self.rig.now, link);
    }

    /// Gives a process a new link. What was under way on the old one is lost.
    pub(super) fn redial(&mut self, pid: Pid) {
        self.messages.retain(|_, (to, _)| *to != pid);
        let signer = &mut self.signers[pid];
        signer.link = self.rig.connect_as(signer.member, signer.introduction);
    }

    pub(super) fn set_habit(
        &mut self,
        pid: Pid,
        habit: impl Fn(RequestId, Round) -> Habit + 'static,
    ) {
        self.signers[pid].habit = Box::new(habit);
    }

    pub(super) fn submit(&mut self, client: u8, count: usize) -> Vec<RequestId> {
        (0..count)
            .map(|_| self.rig.submit_for(client).unwrap())
            .collect()
    }

    pub(super) fn pending(&self) -> usize {
        self.rig.scheduler.queue.len()
    }

    pub(super) fn secrets(&self) -> usize {
        self.signers.iter().map(|signer| signer.secrets.len()).sum()
    }

    pub(super) fn view(&self, member: MemberIndex) -> MemberView {
        let mut views = self.rig.scheduler.member_views(self.rig.now);
        views.swap_remove(member.0.into())
    }

    /// How many attempts have failed, which those that were withdrawn have not.
    pub(super) fn failures(&self) -> usize {
        let is_failure = |setback: &&Setback| matches!(setback, Setback::Failed(_));
        self.setbacks.iter().filter(is_failure).count()
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.rig.now + time;
        while self.step(end) {}
    }

    /// Runs until `is_done`, which must take no longer than `limit`. Returns how long it took.
    #[track_caller]
    pub(super) fn run_until(
        &mut self,
        limit: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) -> Duration {
        let began = self.rig.now;
        while !is_done(self) {
            assert!(self.step(began + limit), "not done after {limit:?}");
        }
        self.rig.now - began
    }

    /// Runs until no request waits.
    #[track_caller]
    pub(super) fn sign_all(&mut self, limit: Duration) -> Duration {
        self.run_until(limit, |world| world.pending() == 0)
    }

    /// Submits one request, and runs until it is signed.
    #[track_caller]
    pub(super) fn sign_one(&mut self, client: u8, limit: Duration) -> Duration {
        let id = self.submit(client, 1)[0];
        self.run_until(limit, |world| !world.rig.scheduler.is_waiting(id))
    }

    /// Does the next thing that is due by `end`. Returns false, with the clock at `end`, if nothing
    /// is.
    fn step(&mut self, end: Duration) -> bool {
        if self.act() {
            return true;
        }
        let timer = self.rig.scheduler.poll_timeout();
        assert!(timer.is_none_or(|at| at > self.rig.now), "a timer is stuck");
        let reply = self.messages.first_key_value().map(|(&(at, _), _)| at);
        let next = timer.into_iter().chain(reply).min().filter(|&at| at <= end);
        self.rig.now = next.unwrap_or(end);
        if reply == Some(self.rig.now) {
            let (_, (pid, message)) = self.messages.pop_first().unwrap();
            self.deliver(pid, message);
        }
        next.is_some()
    }

    /// Carries out the scheduler's actions, and returns whether it had any.
    fn act(&mut self) -> bool {
        let actions = self.rig.actions();
        let has_acted = !actions.is_empty();
        for action in actions {
            match action {
                Action::StartAttempt(attempt) => self.begin(attempt),
                Action::CheckAnswers(id, answers) => self.check(id, &answers),
                Action::AbandonAttempt(id, setback) => {
                    self.running.remove(&id);
                    self.setbacks.push(setback);
                }
                Action::CancelAttempt(id) => _ = self.running.remove(&id),
                Action::Ask { question, .. } => {
                    let request = self.running[&question.attempt].request_id;
                    self.send(question.link, Message::Ask(question, request));
                }
                Action::Release { link, attempt, .. } => {
                    self.send(link, Message::Release(link, attempt))
                }
                Action::Ping(link) => self.send(link, Message::Ping(link)),
                Action::CloseLink(link, reason) => self.closed.push((link, reason)),
                Action::StoreEnd(id, _) => self.rig.scheduler.handle_ended(id),
                Action::AnnounceEnd(_) => {}
            }
        }
        has_acted
    }

    fn begin(&mut self, attempt: Attempt) {
        let now = self.rig.now;
        let members = attempt.roster.clone();
        let scheduler = &mut self.rig.scheduler;
        scheduler.handle_query(now, attempt.id, &commit_query(&attempt), members);
        self.running.insert(attempt.id, attempt.clone());
        self.started.push((now, attempt));
        self.most_running = self.most_running.max(self.running.len());
    }

    fn check(&mut self, id: AttemptId, answers: &[(MemberIndex, Answer)]) {
        let now = self.rig.now;
        let attempt = self.running[&id].clone();
        let mut members: Vec<_> = answers.iter().map(|(member, _)| *member).collect();
        members.sort();
        assert_eq!(members, attempt.roster, "one answer of each member");
        if matches!(answers[0].1, Answer::Signed(_)) {
            self.rig.sign(&attempt);
            self.running.remove(&id);
            self.signed.push((now, attempt));
            return;
        }
        let sign = Query::Sign(Box::new(Sign {
            attempt: id,
            keys: Vec::new(),
            nonces: NONCES,
        }));
        self.rig.scheduler.handle_query(now, id, &sign, members);
    }

    fn send(&mut self, link: LinkId, message: Message) {
        let Some(pid) = self.signers.iter().position(|signer| signer.link == link) else {
            return;
        };
        let signer = &mut self.signers[pid];
        let mut at = self.rig.now + signer.round_trip;
        if let Message::Ask(question, _) = &message {
            signer.asked[usize::from(question.round == Round::Sign)] += 1;
            at += signer.work;
        }
        self.post(at, pid, message);
    }

    fn post(&mut self, at: Duration, pid: Pid, message: Message) {
        self.messages_sent += 1;
        self.messages
            .insert((at, self.messages_sent), (pid, message));
    }

    fn deliver(&mut self, pid: Pid, message: Message) {
        let now = self.rig.now;
        let frozen_until = self.signers[pid].frozen_until;
        if now < frozen_until {
            return self.post(frozen_until, pid, message);
        }
        let signer = &mut self.signers[pid];
        let scheduler = &mut self.rig.scheduler;
        match message {
            Message::Ask(question, request) => {
                if let Some(answer) = signer.answer(question, request) {
                    scheduler.handle_answer(now, question, answer);
                }
            }
            Message::Release(link, attempt) if signer.confirms_releases => {
                signer.secrets.remove(&attempt);
                scheduler.handle_released(now, link, attempt);
            }
            Message::Release(..) => {}
            Message::Ping(link) => scheduler.handle_heard(now, link),
        }
    }
}

impl Process {
    fn answer(&mut self, question: Question, request: RequestId) -> Option<Answer> {
        let refusal = |tag| Some(Answer::Refused(Refusal::new(tag, "no")));
        match ((self.habit)(request, question.round), question.round) {
            (Habit::Ignore, _) => None,
            (Habit::Refuse(tag), _) => refusal(tag),
            (Habit::Answer, Round::Commit) if self.secrets.len() >= self.capacity => {
                self.overflows += 1;
                refusal(Tag::Busy)
            }
            (Habit::Answer, Round::Commit) => {
                self.secrets.insert(question.attempt);
                Some(commitment())
            }
            (Habit::Answer, Round::Sign) if self.secrets.remove(&question.attempt) => {
                Some(Answer::Signed(Partials([PartialSignature([0; 32]); 3])))
            }
            (Habit::Answer, Round::Sign) => refusal(Tag::AttemptUnknown),
        }
    }
}

/// Round 1 of `attempt`.
pub(super) fn commit_query(attempt: &Attempt) -> Query {
    Query::Commit(Box::new(Commit {
        attempt: attempt.id,
        as_of: attempt.as_of,
        request: Request::clone(&attempt.request),
    }))
}

/// An answer that stands for a commitment. The scheduler does not look inside.
pub(super) fn commitment() -> Answer {
    Answer::Committed(Box::new(Commitment {
        key: MemberKey([0; 33]),
        nonces: NONCES,
        attestation: Signature([0; 64]),
    }))
}
