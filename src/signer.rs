//! `covenant signer`.

use std::path::PathBuf;

use covenant_config::SignerConfig;
use covenant_protocol::{MemberName, printable};
use covenant_signer::{Rejoin, Status};
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::committee::InitArgs;
use crate::output::{Reply, facts};
use crate::shutdown;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a member's key and config, and print its public card
    #[command(after_help = "Example:\n  covenant signer init --dir alpha --name alpha > alpha.card")]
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
}

#[derive(clap::Args)]
pub(crate) struct ConfigArgs {
    /// The signer's config
    #[arg(long, value_name = "FILE", env = "COVENANT_SIGNER_CONFIG")]
    config: PathBuf,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl ConfigArgs {
    fn read(&self) -> anyhow::Result<SignerConfig> {
        let mut config = SignerConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin)?;
        Ok(config)
    }
}

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init { name, init } => {
            let mut config = SignerConfig::default();
            init.apply(&mut config.committee, &mut config.bitcoin)?;
            let (card, path) = covenant_signer::init(&init.dir, name, &config, init.keep_key).await?;
            Ok(init.reply(&card, &path, "signer"))
        }
        Command::Run { config, until_stdin_closes } => {
            covenant_signer::run(&config.read()?, shutdown::watch(until_stdin_closes)?).await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Status(config) => {
            let status = covenant_signer::status(&config.read()?).await?;
            Ok(Reply::new(&status, describe(&status)))
        }
        Command::Rejoin(config) => {
            let rejoin = covenant_signer::rejoin(&config.read()?).await?;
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
        ("Signer", if status.running { "running" } else { "not running" }.to_owned()),
        (
            "Attempts",
            format!(
                "{} signed, {} erased unsigned, {} open",
                attempts.signed, attempts.erased_unsigned, attempts.open
            ),
        ),
        ("Fee wallet", status.fee_address.to_string()),
    ];
    let Some(health) = &status.health else { return facts(rows) };
    for (address, problem) in &health.coordinators {
        rows.push((
            "Coordinator",
            format!("{address}: {}", printable(problem.as_deref().unwrap_or("connected"))),
        ));
    }
    if let Some(chain) = &health.chain {
        let advice = chain.reserve_advice().unwrap_or("enough".to_owned());
        let suspended = |s: covenant_signer::Suspension| {
            format!("suspended by challenge {}; can rejoin from block {}", s.challenge, s.until_height)
        };
        rows.extend([
            ("Reserve", format!("{} sat ({advice})", chain.reserve_sat)),
            ("Bitcoin", format!("at block {}", chain.height)),
            ("Roster", chain.suspension.map_or("active".to_owned(), suspended)),
        ]);
    }
    rows.extend(health.fallback_problem.as_deref().map(|problem| ("Problem", printable(problem))));
    facts(rows)
}
