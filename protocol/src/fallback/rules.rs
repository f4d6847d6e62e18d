//! The numbers that govern challenges, roll calls, stipends and suspensions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Policy;
use crate::codec::Writer;

/// The fallback's part of a committee's terms.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    /// Fewer members than this sign nothing.
    pub min_members: u16,
    /// The depth at which a block is taken to stay. The tip has depth 1.
    pub confirmations: u16,
    /// The length of the commit window.
    pub commit_blocks: u16,
    /// The length of the sign window.
    pub sign_blocks: u16,
    /// A challenge is void while this many are open.
    pub max_open_challenges: u16,
    /// The size of a member's two answers, which its stipend must cover.
    pub stipend_vbytes: u16,
    /// The lowest rate at which a stipend is reckoned.
    pub floor_sat_per_vbyte: u16,
    /// How many blocks' fees make the rate.
    pub fee_blocks: u16,
    /// How far behind a challenge the last of those blocks may be.
    pub max_fee_age: u16,
    /// The back-off after a first offence.
    pub backoff_blocks: u32,
    /// The cap on its doubling.
    pub max_backoff_blocks: u32,
}

impl Rules {
    /// Rules for mainnet with `members` members, of whom a majority must sign.
    pub fn for_members(members: usize) -> Self {
        Self {
            min_members: u16::try_from(members / 2 + 1).unwrap_or(u16::MAX),
            confirmations: 6,
            commit_blocks: 36,
            sign_blocks: 24,
            max_open_challenges: 8,
            stipend_vbytes: 1_400,
            floor_sat_per_vbyte: 2,
            fee_blocks: 6,
            max_fee_age: 36,
            backoff_blocks: 144,
            max_backoff_blocks: 4_032,
        }
    }

    /// The blocks from a challenge to the end of its sign window.
    pub fn length_blocks(&self) -> u32 {
        u32::from(self.commit_blocks) + self.settling_blocks() + u32::from(self.sign_blocks)
    }

    /// How many blocks must follow a block before it is `confirmations` deep.
    pub fn settling_blocks(&self) -> u32 {
        self.confirmations.saturating_sub(1).into()
    }

    /// The back-off of a member that has offended `earlier` times before.
    pub(crate) fn backoff(&self, earlier: usize) -> u32 {
        let doubled = u64::from(self.backoff_blocks) << earlier.min(32);
        u32::try_from(doubled)
            .unwrap_or(u32::MAX)
            .min(self.max_backoff_blocks)
    }

    /// The first condition on the rules themselves that does not hold.
    pub(crate) fn flaw(&self, members: usize, policy: &Policy) -> Option<&'static str> {
        let confirmations = u32::from(self.confirmations);
        let conditions = [
            (
                (1..=members).contains(&self.min_members.into()),
                "min_members must be from 1 to the number of members",
            ),
            (confirmations >= 1, "confirmations must be at least 1"),
            (
                u32::from(self.commit_blocks) > confirmations,
                "commit_blocks must exceed confirmations, since members answer only a confirmed challenge",
            ),
            (self.sign_blocks >= 2, "sign_blocks must be at least 2"),
            (
                (1..=64).contains(&self.max_open_challenges),
                "max_open_challenges must be from 1 to 64",
            ),
            (
                self.stipend_vbytes >= 700,
                "stipend_vbytes must be at least 700, the size of two answers",
            ),
            (
                self.floor_sat_per_vbyte >= 1,
                "floor_sat_per_vbyte must be at least 1",
            ),
            (
                (1..=2016).contains(&self.fee_blocks),
                "fee_blocks must be from 1 to 2016",
            ),
            (
                u32::from(self.max_fee_age) > confirmations,
                "max_fee_age must exceed confirmations",
            ),
            (
                (1..=self.max_backoff_blocks).contains(&self.backoff_blocks),
                "backoff_blocks must be from 1 to max_backoff_blocks",
            ),
            (
                u32::from(policy.max_roster_age) > self.length_blocks() + confirmations,
                "max_roster_age must exceed both windows plus twice confirmations, or no challenge's package could be funded",
            ),
        ];
        conditions
            .into_iter()
            .find_map(|(holds, flaw)| (!holds).then_some(flaw))
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        out.u16(self.min_members)
            .u16(self.confirmations)
            .u16(self.commit_blocks)
            .u16(self.sign_blocks);
        out.u16(self.max_open_challenges)
            .u16(self.stipend_vbytes)
            .u16(self.floor_sat_per_vbyte);
        out.u16(self.fee_blocks)
            .u16(self.max_fee_age)
            .u32(self.backoff_blocks)
            .u32(self.max_backoff_blocks);
    }
}

/// The rules that committee format 2 adds: the roll call, and offences that expire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RollCallRules {
    /// How many blocks after a roll call's own an answer still counts.
    pub roll_call_blocks: u16,
    /// The size of an answer, which a roll call's pay must cover.
    pub roll_call_vbytes: u16,
    /// Only offences in this many last blocks double the back-off.
    pub offence_memory_blocks: u32,
}

impl RollCallRules {
    /// The defaults for a committee with `rules`. Offences count for half a year.
    // A committee file may leave these settings out, so other defaults would change its id.
    pub fn for_rules(rules: &Rules) -> Self {
        Self {
            roll_call_blocks: rules.sign_blocks,
            roll_call_vbytes: 600,
            offence_memory_blocks: 26_208,
        }
    }

    /// The first condition on these rules that does not hold.
    pub(crate) fn flaw(&self, rules: &Rules) -> Option<&'static str> {
        let conditions = [
            (
                self.roll_call_blocks >= rules.sign_blocks,
                "roll_call_blocks must be at least sign_blocks, or a roll call would make it easier to silence a member",
            ),
            (
                self.roll_call_vbytes >= 400,
                "roll_call_vbytes must be at least 400, so that the pay covers an answer",
            ),
            (
                (1..=1_000_000).contains(&self.offence_memory_blocks),
                "offence_memory_blocks must be from 1 to 1000000",
            ),
        ];
        conditions
            .into_iter()
            .find_map(|(holds, flaw)| (!holds).then_some(flaw))
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        out.u16(self.roll_call_blocks)
            .u16(self.roll_call_vbytes)
            .u32(self.offence_memory_blocks);
    }
}
