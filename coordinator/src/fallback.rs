//! The coordinator's duty on Bitcoin: keep the roster current, challenge, and take packages from the chain.

use std::time::Instant;

use bitcoin::Amount;
use covenant_chain::{ChainError, Follower, Post, PostState, Poster};
use covenant_protocol::api::FallbackStatus;
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{BlockRef, Height, PublicKey, Refusal, Tag};
use covenant_service::ChainGauges;

use crate::desk::{Desk, View};
use crate::store::Term;

pub(crate) const FOLLOWING: &str = "following Bitcoin";

pub(crate) struct Duty<'a> {
    pub(crate) desk: &'a Desk,
    pub(crate) follower: Follower,
    pub(crate) poster: Poster,
    pub(crate) wallet: PublicKey,
    /// The term for which the poster has taken over the stored posts.
    pub(crate) term: Option<Term>,
}

impl Duty<'_> {
    pub(crate) async fn watch(&mut self) {
        let troubles = &self.desk.troubles;
        loop {
            let synced = self.follower.sync(|_, _| ()).await;
            troubles.set(FOLLOWING, synced.as_ref().err());
            let problem = match synced {
                Ok(tip) => {
                    let problem = self.act(tip).await.unwrap_or_else(|error| {
                        let tag = if matches!(error, ChainError::Store(_)) {
                            Tag::StoreUnwritable
                        } else {
                            Tag::ChainUnknown
                        };
                        Some(Refusal::new(tag, error.to_string()))
                    });
                    troubles.set("fallback", problem.as_ref().map(|problem| &problem.message));
                    problem
                }
                Err(error) => {
                    self.publish(None);
                    Some(Refusal::new(Tag::ChainUnknown, error.to_string()))
                }
            };
            // Stakers learn which kind of problem, but not the node's address or the wallet's balance.
            let obstacle = problem.map(|problem| match problem.tag {
                Tag::ChainUnknown => {
                    Refusal::new(problem.tag, "the coordinator cannot use its Bitcoin node")
                }
                Tag::StoreUnwritable => {
                    Refusal::new(problem.tag, "the coordinator cannot use its database")
                }
                Tag::CannotPay => Refusal::new(
                    problem.tag,
                    "the coordinator's fee budget or wallet does not cover a challenge",
                ),
                _ => problem,
            });
            self.change(|view| view.obstacle = obstacle);
            tokio::time::sleep(self.desk.config.bitcoin.poll_interval).await;
        }
    }

    fn change(&self, change: impl FnOnce(&mut View)) {
        self.desk.view.send_if_modified(|view| {
            let before = view.clone();
            change(view);
            *view != before
        });
    }

    /// Makes the ledger's roster the one that attempts use.
    pub(crate) fn publish(&self, tip: Option<Height>) {
        let (roster, as_of) = self.follower.ledger().signing_roster();
        if roster != self.desk.view.borrow().roster {
            tracing::info!(
                "the roster has {} of {} members",
                roster.len(),
                self.desk.committee.members().len()
            );
            // At once, or the old roster's failures would be challenged again in this very turn.
            self.desk
                .pending()
                .values_mut()
                .for_each(|pending| pending.failing_since = None);
        }
        self.change(|view| (view.roster, view.as_of, view.tip) = (roster, as_of, tip));
    }

    /// Returns what keeps a due challenge from going on.
    async fn act(&mut self, tip: BlockRef) -> Result<Option<Refusal>, ChainError> {
        let taken = take_packages(self.desk, self.follower.ledger()).await;
        self.publish(Some(tip.height));
        self.measure(tip.height);
        taken?;
        let term = self.desk.view.borrow().term;
        let Some(term) = term else {
            let ledger = self.follower.ledger();
            let mut ours = ledger
                .open_challenges()
                .filter(|open| self.desk.pending().contains_key(&open.request_id));
            let challenge = ours.find_map(|open| open.status(ledger.committee(), tip.height));
            self.change(|view| view.challenge = challenge);
            return Ok(None);
        };
        if self.term != Some(term) {
            self.poster
                .take_over(self.desk.lead.shelf(term, self.wallet))
                .await?;
            self.term = Some(term);
        }
        let (mut challenge, mut obstacle) = self.drive().await?;
        // One at a time: its verdict serves every request that waits for the same members.
        if challenge.is_none() {
            match self.due_challenge().await? {
                Some(Ok(post)) => {
                    self.poster.add(post);
                    (challenge, obstacle) = self.drive().await?;
                    if challenge.is_some() {
                        tracing::info!("posted a challenge");
                    }
                }
                Some(Err(refusal)) => obstacle = Some(refusal),
                None => {}
            }
        }
        self.change(|view| view.challenge = challenge);
        Ok(obstacle)
    }

    fn measure(&self, tip: Height) {
        let ledger = self.follower.ledger();
        let reserve_sat = self.follower.wallet().balance().to_sat();
        let (roster, challenge) = {
            let view = self.desk.view.borrow();
            (view.roster.len() as u64, view.challenge)
        };
        let posting = challenge.filter(|challenge| challenge.challenge.is_none());
        self.desk.meters.chain.send_replace(ChainGauges {
            height: Some(tip),
            synced_at: Some(Instant::now()),
            reserve_sat: Some(reserve_sat),
            deadline: posting.map(|posting| posting.until_height),
        });
        let needed = ledger
            .stipend(ledger.height())
            .unwrap_or_default()
            .to_sat()
            .saturating_mul(2 * roster);
        let advice = || {
            format!("low; a challenge can cost {needed} sat, so run `covenant coordinator top-up`")
        };
        self.desk
            .troubles
            .set("fee reserve", (reserve_sat < needed).then(advice));
    }

    async fn drive(&mut self) -> Result<(Option<FallbackStatus>, Option<Refusal>), ChainError> {
        let mut challenge = None;
        let mut obstacle = None;
        for report in self.poster.drive(&self.follower).await? {
            if report.spent > Amount::ZERO {
                self.desk
                    .store
                    .record_spending(report.id, report.spent)
                    .await?;
            }
            challenge = challenge.or(report.challenge_status(self.follower.ledger()));
            if let PostState::Stuck(error) = report.state {
                obstacle = Some(Refusal::new(
                    Tag::CannotPay,
                    format!("the challenge is stuck: {error}"),
                ));
            }
        }
        Ok((challenge, obstacle))
    }

    /// A challenge for the request that has failed longest, if that is `challenge_after`.
    async fn due_challenge(&self) -> Result<Option<Result<Post, Refusal>>, ChainError> {
        let config = &self.desk.config;
        let ledger = self.follower.ledger();
        // A verdict that is not deep yet may be all that the requests need.
        if ledger.roster_at(ledger.height()) != self.desk.view.borrow().roster {
            return Ok(None);
        }
        let oldest = {
            let pending = self.desk.pending();
            let failing = pending
                .iter()
                .filter_map(|(id, pending)| Some((pending.failing_since?, id, &pending.request)));
            let due = failing.filter(|(since, ..)| since.elapsed() >= config.challenge_after);
            let unchallenged = due
                .filter(|(_, id, _)| ledger.open_challenges().all(|open| open.request_id != **id));
            // Small drafts first, or one that is too dear to post would hold up all others.
            unchallenged
                .min_by_key(|(since, _, request)| (request.funding.total_size() / 500, *since))
                .map(|(.., request)| request.clone())
        };
        let Some(request) = oldest else {
            return Ok(None);
        };
        // What another coordinator sent from a wallet of its own may still confirm. It is no longer valid in the block
        // after its deadline, and until then only the verdict of a challenge since its time shows that it is done.
        if let Some(deadline) = self
            .desk
            .store
            .others_deadline(self.wallet)
            .await?
            .filter(|&last| ledger.height() < last)
        {
            let drafted = deadline.minus(ledger.committee().terms().fallback.max_fee_age);
            let mut since = ledger
                .challenges()
                .rev()
                .take_while(|challenge| challenge.record.height > drafted);
            if !since.any(|challenge| {
                challenge
                    .ended
                    .is_some_and(|ended| ended > challenge.record.height)
            }) {
                return Ok(None);
            }
        }
        let left = Amount::from_sat(config.daily_fee_budget_sat)
            .checked_sub(self.desk.store.spent_today().await?);
        Ok(Some(Post::challenge(
            ledger,
            &request,
            left.unwrap_or_default(),
        )))
    }
}

/// Ends the pending requests that a challenge, anyone's, has signed for good.
async fn take_packages(desk: &Desk, ledger: &Ledger) -> Result<(), ChainError> {
    for package in Vec::from_iter(ledger.settled_packages(|id| desk.pending().contains_key(&id))) {
        desk.finish(package.id, Ok(&package)).await?;
    }
    Ok(())
}
