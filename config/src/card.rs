//! A node's public card: all that the others need of it to form a committee.

use std::path::Path;

use covenant_protocol::{CoordinatorEntry, Member};
use serde::{Deserialize, Serialize};

use crate::read::{parse_json, parse_toml};
use crate::{FileError, read_text};

const MAX_BYTES: u64 = 16 * 1024;

/// What `init` prints.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Layout", into = "Layout")]
pub enum Card {
    /// A member's.
    Member(Member),
    /// A coordinator's.
    Coordinator(CoordinatorEntry),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    format: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    member: Option<Member>,
    #[serde(skip_serializing_if = "Option::is_none")]
    coordinator: Option<CoordinatorEntry>,
}

impl From<Card> for Layout {
    fn from(card: Card) -> Self {
        match card {
            Card::Member(member) => Self {
                format: 1,
                member: Some(member),
                coordinator: None,
            },
            Card::Coordinator(entry) => Self {
                format: 1,
                member: None,
                coordinator: Some(entry),
            },
        }
    }
}

impl TryFrom<Layout> for Card {
    type Error = &'static str;

    fn try_from(layout: Layout) -> Result<Self, Self::Error> {
        match (layout.member, layout.coordinator) {
            (Some(member), None) => Ok(Self::Member(member)),
            (None, Some(entry)) => Ok(Self::Coordinator(entry)),
            _ => Err("a card has either a [member] or a [coordinator]"),
        }
    }
}

impl Card {
    /// Reads a card as TOML, or as the JSON that `init --json` prints.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let text = read_text(path, MAX_BYTES)?;
        if text.trim_start().starts_with('{') {
            parse_json(path, text)
        } else {
            parse_toml(path, &text)
        }
    }

    /// The card as TOML.
    pub fn render(&self) -> String {
        let body = toml::to_string(self).expect("a card is a TOML table");
        format!(
            "# A covenant card. It is public: send it to whoever runs `covenant committee create`.\n{body}"
        )
    }
}
