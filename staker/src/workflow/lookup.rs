//! Looking a bond up for a command, which remembers in that command's cache.

use covenant_chain::Node;
use covenant_protocol::{Bond, Committee, Height};

use super::{History, Observer};
use crate::{StakerError, Status};

/// Where the bond's coins are.
pub async fn status_of(
    bond: &Bond,
    node: &Node,
    observer: &impl Observer,
) -> Result<Status, StakerError> {
    status_under(None, bond, node, observer).await
}

/// Like [`status_of`], for a caller that may have the bond's `committee`. A funding whose coins the
/// node does not know is then not looked for before that committee's start.
pub(super) async fn status_under(
    committee: Option<&Committee>,
    bond: &Bond,
    node: &Node,
    observer: &impl Observer,
) -> Result<Status, StakerError> {
    let mut history = History::new(node, observer.block_cache());
    if let Some(committee) = committee {
        history = history.knowing(committee);
    }
    history
        .status(bond, Height(0), observer.ending_search())
        .await
}

/// Remembers that the bond has not ended yet, so that no later search reads an earlier block.
pub async fn watch(bond: &Bond, node: &Node, observer: &impl Observer) {
    History::new(node, observer.block_cache()).watch(bond).await;
}
