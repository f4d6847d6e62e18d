//! The checks on all that comes from outside.

use std::sync::Arc;

use bitcoin::OutPoint;
use covenant_finality::timestamping::Endorsement;
use covenant_finality::{ConsumerHeight, Evidence, Holding, Registry, Vote};
use covenant_protocol::{BlockRef, Package, PublicKey, Refusal, Tag, require};
use tokio::sync::oneshot;

use super::Node;
use super::feed::Accepted;
use super::state::Tracked;
use crate::GadgetError;
use crate::api::{Batch, Item, Progress, Receipt};

const MAX_BONDS: usize = 1_000_000;
pub(super) const MAX_BATCH_ITEMS: usize = 1_000;

impl Node {
    /// Takes the items in order, and returns once those that it took are durable.
    pub(super) async fn take(&self, Batch { items, sender }: Batch) -> Receipt {
        let count = items.len();
        let mut checked = Vec::new();
        let mut written = 0;
        let mut end = Receipt {
            taken: count,
            refusal: None,
        };
        for (position, item) in items.into_iter().enumerate() {
            // Before the check, which may take long enough for this node to catch up.
            let ours = self.state.borrow().progress();
            let is_vote = matches!(item, Item::Vote(_) | Item::Endorsement(_));
            let is_final_there = matches!(&item, Item::Vote(vote) if sender.is_some_and(|sender| Some(vote.height) < sender.next_height));
            match self.check(item).await.map_err(GadgetError::into_refusal) {
                Ok(accepted) => checked.extend(accepted),
                Err(refusal) => {
                    self.refusals
                        .with_label_values(&[refusal.tag.as_str()])
                        .inc();
                    if sender.is_none_or(|sender| {
                        may_pass_later(refusal.tag, ours, sender, is_final_there)
                    }) {
                        end = Receipt {
                            taken: position,
                            refusal: Some(refusal),
                        };
                        break;
                    }
                    tracing::debug!("passed over an item from a peer: {refusal}");
                }
            }
            // The votes that follow a package may need it.
            if !is_vote {
                if let Err(refusal) = self.write(std::mem::take(&mut checked)).await {
                    return Receipt {
                        taken: written,
                        refusal: Some(refusal),
                    };
                }
                written = position + 1;
            }
            tokio::task::consume_budget().await;
        }
        self.write(checked).await.map_or_else(
            |refusal| Receipt {
                taken: written,
                refusal: Some(refusal),
            },
            |()| end,
        )
    }

    /// Takes one item.
    pub(super) async fn take_one(&self, item: Item) -> Result<(), Refusal> {
        self.take(Batch {
            items: vec![item],
            sender: None,
        })
        .await
        .refusal
        .map_or(Ok(()), Err)
    }

    pub(super) async fn write(&self, accepted: Vec<Accepted>) -> Result<(), Refusal> {
        let (reply, durable) = oneshot::channel();
        let done = accepted.is_empty()
            || (self.writer.send((accepted, reply)).await.is_ok() && durable.await == Ok(true));
        require!(
            done,
            StoreUnwritable,
            "this node cannot write its database; try again later"
        );
        Ok(())
    }

    /// Nothing for what is here already.
    async fn check(&self, item: Item) -> Result<Vec<Accepted>, GadgetError> {
        require!(
            self.state.borrow().synced_at.is_some(),
            ChainUnknown,
            "this node has not read Bitcoin yet; try again later"
        );
        Ok(match item {
            Item::Vote(vote) => self.check_vote(vote)?,
            Item::Package(package) => Vec::from_iter(self.check_package(&package).await?),
            Item::Evidence(evidence) => Vec::from_iter(self.check_evidence(evidence).await?),
            Item::Endorsement(endorsement) => vec![self.check_endorsement(endorsement)?],
        })
    }

