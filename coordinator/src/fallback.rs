//! The coordinator's side on Bitcoin: it shows the scheduler the ledger, and takes the steps that
//! the scheduler asks for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_chain::{ChainError, Follower, Node, PostId, Poster, Report};
use covenant_daemon::{FollowLoop, compute};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Height, IdentityKey, MemberIndex, MemberName, Package, PublicKey};
use covenant_service::ChainGauges;
use covenant_store::unix_time;
use tokio_util::sync::CancellationToken;

use crate::client_key::ClientKey;
use crate::problem::Problem;
use crate::scheduler::{
    Accounts, FallbackStep, Scheduler, fee_reserve_needed, roll_call_reserve_needed,
};
use crate::state::Coordinator;
use crate::store::LeaderPosts;

/// The task that follows Bitcoin, and posts challenges and roll calls.
pub(crate) struct FallbackTask {
    coordinator: Arc<Coordinator>,
    follower: Follower,
    poster: Poster,
    /// The key of the fee wallet.
    wallet: PublicKey,
    /// The post that the poster has been given, and has not reported on yet.
    added: Option<PostId>,
}

impl FallbackTask {
    /// Opens the chain index, and gives the scheduler the roster that the index shows.
    pub(crate) async fn open(
        coordinator: Arc<Coordinator>,
        node: Node,
        identity: IdentityKey,
    ) -> Result<Self, ChainError> {
        let config = &coordinator.config;
        let wallet = identity.public();
        let (follower, poster) = Poster::with_follower(
            node,
            Ledger::lean(Arc::clone(&coordinator.committee)),
            &config.chain_index,
            Arc::new(identity),
            &config.bitcoin,
        )
        .await?;
        let task = Self {
            coordinator,
            follower,
            poster,
            wallet,
            added: None,
        };
        task.show_ledger(|scheduler, now, ledger| scheduler.handle_stored_ledger(now, ledger));
        Ok(task)
    }

    pub(crate) fn node(&self) -> &Node {
        self.follower.node()
    }

    /// Looks at Bitcoin again and again until `stop`, and then closes the chain index.
    pub(crate) async fn run(mut self, stop: CancellationToken) {
        let poll_interval = self.coordinator.config.bitcoin.poll_interval;
        let mut turns = FollowLoop::new(poll_interval, stop.clone());
        while let Some(synced) = turns.next(&mut self.follower).await {
            let problems = &self.coordinator.problems;
            problems.set(Problem::FollowingBitcoin, synced.as_ref().err());
            match synced {
                // A look is safe to cut short, since every transaction is stored before it is sent.
                Ok(tip) => {
                    stop.run_until_cancelled(self.look(tip.height)).await;
                }
                Err(error) => self.show_ledger(|scheduler, now, ledger| {
                    scheduler.handle_sync_failed(now, ledger, &error);
                }),
            }
            if let Some(problem) = stop.run_until_cancelled(self.follower.check_index()).await {
                self.coordinator.problems.set(Problem::ChainIndex, problem);
            }
        }
        self.follower.close().await;
    }

    /// Gives the scheduler an event about the ledger, and logs a change of roster.
    fn show_ledger(&self, event: impl FnOnce(&mut Scheduler<ClientKey>, Duration, &Ledger)) {
        let changed_to = self.coordinator.scheduler.update(|scheduler, now| {
            let before = scheduler.roster().to_vec();
            event(scheduler, now, self.follower.ledger());
            (scheduler.roster() != before).then(|| scheduler.roster().to_vec())
        });
        let Some(roster) = changed_to else {
            return;
        };
        let committee = &self.coordinator.committee;
        let members = committee.members().len();
        let suspended = committee.names(
            committee
                .indices()
                .filter(|member| !roster.contains(member)),
        );
        if suspended.is_empty() {
            tracing::info!("the roster has {members} of {members} members");
        } else {
            let size = roster.len();
            let names = MemberName::list(&suspended);
            tracing::info!("the roster has {size} of {members} members; suspended: {names}");
        }
    }

    /// One look at a ledger that has reached the node's `tip`.
    async fn look(&mut self, tip: Height) {
        let packages = self.settled_packages().await;
        self.show_ledger(|scheduler, now, ledger| {
            scheduler.handle_ledger(now, ledger, tip, packages);
        });
        self.measure(tip);

        while let Some(step) = self.next_step() {
            if let Err(error) = self.take_step(step).await {
                self.coordinator.scheduler.lock().handle_step_failed(&error);
            }
        }

        let obstacle = self.coordinator.scheduler.lock().obstacle().cloned();
        let problem = obstacle.map(|obstacle| obstacle.message);
        self.coordinator.problems.set(Problem::Fallback, problem);
    }

