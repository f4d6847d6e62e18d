//! `covenant consumer` and `covenant eots`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use bitcoin::hex::DisplayHex;
use covenant_config::{
    Access, create_file, create_key, read_committee, read_json, read_spending_key,
};
use covenant_finality::timestamping::{FundedBond, Schedule};
use covenant_finality::{ChainId, Consumer, ConsumerHeight, Holding, Listed, Vote};
use covenant_gadget::{read_consumer, render_consumer};
use covenant_protocol::{Committee, Height};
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
    async fn schedule(
        &self,
        committee: &Arc<Committee>,
        bitcoin: &BitcoinArgs,
    ) -> anyhow::Result<Option<Schedule>> {
        let Some(genesis_height) = self.genesis_height else {
            return Ok(None);
        };
        let node = bitcoin.required(committee.terms().network).await?;
        let mut bonds = Vec::new();
        let verifier = Verifier::with_node(Arc::clone(committee), node.clone(), None);
        for path in &self.bond {
            let package = PackageFile::read(path)?.package;
            let outpoint = package.bond.outpoint;
            let funded = node
                .utxo(outpoint, false)
                .await?
                .and_then(|utxo| utxo.height);
            let funded = funded
                .with_context(|| format!("{}: no block holds {outpoint} unspent", shown(path)))?;
            Holding::new(
                &verifier
                    .verify_funded(&package, funded)
                    .await
                    .with_context(|| shown(path))?,
                None,
            )
            .with_context(|| shown(path))?;
            bonds.push(FundedBond { outpoint, funded });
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
        Command::Create(args) => {
            let committee = Arc::new(read_committee(&args.committee)?);
            let terms = committee.terms();
            let mut consumer = Consumer::new(args.chain_id, terms.network, terms.start_height);
            (consumer.first_height, consumer.validators) =
                (ConsumerHeight(args.first_height), args.validator);
            (consumer.confirmations, consumer.min_stake_sat) =
                (terms.fallback.confirmations, terms.policy.min_stake_sat);
            consumer.timestamps = args.timestamps.schedule(&committee, &args.bitcoin).await?;
            consumer.check()?;
            consumer
                .timestamps
                .iter()
                .try_for_each(|schedule| schedule.check_committee(&consumer, &committee))?;
            if read_consumer(&args.out).ok().as_ref() != Some(&consumer) {
                create_file(
                    &args.out,
                    render_consumer(&consumer).as_bytes(),
                    Access::Public,
                )?;
            }
            note(format_args!(
                "Wrote {}. Every validator, finality node and watchtower needs this copy.",
                shown(&args.out)
            ));
            Ok(show(&consumer))
        }
    }
}

fn show(consumer: &Consumer) -> Reply {
    let mut rows = vec![
        (
            "Chain",
            format!(
                "{}, from height {}",
                consumer.chain_id, consumer.first_height
            ),
        ),
        (
            "Bitcoin",
            format!(
                "{}, from block {}, {} confirmations",
                consumer.network, consumer.start_height, consumer.confirmations
            ),
        ),
        ("Window", format!("{} heights", consumer.window_heights())),
        ("Least stake", format!("{} sat", consumer.min_stake_sat)),
    ];
    rows.push((
        "Timestamps",
        consumer
            .timestamps
            .as_ref()
            .map_or("none".to_owned(), |schedule| {
                let form = if schedule.full { "full" } else { "compact" };
                let delays = schedule.delays(consumer);
                format!(
                    "{form}, every {} heights, each within {} blocks; unbonding takes {} or more",
                    schedule.period_heights,
                    delays.timestamp(),
                    delays.unbonding()
                )
            }),
    ));
    rows.extend(consumer.timestamps.iter().map(|schedule| {
        (
            "Genesis",
            format!(
                "{} bonds, as of block {}",
                schedule.genesis_bonds.len(),
                schedule.genesis_height
            ),
        )
    }));
    let keys: std::collections::BTreeSet<_> = consumer
        .validators
        .iter()
        .map(|listed| listed.key)
        .collect();
    rows.extend(keys.iter().map(|&key| {
        (
            "Validator",
            format!(
                "{key} {}",
                covenant_protocol::MemberName::list(&consumer.names(key))
            ),
        )
    }));
    rows.extend(
        keys.is_empty()
            .then(|| ("Validators", "every key that has a bond".to_owned())),
    );
    Reply::new(consumer, facts(rows))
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

pub(crate) fn eots(
    EotsCommand::Extract { first, second, out }: EotsCommand,
) -> anyhow::Result<Reply> {
    let read = |path: &PathBuf| {
        let vote: Vote = read_json(path, MAX_VOTE_BYTES)?;
        vote.check_signature()
            .with_context(|| shown(path))
            .map(|()| vote)
    };
    let vote = read(&first)?;
    let key = vote.extract(&read(&second)?)?;
    let whose =
        json!({"validator": vote.validator, "chain_id": vote.chain_id, "height": vote.height});
    let found = Reply::new(
        whose,
        format!(
            "{} signed two blocks of {} at height {}.",
            vote.validator, vote.chain_id, vote.height
        ),
    );
    let Some(path) = out else {
        let secret = key.secret_bytes().to_lower_hex_string();
        note(&found.text);
        return Ok(Reply {
            text: secret.clone(),
            ..found.and(Reply::new(json!({"private_key": secret}), ""))
        });
    };
    if !read_spending_key(&path, bitcoin::Network::Bitcoin)
        .is_ok_and(|saved| saved.public() == key.public())
    {
        create_key(&path, Some(&key))?;
    }
    Ok(found.and(Reply::new(
        json!({"key_file": path.to_string_lossy()}),
        format!("Wrote its private key to {}.", shown(&path)),
    )))
}
