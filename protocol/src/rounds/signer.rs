//! A signer's side of off-chain attempts.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::hex::DisplayHex;
use covenant_secret::{Vault, VaultError};
use serde::{Deserialize, Serialize};

use super::early_releases::EarlyReleases;
use crate::attempt::Context;
use crate::hash::Domain;
use crate::refusal::require;
use crate::session::Session;
use crate::share::Share;
use crate::wire::{Answer, Commit, Query, Sign};
use crate::{
    Attempt, AttemptId, Commitment, Committee, Height, IdentityKey, Partials, PublicKey, Refusal,
    Request, RequestId, Tag,
};

/// Why secrets were erased without signing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Erasure {
    /// Round 2 broke a rule, or the coordinator released the attempt.
    Refused,
    /// Round 2 did not come in time.
    Timeout,
    /// The log could not be written.
    LogFailure,
    /// The signer was stopped.
    Shutdown,
    /// The signer found the attempt open when it started.
    Crash,
}

/// How far an attempt got. Only in the first state do its secrets exist.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum EntryState {
    /// Round 1 was answered.
    Committed,
    /// Round 2 was answered.
    Signed {
        /// In hex, the hash of the round 2 that was answered; on chain, the challenge.
        message: String,
        /// The aggregate key. With the request, it determines the three transactions.
        committee_key: PublicKey,
        /// The answer.
        partials: Partials,
    },
    /// It ended unsigned.
    Erased {
        /// Why.
        reason: Erasure,
    },
}

/// What a signer's log holds of one attempt. All of it is public.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// The attempt.
    pub attempt: Attempt,
    /// Its request.
    pub request: RequestId,
    /// The answer to round 1.
    pub commitment: Commitment,
    /// How far it got.
    pub state: EntryState,
}

impl EntryState {
    pub(crate) fn signed(session: &Session, partials: Partials, message: String) -> Self {
        Self::Signed {
            message,
            committee_key: session.contract.committee_key(),
            partials,
        }
    }
}

/// What to do about one query.
#[derive(Debug)]
#[must_use]
pub struct Step {
    /// Make this durable first. If that fails, call [`Signer::abandon`] and do not send the answer.
    pub log: Option<Entry>,
    /// Then send this.
    pub answer: Answer,
}

/// The world as the signer sees it when a query arrives.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// The time since any fixed point, on a clock that does not go back.
    pub now: Duration,
    /// The height of the signer's own node, if that is in sync.
    pub tip: Option<Height>,
}

/// An attempt that has committed, and holds its one-time secret until `deadline`.
struct OpenAttempt {
    share: Share,
    request: Request,
    entry: Entry,
    deadline: Duration,
}

/// The secrets of all open off-chain attempts.
pub struct Signer {
    committee: Arc<Committee>,
    identity: Arc<IdentityKey>,
    vault: Vault,
    lifetime: Duration,
    open: BTreeMap<AttemptId, OpenAttempt>,
    early_releases: EarlyReleases,
}

impl Signer {
    /// A signer that holds at most `max_attempts` secrets, each for at most `lifetime`.
    pub fn new(
        committee: Arc<Committee>,
        identity: Arc<IdentityKey>,
        max_attempts: usize,
        lifetime: Duration,
    ) -> Result<Self, VaultError> {
        Ok(Self {
            committee,
            identity,
            vault: Vault::new(max_attempts)?,
            lifetime,
            open: BTreeMap::new(),
            early_releases: EarlyReleases::default(),
        })
    }

    /// Answers `query`. `logged` is the log's entry for its attempt; `entropy` must be fresh
    /// randomness.
    pub fn handle_query(
        &mut self,
        query: Query,
        logged: Option<&Entry>,
        moment: Moment,
        entropy: impl FnOnce(&mut [u8; 32]) -> io::Result<()>,
    ) -> Step {
        let step = match query {
            Query::Commit(commit) => self.commit(*commit, logged, moment, entropy),
            Query::Sign(sign) => self.sign(&sign, logged, moment.now),
        };
        step.unwrap_or_else(|refusal| Step {
            log: None,
            answer: Answer::Refused(refusal),
        })
    }

    fn commit(
        &mut self,
        commit: Commit,
        logged: Option<&Entry>,
        moment: Moment,
        entropy: impl FnOnce(&mut [u8; 32]) -> io::Result<()>,
    ) -> Result<Step, Refusal> {
        let id = commit.attempt;
        let request = commit.request;
        let attempt = Attempt::OffChain {
            id,
            as_of: commit.as_of,
        };
        let context = Context {
            committee: self.committee.id(),
            request: request.id(),
            attempt,
        };
        // A repeated round 1 gets the same commitment, and never a second secret.
        if let Some(entry) = self.open.get(&id).map(|open| &open.entry).or(logged) {
            let same = entry.request == context.request && entry.attempt == attempt;
            require!(
                same,
                AttemptReused,
                "attempt {id} was begun with another request or roster"
            );
            let usable =
                self.open.contains_key(&id) || matches!(entry.state, EntryState::Signed { .. });
            if !usable {
                return Err(erased(id));
            }
            return Ok(Step {
                log: None,
                answer: Answer::Committed(Box::new(entry.commitment)),
            });
        }
        if self.early_releases.contains(id) {
            return Err(erased(id));
        }
        self.committee.admit(&request, moment.tip)?;
        let seed = self
            .vault
            .fill(entropy)
            .map_err(|error| Refusal::new(Tag::Busy, error.to_string()))?;
        let share = Share::new(seed, context);
        let commitment = share.commitment(&self.identity);
        let entry = Entry {
            attempt,
            request: context.request,
            commitment,
            state: EntryState::Committed,
        };
        self.open.insert(
            id,
            OpenAttempt {
                share,
                request,
                entry: entry.clone(),
                deadline: moment.now + self.lifetime,
            },
        );
        Ok(Step {
            log: Some(entry),
            answer: Answer::Committed(Box::new(commitment)),
        })
    }

