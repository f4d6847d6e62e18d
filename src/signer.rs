//! `covenant signer`.

use covenant_config::SignerConfig;
use covenant_protocol::MemberName;
use covenant_signer::{Health, Rejoin, Status};
use serde_json::json;

use crate::committee::{InitArgs, rotated};
use crate::output::{Reply, facts, problem_rows};
use crate::{admin, shutdown};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a member's key and config, and print its public card
    #[command(
        after_help = "Example:\n  covenant signer init --dir alpha --name alpha > alpha.card"
    )]
    Init {
        /// The member's name in the committee
        #[arg(long)]
        name: MemberName,
        #[command(flatten)]
        init: InitArgs,
    },
    /// Sign for the committee until stopped
    #[command(after_help = "Example:\n  covenant signer run --config alpha/signer.toml")]
    Run {
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
        #[command(flatten)]
        config: ConfigArgs,
    },
    /// Show a signer's connections, reserve and standing
    #[command(after_help = "Example:\n  covenant signer status --config alpha/signer.toml")]
    Status(ConfigArgs),
    /// End the member's suspension, once its back-off has passed
    #[command(after_help = "Example:\n  covenant signer rejoin --config alpha/signer.toml")]
    Rejoin(ConfigArgs),
    /// Print a card with a new transport key, which the signer uses once the committee file lists it
    #[command(
        after_help = "Example:\n  covenant signer rotate-key --config alpha/signer.toml > new.card"
    )]
    RotateKey(ConfigArgs),
    #[command(flatten)]
    Admin(admin::Command<{ admin::SIGNER }>),
}

type ConfigArgs = admin::ConfigArgs<{ admin::SIGNER }>;

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init { name, init } => {
            let mut config = SignerConfig::default();
            init.apply(&mut config.committee, &mut config.bitcoin)?;
            let has_seed = init.prepare_seed()?;
            let (card, path) = covenant_signer::init(&init.dir, name, &config, has_seed).await?;
            Ok(init.reply(&card, &path, "signer"))
        }
        Command::Run {
            config,
            until_stdin_closes,
        } => {
            covenant_signer::run(&config.signer()?, shutdown::watch(until_stdin_closes)?).await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Status(config) => {
            let status = covenant_signer::status(&config.signer()?).await?;
            Ok(Reply::new(&status, describe(&status)))
        }
        Command::RotateKey(config) => Ok(rotated(&covenant_signer::next_card(&config.signer()?)?)),
        Command::Admin(command) => admin::run(command).await,
        Command::Rejoin(config) => {
            let rejoin = covenant_signer::rejoin(&config.signer()?).await?;
            let text = match rejoin {
                Rejoin::NotSuspended => "The member is on the roster; nothing to do.",
                Rejoin::Ordered => {
                    "The running signer is posting the rejoin record. It counts once it is in a block."
                }
                Rejoin::Sent => {
                    "Sent the rejoin record. Start the signer now, or the next challenge suspends the member again."
                }
            };
            Ok(Reply::new(json!({"rejoin": rejoin}), text))
        }
    }
}

fn describe(status: &Status) -> String {
    let state = if status.running {
        "running"
    } else {
        "not running"
    };
    let attempts = format!(
        "{} signed, {} erased unsigned, {} open",
        status.attempts.signed, status.attempts.erased_unsigned, status.attempts.open
    );
    let mut rows = vec![
        ("Member", status.name.to_string()),
        ("Committee", status.committee.to_string()),
        ("Signer", state.to_owned()),
        ("Attempts", attempts),
        ("Fee wallet", status.fee_address.to_string()),
    ];
    if let Some(health) = &status.health {
        rows.extend(health_rows(health));
    }
    facts(rows)
}

/// The rows that only a running signer has.
fn health_rows(health: &Health) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    for (address, problem) in &health.coordinators {
        let link = match problem {
            Some(_) => "not connected",
            None => "connected",
        };
        rows.push(("Coordinator", format!("{address}: {link}")));
    }
    if let Some(chain) = &health.chain {
        let reserve = if chain.coins_lacking > 0 {
            "low"
        } else {
            "enough"
        };
        let standing = match chain.suspension {
            Some(_) => "suspended",
            None => "active",
        };
        rows.push(("Reserve", format!("{} sat ({reserve})", chain.reserve_sat)));
        rows.push(("Bitcoin", format!("at block {}", chain.height)));
        rows.push(("Roster", standing.to_owned()));
    }
    rows.extend(problem_rows(health.problems()));
    rows
}
