//! `covenant signer`.

use covenant_config::SignerConfig;
use covenant_protocol::MemberName;
use covenant_signer::{Rejoin, Status};
use serde_json::json;

use crate::committee::{InitArgs, rotated};
use crate::output::{Reply, facts, problem_rows};
use crate::{shutdown, upkeep};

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
    Upkeep(upkeep::Command<{ upkeep::SIGNER }>),
}

type ConfigArgs = upkeep::ConfigArgs<{ upkeep::SIGNER }>;

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init { name, init } => {
            let mut config = SignerConfig::default();
            init.apply(&mut config.committee, &mut config.bitcoin)?;
            let (card, path) =
                covenant_signer::init(&init.dir, name, &config, init.prepare_seed()?).await?;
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
        Command::Upkeep(command) => upkeep::run(command).await,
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
    let attempts = status.attempts;
    let mut rows = vec![
        ("Member", status.name.to_string()),
        ("Committee", status.committee.to_string()),
        (
            "Signer",
            if status.running {
                "running"
            } else {
                "not running"
            }
            .to_owned(),
        ),
        (
            "Attempts",
            format!(
                "{} signed, {} erased unsigned, {} open",
                attempts.signed, attempts.erased_unsigned, attempts.open
            ),
        ),
        ("Fee wallet", status.fee_address.to_string()),
    ];
    let Some(health) = &status.health else {
        return facts(rows);
    };
    for (address, problem) in &health.coordinators {
        rows.push((
            "Coordinator",
            format!(
                "{address}: {}connected",
                if problem.is_some() { "not " } else { "" }
            ),
        ));
    }
    if let Some(chain) = &health.chain {
        rows.extend([
            (
                "Reserve",
                format!(
                    "{} sat ({})",
                    chain.reserve_sat,
                    if chain.coins_lacking > 0 {
                        "low"
                    } else {
                        "enough"
                    }
                ),
            ),
            ("Bitcoin", format!("at block {}", chain.height)),
            (
                "Roster",
                if chain.suspension.is_some() {
                    "suspended"
                } else {
                    "active"
                }
                .to_owned(),
            ),
        ]);
    }
    facts(rows.into_iter().chain(problem_rows(health.problems())))
}
