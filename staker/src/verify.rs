//! Verifying a package, with the staker's own node where members are missing.

use std::path::PathBuf;
use std::sync::Arc;

use covenant_chain::{Follower, Node};
use covenant_protocol::fallback::{Evidence, Ledger};
use covenant_protocol::{
    Attempt, Bond, Committee, Height, Package, Stage, Tag, VerifiedPackage, require,
};

use crate::StakerError;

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

    /// Also accepts packages whose missing members `node` shows as excluded. `index` caches its blocks.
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

    /// Verifies `package`. If blocks must be read, `progress` gets each height and the one aimed for.
    pub async fn verify(
        &self,
        package: &Package,
        progress: impl FnMut(Height, Height),
    ) -> Result<VerifiedPackage, StakerError> {
        let node = match (package.verify(&self.committee, None), &self.node) {
            (Err(refusal), Some(node)) if refusal.tag == Tag::NeedsNode => node,
            (verdict, _) => return Ok(verdict?),
        };
        with_ledger(package, node, &*self.ledger(node, progress).await?).await
    }

    /// Verifies the package of a bond that block `funded` holds. Once that block is confirmed, the verdict is the same
    /// for everyone at any later time.
    pub async fn verify_funded(
        &self,
        package: &Package,
        funded: Height,
    ) -> Result<VerifiedPackage, StakerError> {
        let node = match (package.verify(&self.committee, None), &self.node) {
            (Err(refusal), Some(node)) if refusal.tag == Tag::NeedsNode => node,
            (verdict, _) => return Ok(verdict?),
        };
        let ledger = self.ledger(node, |_, _| ()).await?;
        require!(
            funded <= ledger.confirmed_height(),
            ChainUnknown,
            "the Bitcoin node has not confirmed block {funded}"
        );
        if let Attempt::OnChain { challenge } = package.attempt
            && package.members.len() < self.committee.members().len()
        {
            let ended = ledger
                .challenge(challenge)
                .and_then(|challenge| challenge.ended);
            require!(
                ended.is_some_and(|ended| ended <= funded),
                RosterUnconfirmed,
                "challenge {challenge} had not ended when the bond was funded"
            );
        }
        Ok(package.verify(
            &self.committee,
            Some(&Evidence {
                ledger: &ledger,
                funded: Some(funded),
                spent: false,
            }),
        )?)
    }

    async fn ledger(
        &self,
        node: &Node,
        progress: impl FnMut(Height, Height),
    ) -> Result<Arc<Ledger>, StakerError> {
        let mut follower = Follower::open_cache(
            node.clone(),
            Arc::clone(&self.committee),
            self.index.as_deref(),
        )
        .await?;
        let synced = follower.sync(progress).await;
        let ledger = Arc::clone(follower.ledger());
        follower.close().await;
        synced?;
        Ok(ledger)
    }
}

pub(crate) async fn with_ledger(
    package: &Package,
    node: &Node,
    ledger: &Ledger,
) -> Result<VerifiedPackage, StakerError> {
    let (funded, spent) = funding(&package.open()?, node, ledger).await?;
    Ok(package.verify(
        ledger.committee(),
        Some(&Evidence {
            ledger,
            funded,
            spent,
        }),
    )?)
}

/// The funding's block, and whether the bond is spent. Then it is looked for only where it would count.
async fn funding(
    bond: &Bond,
    node: &Node,
    ledger: &Ledger,
) -> Result<(Option<Height>, bool), StakerError> {
    let outpoint = bond.contract().outpoint(Stage::Bond);
    let (roster_height, _) = ledger.roster_of(bond.package())?;
    // The draft's coin first: a block between the two questions must not make a live bond look spent.
    if node
        .utxo(bond.contract().funding().input[0].previous_output, false)
        .await?
        .is_some()
    {
        return Ok((None, false));
    }
    if let Some(utxo) = node.utxo(outpoint, false).await? {
        return Ok((utxo.height, false));
    }
    let last = roster_height
        .plus(ledger.committee().terms().policy.max_roster_age)
        .min(ledger.height());
    for height in (roster_height.next().0..=last.0).map(Height) {
        if node
            .block(height)
            .await?
            .txdata
            .iter()
            .any(|tx| tx.compute_txid() == outpoint.txid)
        {
            return Ok((Some(height), true));
        }
    }
    Ok((None, true))
}
