//! The signer's work on Bitcoin: it follows its own node, answers challenges and roll calls, and
//! rejoins. No coordinator takes part, and the [`Answerer`] makes every decision.

mod keeper;
mod publish;
mod secret_folder;
mod standing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::FeeRate;
use covenant_chain::{ChainError, Follower, Node, PostState, Poster, fees};
use covenant_config::SignerConfig;
use covenant_daemon::{FollowLoop, Supervisor};
use covenant_protocol::fallback::{Answerer, Ledger, Record};
use covenant_protocol::rounds::EntryState;
use covenant_store::Database;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::keeper::BlockingKeeper;
use self::secret_folder::{LogUnreadable, SecretFolder};
use crate::SignerError;
use crate::log::{self, RowId};
use crate::membership::Membership;
use crate::problem::ProblemKey;
use crate::role::ActingRole;
use crate::state::SharedState;

const EXAMINE_FOLDER_EVERY: Duration = Duration::from_secs(1);

/// Opens the signer's index of Bitcoin, and the poster that spends its fee wallet.
pub(crate) async fn open_chain(
    config: &SignerConfig,
    membership: &Membership,
    node: Node,
) -> Result<(Follower, Poster), ChainError> {
    let ledger = Ledger::lean(Arc::clone(&membership.committee));
    let wallet = Arc::clone(&membership.identity);
    let (follower, mut poster) =
        Poster::with_follower(node, ledger, &config.chain_index, wallet, &config.bitcoin).await?;
    if membership.committee.roll_call_rules().is_some() {
        poster.planner().keep_coin_for_roll_calls();
    }
    Ok((follower, poster))
}

/// The owner of all on-chain attempts and their one-time secrets, and of the fee wallet.
pub(crate) struct OnChainSigner {
    follower: Follower,
    poster: Poster,
    answerer: Answerer,
    secrets: SecretFolder,
    /// When the folder of secrets is next examined.
    examine_folder_at: Instant,
    /// The moment from which the answerer's time counts.
    epoch: Instant,
    log: Arc<Database>,
    state: Arc<SharedState>,
    membership: Membership,
    auto_rejoin: bool,
    poll_interval: Duration,
    fee_cap: FeeRate,
}

impl OnChainSigner {
    pub(crate) async fn open(
        config: &SignerConfig,
        membership: &Membership,
        node: Node,
        log: &Arc<Database>,
        state: &Arc<SharedState>,
    ) -> Result<Self, SignerError> {
        let committee = &membership.committee;
        let identity = &membership.identity;
        let (follower, poster) = open_chain(config, membership, node).await?;
        let rules = &committee.terms().fallback;
        let answerer = Answerer::new(rules, membership.index, Arc::clone(identity))?;
        let role = ActingRole::configured(config).role();
        Ok(Self {
            follower,
            poster,
            answerer: answerer.configured_as(role),
            secrets: SecretFolder::new(config, committee.id(), identity.public())?,
            examine_folder_at: Instant::now(),
            epoch: Instant::now(),
            log: Arc::clone(log),
            state: Arc::clone(state),
            membership: membership.clone(),
            auto_rejoin: config.auto_rejoin,
            poll_interval: config.bitcoin.poll_interval,
            fee_cap: fees::from_sat_per_vbyte(config.bitcoin.max_sat_per_vbyte.into()),
        })
    }

