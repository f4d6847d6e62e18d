//! `covenant validator`.

use std::path::PathBuf;

use covenant_config::{read_spending_key, read_validator_key};
use covenant_gadget::validator::{self, RootStatus, Status};
use covenant_gadget::{ValidatorConfig, read_consumer};
use serde_json::json;

use crate::node::ChainInitArgs;
use crate::output::{Reply, by_duty, facts, note, problem_rows, shown};
use crate::{shutdown, upkeep, values};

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
    Status(ConfigArgs),
    #[command(flatten)]
    Upkeep(upkeep::Command<{ upkeep::VALIDATOR }>),
}

type ConfigArgs = upkeep::ConfigArgs<{ upkeep::VALIDATOR }>;

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init {
            comet_rpc,
            finality,
            key_file,
            init,
        } => {
            let mut config = ValidatorConfig::default();
            init.apply(&mut config.consumer, &mut config.bitcoin)?;
            (config.comet_rpc, config.finality_nodes) =
                (comet_rpc, finality.into_iter().map(Into::into).collect());
            let network = read_consumer(&config.consumer)?.network;
            let key = key_file
                .map(|path| read_spending_key(&path, network))
                .transpose()?;
            let path = validator::init(&init.dir, &config, key.as_ref(), init.keep_key).await?;
            let config = ValidatorConfig::read(&path)?;
            let key = read_validator_key(&config.key, network)?.public();
            let fee_address = validator::status(&config).await?.fee_address;
            note(format_args!(
                "Back up {} and {}. Pay two small coins for its roots to {fee_address}, and start with:\n  covenant validator run --config {}",
                shown(&config.key),
                shown(&config.seed),
                shown(&path)
            ));
            Ok(Reply::new(
                json!({"validator": key, "fee_address": fee_address, "config": shown(&path)}),
                key.to_string(),
            ))
        }
        Command::Run {
            config,
            until_stdin_closes,
        } => {
            validator::run(&config.validator()?, shutdown::watch(until_stdin_closes)?).await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Upkeep(command) => upkeep::run(command).await,
        Command::Status(config) => {
            let status = validator::status(&config.validator()?).await?;
            Ok(Reply::new(&status, describe(&status)))
        }
    }
}

fn describe(status: &Status) -> String {
    let voted = status.voted_height.zip(status.voted_block);
    let mut rows = vec![
        ("Validator", status.validator.to_string()),
        ("Chain", status.chain_id.to_string()),
        (
            "State",
            if status.running {
                "running"
            } else {
                "not running"
            }
            .to_owned(),
        ),
        (
            "Last vote",
            voted.map_or("none".to_owned(), |(height, block)| {
                format!("height {height}, block {block}")
            }),
        ),
        (
            "Fee wallet",
            format!("{} ({} sat)", status.fee_address, status.reserve_sat),
        ),
    ];
    rows.extend(status.roots.iter().map(
        |&RootStatus {
             first_height,
             last_height,
             posted_in,
             confirmed,
             ..
         }| {
            let state = match posted_in {
                Some(height) if confirmed => format!("confirmed in block {height}"),
                Some(height) => format!("in block {height}, not confirmed yet"),
                None => "not in a block yet".to_owned(),
            };
            (
                "Root",
                format!("heights {first_height} to {last_height}: {state}"),
            )
        },
    ));
    facts(
        rows.into_iter()
            .chain(problem_rows(by_duty(&status.problems))),
    )
}
