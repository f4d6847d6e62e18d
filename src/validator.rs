//! `covenant validator`: sets up, runs and inspects a validator.

use std::path::{Path, PathBuf};

use covenant_config::kit::KeySetup;
use covenant_config::{read_spending_key, read_validator_key};
use covenant_gadget::validator::{self, RootStatus, Status};
use covenant_gadget::{ValidatorConfig, read_consumer};
use serde_json::json;

use crate::node::{ChainInitArgs, conclude_status};
use crate::output::{Reply, by_duty, facts, note, problem_rows, shown};
use crate::status::{CheckArgs, state};
use crate::{admin, shutdown, values};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a validator's key and config, and print its public key
    #[command(
        after_help = "Example:\n  covenant validator init --dir val --consumer consumer.toml --comet-rpc 127.0.0.1:26657 --finality 127.0.0.1:7490"
    )]
    Init {
        /// Your own CometBFT node's RPC address
        #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:26657")]
        comet_rpc: String,
        /// A finality node to send votes to. Give it once for each
        #[arg(long, value_name = "URL", required = true)]
        finality: Vec<String>,
        /// Take the validator's private key from this file [default: make one]
        #[arg(long, value_name = "FILE", value_parser = values::KEY_FILE, conflicts_with = "keep_key")]
        key_file: Option<PathBuf>,
        #[command(flatten)]
        init: ChainInitArgs,
    },
    /// Vote for the chain's blocks until stopped
    #[command(after_help = "Example:\n  covenant validator run --config val/validator.toml")]
    Run {
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
        #[command(flatten)]
        config: ConfigArgs,
    },
    /// Show a validator's last vote, its roots and what is wrong
    #[command(after_help = "Example:\n  covenant validator status --config val/validator.toml")]
    Status {
        #[command(flatten)]
        config: ConfigArgs,
        #[command(flatten)]
        check: CheckArgs,
    },
    #[command(flatten)]
    Admin(admin::Command<{ admin::VALIDATOR }>),
}

type ConfigArgs = admin::ConfigArgs<{ admin::VALIDATOR }>;

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init {
            comet_rpc,
            finality,
            key_file,
            init,
        } => {
            let mut config = ValidatorConfig::default();
            config.comet_rpc = comet_rpc;
            config.finality_nodes = finality.into_iter().map(Into::into).collect();
            init.apply(&mut config.consumer, &mut config.bitcoin)?;
            set_up(&init, &config, key_file.as_deref()).await
        }
        Command::Run {
            config,
            until_stdin_closes,
        } => {
            validator::run(&config.validator()?, shutdown::watch(until_stdin_closes)?).await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Admin(command) => admin::run(command).await,
        Command::Status { config, check } => {
            let status = validator::status(&config.validator()?).await?;
            let reply = Reply::new(&status, describe(&status));
            Ok(conclude_status(
                &check,
                reply,
                status.running,
                &status.problems,
            ))
        }
    }
}

async fn set_up(
    init: &ChainInitArgs,
    config: &ValidatorConfig,
    key_file: Option<&Path>,
) -> anyhow::Result<Reply> {
    let network = read_consumer(&config.consumer)?.network;
    let key = match key_file {
        Some(path) => Some(read_spending_key(path, network)?),
        None => None,
    };
    let path = validator::init_with(&init.dir, config, key.as_ref(), init.keys()).await?;
    let config = ValidatorConfig::read(&path)?;
    if init.keys() == KeySetup::Keep {
        // A key that `run` would refuse is better refused here.
        read_validator_key(&config.key, network)?;
    }
    let status = validator::status(&config).await?;
    note(format_args!(
        "Back up {} and {}. Pay two small coins for its roots to {}, and start with:\n  covenant validator run --config {}",
        shown(&config.key),
        shown(&config.seed),
        status.fee_address,
        shown(&path)
    ));
    let json = json!({
        "validator": status.validator,
        "fee_address": status.fee_address,
        "config": shown(&path),
    });
    Ok(Reply::new(json, status.validator.to_string()))
}

fn describe(status: &Status) -> String {
    let state = state(status.running, &status.problems);
    let last_vote = match status.voted_height.zip(status.voted_block) {
        Some((height, block)) => format!("height {height}, block {block}"),
        None => "none".to_owned(),
    };
    let wallet = format!("{} ({} sat)", status.fee_address, status.reserve_sat);
    let mut rows = vec![
        ("Validator", status.validator.to_string()),
        ("Chain", status.chain_id.to_string()),
        ("State", state.to_owned()),
        ("Last vote", last_vote),
        ("Fee wallet", wallet),
    ];
    for root in &status.roots {
        rows.push(("Root", describe_root(root)));
    }
    rows.extend(problem_rows(by_duty(&status.problems)));
    facts(rows)
}

fn describe_root(root: &RootStatus) -> String {
    let state = match root.posted_in {
        Some(height) if root.confirmed => format!("confirmed in block {height}"),
        Some(height) => format!("in block {height}, not confirmed yet"),
        None => "not in a block yet".to_owned(),
    };
    let first = root.first_height;
    let last = root.last_height;
    format!("heights {first} to {last}: {state}")
}
