//! Estimates what a member's outage costs a committee that has the default rules.

use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::{Txid, Weight};
use covenant_config::CoordinatorConfig;
use covenant_protocol::fallback::{Carrier, Record, RollCallRules, Rules};
use covenant_protocol::{CommitteeId, Height, IdentityKey, MemberIndex};
use serde::Serialize;

use super::{Assumptions, STIPEND, record_size, whole_sat};

/// The cost of calling one member. It does not depend on the committee's size.
#[derive(Debug, Clone, Serialize)]
pub struct RollCallCost {
    /// The size of the roll call.
    pub vbytes: u64,
    /// Its fee.
    pub fee_sat: u64,
    /// What it pays the member.
    pub pay_sat: u64,
    /// The fee and the pay, which both come from the poster.
    pub poster_sat: u64,
    /// That sum in dollars, to the cent.
    pub poster_usd: Option<f64>,
    /// The size of the member's answer.
    pub answer_vbytes: u64,
    /// The answer's fee, which the pay makes good.
    pub answer_sat: u64,
    /// That fee in dollars, to the cent.
    pub answer_usd: Option<f64>,
}

/// What lets a committee sign again after a signer has died.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Remedy {
    /// Another signer of the same member takes over.
    Standby,
    /// The member is suspended because it does not answer a roll call.
    RollCall,
    /// The member is suspended because it does not answer a challenge.
    Challenge,
}

/// How long a dead signer stops bonds, if every record is mined in the next block.
#[derive(Debug, Clone, Serialize)]
pub struct Outage {
    /// What ends the outage.
    pub remedy: Remedy,
    /// How long the coordinator waits before it posts a record.
    pub wait_seconds: u64,
    /// The blocks from then until bonds are signed off chain again.
    pub blocks: u32,
}

impl Assumptions {
    fn rules(&self) -> Rules {
        Rules::for_members(self.members.into())
    }

    /// Returns what a roll call of one member costs its poster and that member.
    pub fn roll_call_cost(&self) -> RollCallCost {
        let rules = self.rules();
        // The ledger reckons pay at whole sat/vB, rounded up.
        let pay_rate = self.sat_per_vbyte.ceil();
        let pay_rate = pay_rate.max(rules.floor_sat_per_vbyte.into());
        let pay = pay_rate * f64::from(RollCallRules::for_rules(&rules).roll_call_vbytes);
        let (call, answer) = roll_call_sizes();
        let fee = self.fee_sat(call);
        let answer_fee = self.fee_sat(answer);
        RollCallCost {
            vbytes: call.to_vbytes_ceil(),
            fee_sat: whole_sat(fee),
            pay_sat: whole_sat(pay),
            poster_sat: whole_sat(fee + pay),
            poster_usd: self.usd(fee + pay),
            answer_vbytes: answer.to_vbytes_ceil(),
            answer_sat: whole_sat(answer_fee),
            answer_usd: self.usd(answer_fee),
        }
    }

    /// Returns how long a dead signer stops bonds, with each remedy.
    pub fn outages(&self) -> [Outage; 3] {
        let rules = self.rules();
        let settling = rules.settling_blocks();
        // A record takes one block to be mined, and the coordinator acts on a verdict that is deep.
        let until_deep = |window: u32| 1 + window + settling;
        let roll_call_window = RollCallRules::for_rules(&rules).roll_call_blocks.into();
        // The live members all sign in the first block of the sign window, which ends a challenge.
        let challenge_windows = u32::from(rules.commit_blocks) + settling + 1;
        let config = CoordinatorConfig::default();
        let outage = |remedy, wait: Duration, blocks| Outage {
            remedy,
            wait_seconds: wait.as_secs(),
            blocks,
        };
        [
            outage(Remedy::Standby, Duration::ZERO, 0),
            outage(
                Remedy::RollCall,
                config.roll_call_after.unwrap_or_default(),
                until_deep(roll_call_window),
            ),
            outage(
                Remedy::Challenge,
                config.challenge_after,
                until_deep(challenge_windows),
            ),
        ]
    }
}

/// Returns the sizes of a roll call that pays one member, and of that member's answer.
fn roll_call_sizes() -> (Weight, Weight) {
    // Neither size depends on these values.
    let committee = CommitteeId([0; 32]);
    let identity = IdentityKey::from_bytes(&[1; 32]).expect("these bytes are a key");
    let call = Record::roll_call(committee, Height(0));
    let answer = Record::roll_call_answer(committee, Txid::all_zeros(), MemberIndex(0), &identity);
    (
        record_size(Carrier::Whole, &call) + STIPEND,
        record_size(Carrier::Whole, &answer),
    )
}
