//! Telling the staker whose the stake will be, before a bond is funded.

use covenant_chain::ChainError;
use covenant_protocol::PublicKey;

use super::{Observer, WorkflowError};
use crate::rules::ownership::{Clues, Holding, OwnerKey, Parties, TweakedOwner, UnknownOwner};
use crate::{CoreWallet, Draft, Key, KeyOrigins, Order};

/// What can show whether the wallet that pays holds a key.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum OwnerEvidence<'a> {
    /// The wallet itself.
    Wallet(&'a CoreWallet),
    /// The keys and origins in the wallet's draft.
    Draft(&'a Draft),
    /// Nothing.
    None,
}

/// Warns if the bond of `order` will not be the paying wallet's, and says so if that cannot be told.
/// `keys` are the order's keys as they were given, with their origins.
///
/// A key that the wallet lacks may be the staker's cold key, and is not refused. The tweaked key of
/// one of the wallet's own addresses is, since nobody else has it and the wallet cannot use it.
pub async fn warn_of_owner(
    order: &Order,
    keys: &[Key],
    evidence: OwnerEvidence<'_>,
    observer: &impl Observer,
) -> Result<OwnerKey, WorkflowError> {
    let parties = Parties {
        kind: order.kind,
        validator: order.validator,
        owner: order.owner,
    };
    let clues = match evidence {
        OwnerEvidence::Wallet(wallet) => {
            return warn_by_wallet(parties, wallet, observer).await;
        }
        OwnerEvidence::Draft(draft) => Clues::of_draft(draft),
        OwnerEvidence::None => Clues::default(),
    };
    let mut origins = KeyOrigins::default();
    for key in keys {
        origins.add(key);
    }
    Ok(warn_by_clues(parties, &clues, &origins, observer))
}

async fn warn_by_wallet(
    parties: Parties,
    wallet: &CoreWallet,
    observer: &impl Observer,
) -> Result<OwnerKey, WorkflowError> {
    let owner = ask(wallet, parties.owner).await?;
    if let Holding::OutputKey { internal } = owner {
        let key = parties.owner;
        return Err(TweakedOwner { key, internal }.into());
    }
    let validator = if parties.validator == parties.owner {
        owner.clone()
    } else {
        ask(wallet, parties.validator).await?
    };
    Ok(tell(parties, &owner, &validator, observer))
}

/// A node that does not let this user ask is no reason to stop.
async fn ask(wallet: &CoreWallet, key: PublicKey) -> Result<Holding, ChainError> {
    match wallet.holding(key).await {
        Err(error) if error.is_method_unavailable() => Ok(Holding::Unknown),
        answer => answer,
    }
}

pub(super) fn warn_by_clues(
    parties: Parties,
    clues: &Clues,
    origins: &KeyOrigins,
    observer: &impl Observer,
) -> OwnerKey {
    let owner = clues.holding(parties.owner, origins);
    let validator = clues.holding(parties.validator, origins);
    tell(parties, &owner, &validator, observer)
}

fn tell(
    parties: Parties,
    owner: &Holding,
    validator: &Holding,
    observer: &impl Observer,
) -> OwnerKey {
    if *owner == Holding::Unknown {
        observer.remark(&UnknownOwner(parties));
    }
    for warning in parties.warnings(owner, validator) {
        observer.warn(&warning);
    }
    owner.of_owner()
}
