//! Choosing the committee and the coordinators that a command works with.

use std::path::{Path, PathBuf};

use covenant_config::{FileError, Token, read_committees};
use covenant_protocol::{Committee, CommitteeId};

use super::{Misuse, WorkflowError};
use crate::Coordinator;

/// Reads committee files, of which there must be at least one, and returns committee `id`.
///
/// Otherwise it returns the first, which is the present committee. Verifying then says what is
/// wrong.
pub fn read_committee_of(
    paths: &[PathBuf],
    id: Option<CommitteeId>,
) -> Result<Committee, FileError> {
    let mut committees = read_committees(paths)?;
    let position = committees
        .iter()
        .position(|committee| Some(committee.id()) == id);
    Ok(committees.swap_remove(position.unwrap_or(0)))
}

/// A client for `urls`, or if there are none, for the coordinators in the committee file.
pub fn open_coordinator(
    urls: &[String],
    committee: &Committee,
    token_file: Option<&Path>,
) -> Result<Coordinator, WorkflowError> {
    let mut urls = urls.to_vec();
    if urls.is_empty() {
        urls.extend(
            committee
                .coordinators()
                .iter()
                .filter_map(|entry| entry.url.clone()),
        );
    }
    if urls.is_empty() {
        return Err(Misuse::NoCoordinator.into());
    }
    let token = Token::read(token_file)?;
    Ok(Coordinator::any_of(&urls, token.as_ref())?)
}
