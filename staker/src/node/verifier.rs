//! Verifying a package, with the staker's own node where members are missing or the committee
//! is retired.

use std::path::PathBuf;
use std::sync::Arc;

use covenant_chain::{Follower, Node};
use covenant_protocol::fallback::{Evidence, Ledger};
use covenant_protocol::{Committee, Height, Package, Refusal, Stage, Tag, VerifiedPackage};

use super::coins::is_in_utxo_set;
use super::funding_block::FundingSearch;
use super::history::History;
use crate::StakerError;
use crate::cache::BlockCache;
use crate::rules::deadline::lacks_members;
use crate::rules::verification::{self, FundingWindow};

/// Judges packages by one committee file and, if it has one, one node.
#[derive(Debug, Clone)]
pub struct Verifier {
    committee: Arc<Committee>,
    node: Option<Node>,
    index: Option<PathBuf>,
}

impl Verifier {
    /// Accepts only packages that every member signed.
    pub fn offline(committee: Arc<Committee>) -> Self {
        Self {
            committee,
            node: None,
            index: None,
        }
    }

    /// Also accepts packages whose missing members `node` shows as excluded. `index` caches its
    /// blocks.
    pub fn with_node(committee: Arc<Committee>, node: Node, index: Option<PathBuf>) -> Self {
        Self {
            committee,
            node: Some(node),
            index,
        }
    }

    /// The committee.
    pub fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    /// The node.
    pub fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    /// Verifies `package`. If blocks must be read, `progress` gets each height and the one aimed
    /// for.
    ///
    /// A package with a deadline verifies if it was funded in time, wherever its coins have gone
    /// since, or if it still can be. A pruned node that cannot tell gives [`Tag::ChainUnknown`].
    pub async fn verify(
        &self,
        package: &Package,
        mut progress: impl FnMut(Height, Height),
    ) -> Result<VerifiedPackage, StakerError> {
        let verdict = package.verify(&self.committee, None);
        let Some(node) = self.node_to_settle(&verdict) else {
            return Ok(verdict?);
        };
        let ledger = self.ledger_for(package, node, &mut progress).await?;
        let cache = BlockCache::beside(self.index.as_deref());
        verify_by_history(package, node, &ledger, cache, progress).await
    }

    /// Verifies `package` as if it met its deadline, which the result then names. `funded` is the
    /// block of its funding, if it has one.
    pub(crate) async fn verify_but_for_deadline(
        &self,
        package: &Package,
        funded: Option<Height>,
        progress: impl FnMut(Height, Height),
    ) -> Result<VerifiedPackage, StakerError> {
        let verdict = package.verify(&self.committee, None);
        let Some(node) = self.node_to_settle(&verdict) else {
            return Ok(verdict?);
        };
        let ledger = self.ledger_for(package, node, progress).await?;
        let verdict = verification::verify_but_for_deadline(package, &ledger, funded);
        Ok(verdict?)
    }

    /// Verifies a package for a finality node or watchtower, which has seen its bond on the chain.
    ///
    /// A spent bond is no stake whenever it was funded, and such a node must take it at once, pruned
    /// or not, to slash it. So this does not search a retired committee's blocks for its funding.
    #[doc(hidden)]
    pub async fn verify_for_tracking(
        &self,
        package: &Package,
    ) -> Result<VerifiedPackage, StakerError> {
        let verdict = package.verify(&self.committee, None);
        let Some(node) = self.node_to_settle(&verdict) else {
            return Ok(verdict?);
        };
        let ledger = self.read_ledger(node, |_, _| ()).await?;
        let evidence = evidence_for_tracking(package, node, &ledger).await?;
        Ok(package.verify(&self.committee, Some(&evidence))?)
    }

    /// Verifies the package of a bond that block `funded` holds. Once that block is confirmed, the
    /// verdict is the same for everyone at any later time.
    pub async fn verify_funded(
        &self,
        package: &Package,
        funded: Height,
    ) -> Result<VerifiedPackage, StakerError> {
        let verdict = package.verify(&self.committee, None);
        let Some(node) = self.node_to_settle(&verdict) else {
            return Ok(verdict?);
        };
        let ledger = self.read_ledger(node, |_, _| ()).await?;
        Ok(verification::verify_funded(package, &ledger, funded)?)
    }

