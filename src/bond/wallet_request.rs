//! `bond request --wallet`: the question before funding, and the reply for each way that it ends.

use std::cell::Cell;
use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use bitcoin::OutPoint;
use covenant_chain::Node;
use covenant_protocol::printable;
use covenant_staker::workflow::{
    CoinLocks, Misuse, Offer, OwnerKey, Papers, Staker, WalletOutcome, WalletRequest, Warning,
    WorkflowError,
};
use serde_json::json;

use super::cancel::LockAdvice;
use super::next_command::presign_signed;
use super::request::{describe_funded, describe_saved, describe_signing};
use super::{VerifierArgs, describe, fund, unwrap_layers};
use crate::output::{Advised, Reply, confirm, note, shown};
use crate::progress::Terminal;
use crate::warnings;

/// Nobody can answer the question before funding.
#[derive(Debug, thiserror::Error)]
#[error(
    "Standard input cannot answer the question before funding, so this run will save the package and stop. Give --yes to fund without it."
)]
struct NoAnswer;

impl Warning for NoAnswer {
    fn tag(&self) -> &'static str {
        "no-answer"
    }
}

/// What the command tells and asks the staker.
struct Dialogue<'a> {
    package: &'a Path,
    wallet: &'a str,
    yes: bool,
    node: &'a Node,
    args: &'a VerifierArgs,
    advice: LockAdvice,
    has_shown_terms: Cell<bool>,
}

pub(super) async fn run(
    request: WalletRequest<'_>,
    yes: bool,
    args: &VerifierArgs,
) -> anyhow::Result<Reply> {
    let package = request.request.package_path.clone();
    let without_node = WorkflowError::from(Misuse::WalletWithoutNode);
    let dialogue = Dialogue {
        package: &package,
        wallet: request.wallet,
        yes,
        node: request.verifier.node().ok_or(without_node)?,
        args,
        advice: LockAdvice::new(&package, request.wallet, &args.bitcoin),
        has_shown_terms: Cell::new(false),
    };
    let end = request.run(&dialogue, &Terminal).await?;
    let reply = match end.outcome {
        Ok(outcome) => dialogue.describe(outcome).await,
        Err(error) => Err(unwrap_layers(error)),
    };
    match (reply, &end.locks) {
        (Err(error), locks) => Err(dialogue.advice.add_to(error, locks)),
        (Ok(reply), CoinLocks::Held(coins)) => {
            let json = json!({"locked_coins": coins});
            Ok(reply.and(Reply::new(json, dialogue.advice.held(coins))))
        }
        (Ok(reply), CoinLocks::InDoubt(doubt)) => {
            warnings::give(doubt);
            Ok(reply)
        }
        (Ok(reply), CoinLocks::None | CoinLocks::Freed(_)) => Ok(reply),
    }
}

impl Staker for Dialogue<'_> {
    fn note_locks(&self, coins: &[OutPoint]) {
        note(format_args!(
            "{} If this command is interrupted, run it again to go on.",
            self.advice.held(coins)
        ));
    }

    fn expect_question(&self) {
        if !self.yes && is_stdin_mute() {
            warnings::give(&NoAnswer);
        }
    }

    async fn agrees_to(&self, offer: &Offer) -> bool {
        note(self.terms(offer).await.text);
        self.has_shown_terms.set(true);
        let mut question = "Lock these coins in the bond?".to_owned();
        if offer.owner_key == OwnerKey::NotHeld {
            question = format!(
                "The wallet {} does not hold the owner's key: only whoever holds that key can ever get these coins back.\n{question}",
                printable(self.wallet)
            );
        }
        self.yes || confirm(&question)
    }
}

/// Whether standard input is a device such as `/dev/null`. A pipe or a file may hold an answer.
fn is_stdin_mute() -> bool {
    let stdin = std::io::stdin();
    let copy = stdin.as_fd().try_clone_to_owned();
    let metadata = copy.and_then(|copy| File::from(copy).metadata());
    !stdin.is_terminal() && metadata.is_ok_and(|metadata| metadata.file_type().is_char_device())
}

impl Dialogue<'_> {
    async fn terms(&self, offer: &Offer) -> Reply {
        let fee_sat = offer.fee.to_sat();
        let fee = Reply::new(
            json!({"funding_fee_sat": fee_sat, "owner_key": offer.owner_key}),
            format!("The funding transaction pays a fee of {fee_sat} sat."),
        );
        describe_saved(self.package, &offer.saved)
            .and(describe::countdown(offer.saved.package(), Some(self.node)).await)
            .and(fee)
    }

    async fn describe(&self, outcome: WalletOutcome) -> anyhow::Result<Reply> {
        let path = self.package;
        match outcome {
            WalletOutcome::FundedEarlier(saved, status) => {
                let status = describe_funded(path, &saved, &status, self.node, self.args).await;
                Ok(describe_saved(path, &saved).and(status))
            }
            WalletOutcome::Signed(offer, Ok(outcome)) => {
                let sent = fund::report(path, offer.saved.bond(), outcome, self.node).await?;
                let countdown = describe::countdown(offer.saved.package(), Some(self.node)).await;
                let sent = sent.and(countdown);
                // The person has seen the terms above, so only the JSON repeats them.
                let text = sent.text.clone();
                Ok(Reply::new(self.terms(&offer).await.and(sent).json, text))
            }
            WalletOutcome::Signed(offer, Err(error)) => {
                let bond = offer.saved.bond();
                let signed = offer.refused_funding.as_deref();
                Err(fund::advise(error, bond, self.node, path, signed, self.args).await)
            }
            WalletOutcome::HandedOver(offer, papers) => self.describe_papers(&offer, papers).await,
            WalletOutcome::Declined => anyhow::bail!(
                "not funded. Run the same command again to fund this bond, with --yes to skip the question"
            ),
        }
    }

    async fn describe_papers(&self, offer: &Offer, papers: Papers) -> anyhow::Result<Reply> {
        let wallet = printable(self.wallet);
        let presigning = papers
            .slashes
            .map(|files| describe_presigning(self.package, &files));
        let Some((funding, funding_path)) = papers.funding else {
            let presigning = presigning.unwrap_or_default().text;
            anyhow::bail!(Advised {
                cause: format!("not funded: the wallet {wallet} cannot sign as the owner."),
                advice: format!("{presigning}\nThen run this command again."),
            });
        };
        let mut next = Reply::new(
            json!({"funding_file": funding_path.to_string_lossy()}),
            format!("Not funded yet: the wallet {wallet} has not signed, and nothing was sent."),
        );
        let signing = describe_signing(self.package, &funding, Some(&funding_path), self.args);
        if let Some(presigning) = presigning {
            next = next.and(presigning);
        }
        next = next.and(signing);
        let next_text = next.text.clone();
        let mut reply = self.terms(offer).await.and(next);
        if self.has_shown_terms.get() {
            reply.text = next_text;
        }
        Ok(reply)
    }
}

/// How to get the owner's signatures on the slashes in `files` into the package at `path`.
pub(super) fn describe_presigning(path: &Path, files: &[PathBuf; 2]) -> Reply {
    let command = presign_signed(path, files);
    let text = format!(
        "First sign {} and {} with the owner's key, save them under the names below, and run:\n  {command}",
        shown(&files[0]),
        shown(&files[1])
    );
    let files = files.each_ref().map(|file| file.to_string_lossy());
    let json = json!({"psbt_files": files, "presign_command": command.to_string()});
    Reply::new(json, text)
}
