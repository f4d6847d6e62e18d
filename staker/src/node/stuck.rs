//! A bond's transaction whose fee is to be raised, as the node shows it at one moment.

use std::collections::BTreeSet;

use bitcoin::{FeeRate, OutPoint, Transaction, Txid};
use covenant_chain::Node;
use covenant_chain::fees::Paid;

use super::bump::find_child;
use super::coins::is_in_utxo_set;
use super::family::find_owned;
use crate::FeeSource;
use crate::rules::bump::{Hook, Parent, Unconfirmed};
use crate::rules::error::{CoinGone, CoinsError};
use crate::rules::family::Family;
use crate::workflow::WorkflowError;

/// A transaction that a child can lift. It need not be in the mempool yet.
pub(crate) enum Stuck<'a> {
    /// A pre-signed transaction, and the child that it has.
    Presigned(Parent<'a>, Option<Unconfirmed>),
    /// A funding.
    Funding(Family),
}

/// What a transaction pays, together with those that are mined with it.
pub(crate) struct Standing {
    /// The descendant that pays for it.
    pub(crate) child: Option<Txid>,
    pub(crate) paid: Paid,
}

impl<'a> Stuck<'a> {
    pub(crate) async fn presigned(parent: Parent<'a>, node: &Node) -> Result<Self, WorkflowError> {
        if !is_in_utxo_set(node, parent.coin()).await? {
            return Err(CoinsError::from(CoinGone::Missing(parent.kind)).into());
        }
        Ok(Self::Presigned(parent, find_child(parent, node).await?))
    }

    pub(crate) fn transaction(&self) -> &Transaction {
        match self {
            Self::Presigned(parent, _) => parent.tx,
            Self::Funding(family) => &family.funding().tx,
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        match self {
            Self::Presigned(parent, child) => {
                let both = parent.with_child(child.as_ref());
                Standing {
                    child: both.child,
                    paid: both.paid(),
                }
            }
            Self::Funding(family) => {
                let batch = family.deciding_batch();
                Standing {
                    child: family.is_descendant(batch.last).then_some(batch.last),
                    paid: batch.paid,
                }
            }
        }
    }

    /// Whether `txid` is in the mempool, and descends from the transaction.
    pub(crate) fn has_descendant(&self, txid: Txid) -> bool {
        match self {
            Self::Presigned(..) => self.standing().child == Some(txid),
            Self::Funding(family) => family.is_descendant(txid),
        }
    }

    /// The output that a child of `source` spends. It is none that is `reserved`.
    pub(crate) async fn hook(
        &self,
        source: &FeeSource,
        reserved: &BTreeSet<OutPoint>,
    ) -> Result<Hook, WorkflowError> {
        let family = match self {
            Self::Presigned(parent, child) => return Ok(parent.hook(child.clone())),
            Self::Funding(family) => family,
        };
        let hook = match family.anchor_hook() {
            Some(hook) => hook,
            None => family.change_hook(&find_owned(family, source, reserved).await?)?,
        };
        family.check_room(&hook)?;
        Ok(hook)
    }

    /// The transactions that a child of `hook` must pay for to reach `rate`.
    pub(crate) fn unpaid(&self, hook: &Hook, rate: FeeRate) -> Paid {
        match self {
            Self::Presigned(parent, _) => parent.paid(),
            Self::Funding(family) => family.unpaid(hook, rate),
        }
    }

    /// The pre-signed transaction, which must outbid any other spend of its coin. A funding outbids
    /// nothing: its rival is a payment of the staker's own.
    pub(crate) fn contender(&self) -> Option<Parent<'a>> {
        match self {
            Self::Presigned(parent, _) => Some(*parent),
            Self::Funding(_) => None,
        }
    }

    /// The same, once `child` spends `hook`.
    pub(crate) fn with_child(&self, hook: &Hook, child: Unconfirmed) -> Self {
        match self {
            Self::Presigned(parent, _) => Self::Presigned(*parent, Some(child)),
            Self::Funding(family) => Self::Funding(family.with_child(hook, Some(child))),
        }
    }
}
