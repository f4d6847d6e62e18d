//! `bond renew`: from a withdrawable bond to a new one, in one transaction.

use std::path::PathBuf;
use std::time::Duration;

use bitcoin::{Amount, FeeRate};
use covenant_chain::Node;
use covenant_protocol::{ANCHOR_VALUE, Height, Lock, Stage};
use covenant_staker::workflow::{
    BondRenewal, NextCommand, RenewalEnd, RenewalPapers, RenewalSigner, RenewalStart, SavedPackage,
    StoredBond, TermChanges, UnfundedRenewal,
};
use covenant_staker::{Key, PackageFile, Place, Status};
use serde_json::json;

use super::fee_limit::FeeLimitArgs;
use super::request::{describe_saved, describe_signing};
use super::wallet_request::describe_presigning;
use super::{CoordinatorArgs, VerifierArgs, describe, fund};
use crate::output::{Advised, Reply, confirm, note};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("signing").required(true).multiple(true))]
pub(crate) struct Args {
    /// The old bond's package file
    package: PathBuf,
    /// Where to save the new package. Back it up: you need it to get the coins back
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Sign with the old owner's private key in this file, hex or WIF
    #[arg(long, value_name = "FILE", group = "signing", conflicts_with_all = ["wallet", "psbt_out"], value_parser = values::KEY_FILE)]
    key_file: Option<PathBuf>,
    /// Sign with this wallet of your Bitcoin Core. A watch-only one gives a PSBT to sign
    #[arg(long, value_name = "NAME", group = "signing")]
    wallet: Option<String>,
    /// Write a PSBT for an outside signer, and send nothing
    #[arg(long, value_name = "FILE", group = "signing")]
    psbt_out: Option<PathBuf>,
    /// A key of the old bond with its place in your wallet, [fingerprint/path]hex, if the package lacks that
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    origin: Vec<Key>,
    #[command(flatten)]
    terms: TermArgs,
    /// The renewal's fee rate in sat/vB [default: the node's estimate]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    #[command(flatten)]
    limit: FeeLimitArgs,
    /// Send the renewal without asking
    #[arg(long, short)]
    yes: bool,
    /// How long to wait for the committee
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    wait: Duration,
    #[command(flatten)]
    coordinator: CoordinatorArgs,
    #[command(flatten)]
    verifier: VerifierArgs,
}

/// The flags that change the old bond's terms.
#[derive(clap::Args)]
struct TermArgs {
    /// The validator's public key, which can slash: hex, or [fingerprint/path]hex [default: as before]
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    validator: Option<Key>,
    /// The key that withdraws the new bond. Whoever holds it gets the stake [default: as before]
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    owner: Option<Key>,
    /// Stake with someone else's validator. A delegation stays one without this
    #[arg(long)]
    delegate: bool,
    /// Lock the stake for this many blocks from the renewal [default: as before]
    #[arg(long, value_name = "N", conflicts_with = "lock_until", value_parser = values::relative_blocks)]
    lock_blocks: Option<u16>,
    /// Lock the stake until the chain reaches this height
    #[arg(long, value_name = "HEIGHT", value_parser = values::height)]
    lock_until: Option<Height>,
    /// The delay between unbonding and withdrawal [default: as before]
    #[arg(long, value_name = "N", value_parser = values::relative_blocks)]
    unbonding_blocks: Option<u16>,
    /// The fee of each pre-signed transaction, such as 2000sat [default: as before]
    #[arg(long, value_name = "AMOUNT", value_parser = values::amount)]
    fee: Option<Amount>,
}

impl TermArgs {
    fn changes(&self) -> TermChanges {
        let until = self.lock_until.map(Lock::Until);
        TermChanges {
            validator: self.validator.clone(),
            owner: self.owner.clone(),
            delegate: self.delegate,
            lock: self.lock_blocks.map(Lock::Blocks).or(until),
            unbonding_blocks: self.unbonding_blocks,
            fee: self.fee,
        }
    }
}

impl Args {
    fn signer(&self) -> RenewalSigner<'_> {
        let wallet = self.wallet.as_deref();
        match (&self.key_file, &self.psbt_out) {
            (Some(path), _) => RenewalSigner::KeyFile(path),
            (None, Some(path)) => RenewalSigner::Psbt { path, wallet },
            (None, None) => RenewalSigner::Wallet(wallet.unwrap_or_default()),
        }
    }
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let mut old = StoredBond::read(&args.package)?;
    old.add_origins(&args.origin)?;
    // A new bond goes to the present committee. One that is saved already stays with its own.
    let saved = args.out.is_file().then(|| PackageFile::read(&args.out));
    let committee = saved
        .and_then(Result::ok)
        .map(|file| file.package.request.committee);
    let verifier = args.verifier.open(committee).await?;
    let network = verifier.committee().terms().network;
    let node = args.verifier.bitcoin.required(network).await?;
    let coordinator = args.coordinator.open(verifier.committee())?;
    let renewal = BondRenewal {
        old: &old,
        old_path: args.package.clone(),
        changes: args.terms.changes(),
        signer: args.signer(),
        rate: args.fee_rate,
        fee_limit: args.limit.limit(),
        package_path: args.out.clone(),
        wait: args.wait,
        node: &node,
        verifier: &verifier,
        coordinator: &coordinator,
    };
    let dialogue = Dialogue {
        args: &args,
        old: &old,
        node: &node,
    };
    let mut reply = match Box::pin(renewal.prepare(&Terminal)).await? {
        RenewalStart::RenewedEarlier(saved, status) => dialogue.renewed_earlier(&saved, &status),
        RenewalStart::Unfunded(unfunded) => dialogue.finish(&unfunded).await?,
        RenewalStart::Unavailable(obstacle, status) => anyhow::bail!(Advised {
            cause: format!("{obstacle}."),
            advice: describe::status_at(&args.package, &old.bond, &status).text,
        }),
    };
    reply.json["renews"] = json!(old.bond.package().id);
    Ok(reply)
}

