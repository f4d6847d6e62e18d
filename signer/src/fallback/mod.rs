//! The signer's work on Bitcoin: it follows its own node, answers challenges, and rejoins. No
//! coordinator takes part.

mod keeper;
mod publish;
mod rejoin;
mod secret_folder;
mod standing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::FeeRate;
use covenant_chain::{ChainError, Follower, Node, PostId, PostState, Poster, fees};
use covenant_config::SignerConfig;
use covenant_daemon::{FollowLoop, Supervisor};
use covenant_protocol::fallback::{Answerer, Ledger};
use covenant_store::Database;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::keeper::BlockingKeeper;
pub(crate) use self::rejoin::{check_back_off, rejoin_post};
use self::secret_folder::SecretFolder;
use crate::membership::Membership;
use crate::problem::ProblemKey;
use crate::state::SharedState;
use crate::{SignerError, log};

/// Opens the signer's index of Bitcoin, and the poster that spends its fee wallet.
pub(crate) async fn open_chain(
    config: &SignerConfig,
    membership: &Membership,
    node: Node,
) -> Result<(Follower, Poster), ChainError> {
    let ledger = Ledger::lean(Arc::clone(&membership.committee));
    let wallet = Arc::clone(&membership.identity);
    Poster::with_follower(node, ledger, &config.chain_index, wallet, &config.bitcoin).await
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
        let runtime_dir = config.runtime_dir.as_deref();
        Ok(Self {
            follower,
            poster,
            answerer,
            secrets: SecretFolder::new(runtime_dir, committee.id(), identity.public()),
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
        self.examine_folder();
        let mut turns = FollowLoop::new(self.poll_interval, stop.clone());
        while let Some(synced) = runtime.block_on(turns.next(&mut self.follower)) {
            self.examine_folder();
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
            let posting = stop.run_until_cancelled(self.post(answered));
            let Some(posted) = runtime.block_on(posting) else {
                break;
            };
            let unreached = self.with_answerer(&runtime, |_, ledger, _, keeper| {
                Answerer::unreached_height(ledger, keeper)
            });
            self.publish_answers(posted);
            self.publish_standing(tip, unreached);
            if has_ended(self.follower.ledger()) {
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
        self.publish_answers(kept);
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
    async fn post(&mut self, answered: Result<(), SignerError>) -> Result<(), SignerError> {
        // A signer that cannot answer would only be suspended again, and for longer.
        let rejoin = match answered {
            Ok(()) => self.queue_rejoin().await,
            Err(error) => Err(error),
        };
        let due_rejoin = rejoin.as_ref().ok().copied().flatten();
        let mut first_stuck = None;
        for report in self.poster.drive(&self.follower).await? {
            match report.state {
                PostState::Stuck(error) if first_stuck.is_none() => first_stuck = Some(error),
                // It is confirmed, and yet still due, so a reorg has moved it into the back-off.
                PostState::Confirmed { .. } if due_rejoin == Some(report.id) => {
                    self.poster.forget(&self.follower, report.id).await?;
                }
                _ => {}
            }
        }
        rejoin?;
        match first_stuck {
            Some(error) => Err(error.into()),
            None => Ok(()),
        }
    }

    /// Hands the poster the member's rejoin, if one is due and wanted, and returns its id.
    ///
    /// A node in sync and a log that can be written are enough. A link to a coordinator is not
    /// required, or a coordinator could keep a member out by ignoring it.
    async fn queue_rejoin(&mut self) -> Result<Option<PostId>, SignerError> {
        let ledger = self.follower.ledger();
        let Some(offence) = ledger.suspension(self.membership.index) else {
            return Ok(None);
        };
        let Ok(post) = rejoin_post(ledger, &self.membership, offence) else {
            return Ok(None);
        };
        if !log::is_rejoin_ordered(&self.log, offence.challenge).await? {
            if !self.auto_rejoin {
                return Ok(None);
            }
            log::order_rejoin(&self.log, offence.challenge).await?;
            tracing::info!("the back-off has passed; rejoining");
        }
        let id = post.id();
        self.poster.add(post);
        Ok(Some(id))
    }
}

/// Whether the committee's end is confirmed, and no challenge is left to answer.
fn has_ended(ledger: &Ledger) -> bool {
    let confirmed = Some(ledger.confirmed_height());
    let is_retired = ledger.committee().check_serving(confirmed).is_err();
    is_retired && ledger.open_challenges().len() == 0
}
