//! The coordinator's side on Bitcoin: it shows the scheduler the ledger, and takes the steps that
//! the scheduler asks for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_chain::{ChainError, Follower, Node, Poster};
use covenant_daemon::{FollowLoop, compute};
use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Height, IdentityKey, Package, PublicKey};
use covenant_service::ChainGauges;
use covenant_store::unix_time;
use tokio_util::sync::CancellationToken;

use crate::client_key::ClientKey;
use crate::problem::Problem;
use crate::scheduler::{Accounts, FallbackStep, Scheduler, fee_reserve_needed};
use crate::state::Coordinator;
use crate::store::LeaderPosts;

/// The task that follows Bitcoin and posts challenges.
pub(crate) struct FallbackTask {
    coordinator: Arc<Coordinator>,
    follower: Follower,
    poster: Poster,
    /// The key of the fee wallet.
    wallet: PublicKey,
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
            (scheduler.roster() != before).then(|| scheduler.roster().len())
        });
        if let Some(size) = changed_to {
            let members = self.coordinator.committee.members().len();
            tracing::info!("the roster has {size} of {members} members");
        }
    }

    /// One look at a ledger that has reached the node's `tip`.
    async fn look(&mut self, tip: Height) {
        let packages = self.settled_packages().await;
        self.show_ledger(|scheduler, now, ledger| {
            scheduler.handle_ledger(now, ledger, tip, packages);
        });
        self.measure(tip);

        let mut has_added_challenge = false;
        while let Some(step) = self.next_step() {
            has_added_challenge |= matches!(step, FallbackStep::AddChallenge { .. });
            if let Err(error) = self.take_step(step).await {
                self.coordinator.scheduler.lock().handle_step_failed(&error);
            }
        }

        let obstacle = self.coordinator.scheduler.lock().obstacle().cloned();
        let challenge = self.coordinator.scheduler.lock().challenge();
        if has_added_challenge && challenge.is_some() {
            tracing::info!("posted a challenge");
        }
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
                let reports = self.poster.drive(&self.follower).await?;
                scheduler.update(|scheduler, now| {
                    scheduler.handle_post_reports(now, ledger, &reports);
                });
            }
            FallbackStep::RecordSpending(post, amount) => {
                store.record_spending(post, amount).await?;
            }
            FallbackStep::ReadAccounts => {
                let accounts = Accounts {
                    others_deadline: store.others_deadline(self.wallet).await?,
                    spending: store.recent_spending().await?,
                };
                scheduler.update(|scheduler, now| {
                    scheduler.handle_accounts(now, unix_time(), ledger, &accounts);
                });
            }
            FallbackStep::AddChallenge { post, .. } => self.poster.add(*post),
        }
        Ok(())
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
        let needed = fee_reserve_needed(self.follower.ledger(), roster_size);
        let problem = (reserve < needed).then(|| {
            let needed_sat = needed.to_sat();
            format!(
                "low; a challenge can cost {needed_sat} sat, so run `covenant coordinator top-up`"
            )
        });
        coordinator.problems.set(Problem::FeeReserve, problem);
    }
}
