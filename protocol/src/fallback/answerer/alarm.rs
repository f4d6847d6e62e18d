//! What a signer tells its operator about the answers that its member owes.
//!
//! A standby cannot see its primary. It has the chain, and the coordinators' word on whether a
//! primary has a link. That word only delays an alarm, so no coordinator can silence one.

use std::fmt;

use bitcoin::Txid;

use super::{Answerer, Conduct};
use crate::Height;
use crate::fallback::peril::{Debt, Owed};
use crate::fallback::{Ledger, Peril, Summons};

const MINUTES_PER_BLOCK: u32 = 10;

/// An answer that is not up to this standby, and that no primary seems to be giving.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alarm {
    /// Any primary could give it.
    Promote {
        /// What binds the member.
        summons: Summons,
        /// The last block in which the answer counts.
        deadline: Height,
        /// How far that block is ahead of the tip.
        blocks_left: u32,
    },
    /// Only the signer that made the member's commitment can give it.
    SecretElsewhere {
        /// The challenge.
        challenge: Txid,
        /// The last block in which the answer counts.
        deadline: Height,
        /// How far that block is ahead of the tip.
        blocks_left: u32,
    },
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Promote {
                summons,
                deadline,
                blocks_left,
            } => write!(
                f,
                "no primary has answered {summons}; start the primary or promote this standby before block {deadline} (in about {}), or the member will be suspended. To promote it, set `standby = false` and restart it",
                describe_time(blocks_left)
            ),
            Self::SecretElsewhere {
                challenge,
                deadline,
                blocks_left,
            } => write!(
                f,
                "only the signer that committed to challenge {challenge} holds its one-time secret, so promoting this standby cannot help; start that signer before block {deadline} (in about {}) without rebooting its machine, or the member will be suspended",
                describe_time(blocks_left)
            ),
        }
    }
}

/// The time that `blocks` take on average. Hours are rounded down, since late is worse than early.
fn describe_time(blocks: u32) -> String {
    let minutes = blocks.saturating_mul(MINUTES_PER_BLOCK);
    match minutes / 60 {
        0 => format!("{minutes} minutes"),
        1 => "1 hour".to_owned(),
        hours => format!("{hours} hours"),
    }
}

impl Answerer {
    /// The most urgent peril among the answers that are up to this signer.
    pub fn peril(&self, ledger: &Ledger) -> Option<Peril> {
        Peril::among(ledger, self.member, |debt| self.is_own(debt))
    }

    /// The alarms of a standby as of the last update, the most urgent first. A primary has none.
    pub fn alarms(&self, ledger: &Ledger) -> Vec<Alarm> {
        let tip = ledger.height();
        let debts = Debt::all(ledger, self.member).into_iter();
        debts
            .filter(|debt| !self.is_own(debt) && self.seems_neglected(debt, tip))
            .filter_map(|debt| self.alarm(&debt, tip))
            .collect()
    }

    /// The last block for the most urgent record that the member still owes.
    pub fn next_deadline(&self, ledger: &Ledger) -> Option<Height> {
        let debts = Debt::all(ledger, self.member);
        debts.first().map(|debt| debt.deadline)
    }

    fn is_own(&self, debt: &Debt) -> bool {
        match debt.summons {
            Summons::Challenge(txid) => self.takes_part_in(txid),
            Summons::RollCall(_) => self.conduct() != Conduct::Standby,
        }
    }

    fn seems_neglected(&self, debt: &Debt, tip: Height) -> bool {
        match self.other_primary {
            Some(false) => true,
            // A primary may live although the coordinators are down.
            None => debt.is_slow(tip),
            // By then the primary itself reports its answer as late.
            Some(true) => debt.is_late(tip),
        }
    }

    fn alarm(&self, debt: &Debt, tip: Height) -> Option<Alarm> {
        let deadline = debt.deadline;
        let blocks_left = deadline.since(tip);
        match (debt.owed, debt.summons) {
            // If the commitment is this signer's own, its update has reported the secret as lost.
            (Owed::Partials, Summons::Challenge(challenge)) => {
                let is_elsewhere = self.committed_elsewhere.contains(&challenge);
                is_elsewhere.then_some(Alarm::SecretElsewhere {
                    challenge,
                    deadline,
                    blocks_left,
                })
            }
            (_, summons) => Some(Alarm::Promote {
                summons,
                deadline,
                blocks_left,
            }),
        }
    }
}
