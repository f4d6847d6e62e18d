//! Where a bond's coins are, and what can happen next.

use std::path::Path;

use bitcoin::Amount;
use covenant_protocol::Bond;
use covenant_staker::workflow::Outlook;
use covenant_staker::{Place, Status, Step};
use serde_json::json;

use super::advice::Advice;
use super::terms::unbonding_delay;
use super::{Commands, deadline};
use crate::output::Reply;
use crate::values::{btc, roughly};

/// The status within another command's reply. That has no committee file to go by, so it tells
/// nobody to fund the bond.
pub(in crate::bond) fn status_at(package: &Path, bond: &Bond, status: &Status) -> Reply {
    let outlook = Outlook::unchecked(bond, status);
    let advice = Advice {
        bond,
        status,
        outlook: &outlook,
        commands: Commands::of(package),
        is_aside: true,
    };
    Reply::new(status, text(&advice))
}

/// The status, the deadline, and what to do.
pub(in crate::bond) fn status_with(
    commands: Commands<'_>,
    bond: &Bond,
    status: &Status,
    outlook: &Outlook,
) -> Reply {
    let is_unmined = matches!(status.state, Place::Unfunded | Place::InMempool);
    let deadline = deadline::keys(outlook.deadline, is_unmined.then_some(status.height));
    let prospect = json!({
        "outlook": outlook.prospect.as_str(),
        "outlook_reason": outlook.prospect.reason(),
    });
    let keys = Reply::new(status, "")
        .and(Reply::new(deadline, ""))
        .and(Reply::new(prospect, ""));
    let advice = Advice {
        bond,
        status,
        outlook,
        commands,
        is_aside: false,
    };
    Reply::new(keys.json, text(&advice))
}

fn text(advice: &Advice<'_>) -> String {
    let status = advice.status;
    let mut lines = vec![state(advice.commands, advice.bond, status)];
    lines.extend(waiting(advice.commands, status));
    lines.extend(advice.lines());
    lines.push(format!("The chain is at block {}.", status.height));
    lines.join("\n")
}

fn state(commands: Commands<'_>, bond: &Bond, status: &Status) -> String {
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
        Place::Unfunded => "Unfunded: this node has not seen the funding transaction.".to_owned(),
        Place::InMempool => {
            format!("In the mempool: the funding transaction {txid} waits for a block.")
        }
        Place::Bonded => format!(
            "Bonded: {amount}, since block {since}.\n{withdraw}\n\
             The validator key can burn {share}. The {unbonder} key can unbond it, which takes {}.",
            unbonding_delay(bond)
        ),
        Place::Unbonding => format!(
            "Unbonding: {amount}, since block {since}.\n{withdraw}\n\
             Until it is withdrawn, the validator key can still burn {share}."
        ),
        // A withdrawal would replace the renewal, and so void the new bond.
        Place::Withdrawable if status.renewed => format!(
            "Withdrawable: {amount}, since block {free}, and on its way into a new bond.\n\
             Until the renewal confirms, the validator key can still burn {share}."
        ),
        Place::Withdrawable => format!(
            "Withdrawable: {amount}, since block {free}.\n\
             Take it with {}, or stake it again with `covenant bond renew`.\n\
             Until then, the validator key can still burn {share}.",
            commands.withdraw()
        ),
        Place::Withdrawn if status.renewed => format!(
            "Renewed in block {since}, by {txid}: the stake went into a new bond, not to a wallet."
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
             Any that reached the bond's address come back with {}, after the lock.\n\
             To stake again, run `covenant bond request` with a new draft and another --out. \
             If your wallet still has other coins of this funding locked, {} frees them.",
            commands.withdraw(),
            commands.cancel()
        ),
    }
}

/// What a transaction in the mempool is about to do, if there is one.
fn waiting(commands: Commands<'_>, status: &Status) -> Option<String> {
    let step = status.waiting?;
    let txid = status.waiting_txid?;
    let what = match step {
        Step::Unbond => "An unbond",
        Step::Slash => "A slash",
        Step::Withdraw if status.renewed => "A renewal",
        Step::Withdraw => "A withdrawal",
        Step::Void => "A transaction that would void the funding",
    };
    let advice = match step {
        Step::Unbond | Step::Slash => format!(" {} can raise its fee.", commands.bump()),
        Step::Withdraw | Step::Void => String::new(),
    };
    Some(format!("{what} waits in the mempool: {txid}.{advice}"))
}
