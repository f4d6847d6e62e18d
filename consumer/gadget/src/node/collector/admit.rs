//! Checks each item that comes from a caller, a peer or the packages folder.

use std::mem::take;
use std::sync::Arc;

use bitcoin::OutPoint;
use covenant_chain::ChainError;
use covenant_finality::timestamping::Endorsement;
use covenant_finality::{ConsumerHeight, Evidence, Holding, Registry, Vote};
use covenant_protocol::{BlockRef, Height, Package, PublicKey, Refusal, Tag, require};

use super::{Accepted, Collector, Tracked, VoteScope};
use crate::GadgetError;
use crate::api::{Batch, Item, Progress, Receipt};

const MAX_BONDS: usize = 1_000_000;
/// A consumer file's heights end here, well within the database's signed integers.
const END_OF_HEIGHTS: ConsumerHeight = ConsumerHeight(1 << 62);

impl Collector {
    /// Takes the items in order, and returns once those that it took are durable.
    pub(crate) async fn take(&self, batch: Batch) -> Receipt {
        let mut receipt = Receipt {
            taken: batch.items.len(),
            refusal: None,
        };
        let mut unwritten = Vec::new();
        let mut durable = 0;
        let mut follows_slow_item = false;
        for (position, item) in batch.items.into_iter().enumerate() {
            // A run of votes is written together. It does not wait for a slow item that follows it,
            // and it may need the package that comes before it.
            let is_slow = matches!(item, Item::Package(_) | Item::Evidence(_));
            if is_slow || follows_slow_item {
                if let Err(refusal) = self.write(take(&mut unwritten)).await {
                    return refused_after(durable, refusal);
                }
                durable = position;
            }
            follows_slow_item = is_slow;

            match self.check_or_pass_over(item, batch.sender).await {
                Ok(accepted) => unwritten.extend(accepted),
                Err(refusal) => {
                    receipt = refused_after(position, refusal);
                    break;
                }
            }
            // Checking votes never waits, so a long batch must give way to other tasks.
            tokio::task::consume_budget().await;
        }
        match self.write(unwritten).await {
            Ok(()) => receipt,
            Err(refusal) => refused_after(durable, refusal),
        }
    }

    /// Takes one item, and returns once it is durable.
    pub(crate) async fn take_one(&self, item: Item) -> Result<(), Refusal> {
        let batch = Batch {
            items: vec![item],
            sender: None,
        };
        match self.take(batch).await.refusal {
            Some(refusal) => Err(refusal),
            None => Ok(()),
        }
    }

    /// Like [`Self::check`], but a peer's item that will never pass gives an empty list, so that
    /// its feed goes on.
    async fn check_or_pass_over(
        &self,
        item: Item,
        sender: Option<Progress>,
    ) -> Result<Vec<Accepted>, Refusal> {
        // This is read before the check, which may take long enough for the node to catch up.
        let ours = self.progress();
        let vote_height = match &item {
            Item::Vote(vote) => Some(vote.height),
            _ => None,
        };
        let refusal = match self.check(item).await {
            Ok(accepted) => return Ok(accepted),
            Err(error) => error.into_refusal(),
        };
        let tag = refusal.tag;
        self.refusals.with_label_values(&[tag.as_str()]).inc();
        if sender.is_none_or(|theirs| may_pass_later(tag, vote_height, ours, theirs)) {
            return Err(refusal);
        }
        tracing::debug!("passed over an item from a peer: {refusal}");
        Ok(Vec::new())
    }

    /// Validates an item and returns what to store. A known package, or evidence against an exposed
    /// validator, gives an empty list.
    async fn check(&self, item: Item) -> Result<Vec<Accepted>, GadgetError> {
        require!(
            self.state.borrow().synced_at.is_some(),
            ChainUnknown,
            "this node has not read Bitcoin yet; try again later"
        );
        Ok(match item {
            Item::Vote(vote) => self.check_vote(vote)?,
            Item::Package(package) => Vec::from_iter(self.check_package(*package).await?),
            Item::Evidence(evidence) => Vec::from_iter(self.check_evidence(evidence).await?),
            Item::Endorsement(endorsement) => vec![self.check_endorsement(endorsement)?],
        })
    }

