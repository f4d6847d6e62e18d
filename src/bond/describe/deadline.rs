//! A bond's deadline, as a block and a rough time.

use covenant_chain::Node;
use covenant_protocol::{Height, VerifiedPackage};
use covenant_staker::workflow::{Committees, Countdown, Deadline, FundingPlace, StoredBond};
use serde_json::{Value, json};

use crate::output::Reply;

const BLOCK_MINUTES: u64 = 10;

/// The keys `fund_by_height` and `deadline`. `tip` is given while the funding is in no block.
pub(super) fn keys(deadline: Option<Deadline>, tip: Option<Height>) -> Value {
    let details = deadline.map(|deadline| {
        let blocks_left = tip.map(|tip| deadline.blocks_left(tip));
        json!({
            "cause": deadline.cause,
            "blocks_left": blocks_left,
            "minutes_left": blocks_left.map(|blocks| u64::from(blocks) * BLOCK_MINUTES),
        })
    });
    let height = deadline.map(|deadline| deadline.height);
    json!({"fund_by_height": height, "deadline": details})
}

/// How a verified package stands by its deadline, as far as `node` shows that at once.
pub(in crate::bond) async fn countdown(package: &VerifiedPackage, node: Option<&Node>) -> Reply {
    // This follows a step that has succeeded, and must not make it look failed.
    let countdown = match node {
        Some(node) => Countdown::read(package, node).await.unwrap_or_default(),
        None => None,
    };
    let Some(countdown) = countdown else {
        return Reply::new(keys(Deadline::of_verified(package), None), "");
    };
    let deadline = countdown.deadline;
    let last = deadline.height;
    let tip = countdown.tip;
    let text = match countdown.funding {
        FundingPlace::Unmined if deadline.has_passed(tip) => format!(
            "The deadline of block {last} has passed. Do not fund this bond; \
             `covenant bond status` says what to do instead."
        ),
        FundingPlace::Unmined => format!(
            "The funding must confirm by block {last}: {}.",
            deadline.time_left(tip)
        ),
        FundingPlace::Mined(height) if height > last => format!(
            "It was funded in block {height}, after its deadline, and is no stake. \
             `covenant bond status` says how the coins come back."
        ),
        FundingPlace::Mined(height) => format!("It was funded in time, in block {height}."),
        FundingPlace::Untold => String::new(),
    };
    let is_running = countdown.funding == FundingPlace::Unmined;
    Reply::new(keys(Some(deadline), is_running.then_some(tip)), text)
}

/// What the files alone tell of a bond's deadline.
pub(in crate::bond) fn deadline_without_node(
    stored: &StoredBond,
    committees: &Committees,
) -> Reply {
    let package = stored.bond.package();
    let deadline = committees.deadline(stored);
    let mut lines = Vec::new();
    if let Some(deadline) = deadline {
        lines.push(rule(deadline));
    }
    let caveat = match committees.of(package) {
        None if deadline.is_some() => {
            Some("Its committee may end sooner; give that committee's file with --committee.")
        }
        None => {
            Some("To see whether it has a deadline, give its committee's file with --committee.")
        }
        Some(committee) if Deadline::needs_ledger(package, committee) => {
            Some("It lacks members, and only a node can confirm by when it must be funded.")
        }
        Some(_) if deadline.is_none() => Some(NO_DEADLINE),
        Some(_) => None,
    };
    lines.extend(caveat.map(str::to_owned));
    Reply::new(keys(deadline, None), lines.join("\n"))
}

pub(super) const NO_DEADLINE: &str = "By your committee file, its funding has no deadline.";

/// The deadline, without regard to where the chain is.
pub(super) fn rule(deadline: Deadline) -> String {
    format!("It counts as stake only if funded by {deadline}.")
}
