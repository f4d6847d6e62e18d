//! Gathering what decides a stored bond's outlook, with the committee files that are at hand.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use covenant_chain::Node;
use covenant_config::{FileError, read_committees};
use covenant_protocol::{Committee, Package, Tag};

use super::{Observer, StoredBond, Warning};
use crate::node::deadline::likely_tip;
use crate::rules::deadline::Deadline;
use crate::rules::outlook::{Doubt, Findings, Outlook, Review};
use crate::{Place, StakerError, Status, Verifier};

/// The committee files of a command that also works without any.
#[derive(Debug, Default)]
pub struct Committees {
    files: Vec<PathBuf>,
    committees: Vec<Arc<Committee>>,
}

impl Committees {
    /// Reads `files`. If one cannot be read, this warns and uses none, since that one may be the
    /// file that retires another.
    pub fn read(files: Vec<PathBuf>, observer: &impl Observer) -> Self {
        match read_committees(&files) {
            Ok(committees) => Self {
                files,
                committees: committees.into_iter().map(Arc::new).collect(),
            },
            Err(error) => {
                observer.warn(&Unreadable(error));
                Self::default()
            }
        }
    }

    /// The files that were read.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// The committee that `package` names, if its file is among these.
    pub fn of(&self, package: &Package) -> Option<&Arc<Committee>> {
        let id = package.request.committee;
        let mut committees = self.committees.iter();
        committees.find(|committee| committee.id() == id)
    }

    /// The earliest deadline of `stored` that these files and its own show without a node.
    pub fn deadline(&self, stored: &StoredBond) -> Option<Deadline> {
        let package = stored.bond.package();
        let committee = self.of(package).map(Arc::as_ref);
        Deadline::offline(package, committee, stored.fund_by)
    }
}

struct Unreadable(FileError);

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let error = &self.0;
        write!(
            f,
            "No committee file is used, since one cannot be read: {error}. \
             Correct --committee or COVENANT_COMMITTEE."
        )
    }
}

impl Warning for Unreadable {
    fn tag(&self) -> &'static str {
        "committee-unreadable"
    }
}

/// Says whether a bond with `status` is, or can still become, stake.
///
/// Only a package that lacks members makes it read blocks, which are those that verifying reads.
pub async fn outlook(
    stored: &StoredBond,
    status: &Status,
    committees: &Committees,
    node: &Node,
    observer: &impl Observer,
) -> Result<Outlook, StakerError> {
    let package = stored.bond.package();
    let mut findings = Findings {
        deadline: committees.deadline(stored),
        review: Review::Open(Doubt::NoCommittee),
        likely_tip: status.height,
    };
    if let Some(committee) = committees.of(package)
        && Outlook::needs_review(status)
    {
        let index = observer.block_cache().index(committee.id()).ok().flatten();
        let verifier = Verifier::with_node(Arc::clone(committee), node.clone(), index);
        let verdict = verifier
            .verify_but_for_deadline(package, status.since_height, observer.ledger_scan())
            .await;
        let verified = verdict.as_ref().ok().and_then(Deadline::of_verified);
        findings.deadline = Deadline::earliest([findings.deadline, verified]);
        findings.review = verdict.map_or_else(review_of, |_| Review::Passed);
    }
    if status.state == Place::Unfunded && findings.deadline.is_some() {
        findings.likely_tip = likely_tip(node).await?;
    }
    Ok(Outlook::judge(&stored.bond, status, findings))
}

/// A node that lacks blocks must not hide where the coins are, so its failure is only a doubt.
fn review_of(error: StakerError) -> Review {
    match error {
        StakerError::Refused(refusal) if refusal.tag != Tag::RosterUnconfirmed => {
            Review::Failed(refusal)
        }
        other => Review::Open(Doubt::RosterUnchecked(other.to_string())),
    }
}
