//! `covenant consumer` and `covenant eots`.

use std::path::PathBuf;

use anyhow::Context;
use bitcoin::hex::DisplayHex;
use covenant_config::{Access, create_file, create_key, read_committee, read_json, read_spending_key};
use covenant_finality::{ChainId, Consumer, ConsumerHeight, Listed, Vote};
use covenant_gadget::{read_consumer, render_consumer};
use serde_json::json;

use crate::output::{Reply, facts, note, shown};

const MAX_VOTE_BYTES: u64 = 64 * 1024;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write the file that a chain's validators, finality nodes and watchtowers share
    #[command(
        after_help = "Example:\n  covenant consumer create --chain-id mychain-1 --committee committee.toml"
    )]
    Create(CreateArgs),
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
    #[arg(long, value_name = "NAME=KEY", value_parser = crate::values::LISTED)]
    validator: Vec<Listed>,
    /// The consumer file to write. Edit its terms before anyone uses it
    #[arg(long, value_name = "FILE", default_value = "consumer.toml")]
    out: PathBuf,
}

pub(crate) fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Show { file } => Ok(show(&read_consumer(&file)?)),
        Command::Create(args) => {
            let committee = read_committee(&args.committee)?;
            let terms = committee.terms();
            let mut consumer = Consumer::new(args.chain_id, terms.network, terms.start_height);
            (consumer.first_height, consumer.validators) =
                (ConsumerHeight(args.first_height), args.validator);
            (consumer.confirmations, consumer.min_stake_sat) =
                (terms.fallback.confirmations, terms.policy.min_stake_sat);
            consumer.check()?;
            if read_consumer(&args.out).ok().as_ref() != Some(&consumer) {
                create_file(&args.out, render_consumer(&consumer).as_bytes(), Access::Public)?;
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
        ("Chain", format!("{}, from height {}", consumer.chain_id, consumer.first_height)),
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
    let keys: std::collections::BTreeSet<_> = consumer.validators.iter().map(|listed| listed.key).collect();
    rows.extend(keys.iter().map(|&key| {
        ("Validator", format!("{key} {}", covenant_protocol::MemberName::list(&consumer.names(key))))
    }));
    rows.extend(keys.is_empty().then(|| ("Validators", "every key that has a bond".to_owned())));
    Reply::new(consumer, facts(rows))
}

#[derive(clap::Subcommand)]
pub(crate) enum EotsCommand {
    /// Compute a validator's private key from its two votes at one height
    #[command(after_help = "Example:\n  covenant eots extract first.json second.json --out cheat.key")]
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

pub(crate) fn eots(EotsCommand::Extract { first, second, out }: EotsCommand) -> anyhow::Result<Reply> {
    let read = |path: &PathBuf| {
        let vote: Vote = read_json(path, MAX_VOTE_BYTES)?;
        vote.check_signature().with_context(|| shown(path)).map(|()| vote)
    };
    let vote = read(&first)?;
    let key = vote.extract(&read(&second)?)?;
    let whose = json!({"validator": vote.validator, "chain_id": vote.chain_id, "height": vote.height});
    let found = Reply::new(
        whose,
        format!("{} signed two blocks of {} at height {}.", vote.validator, vote.chain_id, vote.height),
    );
    let Some(path) = out else {
        let secret = key.secret_bytes().to_lower_hex_string();
        note(&found.text);
        return Ok(Reply {
            text: secret.clone(),
            ..found.and(Reply::new(json!({"private_key": secret}), ""))
        });
    };
    if !read_spending_key(&path, bitcoin::Network::Bitcoin).is_ok_and(|saved| saved.public() == key.public())
    {
        create_key(&path, Some(&key))?;
    }
    Ok(found.and(Reply::new(
        json!({"key_file": path.to_string_lossy()}),
        format!("Wrote its private key to {}.", shown(&path)),
    )))
}