    /// Assembles and verifies the packages that challenges have made for waiting requests.
    async fn settled_packages(&self) -> Vec<Package> {
        let coordinator = Arc::clone(&self.coordinator);
        let ledger = Arc::clone(self.follower.ledger());
        compute(move || {
            let is_waiting = |id| coordinator.scheduler.lock().is_waiting(id);
            ledger.settled_packages(is_waiting).collect()
        })
        .await
    }

    fn next_step(&self) -> Option<FallbackStep> {
        self.coordinator.scheduler.lock().poll_fallback_step()
    }

    async fn take_step(&mut self, step: FallbackStep) -> Result<(), ChainError> {
        let scheduler = &self.coordinator.scheduler;
        let store = &self.coordinator.store;
        let ledger = self.follower.ledger();
        match step {
            FallbackStep::TakeOverPosts(term) => {
                let posts = LeaderPosts::new(&self.coordinator.lead, term, self.wallet);
                self.poster.resume_from(Arc::new(posts)).await?;
                scheduler.lock().handle_posts_taken_over(term);
            }
            FallbackStep::DrivePosts => {
                // A post that cannot be signed is dropped in its turn, so this is read first.
                let roll_calls = self.poster.roll_calls(ledger.committee());
                let reports = self.poster.drive(&self.follower).await?;
                if let Some(added) = self.added.take() {
                    self.count_post(added, &reports, &roll_calls);
                }
                scheduler.update(|scheduler, now| {
                    scheduler.handle_post_reports(now, ledger, &reports, &roll_calls);
                });
            }
            FallbackStep::RecordSpending(post, amount) => {
                store.record_spending(post, amount).await?;
            }
            FallbackStep::ReadAccounts => {
                let others = store.others_posts(self.wallet, ledger.height()).await?;
                let spending = store.recent_spending().await?;
                let accounts = Accounts::new(ledger.committee(), spending, others);
                scheduler.update(|scheduler, now| {
                    scheduler.handle_accounts(now, unix_time(), ledger, &accounts);
                });
            }
            FallbackStep::AddChallenge { post, .. } | FallbackStep::AddRollCall { post, .. } => {
                self.added = Some(post.id());
                self.poster.add(*post);
            }
        }
        Ok(())
    }

    /// Logs and counts a new post, if its report shows that it was signed.
    fn count_post(
        &self,
        id: PostId,
        reports: &[Report],
        roll_calls: &BTreeMap<PostId, Vec<MemberIndex>>,
    ) {
        let is_signed = |report: &Report| report.id == id && report.spent.to_sat() > 0;
        if !reports.iter().any(is_signed) {
            return;
        }
        let kind = if let Some(members) = roll_calls.get(&id) {
            let names = self.coordinator.committee.names(members.iter().copied());
            tracing::info!("posted a roll call for {}", MemberName::list(&names));
            "roll_call"
        } else {
            tracing::info!("posted a challenge");
            "challenge"
        };
        let posts = &self.coordinator.meters.posts;
        posts.with_label_values(&[kind]).inc();
    }

    /// Updates the gauges, and warns of a low fee reserve.
    fn measure(&self, tip: Height) {
        let coordinator = &self.coordinator;
        let reserve = self.follower.wallet().balance();
        let deadline = coordinator.scheduler.lock().posting_deadline();
        coordinator.meters.chain.send_replace(ChainGauges {
            height: Some(tip),
            synced_at: Some(Instant::now()),
            reserve_sat: Some(reserve.to_sat()),
            deadline,
        });

        let roster_size = coordinator.scheduler.lock().roster().len();
        let ledger = self.follower.ledger();
        let calls_the_roll = coordinator.config.roll_call_after.is_some()
            && coordinator.committee.roll_call_rules().is_some();
        let mut needed_sat = fee_reserve_needed(ledger, roster_size).to_sat();
        let mut posts = "a challenge";
        // A challenge follows a roll call that is answered by a member without a link.
        if calls_the_roll {
            let roll_call_sat = roll_call_reserve_needed(ledger, roster_size).to_sat();
            needed_sat = needed_sat.saturating_add(roll_call_sat);
            posts = "a roll call and a challenge";
        }
        let problem = (reserve.to_sat() < needed_sat).then(|| {
            format!("low; {posts} can cost {needed_sat} sat, so run `covenant coordinator top-up`")
        });
        coordinator.problems.set(Problem::FeeReserve, problem);
    }
}
