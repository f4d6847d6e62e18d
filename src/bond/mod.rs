//! `covenant bond`: the staker's commands. Each parses its flags, calls `covenant_staker`, and prints.

mod bump;
mod cancel;
mod committees;
mod describe;
mod exclusions;
pub(crate) mod fee_limit;
mod fetch;
mod fund;
mod inspect;
mod list;
pub(crate) mod next_command;
mod order;
mod presign;
mod register;
mod renew;
mod request;
mod spend;
mod template;
mod wallet_request;

use std::path::PathBuf;
use std::sync::Arc;

use covenant_protocol::{Committee, CommitteeId};
use covenant_staker::workflow::{self, StoredBond, WorkflowError};
use covenant_staker::{Coordinator, Signed, Verifier};

use crate::bitcoin_args::{BitcoinArgs, CacheArgs};
use crate::output::{Afterword, Reply, Usage};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    cache: CacheArgs,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Get a bond pre-signed, verify it, and make its funding PSBT
    #[command(after_help = "Examples:
  covenant bond request --coordinator http://127.0.0.1:7480 --committee committee.toml --validator $KEY \\
      --amount 0.5btc --lock-blocks 10000 --funding draft.psbt --out package.json --funding-out funding.psbt
  covenant bond request --coordinator http://127.0.0.1:7480 --committee committee.toml --validator $KEY \\
      --amount 0.5btc --lock-blocks 10000 --wallet savings --out package.json
  covenant bond request --coordinator http://127.0.0.1:7480 --committee committee.toml --delegate --validator $KEY \\
    --owner $OWNER --amount 0.5btc --lock-blocks 10000 --wallet savings --out package.json")]
    Request(request::RequestArgs),
    /// Get a bond pre-signed on Bitcoin itself, without a coordinator
    #[command(after_help = "Example:
  covenant bond challenge --committee committee.toml --validator $KEY --amount 0.5btc --lock-blocks 10000 \\
      --funding draft.psbt --out package.json --funding-out funding.psbt --fee-key-file fee.key")]
    Challenge(request::ChallengeArgs),
    /// Unlock the coins that an unfunded `bond request --wallet` has locked
    #[command(after_help = "Example:\n  covenant bond cancel package.json --wallet savings")]
    Cancel(cancel::Args),
    /// Sign a delegation's two slashes as its owner, which makes it stake
    #[command(after_help = "Examples:
  covenant bond presign package.json --wallet savings
  covenant bond presign package.json --key-file owner.key
  covenant bond presign package.json --psbt-out unsigned
  covenant bond presign package.json --signed slash.psbt slash_unbonding.psbt")]
    Presign(presign::Args),
    /// Check a package against your own committee file
    #[command(
        after_help = "Example:\n  covenant bond verify package.json --committee committee.toml"
    )]
    Verify(inspect::VerifyArgs),
    /// Send the funding transaction that your wallet signed, if it is the package's
    #[command(
        after_help = "Example:\n  covenant bond fund package.json signed.psbt --committee committee.toml"
    )]
    Fund(fund::Args),
    /// Hand a funded bond's package to a finality node, so that it counts as stake
    #[command(
        after_help = "Example:\n  covenant bond register package.json --node 127.0.0.1:7490 --wait 2h"
    )]
    Register(register::Args),
    /// Show a bond's terms, and with a node where its coins are
    #[command(
        after_help = "Examples:\n  covenant bond show package.json\n  covenant bond show package.json --descriptors"
    )]
    Show(inspect::ShowArgs),
    /// Say where a bond's coins are, and what can happen next
    #[command(after_help = "Example:\n  covenant bond status package.json")]
    Status(inspect::StatusArgs),
    /// List a folder's bonds, with their states and when each can be withdrawn
    #[command(
        after_help = "Examples:\n  covenant bond list\n  covenant bond list bonds --csv\n\nThe exit status is 1 if a package is damaged or could not be looked up."
    )]
    List(list::Args),
    /// Leave the bond early, through the unbonding delay
    #[command(
        after_help = "Examples:\n  covenant bond unbond package.json --wallet savings\n  covenant bond unbond package.json --key-file validator.key\n  covenant bond unbond package.json --psbt-out unbond.psbt"
    )]
    Unbond(spend::SpendArgs),
    /// Burn the stake with the validator's key
    #[command(after_help = "Example:\n  covenant bond slash package.json --key-file validator.key")]
    Slash(spend::SlashArgs),
    /// Take back every coin at the bond's addresses whose lock has passed
    #[command(
        after_help = "Examples:\n  covenant bond withdraw package.json --wallet savings\n  covenant bond withdraw package.json --to $ADDRESS --key-file owner.key"
    )]
    Withdraw(spend::WithdrawArgs),
    /// Turn a withdrawable bond into a new one, in one transaction
    #[command(after_help = "Examples:
  covenant bond renew old.json --out new.json --committee committee.toml --key-file owner.key
  covenant bond renew old.json --out new.json --committee committee.toml --wallet savings --lock-blocks 20000
  covenant bond renew old.json --out new.json --committee committee.toml --psbt-out renewal.psbt")]
    Renew(renew::Args),
    /// Send an unbond, slash or withdrawal that an outside signer has signed
    #[command(after_help = "Example:\n  covenant bond broadcast package.json signed.psbt")]
    Broadcast(spend::BroadcastArgs),
    /// Raise the fee of a funding or a pre-signed transaction with a child (CPFP)
    #[command(after_help = "Examples:
  covenant bond bump package.json --fee-rate 40 --wallet savings
  covenant bond bump package.json --tx unbond --key-file validator.key --fee-key-file fee.key
  covenant bond bump package.json --signed signed.psbt --committee committee.toml --wallet savings")]
    Bump(bump::Args),
    /// Get a lost package back from the coordinator
    #[command(after_help = "Examples:
  covenant bond fetch --coordinator http://127.0.0.1:7480 --committee committee.toml --id $ID --out package.json
  covenant bond fetch --coordinator http://127.0.0.1:7480 --committee committee.toml --validator $KEY --out-dir bonds")]
    Fetch(fetch::Args),
    /// Build the bond with OP_CHECKTEMPLATEVERIFY and no committee
    #[command(
        after_help = "Example:\n  covenant bond template --ctv --network signet --validator $KEY --amount 0.5btc --lock-blocks 10000 --print-only"
    )]
    Template(template::Args),
}

