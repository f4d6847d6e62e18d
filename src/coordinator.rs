//! `covenant coordinator`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use covenant_config::CoordinatorConfig;
use covenant_protocol::MemberName;
use covenant_protocol::api::MemberStatus;
use covenant_staker::Coordinator;
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::committee::InitArgs;
use crate::output::{Reply, facts};
use crate::shutdown;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a coordinator's key and config, and print its public card
    #[command(
        after_help = "Example:\n  covenant coordinator init --dir hub --address 127.0.0.1:7400 > hub.card"
    )]
    Init {
        /// Where signers will reach it over UDP
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// Where to listen for signers [default: that port, on loopback for a loopback address and otherwise everywhere]
        #[arg(long, value_name = "IP:PORT")]
        quic_listen: Option<SocketAddr>,
        /// Where to listen for stakers
        #[arg(long, value_name = "IP:PORT", default_value_t = CoordinatorConfig::default().http_listen)]
        http_listen: SocketAddr,
        #[command(flatten)]
        init: InitArgs,
    },
    /// Serve stakers and signers until stopped
    #[command(after_help = "Example:\n  covenant coordinator run --config hub/coordinator.toml")]
    Run {
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
        #[command(flatten)]
        config: ConfigArgs,
    },
    /// Show a coordinator's requests, signers and spending
    #[command(after_help = "Example:\n  covenant coordinator status --config hub/coordinator.toml")]
    Status(ConfigArgs),
}

#[derive(clap::Args)]
pub(crate) struct ConfigArgs {
    /// The coordinator's config
    #[arg(long, value_name = "FILE", env = "COVENANT_COORDINATOR_CONFIG")]
    config: PathBuf,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl ConfigArgs {
    fn read(&self) -> anyhow::Result<CoordinatorConfig> {
        let mut config = CoordinatorConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin)?;
        Ok(config)
    }
}

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init { address, quic_listen, http_listen, init } => {
            let mut config = CoordinatorConfig::default();
            init.apply(&mut config.committee, &mut config.bitcoin)?;
            config.quic_listen = quic_listen.or_else(|| listener_for(&address)).unwrap_or(config.quic_listen);
            config.http_listen = http_listen;
            let (card, path) =
                covenant_coordinator::init(&init.dir, &address, &config, init.keep_key).await?;
            Ok(init.reply(&card, &path, "coordinator"))
        }
        Command::Run { config, until_stdin_closes } => {
            covenant_coordinator::run(&config.read()?, shutdown::watch(until_stdin_closes)?).await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Status(config) => status(&config.read()?).await,
    }
}

fn listener_for(address: &str) -> Option<SocketAddr> {
    let (host, port) = address.rsplit_once(':')?;
    let ip = match address.parse::<SocketAddr>().map(|address| address.ip()) {
        Ok(ip) if ip.is_loopback() => ip,
        Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    Some(SocketAddr::new(ip, port.parse().ok()?))
}

async fn status(config: &CoordinatorConfig) -> anyhow::Result<Reply> {
    let status = covenant_coordinator::status(config).await?;
    let bonds = status.bonds;
    let text = facts([
        ("Committee", status.committee.to_string()),
        (
            "Coordinator",
            if status.running { format!("running at {}", status.url) } else { "not running".to_owned() },
        ),
        (
            "Requests",
            format!("{} signed, {} pending, {} refused", bonds.signed, bonds.pending, bonds.refused),
        ),
        ("Fee wallet", status.fee_address.to_string()),
        ("Spent in 24 h", format!("{} of {} sat", status.spent_today_sat, config.daily_fee_budget_sat)),
    ]);
    let reply = Reply::new(&status, text);
    if !status.running {
        return Ok(reply);
    }
    let live = Coordinator::new(&status.url)?.committee().await?;
    let those = |wanted: fn(&MemberStatus) -> bool| {
        let names =
            MemberName::list(live.members.iter().filter(|member| wanted(member)).map(|member| &member.name));
        if names.is_empty() { "none".to_owned() } else { names }
    };
    let text = facts([
        ("Connected", those(|member| member.connected)),
        ("Not connected", those(|member| !member.connected)),
        ("Suspended", those(|member| member.suspended)),
        (
            "Bitcoin",
            live.height
                .map_or("no node, or it is down or behind".to_owned(), |height| format!("at block {height}")),
        ),
    ]);
    Ok(reply.and(Reply::new(json!({"members": live.members, "height": live.height}), text)))
}
