//! Raising the fee of a bond's transaction with a child (CPFP), for a person.
//!
//! Signing can take a long time. So every child, whoever signed it, is checked against a fresh look
//! at the node just before it is sent.

use std::path::Path;

use bitcoin::{Amount, FeeRate, Transaction, Txid};
use covenant_chain::ChainError;
use covenant_chain::fees::{self, Paid};

use super::fee_payer::SignedOrWritten;
use super::{
    BumpTarget, FailedStep, FeePayer, Observer, Sighting, Urgency, WorkflowError, WrittenPsbt,
    choose_rate, sighting,
};
use crate::Signed;
use crate::node::bump::ChildDraft;
use crate::node::stuck::Stuck;
use crate::rules::bump::{Hook, Unconfirmed};
use crate::rules::fee_wallet::fee_of;

/// What a transaction pays after a bump.
#[derive(Debug, Clone, Copy)]
pub struct Lifted {
    /// Its txid.
    pub txid: Txid,
    /// The descendant that pays for it, if it has one.
    pub child: Option<Txid>,
    /// The fee and the size of all the transactions that are mined together.
    pub paid: Paid,
    /// Whether this run has handed anything to the node.
    pub is_new: bool,
    /// Where the node shows the child, or the transaction itself if it has none.
    pub seen: Sighting,
}

impl Lifted {
    fn new(stuck: &Stuck<'_>, is_new: bool, seen: Sighting) -> Self {
        let standing = stuck.standing();
        Self {
            txid: stuck.transaction().compute_txid(),
            child: standing.child,
            paid: standing.paid,
            is_new,
            seen,
        }
    }
}

/// What came of a bump.
#[derive(Debug)]
pub enum Lifting {
    /// The node has all that is needed for the rate.
    Done(Lifted),
    /// The child waits for an outside signer.
    Written {
        /// The child.
        child: WrittenPsbt,
        /// The highest fee that has passed the limit: the child's, or an unsent funding's.
        agreed_fee: Amount,
    },
}