pub(crate) async fn run(args: Args) -> anyhow::Result<Reply> {
    args.cache.adopt();
    let outcome = match args.command {
        Command::Request(args) => request::request(args).await,
        Command::Challenge(args) => request::challenge(args).await,
        Command::Cancel(args) => cancel::run(args).await,
        Command::Presign(args) => presign::run(args).await,
        Command::Verify(args) => inspect::verify(args).await,
        Command::Fund(args) => fund::run(args).await,
        Command::Register(args) => register::run(args).await,
        Command::Show(args) => inspect::show(args).await,
        Command::Status(args) => inspect::status(args).await,
        Command::List(args) => list::run(args).await,
        Command::Unbond(args) => spend::unbond(args).await,
        Command::Slash(args) => spend::slash(args).await,
        Command::Withdraw(args) => spend::withdraw(args).await,
        Command::Renew(args) => renew::run(args).await,
        Command::Broadcast(args) => spend::broadcast(args).await,
        Command::Bump(args) => bump::run(args).await,
        Command::Fetch(args) => fetch::run(args).await,
        Command::Template(args) => template::run(args).await,
    };
    outcome.map_err(|error| match error.downcast() {
        Ok(error) => unwrap_layers(error),
        Err(other) => other,
    })
}

/// Turns the layers of `error` into contexts. `output` chooses the tag and the exit status by downcasting,
/// which sees through a context and not through an enum.
pub(crate) fn unwrap_layers(error: WorkflowError) -> anyhow::Error {
    match error {
        WorkflowError::Staker(error) => error.into(),
        WorkflowError::Pending(pending) => pending.into(),
        in_use @ WorkflowError::PackageInUse(_) => in_use.into(),
        WorkflowError::During(step, cause) => unwrap_layers(*cause).context(step),
        WorkflowError::Misuse(misuse) => Usage(misuse.to_string()).into(),
        other => anyhow::Error::msg(other.to_string()),
    }
}

#[derive(clap::Args)]
struct PackageArg {
    /// The package file
    package: PathBuf,
}

impl PackageArg {
    fn read(&self) -> anyhow::Result<StoredBond> {
        StoredBond::read(&self.package).map_err(|error| self.explain(error))
    }

    /// Adds to a failure to read the package what the staker has probably done.
    fn explain(&self, error: WorkflowError) -> anyhow::Error {
        let path = &self.package;
        let error = unwrap_layers(error);
        let words = if !path.exists() && workflow::held_coins(path).is_some() {
            "Its request has no package yet, and has locked coins. \
             Run that request again, or give it up with `covenant bond cancel`."
        } else if path.is_file() && Signed::read(path).is_ok() {
            "That file is a PSBT or a transaction. The package comes first."
        } else {
            return error;
        };
        error.context(Afterword(words.to_owned()))
    }
}

/// What judging a package takes.
#[derive(clap::Args)]
struct VerifierArgs {
    /// Your own copy of the committee file. Give it once for each committee, the present one first
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE", required = true)]
    committee: Vec<PathBuf>,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl VerifierArgs {
    /// The verifier for the committee `id` if that is given, and otherwise for the first.
    async fn open(&self, id: Option<CommitteeId>) -> anyhow::Result<Verifier> {
        let committee = Arc::new(workflow::read_committee_of(&self.committee, id)?);
        let Some(node) = self.bitcoin.optional(committee.terms().network).await? else {
            return Ok(Verifier::offline(committee));
        };
        let index = self.cache.index(committee.id())?;
        Ok(Verifier::with_node(committee, node, index))
    }
}

/// Whom to ask.
#[derive(clap::Args)]
struct CoordinatorArgs {
    /// A coordinator's HTTP address. Several are tried in turn [default: those in the committee file]
    #[arg(
        long,
        value_name = "URL",
        env = "COVENANT_COORDINATOR",
        hide_env_values = true,
        value_delimiter = ','
    )]
    coordinator: Vec<String>,
    /// A file with the token that they ask for
    #[arg(long, value_name = "FILE", env = "COVENANT_TOKEN_FILE")]
    token_file: Option<PathBuf>,
}

impl CoordinatorArgs {
    fn open(&self, committee: &Committee) -> Result<Coordinator, WorkflowError> {
        workflow::open_coordinator(&self.coordinator, committee, self.token_file.as_deref())
    }
}
