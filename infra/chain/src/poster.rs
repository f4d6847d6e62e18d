//! Gets records into blocks before their deadlines, by carrying out the [`plan`](crate::plan) on a
//! node.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bitcoin::{FeeRate, Weight};
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::Fold;
use covenant_protocol::{BlockRef, Committee, IdentityKey, MemberIndex};

use crate::fees::{self, FeeRates, Paid, RECENT_BLOCKS};
use crate::follower::Scope;
use crate::plan::{Answer, Planner, Step, Turn};
use crate::{ChainError, Follower, Node, Post, PostId, PostStore, Report};

/// Publishes records, and pays for them with the coins of one key.
///
/// A large record may span several chained transactions. To raise its fee, the poster replaces the
/// last one (RBF), which pays for its ancestors (CPFP), and now and then all of them, so that each
/// relays on its own. If others have spent a challenge's stipends, it adds a child instead. Every
/// transaction is stored before it is sent.
pub struct Poster {
    planner: Planner,
    /// Without a store of its own, the poster uses the follower's index.
    store: Option<Arc<dyn PostStore>>,
    /// A tip, and what the blocks up to it paid.
    recent: Option<(BlockRef, Option<FeeRate>)>,
}

impl Poster {
    /// Opens a follower of `key`'s wallet with its index at `path`, and a poster with the posts
    /// stored there.
    pub async fn with_follower<F: Fold>(
        node: Node,
        fold: F,
        path: &Path,
        key: Arc<IdentityKey>,
        config: &BitcoinConfig,
    ) -> Result<(Follower<F>, Self), ChainError> {
        let scope = Scope {
            wallet: Some(key.public()),
            from_height: config.scan_from_height,
            ..Scope::default()
        };
        let mut planner = Planner::new(key, node.network(), config);
        let follower = Follower::open(node, fold, Some(path), scope).await?;
        planner.restore(follower.index().load().await?)?;
        let poster = Self {
            planner,
            store: None,
            recent: None,
        };
        Ok((follower, poster))
    }

    /// Goes on with the posts in `store` and no others, and stores further posts there.
    #[doc(hidden)]
    pub async fn resume_from(&mut self, store: Arc<dyn PostStore>) -> Result<(), ChainError> {
        self.planner.restore(store.load().await?)?;
        self.store = Some(store);
        Ok(())
    }

    /// Takes on a post for the next [`Self::drive`]. A post of a known record updates the earlier
    /// one's terms.
    pub fn add(&mut self, post: Post) {
        self.planner.add(post);
    }

    /// The posts that are roll calls, each with the members of `committee` that it pays. Ask before
    /// [`Self::drive`], which drops a post for which nothing could be signed.
    pub fn roll_calls(&self, committee: &Committee) -> BTreeMap<PostId, Vec<MemberIndex>> {
        self.planner.roll_calls(committee)
    }

    /// The poster's plan. Posts are forgotten with [`Self::forget`], which deletes them too.
    #[doc(hidden)]
    pub fn planner(&mut self) -> &mut Planner {
        &mut self.planner
    }

    /// Forgets a post and what was signed for it.
    pub async fn forget(
        &mut self,
        follower: &Follower<impl Fold>,
        id: PostId,
    ) -> Result<(), ChainError> {
        let store = self.store.as_deref().unwrap_or(follower.index());
        store.remove(id).await?;
        self.planner.forget(id);
        Ok(())
    }

    /// Sends, resends or raises every post, the most urgent first. Call it after each sync of
    /// `follower`.
    ///
    /// A post for which nothing could be signed is reported as stuck, and dropped.
    pub async fn drive(
        &mut self,
        follower: &Follower<impl Fold>,
    ) -> Result<Vec<Report>, ChainError> {
        let Some(tip) = follower.tip() else {
            return Ok(Vec::new());
        };
        let interest_blocks = follower.ledger().interest_blocks();
        for id in self.planner.stale(tip.height, interest_blocks) {
            self.forget(follower, id).await?;
        }

        let posts = self.planner.by_urgency();
        if !posts.is_empty() && self.recent.is_none_or(|(read_at, _)| read_at != tip) {
            self.recent = Some((tip, recent_rate(follower, tip).await));
        }
        let recent = self.recent.and_then(|(_, rate)| rate);

        let store = self.store.as_deref().unwrap_or(follower.index());
        let mut reports = Vec::new();
        for id in posts {
            let mut turn = self.planner.turn(id, follower.wallet(), tip);
            match carry_out(&mut turn, follower.node(), store, recent).await {
                Ok(report) => reports.push(report),
                Err(error) => {
                    turn.abandon();
                    return Err(error);
                }
            }
        }
        Ok(reports)
    }
}

/// What the blocks up to `tip` paid, from the follower's own copies. A block that cannot be read is
/// left out, since a post must not wait for it.
async fn recent_rate(follower: &Follower<impl Fold>, tip: BlockRef) -> Option<FeeRate> {
    let mut blocks = Vec::new();
    for depth in 0..RECENT_BLOCKS.min(tip.height.0) {
        if let Ok(Some((fee, vbytes))) = follower.block_fees(tip.height.minus(depth)).await {
            blocks.push(Paid {
                fee,
                weight: Weight::from_vb(vbytes).unwrap_or(Weight::ZERO),
            });
        }
    }
    fees::recent_rate(blocks)
}

/// Carries out every step of `turn`, until it is done or the node or the store fails.
async fn carry_out(
    turn: &mut Turn<'_>,
    node: &Node,
    store: &dyn PostStore,
    recent: Option<FeeRate>,
) -> Result<Report, ChainError> {
    let mut step = turn.start();
    loop {
        let answer = match step {
            Step::FindInMempool(txid) => Answer::InMempool(node.descendants(txid).await?),
            Step::ReadFeeRates { blocks } => {
                let rates = node.mempool_rates(blocks).await?;
                Answer::FeeRates(FeeRates { recent, ..rates })
            }
            Step::FindUnspent(coins) => {
                let mut unspent = Vec::new();
                for coin in coins {
                    if node.is_unspent(coin).await? {
                        unspent.push(coin);
                    }
                }
                Answer::Unspent(unspent)
            }
            Step::ReadTip => Answer::Tip(node.info().await?.tip),
            Step::Test(tx) => match node.rejection(&tx).await {
                // Sending it untested may work, and stopping here would hold up every other post.
                Err(error) if error.is_method_unavailable() => Answer::Tested(None),
                tested => Answer::Tested(tested?),
            },
            Step::Store { id, deadline, json } => {
                store.put(id, deadline, json).await?;
                Answer::Stored
            }
            Step::Send(tx) => match node.broadcast_capped(&tx).await {
                Ok(txid) => {
                    tracing::debug!(%txid, "sent a record");
                    Answer::Accepted
                }
                Err(ChainError::Rejected(reason)) => Answer::Rejected(reason),
                Err(error) => return Err(error),
            },
            Step::Done(report) => return Ok(report),
        };
        step = turn.handle(answer);
    }
}
