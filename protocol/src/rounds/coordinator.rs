//! The coordinator's side of one off-chain attempt.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::attempt::Context;
use crate::session::Session;
use crate::wire::{Answer, Commit, Query, Sign};
use crate::{
    Attempt, AttemptId, BlockRef, Commitment, Committee, MemberIndex, Package, Partials, Refusal,
    Request, Tag, musig,
};

/// What one member did to an attempt.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// The culprit.
    pub member: MemberIndex,
    /// Its refusal, or the rule that its answer broke. `None` if it did not answer in time.
    pub refusal: Option<Refusal>,
}

/// How an attempt ended.
#[derive(Debug)]
pub enum Outcome {
    /// With valid signatures.
    Signed(Box<Package>),
    /// Without. A retry must be a new attempt.
    Failed(Vec<Fault>),
}

/// One attempt, from the first query to its outcome.
pub struct Coordination {
    committee: Arc<Committee>,
    request: Request,
    context: Context,
    id: AttemptId,
    waiting: BTreeSet<MemberIndex>,
    commitments: BTreeMap<MemberIndex, Commitment>,
    session: Option<Session>,
    partials: BTreeMap<MemberIndex, Partials>,
    query: Option<Query>,
    outcome: Option<Outcome>,
}

impl Coordination {
    /// Begins an attempt among `roster`, which is the roster at `as_of`, or the whole committee
    /// without one.
    pub fn new(
        committee: Arc<Committee>,
        request: Request,
        id: AttemptId,
        as_of: Option<BlockRef>,
        roster: &[MemberIndex],
    ) -> Self {
        let attempt = Attempt::OffChain { id, as_of };
        Self {
            context: Context {
                committee: committee.id(),
                request: request.id(),
                attempt,
            },
            query: Some(Query::Commit(Box::new(Commit {
                attempt: id,
                as_of,
                request: request.clone(),
            }))),
            committee,
            request,
            id,
            waiting: roster.iter().copied().collect(),
            commitments: BTreeMap::new(),
            session: None,
            partials: BTreeMap::new(),
            outcome: None,
        }
    }

    /// The next round's query, once. It goes to everyone in [`Self::waiting`], and may be repeated.
    pub fn poll_query(&mut self) -> Option<Query> {
        self.query.take()
    }

    /// The outcome, once.
    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcome.take()
    }

    /// Who has yet to answer in this round.
    pub fn waiting(&self) -> impl Iterator<Item = MemberIndex> {
        self.waiting.iter().copied()
    }

    /// Takes a member's answer. A repeated or late one changes nothing.
    pub fn handle_answer(&mut self, member: MemberIndex, answer: Answer) {
        if !self.waiting.contains(&member) {
            return;
        }
        let in_round_two = self.session.is_some();
        match (answer, in_round_two) {
            (Answer::Committed(commitment), false) => {
                if !commitment.is_valid(self.committee.member(member).identity, &self.context) {
                    return self.blame(
                        [member],
                        Tag::AttestationInvalid,
                        "its commitment is not valid for this attempt",
                    );
                }
                self.commitments.insert(member, *commitment);
            }
            // Round 1 may have been asked twice, and its second answer can arrive this late.
            (Answer::Committed(commitment), true)
                if self.commitments.get(&member) == Some(&commitment) =>
            {
                return;
            }
            (Answer::Signed(partials), true) => {
                self.partials.insert(member, partials);
            }
            (Answer::Refused(refusal), _) => {
                return self.fail(vec![Fault {
                    member,
                    refusal: Some(refusal),
                }]);
            }
            _ => return self.blame([member], Tag::Malformed, "it answered the wrong round"),
        }
        self.waiting.remove(&member);
        if self.waiting.is_empty() {
            match self.session.take() {
                None => self.begin_signing(),
                Some(session) => self.finish(&session),
            }
        }
    }

    /// Ends the attempt at its deadline, naming those who have not answered.
    pub fn handle_timeout(&mut self) {
        if !self.waiting.is_empty() {
            self.fail(
                self.waiting()
                    .map(|member| Fault {
                        member,
                        refusal: None,
                    })
                    .collect(),
            );
        }
    }

    fn begin_signing(&mut self) {
        let commitments: Vec<_> = self.commitments.values().copied().collect();
        // Each commitment was checked, so this fails only for a request that no signer should have
        // taken.
        let session = match Session::from_commitments(&self.request, &commitments) {
            Ok(session) => session,
            Err(refusal) => return self.blame(self.signers(), refusal.tag, &refusal.message),
        };
        let keys = musig::sorted(commitments.iter().map(|commitment| commitment.key));
        self.query = Some(Query::Sign(Box::new(Sign {
            attempt: self.id,
            keys,
            nonces: session.aggregate_nonces(),
        })));
        self.waiting.extend(self.signers());
        self.session = Some(session);
    }

    fn finish(&mut self, session: &Session) {
        let partials: Vec<_> = self.partials.values().copied().collect();
        if let Some(signatures) = session.combine(&partials) {
            let members = self
                .commitments
                .iter()
                .map(|(&index, commitment)| (self.committee.member(index), commitment));
            let package = Package::assemble(
                &session.contract,
                self.context.attempt,
                members,
                &signatures,
            );
            self.outcome = Some(Outcome::Signed(Box::new(package)));
            return;
        }
        // Each partial signature is checked only now, since checking their sum costs far less.
        let mut culprits = self.signers();
        culprits
            .retain(|member| !session.verifies(&self.commitments[member], &self.partials[member]));
        self.blame(
            culprits,
            Tag::PartialInvalid,
            "its partial signature is wrong",
        );
    }

    fn signers(&self) -> Vec<MemberIndex> {
        self.commitments.keys().copied().collect()
    }

    fn blame(&mut self, members: impl IntoIterator<Item = MemberIndex>, tag: Tag, message: &str) {
        let fault = |member| Fault {
            member,
            refusal: Some(Refusal::new(tag, message)),
        };
        self.fail(members.into_iter().map(fault).collect());
    }

    fn fail(&mut self, faults: Vec<Fault>) {
        self.waiting.clear();
        self.outcome = Some(Outcome::Failed(faults));
    }
}
