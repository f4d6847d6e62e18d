//! Looking bonds up by the cheapest means that a node has, and remembering what was found.

mod indexes;
mod pass;

use std::ops::RangeInclusive;
use std::sync::Arc;

use covenant_chain::{ChainError, ChainInfo, Node};
use covenant_protocol::{BlockRef, Bond, Committee, CommitteeId, Contract, Height};

use super::coins::{confirmed_at, is_in_utxo_set};
use super::renewal::waiting_renewal;
use super::status::{Present, observe_coins};
use crate::cache::BlockCache;
use crate::rules::error::CoinsError;
use crate::rules::status::Observation;
use crate::rules::status::memory::BondMemory;
use crate::rules::status::search::{Goal, Lack, Limits, Search, Unanswered};
use crate::{StakerError, Status, Step};

/// How often the coins are looked at again because a block came in between. Only a test chain
/// mines fast enough to need more than two tries.
const MAX_TRIES: usize = 1_000;

/// After this many bonds in a row have found the node down, it is not asked about the others. Each
/// call could take a minute.
const MAX_OUTAGES: usize = 3;

/// Why a bond has no status.
#[derive(Debug)]
pub(crate) enum LookupError {
    Node(ChainError),
    Unanswered(Unanswered),
}

impl From<ChainError> for LookupError {
    fn from(error: ChainError) -> Self {
        Self::Node(error)
    }
}

impl From<Unanswered> for LookupError {
    fn from(cause: Unanswered) -> Self {
        Self::Unanswered(cause)
    }
}

impl From<LookupError> for StakerError {
    fn from(error: LookupError) -> Self {
        let cause = match error {
            LookupError::Node(error) => return error.into(),
            LookupError::Unanswered(cause) => cause,
        };
        match cause {
            Unanswered::BelowFloor(floor) => CoinsError::EndedBelow(floor).into(),
            Unanswered::ChainMoved => CoinsError::ChainMoved.into(),
            Unanswered::Lacking(Lack::Pruned(height)) => CoinsError::EndPruned(height).into(),
            Unanswered::Lacking(Lack::NotDownloaded(height)) => {
                ChainError::NotDownloaded(height).into()
            }
        }
    }
}

/// What a first look at a bond has led to.
enum Look<'b> {
    Status(Status),
    Search(Box<Search<'b>>),
}

/// Bonds' pasts, as one node shows them and one cache remembers them.
#[derive(Debug, Clone)]
pub struct History<'a> {
    node: &'a Node,
    cache: BlockCache<'a>,
    committee_starts: Vec<(CommitteeId, Height)>,
}

impl<'a> History<'a> {
    /// Asks `node` only for what `cache` does not know.
    pub fn new(node: &'a Node, cache: BlockCache<'a>) -> Self {
        Self {
            node,
            cache,
            committee_starts: Vec::new(),
        }
    }

    /// Looks for the end of none of `committee`'s bonds before that committee's start.
    #[must_use]
    pub fn knowing(mut self, committee: &Committee) -> Self {
        let start = committee.terms().start_height;
        self.committee_starts.push((committee.id(), start));
        self
    }

    /// Looks the bond up. It reads no block below `floor`, and `progress` gets each height.
    pub async fn status(
        &self,
        bond: &Bond,
        floor: Height,
        progress: impl FnMut(Height),
    ) -> Result<Status, StakerError> {
        Ok(self.look_up(bond, floor, progress).await?)
    }

    /// Like [`Self::status`], for a caller that tells the causes of a failure apart.
    pub(crate) async fn look_up(
        &self,
        bond: &Bond,
        floor: Height,
        progress: impl FnMut(Height),
    ) -> Result<Status, LookupError> {
        match self.look(bond.contract(), floor).await? {
            Look::Status(status) => Ok(status),
            Look::Search(search) => {
                let mut searches = [*search];
                self.run(&mut searches, progress).await?;
                self.status_after(&searches[0]).await
            }
        }
    }

