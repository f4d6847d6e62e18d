//! Whether a challenge is due, and which request it carries.
//!
//! A challenge is aimed at members, and its request is only the means. So nothing that a stranger
//! can put into the queue decides whether a dead member is challenged, or when.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;

use covenant_protocol::api::FallbackStatus;
use covenant_protocol::fallback::{Challenge, Ledger};
use covenant_protocol::{Height, Lock, MemberIndex, Refusal, Request, RequestId, Tag};

use super::call_posts::CallPost;
use super::outage::stale_height;
use super::own_request::{is_own_request, own_request};
use super::queue::{Phase, Waiting};
use super::state::Scheduler;

/// Drafts whose sizes fall in one step of this many bytes count as equally large. Those of the
/// first step are small.
const DRAFT_SIZE_STEP_BYTES: usize = 500;

/// What a challenge is to achieve. Of several members' aims, the last in this list holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Aim {
    /// The failing members answer on Bitcoin, so a challenge serves only the request that it
    /// carries.
    Sign,
    /// The same, but a member has no link, and may have died since its answer.
    SignOrSuspend,
    /// A member may be dead. Any request would have it suspended, so the cheapest is best.
    Suspend,
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// The aim of the challenge that is due, if one is. `calls` are the roll calls that
    /// coordinators have posted.
    pub(super) fn challenge_due(&self, ledger: &Ledger, calls: &[CallPost]) -> Option<Aim> {
        // A verdict that is not deep yet may be all that the requests need.
        if ledger.roster_at(ledger.height()) != self.chain.roster {
            return None;
        }
        let mut aim = None;
        for (member, began) in self.overdue_members() {
            if self.awaits_roll_call(ledger, calls, member) {
                continue;
            }
            if let Some(answered) = answered_last_challenge(ledger, member, began) {
                // One own request must not follow another, or a member that answers them all would
                // use up the budget.
                let may_be_dead = !self.connected.contains(&member)
                    && !is_own_request(&answered.record.value)
                    && !is_bound(ledger, member);
                let of_member = if may_be_dead {
                    Aim::SignOrSuspend
                } else {
                    Aim::Sign
                };
                aim = aim.max(Some(of_member));
                continue;
            }
            // Anyone's challenge that binds the member has its verdict before a new one could.
            if !is_bound(ledger, member) {
                aim = Some(Aim::Suspend);
            }
        }
        aim.filter(|_| self.unserved_requests(ledger).next().is_some())
    }

    /// The requests that wait for members, and that no challenge has taken up.
    fn unserved_requests(&self, ledger: &Ledger) -> impl Iterator<Item = (RequestId, &Waiting<C>)> {
        let under_way: Vec<RequestId> = unsettled_challenges(ledger)
            .map(|challenge| challenge.request_id)
            .collect();
        self.queue.iter().filter(move |(id, waiting)| {
            let is_served = self.fallback.signed_on_chain.contains(id) || under_way.contains(id);
            is_active(waiting) && !is_served
        })
    }

    /// Whether a request waits for members, and not for the chain or the store.
    pub(super) fn requests_wait(&self) -> bool {
        self.queue.iter().any(|(_, waiting)| is_active(waiting))
    }

    /// The members that have failed for `challenge_after`, each with the height at which it began.
    fn overdue_members(&self) -> BTreeMap<MemberIndex, Height> {
        let failures = &self.failures;
        let stopping_all = failures
            .failed_for(self.limits.challenge_after)
            .filter_map(|member| Some((member, self.outage_began(member)?)));
        let mut members = BTreeMap::new();
        for (member, began) in stopping_all.chain(failures.singling_out()) {
            if self.is_on_roster(member) {
                let earliest = members.entry(member).or_insert(began);
                *earliest = began.min(*earliest);
            }
        }
        members
    }

    /// The height at which the outage of `member` began. After a restart, a verdict that was not
    /// deep yet is taken to be of this outage.
    fn outage_began(&self, member: MemberIndex) -> Option<Height> {
        let onset = self.failures.onset(member)?;
        let settling_blocks = self.committee.terms().fallback.settling_blocks();
        let earlier_blocks = if onset.may_be_earlier {
            settling_blocks
        } else {
            0
        };
        Some(onset.height.minus(earlier_blocks))
    }

    /// The request for a challenge with this aim. It is `None` if a challenge would serve nobody.
    pub(super) fn request_to_challenge(&self, ledger: &Ledger, aim: Aim) -> Option<Arc<Request>> {
        let mut stopping_all = self.failures.failed_for(self.limits.challenge_after);
        let all_fail = stopping_all.next().is_some();
        let candidates = self.unserved_requests(ledger).filter(|&(id, waiting)| {
            let fails = all_fail || self.failures.is_singled_out(id);
            let has_its_turn = aim != Aim::Suspend || is_small(waiting);
            fails && has_its_turn && outlasts_post(ledger, &waiting.request)
        });
        // Small drafts come first, or one that is too dear to post would hold up all the others.
        let best = candidates.min_by_key(|(_, waiting)| {
            let failing_since = waiting.history.failing_since;
            (
                !is_small(waiting),
                !waiting.has_token(),
                waiting.draft_bytes / DRAFT_SIZE_STEP_BYTES,
                failing_since.is_none(),
                failing_since,
            )
        });
        match (best, aim) {
            (Some((_, waiting)), _) => Some(Arc::clone(&waiting.request)),
            (None, Aim::Suspend | Aim::SignOrSuspend) => Some(self.own_request(ledger)),
            (None, Aim::Sign) => None,
        }
    }

    /// The coordinator's own request, for a challenge that is drafted from `ledger`.
    pub(super) fn own_request(&self, ledger: &Ledger) -> Arc<Request> {
        Arc::new(own_request(&self.committee, post_deadline(ledger)))
    }

    /// Refuses a challenge for `request` that would be void in the last block of its post.
    pub(super) fn check_not_void_later(
        &self,
        ledger: &Ledger,
        request: &Request,
    ) -> Result<(), Refusal> {
        let deadline = post_deadline(ledger);
        if self.committee.check_serving(Some(deadline)).is_err() {
            let message = "the committee ends too soon for a challenge; ask its successor";
            return Err(Refusal::new(Tag::CommitteeRetired, message));
        }
        self.committee.admit(request, Some(deadline))
    }

    /// The status of anyone's challenge that the waiting requests depend on.
    pub(super) fn awaited_challenge(&self, ledger: &Ledger) -> Option<FallbackStatus> {
        let oldest = unsettled_challenges(ledger)
            .filter(|challenge| self.failures.has_outage() || self.is_waiting(challenge.request_id))
            .last()?;
        oldest.status(&self.committee, ledger.height())
    }
}