    fn check_known(&self, key: PublicKey) -> Result<(), Refusal> {
        require!(
            self.state.borrow().knows(key),
            ValidatorUnknown,
            "this node has no bond of {key}; hand it one with `covenant bond register`"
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
        let horizon = state.next_height.map_or(1 << 62, |next| {
            next.plus(2 * self.consumer.window_heights()).0
        });
        require!(
            height.0 < horizon,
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
        let evidence = registry.contradiction(&vote).map(Accepted::Evidence);
        Ok([Accepted::Vote(vote)].into_iter().chain(evidence).collect())
    }

    fn check_endorsement(&self, endorsement: Endorsement) -> Result<Accepted, Refusal> {
        let height = endorsement.height;
        require!(
            self.consumer
                .timestamps
                .as_ref()
                .is_some_and(|schedule| schedule.is_last(height)),
            Malformed,
            "height {height} ends no period"
        );
        endorsement.verify(&*self.check_signer(endorsement.validator, height)?)?;
        Ok(Accepted::Endorsement(endorsement))
    }

    async fn check_evidence(&self, evidence: Evidence) -> Result<Option<Accepted>, GadgetError> {
        self.check_known(evidence.validator())?;
        if self
            .state
            .borrow()
            .exposed
            .contains_key(&evidence.validator())
        {
            return Ok(None);
        }
        let _turn = self.verifying.acquire().await;
        evidence.key()?;
        Ok(Some(Accepted::Evidence(evidence)))
    }

    /// The block that holds a bond's funding, while the bond is unspent.
    pub(super) async fn funding(&self, bond: OutPoint) -> Result<Option<BlockRef>, GadgetError> {
        let Some(height) = self
            .bitcoin
            .utxo(bond, false)
            .await?
            .and_then(|utxo| utxo.height)
        else {
            return Ok(None);
        };
        let hash = self.bitcoin.block_hash(height).await?;
        // Asked again, in case the chain reorganised between the two.
        Ok(self
            .bitcoin
            .utxo(bond, false)
            .await?
            .filter(|utxo| utxo.height == Some(height))
            .map(|_| BlockRef { height, hash }))
    }

    /// Only a bond that has been on the chain is taken, so that filling the node costs what bonds cost.
    async fn check_package(&self, package: &Package) -> Result<Option<Accepted>, GadgetError> {
        let request = &package.request;
        let outpoint = package.bond.outpoint;
        if self.state.borrow().bonds().contains_key(&outpoint) {
            return Ok(None);
        }
        let verifier = self
            .verifiers
            .iter()
            .find(|verifier| verifier.committee().id() == request.committee);
        let verifier = verifier.ok_or_else(|| {
            Refusal::new(
                Tag::WrongCommittee,
                format!("this node has no file of committee {}", request.committee),
            )
        })?;
        require!(
            self.consumer.admits(request.validator),
            ValidatorUnknown,
            "the consumer file does not list {}",
            request.validator
        );
        require!(
            self.state.borrow().bonds().len() < MAX_BONDS,
            Busy,
            "this node holds {MAX_BONDS} bonds, and takes no more"
        );
        let funded = self.funding(outpoint).await?;
        let spent = self.state.borrow().registry().spend(outpoint).is_some();
        require!(
            funded.is_some() || spent,
            BondUnfunded,
            "no block holds the funding {outpoint} yet"
        );
        let _turn = self.verifying.acquire().await;
        let verified = verifier.verify(package, |_, _| ()).await?;
        let bond = Tracked {
            holding: Holding::new(&verified, funded)?,
            committee: request.committee,
            ended: None,
        };
        Ok(Some(Accepted::Package(
            Box::new(verified.bond().package().clone()),
            Box::new(bond),
        )))
    }
}

/// Whether a peer's item was refused for a cause that will end, so that it must be offered again.
fn may_pass_later(tag: Tag, ours: Progress, theirs: Progress, is_final_there: bool) -> bool {
    match tag {
        Tag::ChainUnknown | Tag::StoreUnwritable => true,
        Tag::RootUnconfirmed | Tag::BondUnfunded | Tag::RosterUnconfirmed => {
            ours.bitcoin_height < theirs.bitcoin_height
        }
        Tag::HeightOutOfRange => is_final_there,
        _ => false,
    }
}
