//! What the last look at Bitcoin has found, and what the present one has found so far.

use std::collections::{BTreeSet, VecDeque};

use covenant_protocol::api::FallbackStatus;
use covenant_protocol::fallback::Window;
use covenant_protocol::{Height, Refusal, RequestId};

use super::call_posts::{CallPost, UnansweredCall};
use super::leadership::Term;
use super::types::FallbackStep;

/// What the scheduler knows of the fallback.
#[derive(Default)]
pub(super) struct Fallback {
    /// The challenge that failing requests wait for.
    pub(super) challenge: Option<FallbackStatus>,
    pub(super) unanswered_calls: Vec<UnansweredCall>,
    /// The earliest of the last blocks in which the posts that are not mined yet can be.
    pub(super) posting_deadline: Option<Height>,
    /// What keeps a challenge or a roll call from being posted, in words for the operator.
    pub(super) obstacle: Option<Refusal>,
    /// The waiting requests for which the last ledger had a package.
    pub(super) signed_on_chain: BTreeSet<RequestId>,
    /// The term for which the poster has taken over the stored posts.
    pub(super) posts_term: Option<Term>,
    pub(super) turn: Option<Turn>,
}

/// One look at Bitcoin. Its findings are shown only at its end, so that a status does not flicker
/// between steps.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) steps: VecDeque<FallbackStep>,
    /// The term in which it began.
    pub(super) term: Option<Term>,
    pub(super) has_tried_roll_call: bool,
    pub(super) challenge_try: ChallengeTry,
    /// This coordinator's challenge, from its posting to a deep verdict.
    pub(super) own_challenge: Option<FallbackStatus>,
    /// Anyone's challenge in the ledger that the requests depend on.
    pub(super) awaited_challenge: Option<FallbackStatus>,
    /// The roll calls that this coordinator has signed.
    pub(super) call_posts: Vec<CallPost>,
    pub(super) unanswered_calls: Vec<UnansweredCall>,
    pub(super) challenge_obstacle: Option<Refusal>,
    pub(super) roll_call_obstacle: Option<Refusal>,
}

/// How far a look has come with a new challenge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ChallengeTry {
    #[default]
    NotYet,
    /// It has tried a waiting request. If that cannot be paid for, the coordinator's own may be.
    WaitingRequest,
    Done,
}

impl Turn {
    /// The last block for this coordinator's challenge, if that is not mined yet.
    pub(super) fn challenge_deadline(&self) -> Option<Height> {
        let status = self.own_challenge?;
        (status.window == Window::Posting).then_some(status.until_height)
    }

    pub(super) fn posting_deadline(&self) -> Option<Height> {
        let unmined = self.call_posts.iter().filter(|post| post.may_be_mined());
        let deadlines = unmined.map(CallPost::deadline);
        deadlines.chain(self.challenge_deadline()).min()
    }
}
