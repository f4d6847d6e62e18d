//! `covenant consumer` writes and shows consumer files, and `covenant eots` extracts a cheat's key.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use bitcoin::hex::DisplayHex;
use covenant_config::{read_committee, read_json};
use covenant_finality::timestamping::Schedule;
use covenant_finality::{ChainId, Consumer, ConsumerHeight, Listed, Vote};
use covenant_gadget::{extraction, founding, read_consumer};
use covenant_protocol::{Committee, Height, MemberName};
use covenant_staker::{PackageFile, Verifier};
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, facts, note, shown};
use crate::values;

const MAX_VOTE_BYTES: u64 = 64 * 1024;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write the file that a chain's validators, finality nodes and watchtowers share
    #[command(
        after_help = "Example:\n  covenant consumer create --chain-id mychain-1 --committee committee.toml"
    )]
    Create(Box<CreateArgs>),
    /// Print a consumer chain's terms
    #[command(after_help = "Example:\n  covenant consumer show consumer.toml")]
    Show {
        /// The consumer file
        file: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct CreateArgs {
    /// The chain's CometBFT chain id
    #[arg(long, value_name = "ID")]
    chain_id: ChainId,
    /// The committee file, for its network, start height and confirmations
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE")]
    committee: PathBuf,
    /// The chain's first block that is voted on
    #[arg(long, value_name = "HEIGHT", default_value_t = 1)]
    first_height: u64,
    /// Admit this validator, and none that is not named [default: every key that has a bond]
    #[arg(long, value_name = "NAME=KEY", value_parser = values::LISTED)]
    validator: Vec<Listed>,
    /// The consumer file to write. Edit its terms before anyone uses it
    #[arg(long, value_name = "FILE", default_value = "consumer.toml")]
    out: PathBuf,
    #[command(flatten)]
    timestamps: TimestampArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Timestamps")]
struct TimestampArgs {
    /// Use timestamps, with the validators of this Bitcoin block first. Choose one shortly before the chain is to start
    #[arg(long, value_name = "HEIGHT", value_parser = values::height, requires = "bond")]
    genesis_height: Option<Height>,
    /// The package of a funded bond with which the chain begins. Give it once for each
    #[arg(long, value_name = "FILE", requires = "genesis_height")]
    bond: Vec<PathBuf>,
    /// The consumer heights of one period [default: 720]
    #[arg(long, value_name = "N", requires = "genesis_height")]
    period_heights: Option<u32>,
    /// The most that Bitcoin grows in one period [default: 18]
    #[arg(long, value_name = "BLOCKS", requires = "genesis_height")]
    period_blocks: Option<u16>,
    /// The longest that a transaction takes from sending until it is confirmed [default: 24]
    #[arg(long, value_name = "BLOCKS", requires = "genesis_height")]
    inclusion_blocks: Option<u16>,
    /// Put a quorum's votes into every timestamp, rather than one BLS signature
    #[arg(long, requires = "genesis_height")]
    full_timestamps: bool,
}

impl TimestampArgs {
    /// Returns the schedule that the flags ask for, if they ask for timestamps.
    async fn schedule(
        &self,
        committee: &Arc<Committee>,
        bitcoin: &BitcoinArgs,
    ) -> anyhow::Result<Option<Schedule>> {
        let Some(genesis_height) = self.genesis_height else {
            return Ok(None);
        };
        let node = bitcoin.required(committee.terms().network).await?;
        let verifier = Verifier::with_node(Arc::clone(committee), node.clone(), None);
        let mut bonds = Vec::new();
        for path in &self.bond {
            let package = PackageFile::read(path)?.package;
            let outpoint = package.bond.outpoint;
            let Some(funded) = founding::funding_height(&node, outpoint).await? else {
                anyhow::bail!("{}: no block holds {outpoint} unspent", shown(path));
            };
            let bond = founding::genesis_bond(&verifier, &package, funded).await;
            bonds.push(bond.with_context(|| shown(path))?);
        }
        let mut schedule = Schedule::new(genesis_height, vec![committee.id()], bonds);
        schedule.period_heights = self.period_heights.unwrap_or(schedule.period_heights);
        schedule.period_blocks = self.period_blocks.unwrap_or(schedule.period_blocks);
        schedule.inclusion_blocks = self.inclusion_blocks.unwrap_or(schedule.inclusion_blocks);
        schedule.full = self.full_timestamps;
        Ok(Some(schedule))
    }
}

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Show { file } => Ok(show(&read_consumer(&file)?)),
        Command::Create(args) => create(*args).await,
    }
}