    /// The node, if there is one and the offline `verdict` needs it.
    fn node_to_settle(&self, verdict: &Result<VerifiedPackage, Refusal>) -> Option<&Node> {
        match verdict {
            Err(refusal) if refusal.tag == Tag::NeedsNode => self.node(),
            _ => None,
        }
    }

    /// The ledger that `package` needs. If every member signed, an empty one will do, which spares a
    /// pruned node the committee's oldest blocks.
    async fn ledger_for(
        &self,
        package: &Package,
        node: &Node,
        progress: impl FnMut(Height, Height),
    ) -> Result<Arc<Ledger>, StakerError> {
        if lacks_members(package, &self.committee) {
            return self.read_ledger(node, progress).await;
        }
        Ok(Arc::new(Ledger::lean(Arc::clone(&self.committee))))
    }

    async fn read_ledger(
        &self,
        node: &Node,
        progress: impl FnMut(Height, Height),
    ) -> Result<Arc<Ledger>, StakerError> {
        let committee = Arc::clone(&self.committee);
        let mut follower =
            Follower::open_lean_cache(node.clone(), committee, self.index.as_deref()).await?;
        let synced = follower.sync(progress).await;
        let ledger = Arc::clone(follower.ledger());
        // The index is closed after a failure too, so that it keeps the blocks that were read.
        follower.close().await;
        synced?;
        Ok(ledger)
    }
}

/// Verifies `package` by `ledger`, and by what `node` shows of its funding.
pub(super) async fn verify_with_ledger(
    package: &Package,
    node: &Node,
    ledger: &Ledger,
) -> Result<VerifiedPackage, StakerError> {
    verify_by_history(package, node, ledger, BlockCache::none(), |_, _| ()).await
}

async fn verify_by_history(
    package: &Package,
    node: &Node,
    ledger: &Ledger,
    cache: BlockCache<'_>,
    mut progress: impl FnMut(Height, Height),
) -> Result<VerifiedPackage, StakerError> {
    let verified = verification::verify_but_for_deadline(package, ledger, None)?;
    let Some(window) = FundingWindow::of(&verified, ledger)? else {
        return Ok(verified);
    };
    // The tip comes first, so that a funding which the search misses is in no block up to that tip.
    let tip = node.info().await?.tip.height;
    if window.admits_any_funding(tip) {
        return Ok(verified);
    }
    let committee = ledger.committee();
    let history = History::new(node, cache).knowing(committee);
    let search = FundingSearch {
        history: &history,
        bond: verified.bond(),
        window,
        start: committee.terms().start_height,
        tip,
    };
    let funded = search.run(|height| progress(height, tip)).await?;
    Ok(verification::verify_at(package, ledger, funded, tip)?)
}

/// Finds the funding's block where that is cheap, and whether a bond that has been on the chain is
/// spent.
async fn evidence_for_tracking<'a>(
    package: &Package,
    node: &Node,
    ledger: &'a Ledger,
) -> Result<Evidence<'a>, StakerError> {
    let bond = package.open()?;
    let outpoint = bond.contract().outpoint(Stage::Bond);
    let window = verification::funding_window(bond.package(), ledger)?;
    let mut evidence = Evidence {
        ledger,
        funded: None,
        spent: false,
    };
    // The draft's coin comes first: a block between the two questions must not make a live bond
    // look spent.
    let draft_coin = bond.contract().funding().input[0].previous_output;
    if is_in_utxo_set(node, draft_coin).await? {
        return Ok(evidence);
    }
    if let Some(utxo) = node.utxo(outpoint, false).await? {
        evidence.funded = utxo.height;
        return Ok(evidence);
    }
    // The UTXO set has forgotten a spent bond. Its funding is looked for only where it would count.
    evidence.spent = true;
    for height in window {
        let block = node.block(height).await?;
        if block
            .txdata
            .iter()
            .any(|tx| tx.compute_txid() == outpoint.txid)
        {
            evidence.funded = Some(height);
            break;
        }
    }
    Ok(evidence)
}