impl FeePayer<'_> {
    /// Brings `target` to the rate `given`, or to the node's estimate for the next blocks. Without
    /// `psbt_out`, the name of a PSBT for an outside signer begins with `stem`.
    pub async fn bump(
        &self,
        target: &BumpTarget<'_>,
        given: Option<FeeRate>,
        stem: &Path,
        observer: &impl Observer,
    ) -> Result<Lifting, WorkflowError> {
        let stuck = target.observe(self.node, observer).await?;
        let rate = choose_rate(given, Urgency::NextBlocks, self.node, observer).await?;
        let is_unsent_funding = target.review(self.limit, self.node, observer).await?;
        if let Some(lifted) = self.without_child(&stuck, rate).await? {
            return Ok(Lifting::Done(lifted));
        }

        let reserved = self.reserved_coins().await?;
        let hook = stuck.hook(self.source, &reserved).await?;
        let lifted = stuck.unpaid(&hook, rate);
        let draft = ChildDraft {
            hook: &hook,
            lifted,
            contender: stuck.contender(),
            reserved: &reserved,
            bid: rate.into(),
            change: self.change_address().await?,
        };
        let drafted = draft.pay_from(self.source, self.node).await;
        let unsigned = self.explain_shortfall(drafted, observer).await?;
        let weight = lifted.weight + unsigned.signed_weight;
        self.limit
            .check_sized(unsigned.fee(), weight, target.stake(), observer)?;

        let parent = Some(&hook.carrier);
        let tx = match self.sign_or_write(unsigned, parent, stem, observer).await? {
            SignedOrWritten::Signed(tx) => tx,
            SignedOrWritten::Written(child) => {
                let agreed_fee = match &stuck {
                    Stuck::Funding(family) if is_unsent_funding => {
                        child.fee.max(family.funding().fee)
                    }
                    _ => child.fee,
                };
                return Ok(Lifting::Written { child, agreed_fee });
            }
        };
        let stuck = target.observe(self.node, observer).await?;
        let hook = stuck
            .hook(self.source, &self.reserved_coins().await?)
            .await?;
        let child = self.check_child(&hook, tx).await?;
        Ok(Lifting::Done(self.send(&stuck, &hook, child).await?))
    }

    /// Sends the child that an outside signer has `signed`, if it is still one for `target`.
    pub async fn send_child(
        &self,
        target: &BumpTarget<'_>,
        signed: Signed,
        observer: &impl Observer,
    ) -> Result<Lifted, WorkflowError> {
        let stuck = target.observe(self.node, observer).await?;
        if stuck.has_descendant(signed.transaction().compute_txid()) {
            return Ok(Lifted::new(&stuck, false, Sighting::InMempool));
        }
        let hook = stuck
            .hook(self.source, &self.reserved_coins().await?)
            .await?;
        // This bounds the inputs, for each of which the node is asked.
        hook.other_coins_of(signed.transaction())?;
        let tx = self.finish(signed, Some(&hook.carrier)).await?;
        let child = self.check_child(&hook, tx).await?;
        target.review(self.limit, self.node, observer).await?;
        let weight = stuck.unpaid(&hook, FeeRate::MAX).weight + child.tx.weight();
        self.limit
            .check_sized(child.fee, weight, target.stake(), observer)?;
        self.send(&stuck, &hook, child).await
    }

    async fn is_waiting(&self, stuck: &Stuck<'_>) -> Result<bool, ChainError> {
        let txid = stuck.transaction().compute_txid();
        self.node.in_mempool(txid).await
    }

    /// The outcome, if the transaction pays `rate` without a new child and the node has it or takes
    /// it.
    async fn without_child(
        &self,
        stuck: &Stuck<'_>,
        rate: FeeRate,
    ) -> Result<Option<Lifted>, ChainError> {
        let paid = stuck.standing().paid;
        if paid.fee < fees::fee(rate, paid.weight) {
            return Ok(None);
        }
        if self.is_waiting(stuck).await? {
            return Ok(Some(Lifted::new(stuck, false, Sighting::InMempool)));
        }
        // With `--psbt-out` nothing is sent.
        if self.psbt_out.is_some() {
            return Ok(None);
        }
        match self.node.broadcast(stuck.transaction()).await {
            Ok(_) => {
                let seen = sighting(stuck.transaction(), self.node).await?;
                Ok(Some(Lifted::new(stuck, true, seen)))
            }
            // The node may refuse it alone, for a rival or a full mempool. Then a child pays.
            Err(ChainError::Rejected(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Checks that the signed `tx` spends `hook` and coins that are free, and pays only the payer.
    async fn check_child(
        &self,
        hook: &Hook,
        tx: Transaction,
    ) -> Result<Unconfirmed, WorkflowError> {
        let coins = hook.other_coins_of(&tx)?;
        let held = self.check_payment(&tx, &coins, hook.replaces()).await?;
        let held = held.checked_add(hook.coin.output.value);
        let fee = fee_of(&tx, held.unwrap_or(Amount::MAX))?;
        Ok(Unconfirmed { tx, fee })
    }

    /// Sends `child` with the transaction that it spends from, and reports what the node then
    /// shows.
    async fn send(
        &self,
        stuck: &Stuck<'_>,
        hook: &Hook,
        child: Unconfirmed,
    ) -> Result<Lifted, WorkflowError> {
        let was_waiting = self.is_waiting(stuck).await?;
        if let Err(error) = self.node.broadcast_package(&hook.carrier, &child.tx).await {
            // A node keeps a parent that can stand alone, although it refuses the child.
            if !was_waiting && self.is_waiting(stuck).await? {
                return Err(FailedStep::SendChildOfSent.because(error));
            }
            return Err(FailedStep::SendChild.because(error));
        }
        let seen = sighting(&child.tx, self.node).await?;
        Ok(Lifted::new(&stuck.with_child(hook, child), true, seen))
    }
}