async fn create(args: CreateArgs) -> anyhow::Result<Reply> {
    let committee = Arc::new(read_committee(&args.committee)?);
    let mut consumer = founding::terms_from(args.chain_id, &committee);
    consumer.first_height = ConsumerHeight(args.first_height);
    consumer.validators = args.validator;
    consumer.timestamps = args.timestamps.schedule(&committee, &args.bitcoin).await?;
    founding::write_consumer(&args.out, &consumer, &committee)?;
    note(format_args!(
        "Wrote {}. Every validator, finality node and watchtower needs this copy.",
        shown(&args.out)
    ));
    Ok(show(&consumer))
}

fn show(consumer: &Consumer) -> Reply {
    let chain = format!(
        "{}, from height {}",
        consumer.chain_id, consumer.first_height
    );
    let bitcoin = format!(
        "{}, from block {}, {} confirmations",
        consumer.network, consumer.start_height, consumer.confirmations
    );
    let mut rows = vec![
        ("Chain", chain),
        ("Bitcoin", bitcoin),
        ("Window", format!("{} heights", consumer.window_heights())),
        ("Least stake", format!("{} sat", consumer.min_stake_sat)),
    ];
    match &consumer.timestamps {
        Some(schedule) => rows.extend(schedule_rows(schedule, consumer)),
        None => rows.push(("Timestamps", "none".to_owned())),
    }
    // A key may be listed under several names, and gets one row.
    let keys: BTreeSet<_> = consumer.validators.iter().map(|one| one.key).collect();
    if keys.is_empty() {
        rows.push(("Validators", "every key that has a bond".to_owned()));
    }
    for key in keys {
        let names = consumer.names(key);
        rows.push(("Validator", format!("{key} {}", MemberName::list(&names))));
    }
    Reply::new(consumer, facts(rows))
}

fn schedule_rows(schedule: &Schedule, consumer: &Consumer) -> [(&'static str, String); 2] {
    let form = if schedule.full { "full" } else { "compact" };
    let delays = schedule.delays(consumer);
    let timestamps = format!(
        "{form}, every {} heights, each within {} blocks; unbonding takes {} or more",
        schedule.period_heights,
        delays.timestamp(),
        delays.unbonding()
    );
    let genesis = format!(
        "{} bonds, as of block {}",
        schedule.genesis_bonds.len(),
        schedule.genesis_height
    );
    [("Timestamps", timestamps), ("Genesis", genesis)]
}

#[derive(clap::Subcommand)]
pub(crate) enum EotsCommand {
    /// Compute a validator's private key from its two votes at one height
    #[command(
        after_help = "Example:\n  covenant eots extract first.json second.json --out cheat.key"
    )]
    Extract {
        /// A vote, as JSON
        first: PathBuf,
        /// The other
        second: PathBuf,
        /// Write the key to this file, for `bond slash --key-file` [default: print it]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
}

pub(crate) fn eots(command: EotsCommand) -> anyhow::Result<Reply> {
    let EotsCommand::Extract { first, second, out } = command;
    let vote = read_vote(&first)?;
    let key = vote.extract(&read_vote(&second)?)?;
    let finding = format!(
        "{} signed two blocks of {} at height {}.",
        vote.validator, vote.chain_id, vote.height
    );
    let mut json =
        json!({"validator": vote.validator, "chain_id": vote.chain_id, "height": vote.height});
    let Some(path) = out else {
        // Standard output gets the key alone, so that it can be piped into a file.
        note(finding);
        let secret = key.secret_bytes().to_lower_hex_string();
        json["private_key"] = json!(secret);
        return Ok(Reply::new(json, secret));
    };
    extraction::save_key(&path, &key)?;
    json["key_file"] = json!(path.to_string_lossy());
    let text = format!("{finding}\n\nWrote its private key to {}.", shown(&path));
    Ok(Reply::new(json, text))
}

/// Reads a vote and checks its signature, so that an error can name the file.
fn read_vote(path: &Path) -> anyhow::Result<Vote> {
    let vote: Vote = read_json(path, MAX_VOTE_BYTES)?;
    vote.check_signature().with_context(|| shown(path))?;
    Ok(vote)
}
