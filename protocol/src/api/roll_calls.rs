//! What a coordinator's answers say of roll calls, beside the keys of the first release.

use std::fmt;

use bitcoin::Txid;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{BondStatus, CommitteeStatus};
use crate::fallback::RollCallRules;
use crate::{Committee, Height, MemberName, Refusal, Tag};

/// A sentence names no more members than this, so that it is short enough to be shown whole.
const MOST_NAMES: usize = 3;

/// Bitcoin's mean time between blocks.
const BLOCK_MINUTES: u64 = 10;

/// A [`BondStatus`] with the keys that later releases have added to its JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BondDetails {
    /// The keys of the first release.
    #[serde(flatten)]
    pub status: BondStatus,
    /// The roll call on Bitcoin that the request waits for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub roll_call: Option<RollCallStatus>,
}

impl From<BondStatus> for BondDetails {
    fn from(status: BondStatus) -> Self {
        Self {
            status,
            roll_call: None,
        }
    }
}

/// A [`CommitteeStatus`] with the keys that later releases have added to its JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CommitteeDetails {
    /// The keys of the first release.
    #[serde(flatten)]
    pub status: CommitteeStatus,
    /// The committee's format.
    #[serde(default = "first_format")]
    pub format: u8,
    /// How it calls the roll. A format 1 committee does not.
    #[serde(default)]
    pub roll_call: Option<RollCallRules>,
}

/// A coordinator that names no format knows only this one.
fn first_format() -> u8 {
    1
}

impl CommitteeDetails {
    /// Adds to `status` what the file of its `committee` says.
    pub fn new(status: CommitteeStatus, committee: &Committee) -> Self {
        Self {
            status,
            format: committee.format(),
            roll_call: committee.roll_call_rules(),
        }
    }
}

/// How far a roll call has come.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RollCallStatus {
    /// The roll call's txid, once it is in a block.
    #[schema(value_type = Option<String>)]
    pub txid: Option<Txid>,
    /// The members that have no link, and have not answered.
    pub members: Vec<MemberName>,
    /// The last block in which an answer counts. Until the roll call is in a block, this and
    /// `resume_height` assume that it will be in the next.
    pub until_height: Height,
    /// The block with which signing goes on without those members. Null if too few others are
    /// connected.
    pub resume_height: Option<Height>,
    /// The chain's height.
    pub height: Height,
}

impl RollCallStatus {
    /// The status of a roll call that is not in a block yet, and after which signing cannot go on.
    pub fn new(members: Vec<MemberName>, until_height: Height, height: Height) -> Self {
        Self {
            txid: None,
            members,
            until_height,
            resume_height: None,
            height,
        }
    }

    /// The same in words, for [`BondStatus::reason`], which readers of every release show.
    pub fn reason(&self) -> Refusal {
        Refusal::new(Tag::RollCall, self.to_string())
    }

    fn names(&self) -> String {
        match &self.members[..] {
            [] => "a member".to_owned(),
            [only] => only.to_string(),
            [others @ .., last] if others.len() < MOST_NAMES => {
                format!("{} and {last}", MemberName::list(others))
            }
            all => {
                let (shown, rest) = all.split_at(MOST_NAMES);
                format!("{} and {} more", MemberName::list(shown), rest.len())
            }
        }
    }
}

impl fmt::Display for RollCallStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.names();
        let end = self.until_height;
        let are_several = self.members.len() > 1;
        let is = if are_several { "are" } else { "is" };
        let has = if are_several { "have" } else { "has" };
        let it = if are_several { "them" } else { "it" };
        let is_over = self.txid.is_some() && self.height >= end;

        if is_over {
            write!(
                f,
                "{names} did not answer a call on Bitcoin by block {end}. "
            )?;
        } else if self.txid.is_some() {
            write!(
                f,
                "{names} {is} not answering, and {has} been called on Bitcoin to answer by block {end}. "
            )?;
        } else {
            write!(
                f,
                "{names} {is} not answering, and {is} being called on Bitcoin to answer by about block {end}. "
            )?;
        }
        match self.resume_height {
            Some(resumes) => {
                let opening = if is_over {
                    "Signing"
                } else {
                    "Failing that, signing"
                };
                let time = time_of_blocks(resumes.since(self.height));
                write!(
                    f,
                    "{opening} goes on without {it} at block {resumes}, in {time}. "
                )?;
            }
            None => write!(f, "Too few members are left to sign without {it}. ")?,
        }
        f.write_str("Your coins have not moved")
    }
}