/// What the command tells and asks the staker.
struct Dialogue<'a> {
    args: &'a Args,
    old: &'a StoredBond,
    node: &'a Node,
}

impl Dialogue<'_> {
    /// Shows the terms, asks if coins are to move, and reports what came of the renewal.
    async fn finish(&self, unfunded: &UnfundedRenewal<'_>) -> anyhow::Result<Reply> {
        let args = self.args;
        let saved = unfunded.saved();
        let mut terms = self.terms(unfunded).await;
        if unfunded.would_send() {
            // The person sees the terms here, so only the JSON repeats them.
            note(std::mem::take(&mut terms.text));
            anyhow::ensure!(
                args.yes || confirm("Lock the old stake in this bond?"),
                "not renewed. Run the same command again to renew, with --yes to skip the question"
            );
        }
        let outcome = match unfunded.finish(&Terminal).await? {
            RenewalEnd::Signed(outcome) => {
                let mut sent = fund::report(&args.out, saved.bond(), outcome, self.node).await?;
                sent.text += &format!(" To raise its fee: {}", self.bump_command());
                sent.and(describe::countdown(saved.package(), Some(self.node)).await)
            }
            RenewalEnd::HandedOver(papers) => self.papers(&papers),
            RenewalEnd::NotSent(error, signed) => {
                let signed = signed.as_deref();
                let bond = saved.bond();
                let advised =
                    fund::advise(error, bond, self.node, &args.out, signed, &args.verifier);
                return Err(advised.await);
            }
            RenewalEnd::NeedsPresigning(slashes) => anyhow::bail!(self.needs_presigning(&slashes)),
        };
        let mut reply = terms
            .and(outcome)
            .and(self.reminders(saved, Place::Unfunded));
        reply.text = reply.text.trim_start().to_owned();
        Ok(reply)
    }

    async fn terms(&self, unfunded: &UnfundedRenewal<'_>) -> Reply {
        let saved = unfunded.saved();
        let fee = unfunded.fee();
        let stake = Amount::from_sat(saved.bond().package().request.amount_sat);
        let text = format!(
            "The renewal spends the old stake of {}. It pays a fee of {} sat, and {} sat to an anchor \
             through which that fee can be raised.",
            btc(stake + fee + ANCHOR_VALUE),
            fee.to_sat(),
            ANCHOR_VALUE.to_sat()
        );
        describe_saved(&self.args.out, saved)
            .and(describe::countdown(saved.package(), Some(self.node)).await)
            .and(Reply::new(json!({"funding_fee_sat": fee.to_sat()}), text))
    }

    fn papers(&self, papers: &RenewalPapers) -> Reply {
        let out = &self.args.out;
        let path = &papers.funding_path;
        let json = json!({"funding_file": path.to_string_lossy(), "sent": false});
        let mut reply = Reply::new(json, "Not renewed yet: nothing was signed or sent.");
        if let Some(slashes) = &papers.slashes {
            reply = reply.and(describe_presigning(out, slashes));
        }
        reply.and(describe_signing(
            out,
            &papers.funding,
            Some(path),
            &self.args.verifier,
        ))
    }

    fn needs_presigning(&self, slashes: &[PathBuf; 2]) -> Advised {
        let out = &self.args.out;
        let with_key = NextCommand::new("bond presign --key-file FILE").path(out);
        Advised {
            cause: "not renewed: the new owner has to sign the delegation's two slashes.".into(),
            advice: format!(
                "{}\nOr, with that key in a file:\n  {with_key}\nThen run this command again.",
                describe_presigning(out, slashes).text
            ),
        }
    }

    fn renewed_earlier(&self, saved: &SavedPackage, status: &Status) -> Reply {
        let out = &self.args.out;
        let mut reply = describe_saved(out, saved)
            .and(Reply::new(json!({}), "The renewal was sent already."))
            .and(describe::status_at(out, saved.bond(), status));
        if matches!(status.state, Place::InMempool | Place::Bonded) {
            reply = reply.and(self.reminders(saved, status.state));
        }
        reply
    }

    fn bump_command(&self) -> NextCommand {
        let bump = NextCommand::new("bond bump").path(&self.args.out);
        match &self.args.wallet {
            Some(name) => bump.word("--wallet").word(name),
            None => bump.word("--fee-key-file").word("FILE"),
        }
    }

    /// What a renewal leaves to the staker, while the new bond is in `state`.
    fn reminders(&self, saved: &SavedPackage, state: Place) -> Reply {
        let register = NextCommand::new("bond register").path(&self.args.out);
        let withdraw = NextCommand::new("bond withdraw").path(&self.args.package);
        let mut lines = Vec::new();
        // No slash spends a refund.
        let spent = saved.bond().contract().funding().input[0].previous_output;
        let slashable =
            [Stage::Bond, Stage::Unbonding].map(|stage| self.old.bond.contract().outpoint(stage));
        if state != Place::Bonded && slashable.contains(&spent) {
            lines.push(
                "Until the renewal confirms, the old validator key can still burn the old bond."
                    .to_owned(),
            );
        }
        lines.push(format!(
            "The new bond counts as stake only once it is registered:\n  {register} --node URL --wait 2h"
        ));
        lines.push(format!(
            "Keep the old package. Any stray coins at its addresses stay there for `{withdraw}`."
        ));
        Reply::new(json!({}), lines.join("\n"))
    }
}