    /// Blocks its thread until the signer stops. It stops the signer itself once the committee has
    /// ended.
    ///
    /// The answerer writes to the log in the middle of its steps, so this is not async. Every step
    /// is safe to cut short, as a crash would.
    pub(crate) fn run(mut self, stop: &CancellationToken, supervisor: &Supervisor) {
        let runtime = Handle::current();
        self.look_after_folders(&runtime);
        let mut turns = FollowLoop::new(self.poll_interval, stop.clone());
        while let Some(synced) = runtime.block_on(turns.next(&mut self.follower)) {
            self.look_after_folders(&runtime);
            self.answerer
                .handle_other_primary(self.state.has_live_primary());
            let checking = stop.run_until_cancelled(self.follower.check_index());
            let Some(index_problem) = runtime.block_on(checking) else {
                break;
            };
            self.state.report(ProblemKey::ChainIndex, index_problem);
            let tip = match synced {
                Ok(tip) => tip.height,
                Err(error) => {
                    self.wait_for_node(&runtime, &error);
                    continue;
                }
            };
            let answered = self.with_answerer(&runtime, |answerer, ledger, now, keeper| {
                answerer.update(ledger, now, keeper)
            });
            self.publish_conduct();
            let posting = stop.run_until_cancelled(self.post());
            let Some(posted) = runtime.block_on(posting) else {
                break;
            };
            let unreached = self.with_answerer(&runtime, |_, ledger, _, keeper| {
                Answerer::unreached_height(ledger, keeper)
            });
            self.publish_answers(answered.and(posted));
            self.publish_standing(tip, unreached);
            if self.answerer.is_discharged(self.follower.ledger()) {
                tracing::info!("the committee has ended, and no challenge is open");
                supervisor.finish();
                break;
            }
        }
        runtime.block_on(self.follower.close());
    }

    /// One turn while the node is down or behind. The secrets still need looking after.
    fn wait_for_node(&mut self, runtime: &Handle, error: &ChainError) {
        self.state.report(ProblemKey::FollowingBitcoin, Some(error));
        self.state.set_chain_health(None);
        let kept = self.with_answerer(runtime, |answerer, ledger, now, keeper| {
            answerer.update_without_node(ledger, now, keeper)
        });
        self.publish_conduct();
        self.publish_answers(kept);
    }

    /// Examines this signer's folder of secrets, takes its own copies out of the member's other
    /// folders, and erases those that no signer can use.
    fn look_after_folders(&mut self, runtime: &Handle) {
        if Instant::now() < self.examine_folder_at {
            return;
        }
        self.examine_folder_at = Instant::now() + EXAMINE_FOLDER_EVERY;
        self.examine_folder();
        self.secrets.take_over(|challenge| {
            let reading = log::read(self.log.pool(), RowId::OnChain(challenge));
            let entry = runtime.block_on(reading).map_err(|_| LogUnreadable)?;
            let live = entry.filter(|entry| !matches!(entry.state, EntryState::Erased { .. }));
            Ok(live.map(|entry| entry.commitment))
        });
        let ledger = self.follower.ledger();
        let is_abandoned = |challenge, copy| self.answerer.is_abandoned(ledger, challenge, copy);
        self.secrets.erase_abandoned(is_abandoned);
    }

    /// Runs a step of the answerer with the ledger, the time, and a keeper whose records go to the
    /// poster.
    fn with_answerer<T>(
        &mut self,
        runtime: &Handle,
        step: impl FnOnce(&mut Answerer, &Ledger, Duration, &mut BlockingKeeper<'_>) -> T,
    ) -> T {
        let mut keeper = BlockingKeeper {
            runtime,
            log: &self.log,
            secrets: &self.secrets,
            follower: &self.follower,
            poster: &mut self.poster,
            auto_rejoin: self.auto_rejoin,
        };
        let ledger = self.follower.ledger();
        step(
            &mut self.answerer,
            ledger,
            self.epoch.elapsed(),
            &mut keeper,
        )
    }

    /// Sends all records that are due, whatever fails on the way, and returns the first problem.
    async fn post(&mut self) -> Result<(), SignerError> {
        let ledger = self.follower.ledger();
        let may_send = |record: &Record| self.answerer.may_send(ledger, record);
        self.poster.planner().pause_unless(may_send);
        for report in self.poster.drive(&self.follower).await? {
            if let PostState::Stuck(error) = report.state {
                return Err(error.into());
            }
        }
        Ok(())
    }
}