    /// Only a validator with a bond can make this node store anything.
    fn check_known(&self, validator: PublicKey) -> Result<(), Refusal> {
        require!(
            self.state.borrow().knows(validator),
            ValidatorUnknown,
            "this node has no bond of {validator}; hand it one with `covenant bond register`"
        );
        Ok(())
    }

    /// Returns the registry by which to judge what `validator` has signed at `height`.
    fn check_signer(
        &self,
        validator: PublicKey,
        height: ConsumerHeight,
    ) -> Result<Arc<Registry>, Refusal> {
        self.check_known(validator)?;
        let state = self.state.borrow();
        let horizon = match state.scope {
            VoteScope::AnyHeight => END_OF_HEIGHTS,
            VoteScope::Counting { next_height, .. } => {
                next_height.plus(2 * self.consumer.window_heights())
            }
        };
        require!(
            height < horizon,
            HeightOutOfRange,
            "this node takes votes below height {horizon} at present"
        );
        Ok(Arc::clone(state.registry()))
    }

    fn check_vote(&self, vote: Vote) -> Result<Vec<Accepted>, Refusal> {
        let chain = &self.consumer.chain_id;
        require!(
            vote.chain_id == *chain,
            WrongChain,
            "the vote is for chain {}, not {chain}",
            vote.chain_id
        );
        let registry = self.check_signer(vote.validator, vote.height)?;
        let vote = registry.verify(vote)?;
        // A timestamp on Bitcoin may hold the same validator's vote for another block.
        let evidence = registry.contradiction(&vote);
        let mut accepted = vec![Accepted::Vote(vote)];
        accepted.extend(evidence.map(Accepted::Evidence));
        Ok(accepted)
    }

    fn check_endorsement(&self, endorsement: Endorsement) -> Result<Accepted, Refusal> {
        let height = endorsement.height;
        let schedule = self.consumer.timestamps.as_ref();
        require!(
            schedule.is_some_and(|schedule| schedule.is_last(height)),
            Malformed,
            "height {height} ends no period"
        );
        let registry = self.check_signer(endorsement.validator, height)?;
        endorsement.verify(&registry)?;
        Ok(Accepted::Endorsement(endorsement))
    }

    async fn check_evidence(&self, evidence: Evidence) -> Result<Option<Accepted>, Refusal> {
        let validator = evidence.validator();
        self.check_known(validator)?;
        if self.state.borrow().exposed.contains_key(&validator) {
            return Ok(None);
        }
        let evidence = self.verifiers.verify_evidence(evidence).await?;
        Ok(Some(Accepted::Evidence(evidence)))
    }

    /// Only a bond that has been on the chain is taken, so that filling the node costs what bonds
    /// cost.
    async fn check_package(&self, package: Package) -> Result<Option<Accepted>, GadgetError> {
        let outpoint = package.bond.outpoint;
        let committee = package.request.committee;
        let validator = package.request.validator;
        if self.state.borrow().bonds().contains_key(&outpoint) {
            return Ok(None);
        }
        // The cheap checks come first, and the verification last.
        self.verifiers.of(committee)?;
        require!(
            self.consumer.admits(validator),
            ValidatorUnknown,
            "the consumer file does not list {validator}"
        );
        require!(
            self.state.borrow().bonds().len() < MAX_BONDS,
            Busy,
            "this node holds {MAX_BONDS} bonds, and takes no more"
        );
        // What the Bitcoin node lacks says nothing about the package, if that node has gone back.
        // It may do so, or catch up, while the package is verified.
        self.check_bitcoin_node_is_level().await?;
        let verdict = self.verify_package(package).await;
        if matches!(verdict, Err(GadgetError::Refused(_))) {
            self.check_bitcoin_node_is_level().await?;
        }
        verdict.map(Some)
    }

    /// Refuses for the present if the Bitcoin node has fewer blocks than have been read from it.
    async fn check_bitcoin_node_is_level(&self) -> Result<(), GadgetError> {
        let registry = self.registry();
        let read = registry.height();
        let tip = self.bitcoin.info().await?.tip.height;
        require!(
            tip >= read || read < self.consumer.start_height,
            ChainUnknown,
            "this node's Bitcoin node is catching up to block {read}; try again later"
        );
        Ok(())
    }