    /// Looks up each of `bonds`, and reads no block twice. One failure can be that of several.
    pub async fn statuses(
        &self,
        bonds: &[&Bond],
        floor: Height,
        progress: impl FnMut(Height),
    ) -> Vec<Result<Status, Arc<StakerError>>> {
        let shared = |error: LookupError| Arc::new(StakerError::from(error));
        let mut outcomes: Vec<Option<Result<Status, Arc<StakerError>>>> = Vec::new();
        let mut searches = Vec::new();
        let mut outages = 0;
        for bond in bonds {
            if outages == MAX_OUTAGES {
                outcomes.push(outcomes.last().cloned().flatten());
                continue;
            }
            let look = self.look(bond.contract(), floor).await;
            let is_outage = matches!(&look, Err(LookupError::Node(error)) if error.is_outage());
            outages = if is_outage { outages + 1 } else { 0 };
            outcomes.push(match look {
                Ok(Look::Status(status)) => Some(Ok(status)),
                Err(error) => Some(Err(shared(error))),
                Ok(Look::Search(search)) => {
                    searches.push(*search);
                    None
                }
            });
        }
        let failure = self.run(&mut searches, progress).await.err();
        let failure = failure.map(|error| shared(error.into()));
        let open = outcomes.iter_mut().filter(|outcome| outcome.is_none());
        let open: Vec<_> = open.collect();
        for (outcome, search) in open.into_iter().zip(&searches) {
            *outcome = Some(match &failure {
                Some(error) if !search.is_settled() => Err(Arc::clone(error)),
                _ => self.status_after(search).await.map_err(shared),
            });
        }
        outcomes.into_iter().flatten().collect()
    }

    /// The height of the bond's funding, also if the bond is spent. `None` if no block `within`
    /// holds the funding.
    ///
    /// `within` limits only the blocks that are read. A height that is known by other means is
    /// returned wherever it lies.
    pub async fn funded_at(
        &self,
        bond: &Bond,
        within: RangeInclusive<Height>,
        progress: impl FnMut(Height),
    ) -> Result<Option<Height>, StakerError> {
        let contract = bond.contract();
        let first_coin = contract.funding().input[0].previous_output;
        if is_in_utxo_set(self.node, first_coin).await? {
            return Ok(None);
        }
        let info = self.node.info().await?;
        let limits = Limits {
            floor: *within.start(),
            ceiling: *within.end(),
            committee_start: Height(0),
        };
        let mut searches = [self.begin(contract, Goal::Funding, limits, info).await?];
        self.run(&mut searches, progress).await?;
        let funded = match searches[0].funded_at() {
            Err(Unanswered::Lacking(Lack::Pruned(height))) => {
                return Err(ChainError::Pruned(height).into());
            }
            funded => funded.map_err(LookupError::from)?,
        };
        if funded.is_none() {
            self.check_tip(&searches[0]).await?;
        }
        Ok(funded)
    }

    /// Remembers what the UTXO set shows of the bond, and reads no block. A later search for its
    /// end then begins at this tip.
    pub async fn watch(&self, bond: &Bond) {
        if self.cache.is_kept() {
            // A failure only costs that search time.
            _ = self.look(bond.contract(), Height(0)).await;
        }
    }