/// About how long Bitcoin takes for so many blocks, in words.
#[doc(hidden)]
pub fn time_of_blocks(blocks: u32) -> String {
    let minutes = u64::from(blocks.max(1)) * BLOCK_MINUTES;
    let hours = (minutes + 30) / 60;
    if minutes < 120 {
        format!("about {minutes} minutes")
    } else if hours < 48 {
        format!("about {hours} hours")
    } else {
        format!("about {} days", (hours + 12) / 24)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;
    use serde_json::json;

    use super::*;
    use crate::api::BondState;
    use crate::{Package, RequestId};

    /// A roll call that was mined in block 401, with the default rules.
    fn calling(names: &[&str], height: u32) -> RollCallStatus {
        RollCallStatus {
            txid: Some(Txid::all_zeros()),
            members: names.iter().map(|name| name.parse().unwrap()).collect(),
            until_height: Height(425),
            resume_height: Some(Height(430)),
            height: Height(height),
        }
    }

    fn waiting_for(call: &RollCallStatus) -> BondStatus {
        BondStatus {
            waiting_for: call.members.clone(),
            reason: Some(call.reason()),
            ..BondStatus::new(RequestId([0; 32]), BondState::Pending)
        }
    }

    #[test]
    fn a_staker_is_told_who_is_called_until_when_and_that_no_coins_have_moved() {
        let line = |call: RollCallStatus| waiting_for(&call).describe();
        let unmined = RollCallStatus {
            txid: None,
            ..calling(&["delta"], 400)
        };
        assert_eq!(
            line(unmined),
            "delta is not answering, and is being called on Bitcoin to answer by about block 425. Failing that, signing goes on without it at block 430, in about 5 hours. Your coins have not moved"
        );
        assert_eq!(
            line(calling(&["beta", "delta"], 410)),
            "beta and delta are not answering, and have been called on Bitcoin to answer by block 425. Failing that, signing goes on without them at block 430, in about 3 hours. Your coins have not moved"
        );
        assert_eq!(
            line(calling(&["delta"], 425)),
            "delta did not answer a call on Bitcoin by block 425. Signing goes on without it at block 430, in about 50 minutes. Your coins have not moved"
        );
    }

    #[test]
    fn no_time_is_promised_if_too_few_members_are_left() {
        let call = RollCallStatus {
            resume_height: None,
            ..calling(&["delta"], 410)
        };
        let ending = "425. Too few members are left to sign without it. Your coins have not moved";
        assert!(call.to_string().ends_with(ending), "{call}");
    }

    #[test]
    fn the_line_is_shown_whole_however_many_members_are_called() {
        let name = "n".repeat(32);
        let line = waiting_for(&calling(&[name.as_str(); 100], 410)).describe();
        assert!(line.contains("and 97 more are not answering"), "{line}");
        assert!(line.ends_with("Your coins have not moved"), "{line}");
    }

    #[test]
    fn a_coordinators_words_about_a_roll_call_cannot_steer_a_terminal() {
        let mut status = waiting_for(&calling(&["delta"], 410));
        status.reason = Some(Refusal::new(Tag::RollCall, "a\n\x1b[2J"));
        assert_eq!(status.describe(), "a\\n\\u{1b}[2J");
    }

    #[test]
    fn long_waits_are_told_in_days() {
        assert_eq!(time_of_blocks(0), "about 10 minutes");
        assert_eq!(time_of_blocks(12), "about 2 hours");
        assert_eq!(time_of_blocks(1_008), "about 7 days");
    }

    #[test]
    fn details_and_a_bare_status_read_each_others_json() {
        let call = calling(&["delta"], 410);
        let details = BondDetails {
            status: waiting_for(&call),
            roll_call: Some(call),
        };
        let json = json!(details);
        assert_eq!(json["roll_call"]["until_height"], 425);
        let bare: BondStatus = serde_json::from_value(json.clone()).unwrap();
        assert_eq!(bare, details.status);
        assert_eq!(
            serde_json::from_value::<BondDetails>(json).unwrap(),
            details
        );

        let package = include_str!("../package/delegation-1.json");
        let signed = BondStatus {
            package: Some(serde_json::from_str::<Package>(package).unwrap()),
            ..BondStatus::new(RequestId([0; 32]), BondState::Signed)
        };
        let text = serde_json::to_string(&signed).unwrap();
        let details: BondDetails = serde_json::from_str(&text).unwrap();
        assert_eq!(serde_json::to_string(&details).unwrap(), text);
    }
}
