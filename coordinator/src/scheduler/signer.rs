//! One signer process: its link, how it has been answering, and the secrets that it may hold for
//! this coordinator.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::AttemptId;
use covenant_protocol::wire::{InstanceId, Introduction, Role};

use super::liveness::{Liveness, Tick};
use super::messages::{LinkId, Question, Round};
use super::types::Action;

/// A signer on version 1 states no limits, so it is taken to have the defaults of its config.
const VERSION_1_CAPACITY: usize = 512;
const VERSION_1_LIFETIME: Duration = Duration::from_secs(30);

/// The most secrets that are tracked for one signer, whatever capacity it states.
const MAX_SECRETS: usize = 1_024;

/// For how long after a `busy` the room that it showed does not grow.
const BUSY_LASTS: Duration = Duration::from_secs(2);

/// For how long a signer that has spoilt an attempt is asked only after its member's others.
const AVOID_FOR: Duration = Duration::from_secs(10);

/// A signer process. It is named after its first link, and outlives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct SignerId(LinkId);

/// How far an attempt has got at one signer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// This round's query is unanswered.
    Asked(Round),
    /// It has committed, and the attempt uses the commitment.
    Committed,
    /// Round 1 is unanswered, and the answer is not needed. A release could overtake the query, so
    /// it waits for the answer.
    Unwanted,
    /// The release is not confirmed.
    Releasing,
}

/// A one-time secret that the signer holds, or may hold.
#[derive(Debug)]
struct Secret {
    stage: Stage,
    asked_at: Duration,
    /// When the signer has erased it by itself.
    expires_at: Duration,
}

/// What the scheduler knows of one signer process.
#[derive(Debug)]
pub(super) struct Signer {
    pub(super) id: SignerId,
    /// It is `None` on version 1.
    pub(super) introduction: Option<Introduction>,
    pub(super) link: Option<LinkId>,
    pub(super) liveness: Liveness,
    answered_at: Duration,
    fastest_answer: Option<Duration>,
    /// Whether it has kept an attempt waiting, and has answered nothing since.
    is_late: bool,
    avoided_until: Duration,
    secrets: BTreeMap<AttemptId, Secret>,
    /// How many secrets it had room for when it was last busy, and one more for each that has
    /// signed since.
    learned_room: usize,
    room_grows_from: Duration,
}

impl Signer {
    pub(super) fn new(now: Duration, link: LinkId, introduction: Option<Introduction>) -> Self {
        Self {
            id: SignerId(link),
            introduction,
            link: Some(link),
            liveness: Liveness::new(now),
            answered_at: now,
            fastest_answer: None,
            is_late: false,
            avoided_until: Duration::ZERO,
            secrets: BTreeMap::new(),
            learned_room: MAX_SECRETS,
            room_grows_from: Duration::ZERO,
        }
    }

    /// A signer on version 1 knows no other role than that of the primary.
    pub(super) fn role(&self) -> Role {
        self.introduction.map_or(Role::Primary, |said| said.role)
    }

    pub(super) fn instance(&self) -> Option<InstanceId> {
        self.introduction.map(|said| said.instance)
    }

    /// Whether it has a link, and is not silent.
    pub(super) fn is_live(&self) -> bool {
        self.link.is_some() && self.liveness.silent_since().is_none()
    }

    /// Of a member's signers, the one with the lowest rank is asked first. The newer of two with
    /// one role goes first, since the older may be what a crash has left.
    pub(super) fn rank(&self, now: Duration) -> impl Ord + use<> {
        let is_in_disfavour = self.is_late || now < self.avoided_until;
        (is_in_disfavour, self.role(), Reverse(self.link))
    }

    pub(super) fn answered_at(&self) -> Duration {
        self.answered_at
    }

    /// The least time that it has taken to answer, or zero before its first answer.
    pub(super) fn fastest_answer(&self) -> Duration {
        self.fastest_answer.unwrap_or_default()
    }

    /// Takes a new link of the same process, and repeats the releases that the old one may have
    /// lost. The attempts that run repeat their own queries.
    pub(super) fn relink(
        &mut self,
        now: Duration,
        link: LinkId,
        introduction: Option<Introduction>,
        actions: &mut VecDeque<Action>,
    ) {
        self.link = Some(link);
        self.introduction = introduction;
        self.liveness = Liveness::new(now);
        self.answered_at = now;
        self.is_late = false;
        for (&attempt, secret) in &mut self.secrets {
            if matches!(secret.stage, Stage::Unwanted | Stage::Releasing) {
                secret.stage = Stage::Releasing;
                actions.push_back(Action::Release {
                    link,
                    attempt,
                    until: secret.expires_at,
                });
            }
        }
    }

    pub(super) fn tick(&mut self, now: Duration) -> Tick {
        let is_needed = self.may_hold_secrets();
        self.liveness.tick(now, is_needed, self.fastest_answer())
    }

    /// Takes a sign of life. Returns whether it ends a silence.
    pub(super) fn note_heard(&mut self, now: Duration) -> bool {
        let was_silent = self.liveness.note_heard(now);
        if was_silent {
            self.is_late = false;
        }
        was_silent
    }