    /// Looks at the bond's coins, and if they are gone begins the search for its end.
    async fn look<'b>(
        &self,
        contract: &'b Contract,
        floor: Height,
    ) -> Result<Look<'b>, LookupError> {
        let (present, info) = self.observe(contract).await?;
        let gone = match present {
            Present::Known(observation) => {
                let status = self.status_of_coins(contract, observation, info.tip);
                return Ok(Look::Status(status.await));
            }
            Present::Gone(gone) => gone,
        };
        let mut starts = self.committee_starts.iter();
        let known = starts.find(|(id, _)| *id == contract.request().committee);
        let limits = Limits {
            floor,
            ceiling: info.tip.height,
            committee_start: known.map_or(Height(0), |(_, start)| *start),
        };
        let search = self.begin(contract, Goal::End { gone }, limits, info);
        Ok(Look::Search(Box::new(search.await?)))
    }

    async fn observe(&self, contract: &Contract) -> Result<(Present, ChainInfo), LookupError> {
        let mut before = self.node.info().await?;
        for _ in 0..MAX_TRIES {
            let present = observe_coins(contract, self.node).await?;
            // That took several calls, and a block between them could give an answer that was never
            // true.
            let after = self.node.info().await?;
            if after.tip == before.tip {
                return Ok((present, after));
            }
            before = after;
        }
        Err(Unanswered::ChainMoved.into())
    }

    /// The status of a bond that needs no search.
    async fn status_of_coins(
        &self,
        contract: &Contract,
        observation: Observation,
        tip: BlockRef,
    ) -> Status {
        // The status is known, so nothing that fails from here on is a reason to withhold it.
        _ = self.remember_coins(contract, &observation, tip).await;
        let mut status = Status::read(contract, tip.height, observation.clone());
        if let Observation::Held { coin, .. } = observation
            && status.waiting == Some(Step::Withdraw)
            && let Ok(renewal) = waiting_renewal(self.node, coin.outpoint).await
        {
            status.renewed = renewal == status.waiting_txid;
        }
        status
    }

    async fn remember_coins(
        &self,
        contract: &Contract,
        observation: &Observation,
        tip: BlockRef,
    ) -> Result<(), ChainError> {
        if !self.cache.is_kept() {
            return Ok(());
        }
        let mut memory = self.cache.recall(contract);
        if memory.ends_after(tip.height) {
            return Ok(());
        }
        if let Observation::Held {
            coin, confirmed_at, ..
        } = *observation
        {
            let block = block_at(self.node, confirmed_at).await?;
            memory.note_held(coin.stage, coin.outpoint.txid, block, tip);
        } else {
            memory.note_unfunded(tip);
        }
        self.remember(&memory, tip).await
    }

    /// Writes `memory`, unless a reorg has replaced `tip` while it was gathered. It could then mix
    /// the heights of one chain with the hashes of another.
    async fn remember(&self, memory: &BondMemory, tip: BlockRef) -> Result<(), ChainError> {
        if self.cache.lacks(memory) && block_at(self.node, tip.height).await? == tip {
            self.cache.remember(memory);
        }
        Ok(())
    }

    /// Begins a search from what is remembered and still true, and from what the UTXO set adds.
    async fn begin<'b>(
        &self,
        contract: &'b Contract,
        goal: Goal,
        limits: Limits,
        info: ChainInfo,
    ) -> Result<Search<'b>, ChainError> {
        let mut memory = self.cache.recall(contract);
        for block in memory.blocks() {
            if block.height > info.tip.height || block_at(self.node, block.height).await? != block {
                memory.forget(block);
            }
        }
        let mut search = Search::new(contract, goal, limits, info.tip, memory);
        if info.first_stored > Height(0) {
            search.see_lack(Lack::Pruned(info.first_stored.minus(1u32)));
        }
        for output in search.clue_outputs() {
            if search.needs(output.txid)
                && let Some(height) = confirmed_at(self.node, output).await?
            {
                search.see_txid(output.txid, block_at(self.node, height).await?);
            }
        }
        Ok(search)
    }

    /// The status that a search for a bond's end has led to.
    async fn status_after(&self, search: &Search<'_>) -> Result<Status, LookupError> {
        let observation = match search.ending()? {
            Some(ending) => Observation::Ended(ending),
            None => {
                self.check_tip(search).await?;
                Observation::CoinMissing(search.gone_coins()[0])
            }
        };
        let tip = search.tip().height;
        Ok(Status::read(search.contract(), tip, observation))
    }

    /// Checks that a search which found nothing has read one chain, and not parts of two.
    async fn check_tip(&self, search: &Search<'_>) -> Result<(), LookupError> {
        let tip = search.tip();
        if block_at(self.node, tip.height).await? != tip {
            return Err(Unanswered::ChainMoved.into());
        }
        Ok(())
    }
}

async fn block_at(node: &Node, height: Height) -> Result<BlockRef, ChainError> {
    let hash = node.block_hash(height).await?;
    Ok(BlockRef { height, hash })
}
