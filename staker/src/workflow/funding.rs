//! The checks of a funding transaction: as a draft, before the committee is asked, and once it is
//! signed, before it is sent.

use covenant_chain::{Node, Rejection};
use covenant_protocol::{Bond, Stage};

use super::owner::warn_by_clues;
use super::{FeeLimit, Observer, SavedPackage, WorkflowError};
use crate::node::fund::{Checked, check_funding};
use crate::node::node_view::observe;
use crate::rules::draft_check;
use crate::rules::funding::FundingObstacle;
use crate::rules::ownership::{Clues, OwnerKey, Parties};
use crate::{Draft, KeyOrigins, Order, Signed, StakerError, Verifier};

/// Refuses a draft for `order` that can never confirm or is surely a mistake, and warns of one that
/// may not confirm. Without a node it checks what the PSBT shows, and says what it has left out.
pub async fn check_draft(
    draft: &Draft,
    order: &Order,
    verifier: &Verifier,
    observer: &impl Observer,
) -> Result<(), WorkflowError> {
    let mut view = None;
    if let Some(node) = verifier.node() {
        match observe(draft.transaction(), node).await {
            Ok(observed) => view = Some(observed),
            // A request needs no node at all, so a restricted one is no reason to stop.
            Err(error) if error.is_method_unavailable() => {}
            Err(error) => return Err(error.into()),
        }
    }
    for warning in draft_check::check(draft, order, verifier.committee(), view.as_ref())? {
        observer.warn(&warning);
    }
    Ok(())
}

/// Checks a signed funding as sending it would, tells the staker of its risks and of whose the stake
/// will be, and holds its fee to `limit`. The package may have been made without a node, or long ago.
///
/// It returns `None`, and asks nothing, if the funding has been sent already or has lost a coin.
pub async fn review_funding(
    saved: &SavedPackage,
    signed: &Signed,
    origins: &KeyOrigins,
    limit: FeeLimit,
    node: &Node,
    observer: &impl Observer,
) -> Result<Option<OwnerKey>, WorkflowError> {
    let Checked::Ready(ready) = check_funding(saved.package(), signed.clone(), node).await? else {
        return Ok(None);
    };
    let contract = saved.bond().contract();
    let request = contract.request();
    let parties = Parties {
        kind: request.kind,
        validator: request.validator,
        owner: request.owner,
    };
    let clues = Clues::new(&ready.tx, &ready.spent, signed.psbt());
    let owner_key = warn_by_clues(parties, &clues, origins, observer);
    if let Some(warning) = ready.view.unconfirmed_coins(&ready.tx) {
        observer.warn(&warning);
    }
    let stake = contract.amount(Stage::Bond);
    limit.check_sized(ready.fee, ready.tx.weight(), stake, observer)?;
    Ok(Some(owner_key))
}

/// What stands in the way of the funding of `bond`, if `error` is the node's rejection of it.
pub async fn funding_obstacle(
    error: &StakerError,
    bond: &Bond,
    node: &Node,
) -> Option<FundingObstacle> {
    let StakerError::Chain(error) = error else {
        return None;
    };
    let rejection = error.rejection()?;
    let funding = bond.contract().funding();
    if rejection == Rejection::FeeTooLow {
        return Some(FundingObstacle::low_fee(funding));
    }
    // The rejection is the error to report, so a second failure only makes the advice vaguer.
    Some(match observe(funding, node).await {
        Ok(view) => FundingObstacle::seen_in(funding, &view),
        Err(_) => FundingObstacle::Other,
    })
}
