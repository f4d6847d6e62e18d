//! Checking a bond's deadline before each step that would commit the staker to it.

use covenant_chain::{ChainError, Node};
use covenant_protocol::{Height, Refusal, Tag, VerifiedPackage};

use super::{Observer, WorkflowError};
use crate::node::deadline::{FundingPlace, locate_funding};
use crate::rules::deadline::{Deadline, lock_warning};
use crate::{Order, PackageFile, StakerError, Verifier};

/// Refuses an order that could not be funded in time, and warns if that would be close. It is called
/// before any coin is locked and before the committee is asked.
pub async fn check_time_left(
    order: &Order,
    verifier: &Verifier,
    observer: &impl Observer,
) -> Result<(), WorkflowError> {
    let committee = verifier.committee();
    if let Some(warning) = lock_warning(order, committee) {
        observer.warn(&warning);
    }
    let Some(deadline) = Deadline::of_order(order, committee) else {
        return Ok(());
    };
    let Some(node) = verifier.node() else {
        let Some(end) = committee.end_height() else {
            return Ok(());
        };
        // Its package would not verify without a node either.
        let message = format!(
            "the committee ends with block {end}, and only a Bitcoin node shows whether that has \
             passed; give --bitcoin-rpc and --bitcoin-cookie"
        );
        return Err(Refusal::new(Tag::NeedsNode, message).into());
    };
    let info = node.info().await.map_err(WorkflowError::TipUnknown)?;
    let tip = info.tip.height;
    deadline.check_request(tip)?;
    if let Some(warning) = deadline.warning(tip) {
        observer.warn(&warning);
    }
    Ok(())
}

/// Refuses a package whose funding is in no block and can no longer be in time, and warns if few
/// blocks are left. A bond that has been funded passes.
pub async fn check_fundable(
    package: &VerifiedPackage,
    node: Option<&Node>,
    observer: &impl Observer,
) -> Result<(), StakerError> {
    let Some(node) = node else {
        return Ok(());
    };
    let Some(countdown) = Countdown::read(package, node).await? else {
        return Ok(());
    };
    if countdown.funding != FundingPlace::Unmined {
        return Ok(());
    }
    countdown.deadline.check_funding(countdown.tip)?;
    if let Some(warning) = countdown.deadline.warning(countdown.tip) {
        observer.warn(&warning);
    }
    Ok(())
}

/// Refuses a package that verifies only because the committee file is older than the one with which
/// its `file` was saved. A note can stop a funding, and can never make a package verify.
pub async fn check_note(
    file: &PackageFile,
    package: &VerifiedPackage,
    node: &Node,
) -> Result<(), StakerError> {
    let is_news = |noted: &Height| package.fund_by().is_none_or(|last| *noted < last);
    let Some(noted) = file.noted_deadline().filter(is_news) else {
        return Ok(());
    };
    let tip = node.info().await?.tip.height;
    if locate_funding(package.bond().contract(), node).await? == FundingPlace::Unmined {
        Deadline::check_note(noted, tip)?;
    }
    Ok(())
}

/// A verified package's deadline, beside what a node shows at once.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Countdown {
    /// The deadline.
    pub deadline: Deadline,
    /// The node's height.
    pub tip: Height,
    /// Where the funding is.
    pub funding: FundingPlace,
}

impl Countdown {
    /// Asks `node`, unless `package` has no deadline.
    pub async fn read(package: &VerifiedPackage, node: &Node) -> Result<Option<Self>, ChainError> {
        let Some(deadline) = Deadline::of_verified(package) else {
            return Ok(None);
        };
        // The tip comes first, so that a funding which is unmined is in no block up to that tip.
        let tip = node.info().await?.tip.height;
        let funding = locate_funding(package.bond().contract(), node).await?;
        Ok(Some(Self {
            deadline,
            tip,
            funding,
        }))
    }
}
