//! Forming a committee from cards, and the changes to its file that keep its id.

use std::path::{Path, PathBuf};

use bitcoin::Network;
use covenant_protocol::fallback::Rules;
use covenant_protocol::{
    Committee, CommitteeError, CoordinatorEntry, Height, Member, Policy, Terms, printable,
};

pub use crate::committee_file::RollCallSettings;
use crate::{Access, Card, FileError, create_file, read_committee, render_committee};

/// Why a committee cannot be formed or changed as asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EditError {
    /// A card cannot be read.
    #[error(transparent)]
    File(#[from] FileError),
    /// The result would be no committee.
    #[error(transparent)]
    Committee(#[from] CommitteeError),
    /// Only members' cards were given.
    #[error("none of the cards is a coordinator's; `covenant coordinator init` prints one")]
    NoCoordinator,
    /// The address to remove is not in the file.
    #[error("no coordinator is at {}", printable(.0))]
    UnknownCoordinator(String),
    /// The card at this path has a name or an identity that no member has.
    #[error("{}: not a member's card; other members make another committee", printable(&.0.to_string_lossy()))]
    UnknownMember(PathBuf),
    /// The file has an earlier end.
    #[error("the committee ends earlier already, and an end is never put off")]
    EndsEarlier,
    /// The end lies below the start height.
    #[error("the committee would end before its start height")]
    EndsBeforeStart,
}

/// The cards of those who form a committee, of which at least one is a coordinator's.
pub struct Founders {
    members: Vec<Member>,
    coordinators: Vec<CoordinatorEntry>,
}

impl Founders {
    /// Reads the cards.
    pub fn read(cards: &[PathBuf]) -> Result<Self, EditError> {
        let mut members = Vec::new();
        let mut coordinators = Vec::new();
        for path in cards {
            match Card::read(path)? {
                Card::Member(member) => members.push(member),
                Card::Coordinator(entry) => coordinators.push(entry),
            }
        }
        if coordinators.is_empty() {
            return Err(EditError::NoCoordinator);
        }
        Ok(Self {
            members,
            coordinators,
        })
    }

    /// Forms a committee with the default terms. Without `min_members`, a majority must sign.
    /// Without `roll_calls`, it has format 1.
    pub fn form(
        self,
        network: Network,
        start_height: Height,
        min_members: Option<u16>,
        roll_calls: Option<RollCallSettings>,
    ) -> Result<Committee, EditError> {
        let mut fallback = Rules::for_members(self.members.len());
        if let Some(min_members) = min_members {
            fallback.min_members = min_members;
        }
        let terms = Terms {
            network,
            start_height,
            policy: Policy::default(),
            fallback,
        };
        let committee = Committee::new(terms, self.members, self.coordinators)?;
        match roll_calls {
            Some(settings) => Ok(committee.with_roll_calls(settings.or_defaults(&fallback))?),
            None => Ok(committee),
        }
    }
}

/// The start height of a committee whose founders name none, and have no node to ask.
///
/// On any real network, a start at block 0 would make every auditor read the whole chain.
pub fn start_without_node(network: Network) -> Option<Height> {
    (network == Network::Regtest).then_some(Height(0))
}

/// The same committee without the coordinators at `remove`, and with `cards` taken in.
///
/// A member's card replaces its own. A coordinator's replaces the one at its address, or is added.
pub fn update(
    committee: &Committee,
    cards: &[PathBuf],
    remove: &[String],
) -> Result<Committee, EditError> {
    let mut members = committee.members().to_vec();
    let mut coordinators = committee.coordinators().to_vec();
    for address in remove {
        let Some(position) = coordinators
            .iter()
            .position(|entry| entry.address == *address)
        else {
            return Err(EditError::UnknownCoordinator(address.clone()));
        };
        coordinators.remove(position);
    }
    for path in cards {
        match Card::read(path)? {
            Card::Member(card) => {
                // The id covers both the name and the identity.
                let listed = members
                    .iter_mut()
                    .find(|member| member.name == card.name && member.identity == card.identity);
                let Some(listed) = listed else {
                    return Err(EditError::UnknownMember(path.clone()));
                };
                *listed = card;
            }
            Card::Coordinator(card) => {
                let listed = coordinators
                    .iter_mut()
                    .find(|entry| entry.address == card.address);
                match listed {
                    Some(listed) => *listed = card,
                    None => coordinators.push(card),
                }
            }
        }
    }
    let mut updated = Committee::new(committee.terms().clone(), members, coordinators)?;
    if let Some(rules) = committee.roll_call_rules() {
        updated = updated.with_roll_calls(rules)?;
    }
    Ok(updated.retired(committee.end_height()))
}

/// The same committee, ending with the block at `end_height`.
pub fn retire(committee: Committee, end_height: Height) -> Result<Committee, EditError> {
    if committee.end_height().is_some_and(|end| end < end_height) {
        return Err(EditError::EndsEarlier);
    }
    if end_height < committee.terms().start_height {
        return Err(EditError::EndsBeforeStart);
    }
    Ok(committee.retired(Some(end_height)))
}

/// Writes a committee file. A file that is there must say the same, so a command can be repeated.
pub fn save(committee: &Committee, path: &Path) -> Result<(), FileError> {
    if read_committee(path).is_ok_and(|saved| saved == *committee) {
        return Ok(());
    }
    create_file(path, render_committee(committee).as_bytes(), Access::Public)
}

#[cfg(test)]
mod tests {
    use covenant_protocol::TransportKey;
    use tempfile::TempDir;

    use super::*;

    fn committee() -> Committee {
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/src/fixtures/committee-1.toml");
        read_committee(fixture.as_ref()).unwrap()
    }

    fn card_of(dir: &TempDir, member: Member) -> [PathBuf; 1] {
        let path = dir.path().join("card.toml");
        std::fs::write(&path, Card::Member(member).render()).unwrap();
        [path]
    }

    #[test]
    fn an_update_keeps_the_id_and_the_end_and_takes_no_new_member() {
        let dir = TempDir::new().unwrap();
        let before = committee().retired(Some(Height(900_000)));
        let mut member = before.members()[0].clone();
        member.transport_key = TransportKey([77; 32]);
        let after = update(&before, &card_of(&dir, member.clone()), &[]).unwrap();
        assert_eq!(after.members()[0], member);
        assert_eq!(after.id(), before.id());
        assert_eq!(after.end_height(), Some(Height(900_000)));

        member.name = "stranger".parse().unwrap();
        let refused = update(&before, &card_of(&dir, member), &[]);
        assert!(matches!(refused, Err(EditError::UnknownMember(_))));
    }

    #[test]
    fn every_edit_keeps_the_format_and_its_rules() {
        let dir = TempDir::new().unwrap();
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/src/fixtures/committee-2.toml");
        let format_2 = read_committee(fixture.as_ref()).unwrap();
        for (before, format) in [(committee(), 1), (format_2, 2)] {
            let card = card_of(&dir, before.members()[0].clone());
            let updated = update(&before, &card, &[]).unwrap();
            let retired = retire(updated, Height(900_000)).unwrap();
            let path = dir.path().join(format!("{format}.toml"));
            save(&retired, &path).unwrap();
            let after = read_committee(&path).unwrap();
            assert_eq!(after.format(), format);
            assert_eq!(after.id(), before.id());
        }
    }

    #[test]
    fn an_end_can_be_brought_forward_and_never_put_off() {
        let retired = retire(committee(), Height(900_000)).unwrap();
        let put_off = retire(retired.clone(), Height(900_001));
        assert!(matches!(put_off, Err(EditError::EndsEarlier)));
        let sooner = retire(retired, Height(899_999)).unwrap();
        assert_eq!(sooner.end_height(), Some(Height(899_999)));
    }
}
