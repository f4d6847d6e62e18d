//! This coordinator's entry in the committee file, and the card that would replace it.

use covenant_config::{Card, CoordinatorConfig, read_committee, read_seed};
use covenant_protocol::{Committee, CoordinatorEntry, NodeSeed};
use covenant_transport::NodeKey;

use crate::error::CoordinatorError;

/// Finds this coordinator's entry in the committee file, and the transport key that the entry
/// names.
pub(crate) fn find_entry(
    config: &CoordinatorConfig,
    committee: &Committee,
    seed: &NodeSeed,
) -> Result<(CoordinatorEntry, NodeKey), CoordinatorError> {
    let mut entries = committee.coordinators().to_vec();
    // Several coordinators may share a seed. The one at the address on our card is then tried
    // first.
    if let Ok(Card::Coordinator(card)) = Card::read(&config.seed.with_file_name("card.toml")) {
        entries.sort_by_key(|entry| entry.address != card.address);
    }
    for entry in entries {
        if let Some(key) = NodeKey::listed(seed, |key| key == entry.transport_key) {
            return Ok((entry, key));
        }
    }
    Err(CoordinatorError::NotListed(NodeKey::new(seed).public()))
}

/// The card with the transport key that follows the one in the committee file. Nothing is changed.
pub fn next_card(config: &CoordinatorConfig) -> Result<Card, CoordinatorError> {
    let seed = read_seed(&config.seed)?;
    let committee = read_committee(&config.committee)?;
    let (entry, key) = find_entry(config, &committee, &seed)?;
    let next_key = key.successor(&seed).ok_or(CoordinatorError::NoMoreKeys)?;
    Ok(Card::Coordinator(CoordinatorEntry {
        transport_key: next_key.public(),
        ..entry
    }))
}
