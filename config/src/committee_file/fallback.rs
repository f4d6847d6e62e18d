//! The `[fallback]` table of a committee file, which holds the rules of both formats.

use covenant_protocol::fallback::{RollCallRules, Rules};
use serde::Deserialize;

/// The settings that only format 2 has. One that is absent takes its default.
#[derive(Debug, Clone, Copy, Default)]
pub struct RollCallSettings {
    /// The window for an answer.
    pub roll_call_blocks: Option<u16>,
    /// The size that a roll call pays for.
    pub roll_call_vbytes: Option<u16>,
    /// How long an offence doubles the back-off.
    pub offence_memory_blocks: Option<u32>,
}

impl RollCallSettings {
    /// The name of the first setting that is present.
    pub fn first_given(&self) -> Option<&'static str> {
        let settings = [
            ("roll_call_blocks", self.roll_call_blocks.is_some()),
            ("roll_call_vbytes", self.roll_call_vbytes.is_some()),
            (
                "offence_memory_blocks",
                self.offence_memory_blocks.is_some(),
            ),
        ];
        settings
            .into_iter()
            .find_map(|(name, is_given)| is_given.then_some(name))
    }

    /// The rules that these settings give a committee whose other rules are `fallback`.
    pub fn or_defaults(self, fallback: &Rules) -> RollCallRules {
        let mut rules = RollCallRules::for_rules(fallback);
        if let Some(blocks) = self.roll_call_blocks {
            rules.roll_call_blocks = blocks;
        }
        if let Some(vbytes) = self.roll_call_vbytes {
            rules.roll_call_vbytes = vbytes;
        }
        if let Some(blocks) = self.offence_memory_blocks {
            rules.offence_memory_blocks = blocks;
        }
        rules
    }
}

/// The table as it is read. Flattening [`Rules`] into it would let a misspelt setting pass, and
/// would lose the line numbers in errors.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FallbackTable {
    min_members: u16,
    confirmations: u16,
    commit_blocks: u16,
    sign_blocks: u16,
    max_open_challenges: u16,
    stipend_vbytes: u16,
    floor_sat_per_vbyte: u16,
    fee_blocks: u16,
    max_fee_age: u16,
    backoff_blocks: u32,
    max_backoff_blocks: u32,
    #[serde(default)]
    roll_call_blocks: Option<u16>,
    #[serde(default)]
    roll_call_vbytes: Option<u16>,
    #[serde(default)]
    offence_memory_blocks: Option<u32>,
}

impl FallbackTable {
    pub(super) fn rules(&self) -> Rules {
        Rules {
            min_members: self.min_members,
            confirmations: self.confirmations,
            commit_blocks: self.commit_blocks,
            sign_blocks: self.sign_blocks,
            max_open_challenges: self.max_open_challenges,
            stipend_vbytes: self.stipend_vbytes,
            floor_sat_per_vbyte: self.floor_sat_per_vbyte,
            fee_blocks: self.fee_blocks,
            max_fee_age: self.max_fee_age,
            backoff_blocks: self.backoff_blocks,
            max_backoff_blocks: self.max_backoff_blocks,
        }
    }

    pub(super) fn roll_call_settings(&self) -> RollCallSettings {
        RollCallSettings {
            roll_call_blocks: self.roll_call_blocks,
            roll_call_vbytes: self.roll_call_vbytes,
            offence_memory_blocks: self.offence_memory_blocks,
        }
    }
}