    fn sign(
        &mut self,
        sign: &Sign,
        logged: Option<&Entry>,
        now: Duration,
    ) -> Result<Step, Refusal> {
        let id = sign.attempt;
        let keys: Vec<u8> = sign.keys.iter().flat_map(|key| key.0).collect();
        let nonces = sign.nonces.map(|nonce| nonce.0);
        let message = Domain::SignMessage.hash(&[
            &self.committee.id().0,
            &id.0,
            nonces.as_flattened(),
            &keys,
        ]);
        let message = message.to_lower_hex_string();

        // Taking the attempt out is what makes a second signature impossible, on every path below.
        let Some(OpenAttempt {
            share,
            request,
            mut entry,
            deadline,
        }) = self.open.remove(&id)
        else {
            return repeat(id, &message, logged);
        };
        let signed = if now < deadline {
            self.session(&request, sign)
                .and_then(|session| Ok((share.sign(&session)?, session)))
        } else {
            Err(erased(id))
        };
        let answer = match signed {
            Ok((partials, session)) => {
                entry.state = EntryState::signed(&session, partials, message);
                Answer::Signed(partials)
            }
            Err(refusal) => {
                let reason = if now < deadline {
                    Erasure::Refused
                } else {
                    Erasure::Timeout
                };
                entry.state = EntryState::Erased { reason };
                Answer::Refused(refusal)
            }
        };
        Ok(Step {
            log: Some(entry),
            answer,
        })
    }

    fn session(&self, request: &Request, sign: &Sign) -> Result<Session, Refusal> {
        let count = sign.keys.len();
        let min = usize::from(self.committee.terms().fallback.min_members);
        let max = self.committee.members().len();
        require!(
            (min..=max).contains(&count),
            KeyListInvalid,
            "{count} keys, where {min} to {max} members sign"
        );
        Session::new(request, &sign.keys, &sign.nonces)
    }

    /// Erases the secret of an attempt that the coordinator has given up. Returns whether there was
    /// one; if so, the log is to record [`Erasure::Refused`].
    ///
    /// An attempt that has signed keeps its answer. If round 1 has not come yet, it will be refused.
    pub fn handle_release(&mut self, attempt: AttemptId) -> bool {
        self.handle_release_from(0, attempt)
    }

    /// [`Self::handle_release`] for a signer with several coordinators. `coordinator` is the
    /// sender's position in the committee file.
    #[doc(hidden)]
    pub fn handle_release_from(&mut self, coordinator: usize, attempt: AttemptId) -> bool {
        let was_open = self.open.remove(&attempt).is_some();
        if !was_open {
            self.early_releases.insert(coordinator, attempt);
        }
        was_open
    }

    /// Erases an attempt whose log entry could not be written.
    pub fn abandon(&mut self, attempt: AttemptId) {
        self.open.remove(&attempt);
    }

    /// Whether `attempt` holds secrets. If so, [`Self::handle_query`] needs no log entry for it.
    pub fn is_open(&self, attempt: AttemptId) -> bool {
        self.open.contains_key(&attempt)
    }

    /// How many attempts hold secrets, and when the oldest began.
    pub fn secrets(&self) -> (usize, Option<Duration>) {
        (
            self.vault.in_use(),
            self.poll_timeout()
                .map(|deadline| deadline.saturating_sub(self.lifetime)),
        )
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.open.values().map(|open| open.deadline).min()
    }

    /// Erases the attempts whose time is up, and returns them for the log.
    pub fn handle_timeout(&mut self, now: Duration) -> Vec<AttemptId> {
        self.open
            .extract_if(.., |_, open| open.deadline <= now)
            .map(|(id, _)| id)
            .collect()
    }

    /// Erases every attempt, and returns them for the log.
    pub fn handle_shutdown(&mut self) -> Vec<AttemptId> {
        std::mem::take(&mut self.open).into_keys().collect()
    }
}

fn erased(id: AttemptId) -> Refusal {
    Refusal::new(
        Tag::AttemptErased,
        format!("the secrets of attempt {id} are erased; begin a new attempt"),
    )
}

/// Round 2 for an attempt without secrets: only the very message that was signed gets an answer.
fn repeat(id: AttemptId, asked: &str, logged: Option<&Entry>) -> Result<Step, Refusal> {
    match logged.map(|entry| &entry.state) {
        None => Err(Refusal::new(
            Tag::AttemptUnknown,
            format!("this signer did not commit to attempt {id}"),
        )),
        Some(EntryState::Signed {
            message, partials, ..
        }) => {
            require!(
                message == asked,
                AlreadySigned,
                "attempt {id} has signed other keys or nonces"
            );
            Ok(Step {
                log: None,
                answer: Answer::Signed(*partials),
            })
        }
        Some(_) => Err(erased(id)),
    }
}
