//! A bond's terms, and who signed for them.

use covenant_protocol::{ANCHOR_VALUE, Bond, Lock, MemberName, Stage, VerifiedPackage};
use covenant_staker::workflow::Deadline;
use serde_json::json;

use super::deadline;
use crate::bond::exclusions;
use crate::output::{Reply, facts};
use crate::values::{btc, roughly};

pub(in crate::bond) fn terms(bond: &Bond) -> Reply {
    let package = bond.package();
    let request = bond.contract().request();
    let slashable = bond.check_slashable().is_ok();
    let mut text = terms_table(bond);
    if !slashable {
        text += "\nThis delegation is no stake until you sign its slashes with `covenant bond presign`.";
    }
    let members: Vec<_> = package.members.iter().map(|member| &member.name).collect();
    let json = json!({
        "kind": request.kind,
        "slash_rate": request.slash_rate,
        "burn_sat": bond.contract().burn().to_sat(),
        "slashable": slashable,
        "id": package.id,
        "network": package.network,
        "committee": request.committee,
        "validator": request.validator,
        "owner": request.owner,
        "lock": request.lock,
        "unbonding_blocks": request.unbonding_blocks,
        "fee_sat": request.fee_sat,
        "bond": package.bond,
        "unbonding": package.unbonding,
        "members": members,
    });
    Reply::new(json, text)
}

fn terms_table(bond: &Bond) -> String {
    let package = bond.package();
    let contract = bond.contract();
    let request = contract.request();
    let stake = btc(contract.amount(Stage::Bond));
    let validator_can = match request.slash_rate {
        None => "can unbond, and burn the stake".to_owned(),
        Some(rate) => format!("can burn {rate} of the stake: {}", btc(contract.burn())),
    };
    let owner_can = match request.slash_rate {
        None => "gets the stake back: only this key can withdraw it",
        Some(_) => "gets the stake back: only this key can unbond and withdraw it",
    };
    let lock = match request.lock {
        Lock::Blocks(blocks) => format!(
            "{blocks} blocks from the funding ({})",
            roughly(blocks.into())
        ),
        Lock::Until(height) => format!("until block {height}"),
    };
    let fees = format!(
        "{} sat and an anchor of {} sat to unbond or slash",
        request.fee_sat,
        ANCHOR_VALUE.to_sat()
    );
    let members = MemberName::list(package.members.iter().map(|member| &member.name));
    facts([
        ("Bond", package.id.to_string()),
        ("Stake", format!("{stake} on {}", package.network)),
        ("Address", package.bond.address.clone()),
        ("Outpoint", package.bond.outpoint.to_string()),
        (
            "Validator",
            format!("{} ({validator_can})", request.validator),
        ),
        ("Owner", format!("{} ({owner_can})", request.owner)),
        ("Lock", lock),
        ("Unbonding", unbonding_delay(bond)),
        ("Fees", fees),
        ("Signed by", members),
    ])
}

pub(super) fn unbonding_delay(bond: &Bond) -> String {
    let blocks = bond.contract().request().unbonding_blocks;
    format!("{blocks} blocks ({})", roughly(blocks.into()))
}

/// The terms, and who signed for them.
pub(in crate::bond) fn verified(package: &VerifiedPackage) -> Reply {
    let mut text = match package.excluded() {
        [] => "Verified: every member of the committee signed.".to_owned(),
        excluded => format!(
            "Verified: the chain had excluded {}, and all others signed.",
            MemberName::list(excluded)
        ),
    };
    let deadline = Deadline::of_verified(package);
    if let Some(deadline) = deadline {
        text += &format!(" {}", deadline::rule(deadline));
    }
    for line in exclusions::explain(package.exclusions()) {
        text += &format!("\n{line}");
    }
    let json = json!({
        "verified": true,
        "excluded": package.excluded(),
        "exclusions": package.exclusions(),
        "fund_by_height": deadline.map(|deadline| deadline.height),
    });
    terms(package.bond()).and(Reply::new(json, text))
}
