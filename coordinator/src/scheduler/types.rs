//! The values that pass between the scheduler and its driver.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_chain::{Post, PostId};
use covenant_config::CoordinatorConfig;
use covenant_protocol::rounds::Coordination;
use covenant_protocol::wire::Answer;
use covenant_protocol::{
    AttemptId, BlockRef, Committee, Height, MemberIndex, Package, Refusal, Request, RequestId,
};

use super::budget::Spending;
use super::leadership::Term;
use super::messages::{CloseReason, LinkId, Question, Setback};

/// The settings that the scheduler obeys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// How long one off-chain attempt may take.
    pub attempt_timeout: Duration,
    /// How long a member may keep requests from being signed before it is challenged.
    pub challenge_after: Duration,
    /// How long a member may have no link, while requests wait, before it gets a roll call.
    pub roll_call_after: Option<Duration>,
    /// The most that challenges may cost in any 24 hours.
    pub daily_fee_budget: Amount,
    /// How many requests may wait.
    pub max_pending: usize,
    /// How many of them may be one client's.
    pub max_client_pending: usize,
    /// How many of them only callers with a token may fill.
    pub kept_for_tokens: usize,
    /// How many bytes one client may add to the store in a day.
    pub max_client_bytes_per_day: Option<u64>,
    /// How many attempts may run at once.
    pub max_attempts: usize,
}

/// How much of the queue is kept for tokens: a quarter, where both kinds of caller are served.
fn kept_for_tokens(config: &CoordinatorConfig) -> usize {
    if config.http.token_file.is_none() || !config.http.allow_anonymous {
        return 0;
    }
    // Even the shortest queue has a place for a stranger.
    let most = config.max_pending.saturating_sub(1);
    config.max_pending.div_ceil(4).min(most)
}

impl From<&CoordinatorConfig> for Limits {
    fn from(config: &CoordinatorConfig) -> Self {
        Self {
            attempt_timeout: config.attempt_timeout,
            challenge_after: config.challenge_after,
            roll_call_after: config.roll_call_after,
            daily_fee_budget: Amount::from_sat(config.daily_fee_budget_sat),
            max_pending: config.max_pending,
            max_client_pending: config.max_client_pending,
            kept_for_tokens: kept_for_tokens(config),
            max_client_bytes_per_day: config.max_client_bytes_per_day,
            max_attempts: config.max_attempts,
        }
    }
}

/// One off-chain attempt to sign a request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attempt {
    /// The attempt's id.
    pub id: AttemptId,
    /// The request's id.
    pub request_id: RequestId,
    /// The request.
    pub request: Arc<Request>,
    /// The members that must sign: the whole roster, and the suspended members that are invited.
    pub roster: Vec<MemberIndex>,
    /// The block that excuses the other members, if there are any.
    pub as_of: Option<BlockRef>,
    /// When the scheduler stops waiting for answers. Round 2 always gets half of `attempt_timeout`,
    /// even past this.
    pub deadline: Duration,
}

impl Attempt {
    /// The state machine that runs this attempt's two rounds.
    pub fn coordination(&self, committee: Arc<Committee>) -> Coordination {
        let request = Request::clone(&self.request);
        Coordination::new(committee, request, self.id, self.as_of, &self.roster)
    }
}

/// How a request ends.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RequestEnd {
    /// It has a package.
    Signed(Box<Package>),
    /// It can never be signed.
    Refused(Refusal),
}

/// Something that the driver must do about a request or a link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// Make this attempt's [`Coordination`]. Give each of its queries to `handle_query`, and its
    /// outcome to `handle_outcome`.
    StartAttempt(Attempt),
    /// Send a query, and give the reply to `handle_answer`, even if the attempt is over by then.
    Ask {
        /// Where it goes, and what it belongs to.
        question: Question,
        /// Its bytes.
        query: Arc<[u8]>,
        /// From when a reply is of no use.
        until: Duration,
    },
    /// Give one round's answers to the attempt's [`Coordination`], and poll that again.
    CheckAnswers(AttemptId, Vec<(MemberIndex, Answer)>),
    /// Drop this attempt, which the scheduler has given up.
    AbandonAttempt(AttemptId, Setback),
    /// Have a signer erase an attempt's secret, and answer with `handle_released` once it has.
    Release {
        /// The link to the signer.
        link: LinkId,
        /// The attempt.
        attempt: AttemptId,
        /// When the signer has erased the secret by itself.
        until: Duration,
    },
    /// Send something that the peer must acknowledge. Call `handle_heard` if the peer has been heard
    /// since the last ping.
    Ping(LinkId),
    /// Close this link, which the scheduler has forgotten.
    CloseLink(LinkId, CloseReason),
    /// Drop this attempt. Its outcome would be ignored.
    CancelAttempt(AttemptId),
    /// Store this end unless the request has one, and answer with `handle_ended` or
    /// `handle_end_not_stored`.
    StoreEnd(RequestId, RequestEnd),
    /// Wake whoever waits for this request, whose end is in the store.
    AnnounceEnd(RequestId),
}

/// The next thing that the driver must do in one look at Bitcoin. If it fails, call
/// `handle_step_failed`.
#[derive(Debug, Clone)]
pub enum FallbackStep {
    /// Replace the poster's posts with the stored ones, and answer with `handle_posts_taken_over`.
    TakeOverPosts(Term),
    /// Let the poster send, resend or raise its posts, and answer with `handle_post_reports`.
    DrivePosts,
    /// Store that this post can cost this much, with the time, unless the store has as much for it
    /// already.
    RecordSpending(PostId, Amount),
    /// Read the [`Accounts`] from the store, and answer with `handle_accounts`.
    ReadAccounts,
    /// Give a challenge to the poster.
    AddChallenge {
        /// The post, which carries the request and the budget.
        post: Box<Post>,
        /// The request that it asks the committee to sign: a waiting one, or the coordinator's own.
        request: Arc<Request>,
        /// The most that it may cost.
        budget: Amount,
    },
    /// Give a roll call to the poster.
    AddRollCall {
        /// The post, which carries the members' pay and the budget.
        post: Box<Post>,
        /// The members that it calls.
        members: Vec<MemberIndex>,
        /// The most that it may cost.
        budget: Amount,
    },
}

/// What the store knows of the posts of all the coordinators that share it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Accounts {
    /// What each post can cost. Entries older than the budget's period may be left out.
    pub spending: Vec<Spending>,
    /// The last block in which a challenge that another fee wallet has signed could count.
    pub others_deadline: Option<Height>,
    /// The roll calls that other fee wallets have signed. Expired ones may be left out.
    pub others_roll_calls: Vec<OthersRollCall>,
}

impl Accounts {
    /// Sorts the posts of other fee wallets, each with its deadline, into challenges and roll calls.
    /// One that could not be read counts as a challenge, which holds back the most.
    pub fn new(
        committee: &Committee,
        spending: Vec<Spending>,
        others_posts: Vec<(Height, Option<Post>)>,
    ) -> Self {
        let mut accounts = Self {
            spending,
            ..Self::default()
        };
        for (deadline, post) in others_posts {
            if let Some(members) = post.and_then(|post| post.called_members(committee)) {
                let roll_call = OthersRollCall { members, deadline };
                accounts.others_roll_calls.push(roll_call);
            } else {
                accounts.others_deadline = accounts.others_deadline.max(Some(deadline));
            }
        }
        accounts
    }
}

/// A roll call that a coordinator with another fee wallet has signed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OthersRollCall {
    /// The members that it pays.
    pub members: Vec<MemberIndex>,
    /// The last block in which it counts.
    pub deadline: Height,
}
