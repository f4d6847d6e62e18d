//! `bond verify`, `bond show` and `bond status`, and a bond in plain words.

use covenant_chain::Node;
use covenant_protocol::{Bond, Height, Lock, MemberName, Stage, VerifiedPackage};
use covenant_staker::{Key, PackageFile, Place, Status, Step};
use serde_json::json;

use super::{PackageArg, VerifierArgs};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, facts};
use crate::progress::Progress;
use crate::values::{self, btc, roughly};

#[derive(clap::Args)]
pub(crate) struct VerifyArgs {
    #[command(flatten)]
    package: PackageArg,
    #[command(flatten)]
    verifier: VerifierArgs,
}

#[derive(clap::Args)]
pub(crate) struct ShowArgs {
    /// Print only the descriptors, with which a wallet watches the bond
    #[arg(long)]
    descriptors: bool,
    /// A key of the bond with its place in your wallet, [fingerprint/path]hex, if the package lacks that
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    origin: Vec<Key>,
    #[command(flatten)]
    status: StatusArgs,
}

#[derive(clap::Args)]
pub(crate) struct StatusArgs {
    #[command(flatten)]
    package: PackageArg,
    /// When looking for how a bond ended, read no block below this
    #[arg(long, value_name = "HEIGHT", default_value = "0", value_parser = values::height)]
    from_height: Height,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(super) async fn verify(args: VerifyArgs) -> anyhow::Result<Reply> {
    let package = PackageFile::read(&args.package.package)?.package;
    let package = args
        .verifier
        .open(Some(package.request.committee))
        .await?
        .verify(&package, Progress::scan())
        .await?;
    package.bond().check_slashable()?;
    Ok(verified(&package))
}

pub(super) async fn show(args: ShowArgs) -> anyhow::Result<Reply> {
    let (bond, mut origins) = args.status.package.open()?;
    if args.descriptors {
        super::spend::add_origins(&bond, &mut origins, &args.origin)?;
        let descriptors: Vec<_> = bond
            .contract()
            .stages()
            .iter()
            .map(|&stage| origins.descriptor(bond.contract(), stage))
            .collect();
        // The JSON is the argument of Core's `importdescriptors`.
        return Ok(Reply::new(
            descriptors
                .iter()
                .map(|desc| json!({"desc": desc, "timestamp": 0}))
                .collect::<Vec<_>>(),
            descriptors.join("\n"),
        ));
    }
    let whereabouts = match args.status.bitcoin.optional(bond.package().network).await? {
        Some(node) => look_up(&bond, &node, args.status.from_height).await?,
        None => Reply::new(
            json!({}),
            "To see where the coins are, name a node with --bitcoin-rpc.",
        ),
    };
    Ok(terms(&bond).and(whereabouts))
}

pub(super) async fn status(args: StatusArgs) -> anyhow::Result<Reply> {
    let (bond, _) = args.package.open()?;
    look_up(
        &bond,
        &args.bitcoin.required(bond.package().network).await?,
        args.from_height,
    )
    .await
}

async fn look_up(bond: &Bond, node: &Node, floor: Height) -> anyhow::Result<Reply> {
    Ok(describe_status(bond, &locate(bond, node, floor).await?))
}

pub(super) async fn locate(bond: &Bond, node: &Node, floor: Height) -> anyhow::Result<Status> {
    let mut progress = Progress::new();
    let report = |height| {
        progress.tick(|| format!("looking for the bond's last transaction in block {height}"))
    };
    Ok(covenant_staker::status(bond, node, floor, report).await?)
}

fn terms(bond: &Bond) -> Reply {
    let package = bond.package();
    let contract = bond.contract();
    let request = contract.request();
    let lock = match request.lock {
        Lock::Blocks(blocks) => format!(
            "{blocks} blocks from the funding ({})",
            roughly(blocks.into())
        ),
        Lock::Until(height) => format!("until block {height}"),
    };
    let (validator_can, owner_can) = match request.slash_rate {
        None => ("can unbond, and burn the stake".to_owned(), "can withdraw"),
        Some(rate) => (
            format!("can burn {rate} of the stake: {}", btc(contract.burn())),
            "can unbond and withdraw",
        ),
    };
    let mut text = facts([
        ("Bond", package.id.to_string()),
        (
            "Stake",
            format!(
                "{} on {}",
                btc(contract.amount(Stage::Bond)),
                package.network
            ),
        ),
        ("Address", package.bond.address.clone()),
        ("Outpoint", package.bond.outpoint.to_string()),
        (
            "Validator",
            format!("{} ({validator_can})", request.validator),
        ),
        ("Owner", format!("{} ({owner_can})", request.owner)),
        ("Lock", lock),
        (
            "Unbonding",
            format!(
                "{} blocks ({})",
                request.unbonding_blocks,
                roughly(request.unbonding_blocks.into())
            ),
        ),
        (
            "Fees",
            format!(
                "{} sat and an anchor of 240 sat to unbond or slash",
                request.fee_sat
            ),
        ),
        (
            "Signed by",
            MemberName::list(package.members.iter().map(|member| &member.name)),
        ),
    ]);
    if bond.check_slashable().is_err() {
        text += "\nThis delegation is no stake until you sign its slashes with `covenant bond presign`.";
    }
    let json = json!({
        "kind": request.kind, "slash_rate": request.slash_rate, "burn_sat": contract.burn().to_sat(),
        "slashable": bond.check_slashable().is_ok(),
        "id": package.id, "network": package.network, "committee": request.committee, "validator": request.validator,
        "owner": request.owner, "lock": request.lock, "unbonding_blocks": request.unbonding_blocks, "fee_sat": request.fee_sat,
        "bond": package.bond, "unbonding": package.unbonding,
        "members": package.members.iter().map(|member| &member.name).collect::<Vec<_>>(),
    });
    Reply::new(json, text)
}

pub(super) fn verified(package: &VerifiedPackage) -> Reply {
    let text = match package.fund_by() {
        None => "Verified: every member of the committee signed.".to_owned(),
        Some(height) if package.excluded().is_empty() => format!(
            "Verified: every member signed. The committee is retired, so it counts as stake only if funded by block {height}."
        ),
        Some(height) => format!(
            "Verified: the chain had excluded {}, and all others signed. It counts as stake only if funded by block {height}.",
            MemberName::list(package.excluded())
        ),
    };
    let json = json!({"verified": true, "excluded": package.excluded(), "fund_by_height": package.fund_by()});
    terms(package.bond()).and(Reply::new(json, text))
}

pub(super) fn describe_status(bond: &Bond, status: &Status) -> Reply {
    let amount = btc(bitcoin::Amount::from_sat(status.amount_sat.unwrap_or(0)));
    let rate = bond.contract().request().slash_rate;
    let share = rate.map_or("it".to_owned(), |rate| format!("{rate} of it"));
    let since = status.since_height.unwrap_or_default();
    let free = status.withdraw_height.unwrap_or_default();
    let txid = status.txid.map(|txid| txid.to_string()).unwrap_or_default();
    let withdraw = format!(
        "The owner can withdraw at block {free}, in {}.",
        roughly(free.since(status.height))
    );
    let delay = bond.contract().request().unbonding_blocks;
    let mut text = match status.state {
Place::Unfunded if status.waiting.is_some() => "Unfunded: another transaction spends a coin that the funding needs.".to_owned(),
        Place::Unfunded => "Unfunded: the funding transaction has not been sent.\nSign it in your wallet, and send it with `covenant bond fund`.".to_owned(),
        Place::InMempool => format!("In the mempool: the funding transaction {txid} waits for a block.\nThe bond begins when it confirms. Never replace it: that voids the package."),
        Place::Bonded => format!(
            "Bonded: {amount}, since block {since}.\n{withdraw}\nThe validator key can burn {share}. The {} key can unbond it, which takes {delay} blocks ({}).",
            if rate.is_some() { "owner" } else { "validator" },
            roughly(delay.into())
        ),
        Place::Unbonding => format!("Unbonding: {amount}, since block {since}.\n{withdraw}\nUntil it is withdrawn, the validator key can still burn {share}."),
        Place::Withdrawable => format!(
            "Withdrawable: {amount}, since block {free}.\nTake it with `covenant bond withdraw`. Until then, the validator key can still burn {share}."
        ),
        Place::Withdrawn => format!("Withdrawn in block {since}, by {txid}. The bond has ended."),
        Place::Slashed if status.stage.is_some() => format!("Slashed in block {since}, by {txid}. {amount} is left.\n{withdraw}"),
        Place::Slashed if rate.is_some() => format!("Slashed in block {since}, by {txid}. No refund is left to withdraw."),
        Place::Slashed => format!("Slashed in block {since}, by {txid}. The stake is burned."),
        Place::Voided => format!(
            "Voided: the funding was replaced by {txid} in block {since}, so the pre-signed transactions are useless.\n\
             Its coins went where that transaction sent them. Any that reached the bond's address come back with `covenant bond withdraw`, after the lock."
        ),
    };
    if let (Some(step), Some(txid)) = (status.waiting, status.waiting_txid) {
        let (what, advice) = match step {
            Step::Unbond => ("An unbond", " `covenant bond bump` can raise its fee."),
            Step::Slash => ("A slash", " `covenant bond bump` can raise its fee."),
            Step::Withdraw => ("A withdrawal", ""),
            Step::Void => ("A transaction that would void the funding", ""),
        };
        text += &format!("\n{what} waits in the mempool: {txid}.{advice}");
    }
    Reply::new(
        status,
        format!("{text}\nThe chain is at block {}.", status.height),
    )
}
