//! Verifying a package, with the staker's own node where members are missing.

use std::path::PathBuf;
use std::sync::Arc;

use covenant_chain::{Follower, Node};
use covenant_protocol::fallback::{Evidence, Ledger};
use covenant_protocol::{Committee, Height, Package, Refusal, Stage, Tag, VerifiedPackage};

use super::coins::is_in_utxo_set;
use crate::StakerError;
use crate::rules::verification;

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
    pub async fn verify(
        &self,
        package: &Package,
        progress: impl FnMut(Height, Height),
    ) -> Result<VerifiedPackage, StakerError> {
        let verdict = package.verify(&self.committee, None);
        let Some(node) = self.node_to_settle(&verdict) else {
            return Ok(verdict?);
        };
        let ledger = self.read_ledger(node, progress).await?;
        verify_with_ledger(package, node, &ledger).await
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
    let evidence = gather_evidence(package, node, ledger).await?;
    Ok(package.verify(ledger.committee(), Some(&evidence))?)
}

/// Finds the funding's block, and whether the bond is spent.
async fn gather_evidence<'a>(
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