    /// Takes the news that it has answered something about `attempt`.
    pub(super) fn note_answered(&mut self, now: Duration, attempt: AttemptId) {
        self.answered_at = now;
        self.is_late = false;
        if let Some(secret) = self.secrets.get(&attempt) {
            let took = now.saturating_sub(secret.asked_at);
            self.fastest_answer = Some(self.fastest_answer.unwrap_or(took).min(took));
        }
    }

    pub(super) fn note_late(&mut self) {
        self.is_late = true;
    }

    pub(super) fn avoid(&mut self, now: Duration) {
        self.avoided_until = now + AVOID_FOR;
    }

    /// Learns from a `busy` that the secrets which it may hold are all that it has room for.
    /// Returns false if it holds none, since the cause is then not this coordinator's doing.
    pub(super) fn note_busy(&mut self, now: Duration) -> bool {
        if self.may_hold_secrets() {
            self.learned_room = self.secrets.len();
            self.room_grows_from = now + BUSY_LASTS;
        }
        self.may_hold_secrets()
    }

    /// Takes the news that a secret has signed, which erases it.
    pub(super) fn note_signed(&mut self, now: Duration, attempt: AttemptId) {
        self.forget(attempt);
        if now >= self.room_grows_from {
            self.learned_room = MAX_SECRETS.min(self.learned_room + 1);
        }
    }

    pub(super) fn may_hold_secrets(&self) -> bool {
        !self.secrets.is_empty()
    }

    /// The attempts for which it may hold a secret.
    pub(super) fn attempts(&self) -> impl Iterator<Item = AttemptId> {
        self.secrets.keys().copied()
    }

    /// For how many more attempts it may be asked to commit.
    pub(super) fn spare_room(&self) -> usize {
        let capacity = match self.introduction {
            Some(said) => usize::try_from(said.capacity).unwrap_or(usize::MAX),
            None => VERSION_1_CAPACITY,
        };
        let room = capacity.min(self.learned_room);
        room.saturating_sub(self.secrets.len())
    }

    pub(super) fn stage(&self, attempt: AttemptId) -> Option<Stage> {
        Some(self.secrets.get(&attempt)?.stage)
    }

    pub(super) fn set_stage(&mut self, attempt: AttemptId, stage: Stage) {
        if let Some(secret) = self.secrets.get_mut(&attempt) {
            secret.stage = stage;
        }
    }

    /// Counts a secret for the query's attempt, and has the query sent if there is a link.
    pub(super) fn ask(&mut self, now: Duration, query: &Posed, actions: &mut VecDeque<Action>) {
        let lifetime = self.introduction.map(|said| said.secret_lifetime);
        let lifetime = lifetime.unwrap_or(VERSION_1_LIFETIME);
        let expires_at = query.deadline.saturating_add(lifetime);
        let secret = Secret {
            stage: Stage::Asked(query.round),
            asked_at: now,
            expires_at,
        };
        self.secrets.insert(query.attempt, secret);
        if let Some(link) = self.link {
            let question = Question {
                link,
                attempt: query.attempt,
                round: query.round,
            };
            actions.push_back(Action::Ask {
                question,
                query: Arc::clone(&query.bytes),
                until: expires_at,
            });
        }
    }

    /// Has the secret of `attempt` erased, if the signer may hold one.
    pub(super) fn release(&mut self, attempt: AttemptId, actions: &mut VecDeque<Action>) {
        let Some(secret) = self.secrets.get_mut(&attempt) else {
            return;
        };
        match secret.stage {
            Stage::Unwanted | Stage::Releasing => {}
            Stage::Asked(Round::Commit) => secret.stage = Stage::Unwanted,
            Stage::Asked(Round::Sign) | Stage::Committed => {
                secret.stage = Stage::Releasing;
                let until = secret.expires_at;
                actions.extend(self.link.map(|link| Action::Release {
                    link,
                    attempt,
                    until,
                }));
            }
        }
    }

    /// Stops counting a secret that the signer does not hold.
    pub(super) fn forget(&mut self, attempt: AttemptId) {
        self.secrets.remove(&attempt);
    }

    /// Stops counting the secrets that the signer has erased by itself. Returns when the next one
    /// expires.
    pub(super) fn forget_expired(&mut self, now: Duration) -> Option<Duration> {
        self.secrets.retain(|_, secret| now < secret.expires_at);
        if self.secrets.is_empty() {
            // It owes no answer with which it could show that it is quick again.
            self.is_late = false;
        }
        self.secrets.values().map(|secret| secret.expires_at).min()
    }

    /// When the secret of `attempt` expires, if the signer may hold one.
    pub(super) fn expiry(&self, attempt: AttemptId) -> Option<Duration> {
        Some(self.secrets.get(&attempt)?.expires_at)
    }
}

/// One round's query, ready to be sent.
#[derive(Debug)]
pub(super) struct Posed {
    pub(super) attempt: AttemptId,
    pub(super) round: Round,
    pub(super) bytes: Arc<[u8]>,
    /// The attempt's deadline.
    pub(super) deadline: Duration,
}