fn is_active<C: Copy>(waiting: &Waiting<C>) -> bool {
    !matches!(waiting.phase(), Phase::Held | Phase::Ending)
}

fn is_small<C>(waiting: &Waiting<C>) -> bool {
    waiting.draft_bytes < DRAFT_SIZE_STEP_BYTES
}

/// The last block in which a challenge that is drafted from `ledger` can be mined.
fn post_deadline(ledger: &Ledger) -> Height {
    let terms = ledger.committee().terms();
    let fee_height = ledger.confirmed_height().max(terms.start_height);
    fee_height.plus(terms.fallback.max_fee_age)
}

/// Whether a waiting request is within policy in every block that may hold its challenge.
fn outlasts_post(ledger: &Ledger, request: &Request) -> bool {
    let Lock::Until(end) = request.lock else {
        return true;
    };
    let policy = &ledger.committee().terms().policy;
    // A reorg can move the challenge to a block below the tip.
    end.since(post_deadline(ledger)) >= policy.min_lock_blocks
        && end.since(ledger.confirmed_height()) <= policy.max_lock_blocks
}

/// The valid challenges that are open or whose verdict is not deep yet, newest first.
fn unsettled_challenges(ledger: &Ledger) -> impl Iterator<Item = &Challenge> {
    let committee = ledger.committee();
    ledger
        .challenges()
        .rev()
        .take_while(|challenge| challenge.sign_end > ledger.confirmed_height())
        .filter(|challenge| challenge.status(committee, ledger.height()).is_some())
}

fn is_bound(ledger: &Ledger, member: MemberIndex) -> bool {
    let mut open = ledger.open_challenges();
    open.any(|challenge| challenge.parts.contains_key(&member))
}

/// The last challenge to `member` that has ended since its failure `began`, if it answered that.
fn answered_last_challenge(
    ledger: &Ledger,
    member: MemberIndex,
    began: Height,
) -> Option<&Challenge> {
    let since = began.max(stale_height(ledger));
    let last = ledger
        .challenges()
        .rev()
        .take_while(|challenge| challenge.sign_end > since)
        .filter(|challenge| challenge.ended.is_some_and(|ended| ended > since))
        .find(|challenge| challenge.parts.contains_key(&member))?;
    (!last.verdict(member)?.is_offence()).then_some(last)
}

/// Whether a challenge that another coordinator sent from a wallet of its own may still confirm.
///
/// Such a challenge is invalid in the block after its `deadline`. Until then, only the verdict of a
/// challenge that was mined since it was drafted shows that it is done.
pub(super) fn others_challenge_may_confirm(ledger: &Ledger, deadline: Height) -> bool {
    if ledger.height() >= deadline {
        return false;
    }
    let drafted = deadline.minus(ledger.committee().terms().fallback.max_fee_age);
    let has_verdict = ledger
        .challenges()
        .rev()
        .take_while(|challenge| challenge.record.height > drafted)
        // A void challenge ends in its own block, and has no verdict.
        .any(|challenge| {
            challenge
                .ended
                .is_some_and(|ended| ended > challenge.record.height)
        });
    !has_verdict
}