    async fn verify_package(&self, package: Package) -> Result<Accepted, GadgetError> {
        let outpoint = package.bond.outpoint;
        let committee = package.request.committee;
        let funded = self.funding(outpoint).await?;
        let is_spent = self.registry().spend(outpoint).is_some();
        require!(
            funded.is_some() || is_spent,
            BondUnfunded,
            "no block holds the funding {outpoint} yet"
        );

        let verified = self.verifiers.verify(package).await?;
        let bond = Tracked {
            holding: Holding::new(&verified, funded)?,
            committee,
            ended: None,
        };
        let package = verified.bond().package().clone();
        Ok(Accepted::Package(Box::new(package), Box::new(bond)))
    }

    /// The block that holds a bond's funding, while the bond is unspent.
    pub(super) async fn funding(&self, bond: OutPoint) -> Result<Option<BlockRef>, ChainError> {
        let Some(height) = self.funding_height(bond).await? else {
            return Ok(None);
        };
        let hash = self.bitcoin.block_hash(height).await?;
        // A reorg between the two calls would pair the height with another branch's block.
        let is_unchanged = self.funding_height(bond).await? == Some(height);
        Ok(is_unchanged.then_some(BlockRef { height, hash }))
    }

    async fn funding_height(&self, bond: OutPoint) -> Result<Option<Height>, ChainError> {
        let utxo = self.bitcoin.utxo(bond, false).await?;
        Ok(utxo.and_then(|utxo| utxo.height))
    }
}

fn refused_after(taken: usize, refusal: Refusal) -> Receipt {
    Receipt {
        taken,
        refusal: Some(refusal),
    }
}

/// Whether a peer's item was refused for a cause that will end, so that it must be offered again.
/// `vote_height` is the item's height, if it is a vote.
fn may_pass_later(
    tag: Tag,
    vote_height: Option<ConsumerHeight>,
    ours: Progress,
    theirs: Progress,
) -> bool {
    match tag {
        Tag::ChainUnknown | Tag::StoreUnwritable => true,
        Tag::RootUnconfirmed | Tag::BondUnfunded | Tag::RosterUnconfirmed => {
            ours.bitcoin_height < theirs.bitcoin_height
        }
        // If the peer has finalised that height, this node will get there too.
        Tag::HeightOutOfRange => vote_height.is_some() && vote_height < theirs.next_height,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn progress(bitcoin_height: u32, next_height: Option<u64>) -> Progress {
        Progress {
            bitcoin_height: Height(bitcoin_height),
            next_height: next_height.map(ConsumerHeight),
        }
    }

    #[test]
    fn an_item_that_bitcoin_does_not_back_waits_only_while_the_peer_has_more_blocks() {
        let ours = progress(100, None);
        for tag in [
            Tag::RootUnconfirmed,
            Tag::BondUnfunded,
            Tag::RosterUnconfirmed,
        ] {
            assert!(may_pass_later(tag, None, ours, progress(101, None)));
            assert!(!may_pass_later(tag, None, ours, ours));
        }
    }

    #[test]
    fn a_vote_beyond_the_horizon_waits_only_if_the_peer_has_finalised_its_height() {
        let waits = |height: Option<u64>, next_height| {
            let ours = progress(100, Some(1));
            let theirs = progress(100, next_height);
            may_pass_later(
                Tag::HeightOutOfRange,
                height.map(ConsumerHeight),
                ours,
                theirs,
            )
        };
        assert!(waits(Some(900), Some(901)));
        assert!(!waits(Some(900), Some(900)));
        assert!(!waits(Some(900), None));
        assert!(!waits(None, Some(901)));
    }

    #[test]
    fn this_nodes_own_failure_drops_no_item_and_a_bad_item_holds_up_no_feed() {
        let ours = progress(100, None);
        assert!(may_pass_later(Tag::ChainUnknown, None, ours, ours));
        assert!(may_pass_later(Tag::StoreUnwritable, None, ours, ours));
        let ahead = progress(200, Some(200));
        assert!(!may_pass_later(Tag::SignatureInvalid, None, ours, ahead));
    }
}
