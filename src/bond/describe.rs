//! A bond's terms, verdict and status, in plain words and as JSON.

use bitcoin::Amount;
use covenant_protocol::{ANCHOR_VALUE, Bond, Lock, MemberName, Stage, VerifiedPackage};
use covenant_staker::{Place, Status, Step};
use serde_json::json;

use crate::output::{Reply, facts};
use crate::values::{btc, roughly};

pub(super) fn terms(bond: &Bond) -> Reply {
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
        None => "can withdraw",
        Some(_) => "can unbond and withdraw",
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

fn unbonding_delay(bond: &Bond) -> String {
    let blocks = bond.contract().request().unbonding_blocks;
    format!("{blocks} blocks ({})", roughly(blocks.into()))
}

/// The terms, and who signed for them.
pub(super) fn verified(package: &VerifiedPackage) -> Reply {
    let mut text = match package.fund_by() {
        None => "Verified: every member of the committee signed.".to_owned(),
        Some(height) if package.excluded().is_empty() => format!(
            "Verified: every member signed. The committee is retired, \
             so it counts as stake only if funded by block {height}."
        ),
        Some(height) => format!(
            "Verified: the chain had excluded {}, and all others signed. \
             It counts as stake only if funded by block {height}.",
            MemberName::list(package.excluded())
        ),
    };
    for line in super::exclusions::explain(package.exclusions()) {
        text += &format!("\n{line}");
    }
    let json = json!({
        "verified": true,
        "excluded": package.excluded(),
        "exclusions": package.exclusions(),
        "fund_by_height": package.fund_by(),
    });
    terms(package.bond()).and(Reply::new(json, text))
}

/// Where the coins are, and what can happen next.
pub(super) fn status(bond: &Bond, status: &Status) -> Reply {
    let mut lines = vec![state(bond, status)];
    lines.extend(waiting(status));
    lines.push(format!("The chain is at block {}.", status.height));
    Reply::new(status, lines.join("\n"))
}

fn state(bond: &Bond, status: &Status) -> String {
    let slash_rate = bond.contract().request().slash_rate;
    let share = slash_rate.map_or("it".to_owned(), |rate| format!("{rate} of it"));
    let unbonder = if slash_rate.is_some() {
        "owner"
    } else {
        "validator"
    };
    // Each state below uses only the fields that it has.
    let amount = btc(Amount::from_sat(status.amount_sat.unwrap_or_default()));
    let txid = status.txid.map(|txid| txid.to_string()).unwrap_or_default();
    let since = status.since_height.unwrap_or_default();
    let free = status.withdraw_height.unwrap_or_default();
    let wait = roughly(free.since(status.height));
    let withdraw = format!("The owner can withdraw at block {free}, in {wait}.");
    match status.state {
        Place::Unfunded if status.waiting.is_some() => {
            "Unfunded: another transaction spends a coin that the funding needs.".to_owned()
        }
        Place::Unfunded => "Unfunded: the funding transaction has not been sent.\n\
             Sign it in your wallet, and send it with `covenant bond fund`."
            .to_owned(),
        Place::InMempool => format!(
            "In the mempool: the funding transaction {txid} waits for a block.\n\
             The bond begins when it confirms. Never replace it: that voids the package."
        ),
        Place::Bonded => format!(
            "Bonded: {amount}, since block {since}.\n{withdraw}\n\
             The validator key can burn {share}. The {unbonder} key can unbond it, which takes {}.",
            unbonding_delay(bond)
        ),
        Place::Unbonding => format!(
            "Unbonding: {amount}, since block {since}.\n{withdraw}\n\
             Until it is withdrawn, the validator key can still burn {share}."
        ),
        Place::Withdrawable => format!(
            "Withdrawable: {amount}, since block {free}.\n\
             Take it with `covenant bond withdraw`. Until then, the validator key can still burn {share}."
        ),
        Place::Withdrawn => format!("Withdrawn in block {since}, by {txid}. The bond has ended."),
        Place::Slashed if status.stage.is_some() => {
            format!("Slashed in block {since}, by {txid}. {amount} is left.\n{withdraw}")
        }
        Place::Slashed if slash_rate.is_some() => {
            format!("Slashed in block {since}, by {txid}. No refund is left to withdraw.")
        }
        Place::Slashed => format!("Slashed in block {since}, by {txid}. The stake is burned."),
        Place::Voided => format!(
            "Voided: the funding was replaced by {txid} in block {since}, \
             so the pre-signed transactions are useless.\n\
             Its coins went where that transaction sent them. \
             Any that reached the bond's address come back with `covenant bond withdraw`, after the lock."
        ),
    }
}

/// What a transaction in the mempool is about to do, if there is one.
fn waiting(status: &Status) -> Option<String> {
    let step = status.waiting?;
    let txid = status.waiting_txid?;
    let what = match step {
        Step::Unbond => "An unbond",
        Step::Slash => "A slash",
        Step::Withdraw => "A withdrawal",
        Step::Void => "A transaction that would void the funding",
    };
    let advice = match step {
        Step::Unbond | Step::Slash => " `covenant bond bump` can raise its fee.",
        Step::Withdraw | Step::Void => "",
    };
    Some(format!("{what} waits in the mempool: {txid}.{advice}"))
}
