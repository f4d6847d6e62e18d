//! `covenant signer`.

use std::path::Path;

use covenant_config::SignerConfig;
use covenant_protocol::MemberName;
use covenant_signer::{Health, LiveSigner, Rejoin, Report};
use serde_json::json;

use crate::committee::{InitArgs, rotated};
use crate::output::{Reply, by_duty, facts, note, problem_rows, shown};
use crate::status::{CheckArgs, fail_without_database, state};
use crate::{admin, shutdown};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a member's key and config, and print its public card
    #[command(
        after_help = "Example:\n  covenant signer init --dir alpha --name alpha > alpha.card\n\nA standby, in a folder with copies of alpha/seed and committee.toml:\n  covenant signer init --dir alpha-2 --name alpha --standby"
    )]
    Init {
        /// The member's name in the committee
        #[arg(long)]
        name: MemberName,
        /// Set up a standby for that member, around a copy of its seed (implies --keep-key)
        #[arg(long, conflicts_with = "encrypt")]
        standby: bool,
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
    /// Show a signer's role, connections, reserve and standing
    #[command(after_help = "Example:\n  covenant signer status --config alpha/signer.toml")]
    Status {
        #[command(flatten)]
        check: CheckArgs,
        #[command(flatten)]
        config: ConfigArgs,
    },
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
        Command::Init {
            name,
            standby,
            init,
        } => {
            let mut config = SignerConfig::default();
            init.apply(&mut config.committee, &mut config.bitcoin)?;
            if standby {
                return init_standby(&init.dir, name, &config).await;
            }
            if init.finds_unexpected_seed() {
                note(
                    "If the seed is a copy of a running signer's, add --standby. To use it for the member's only primary, add --keep-key.",
                );
            }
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
        Command::Status { check, config } => {
            let report = covenant_signer::report(&config.signer()?).await?;
            let reply = Reply::new(&report, describe(&report));
            if !report.running && report.attempts.is_none() {
                return Ok(fail_without_database(reply, &report.problems));
            }
            Ok(check.judge(reply, &report.problems))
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

async fn init_standby(
    dir: &Path,
    name: MemberName,
    config: &SignerConfig,
) -> anyhow::Result<Reply> {
    let (card, path) = covenant_signer::init_standby(dir, name, config).await?;
    note(format_args!(
        "The committee file stays as it is. Start the standby with:\n  covenant signer run --config {}",
        shown(&path)
    ));
    Ok(Reply::new(&card, card.render()))
}

fn describe(report: &Report) -> String {
    let mut rows = vec![
        ("Member", report.name.to_string()),
        ("Committee", report.committee.to_string()),
        ("Signer", state(report.running, &report.problems).to_owned()),
        ("Role", describe_role(report)),
    ];
    if let Some(instance) = report.health.as_ref().and_then(|health| health.instance) {
        rows.push(("Instance", instance.to_string()));
    }
    if let Some(attempts) = report.attempts {
        let counts = format!(
            "{} signed, {} erased unsigned, {} open",
            attempts.signed, attempts.erased_unsigned, attempts.open
        );
        rows.push(("Attempts", counts));
    }
    rows.push(("Fee wallet", report.fee_address.to_string()));
    if let Some(health) = &report.health {
        rows.extend(health_rows(health));
    }
    rows.extend(problem_rows(by_duty(&report.problems)));
    facts(rows)
}

fn describe_role(report: &Report) -> String {
    let health = report.health.as_ref();
    match health.and_then(|health| health.primary_until_height) {
        Some(height) => format!(
            "primary until block {height} at the latest, to finish its commitment on Bitcoin; then standby"
        ),
        None => report.role.to_string(),
    }
}

fn describe_signer(signer: &LiveSigner, health: &Health) -> String {
    let role = signer.role;
    match signer.instance {
        Some(instance) if health.instance == Some(instance) => {
            format!("{role} {instance} (this one)")
        }
        Some(instance) => format!("{role} {instance}"),
        None => format!("{role} (wire version 1)"),
    }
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
        for signer in health.signers.get(address).into_iter().flatten() {
            rows.push(("  has", describe_signer(signer, health)));
        }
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
    rows
}
