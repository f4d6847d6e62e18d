//! `bond request --wallet`: from a Bitcoin Core wallet to a funded bond in one command.

use std::path::Path;

use anyhow::Context;
use bitcoin::{Amount, FeeRate};
use covenant_chain::Node;
use covenant_config::FileError;
use covenant_protocol::{Height, Tag};
use covenant_staker::{Coordinator, CoreWallet, Draft, PackageFile, Place, StakerError, Verifier};
use serde_json::json;

use super::request::{RequestArgs, ask};
use super::{fund, inspect, presign};
use crate::output::{Reply, Usage, confirm, note};
use crate::progress::Progress;

pub(super) async fn request(
    args: &RequestArgs,
    name: &str,
    verifier: &Verifier,
    coordinator: &Coordinator,
) -> anyhow::Result<Reply> {
    let node = verifier.node().ok_or_else(|| {
        Usage("--wallet needs its node: give --bitcoin-rpc and --bitcoin-cookie".into())
    })?;
    let wallet = CoreWallet::new(node, name);
    let common = &args.common;
    common.check_paths()?;
    // The draft waits here until the package holds it, so that a second run asks for the same bond.
    let draft_path = common.out.with_added_extension("draft.psbt");

    let resumed = draft_path.exists();
    let draft = if common.out.exists() {
        let saved = PackageFile::read(&common.out)
            .map_err(|_| FileError::Exists(common.out.clone()))?
            .package;
        if !common.order().matches(verifier.committee(), &saved.request) {
            anyhow::bail!(FileError::invalid(
                &common.out,
                format!(
                    "holds another package (bond {}); choose another file",
                    saved.id
                )
            ));
        }
        let package = verifier.verify(&saved, Progress::scan()).await?;
        let status = covenant_staker::status(package.bond(), node, Height(0), |_| ()).await?;
        if status.state != Place::Unfunded {
            anyhow::ensure!(
                status.state != Place::Voided,
                "this bond's funding was replaced; choose another --out for a new bond"
            );
            return Ok(common
                .save(&package)?
                .and(inspect::describe_status(package.bond(), &status)));
        }
        let draft = wallet.redraft(&saved.request.funding).await?;
        anyhow::ensure!(
            pays(&draft, args.fee_rate),
            "the saved package fixes its funding at another fee rate; choose another --out for a new bond, or leave out --fee-rate"
        );
        draft
    } else {
        first_draft(args, verifier, node, &wallet, &draft_path).await?
    };

    wallet.reserve(&draft, true).await?;
    let obtain = async |request: &_| ask(coordinator, verifier, request, args.wait).await;
    let mut package = match common.package(verifier, &draft, obtain).await {
        Ok(package) => package,
        Err(error) if may_be_signed(&error, resumed) => return Err(error),
        Err(error) => {
            _ = std::fs::remove_file(&draft_path);
            wallet.reserve(&draft, false).await?;
            return Err(error);
        }
    };
    let mut reply = common.save(&package)?;
    _ = std::fs::remove_file(&draft_path);
    if package.bond().check_slashable().is_err() {
        let mut bond = package.bond().clone();
        let signed = presign::with_wallet(&mut bond, &wallet).await;
        signed.context(
            "not funded. Run `covenant bond presign` on the saved package, and then this again",
        )?;
        bond.owner_signatures()
            .map(|signatures| package.add_owner_signatures(*signatures))
            .transpose()?;
        reply = common.save(&package)?;
    }
    let funding = draft.funding(&package)?;
    let fee = funding.fee().map_or(0, Amount::to_sat);
    note(format_args!(
        "{}\nThe funding transaction pays a fee of {fee} sat.",
        std::mem::take(&mut reply.text)
    ));
    if !args.yes && !confirm("Lock these coins in the bond?") {
        wallet.reserve(&draft, false).await?;
        anyhow::bail!(
            "not funded. Run the same command again to fund this bond, with --yes to skip the question"
        );
    }
    // The question may have stood for hours, and a roster ages.
    let package = verifier
        .verify(package.bond().package(), Progress::scan())
        .await?;
    let sent = fund::send(&package, wallet.sign(&funding).await?, node).await?;
    Ok(Reply {
        text: sent.text.clone(),
        ..reply
            .and(sent)
            .and(Reply::new(json!({"funding_fee_sat": fee}), ""))
    })
}

/// Whether an earlier draft's fee fits `rate`. Its signed size is not known, so this takes any from a Taproot
/// witness per input to a multisig one, and a little more for change that was too small to keep.
fn pays(draft: &Draft, rate: Option<FeeRate>) -> bool {
    let (Some(rate), Some(fee), tx) = (rate, draft.fee(), draft.transaction()) else {
        return true;
    };
    let due = |per_input: usize| {
        rate.fee_vb((tx.base_size() + per_input * tx.input.len()) as u64)
            .unwrap_or(Amount::MAX_MONEY)
    };
    (due(16)..=due(140) + Amount::from_sat(1_000)).contains(&fee)
}

/// Whether the committee may sign this draft in spite of `error`, so that it must be kept for the next run.
fn may_be_signed(error: &anyhow::Error, resumed: bool) -> bool {
    match error.downcast_ref() {
        Some(StakerError::Refused(refusal)) => {
            matches!(refusal.tag, Tag::RosterUnconfirmed | Tag::StoreUnwritable)
                || (resumed && refusal.tag == Tag::Busy)
        }
        Some(StakerError::Coordinator(..)) => resumed,
        Some(StakerError::Pending(_) | StakerError::Lost(..) | StakerError::Chain(_)) => true,
        _ => false,
    }
}

async fn first_draft(
    args: &RequestArgs,
    verifier: &Verifier,
    node: &Node,
    wallet: &CoreWallet,
    path: &Path,
) -> anyhow::Result<Draft> {
    let order = args.common.order();
    order.check(verifier.committee(), Some(node.info().await?.tip.height))?;
    if path.exists() {
        let draft = Draft::read(path)?;
        let mut usable = true;
        for input in &draft.transaction().input {
            usable &= node.is_unspent(input.previous_output).await?;
        }
        if usable
            && pays(&draft, args.fee_rate)
            && order.request(verifier.committee(), &draft).is_ok()
        {
            return Ok(draft);
        }
        // Left by a run with another amount or fee rate, or its coins have gone since.
        wallet.reserve(&draft, false).await?;
        std::fs::remove_file(path).map_err(FileError::io(path))?;
    }
    let draft = wallet.draft(order.amount, args.fee_rate).await?;
    draft.save(path)?;
    Ok(draft)
}
