//! Telling a setback that a later run can overcome from one that ends a draft or a package.

use covenant_protocol::Tag;

use super::WorkflowError;
use crate::{Place, StakerError, Status, Step};

/// Whether the committee may sign a draft in spite of `error`, so that it must be kept for the next
/// run.
pub(super) fn may_still_be_signed(error: &WorkflowError, resumed: bool) -> bool {
    if matches!(error, WorkflowError::Pending(_)) {
        return true;
    }
    if matches!(error, WorkflowError::TipUnknown(_)) {
        // This run has sent nothing, but an earlier run may have.
        return resumed;
    }
    let Some(error) = error.staker_error() else {
        return false;
    };
    match error {
        StakerError::Pending(_) | StakerError::Lost(..) | StakerError::Chain(_) => true,
        // This run's request was not taken, but an earlier run's may have been.
        StakerError::Coordinator(..) => resumed,
        StakerError::Refused(refusal) => match refusal.tag {
            // A lock that ends at a height looks longer on a node that has gone back.
            Tag::Busy | Tag::ChainUnknown | Tag::LockTooLong => resumed,
            Tag::RosterUnconfirmed | Tag::StoreUnwritable => true,
            _ => false,
        },
        _ => false,
    }
}

/// Like [`is_past_deadline`], for the error of a step.
pub(super) fn is_late(error: &WorkflowError) -> bool {
    error.staker_error().is_some_and(is_past_deadline)
}

/// Whether `error` says that a package can no longer be funded in time.
pub(super) fn is_past_deadline(error: &StakerError) -> bool {
    matches!(
        error.refusal_tag(),
        Some(Tag::CommitteeRetired | Tag::RosterTooOld | Tag::LockTooShort)
    )
}

/// The error for a bond with this `status`, if another transaction spends a coin of its funding.
pub(super) fn lost_coin(status: &Status) -> Option<WorkflowError> {
    if status.state == Place::Voided {
        return Some(WorkflowError::FundingReplaced);
    }
    let is_contested = status.waiting == Some(Step::Void);
    let rival = status.waiting_txid.filter(|_| is_contested)?;
    Some(WorkflowError::FundingContested(rival))
}
