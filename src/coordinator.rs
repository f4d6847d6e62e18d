//! `covenant coordinator`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use covenant_config::{CoordinatorConfig, Location};
use covenant_protocol::MemberName;
use covenant_protocol::api::MemberStatus;
use serde_json::json;

use crate::committee::{InitArgs, rotated};
use crate::output::{Reply, Usage, by_duty, facts, problem_rows};
use crate::{shutdown, upkeep};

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
        /// Where stakers will reach it, for the committee file [default: none, or on loopback the address above]
        #[arg(long)]
        url: Option<String>,
        /// A PostgreSQL database that it shares with other coordinators [default: a file in its folder]
        #[arg(long, value_name = "URL")]
        database: Option<String>,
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
    /// Copy a stopped coordinator's store into an empty PostgreSQL database
    #[command(
        after_help = "Example:\n  covenant coordinator migrate --config hub/coordinator.toml --to postgres://hub@localhost/covenant"
    )]
    Migrate {
        /// The database. Its password comes from PGPASSWORD or ~/.pgpass
        #[arg(long, value_name = "URL")]
        to: String,
        #[command(flatten)]
        config: ConfigArgs,
    },
    /// Print a card with a new transport key, which the coordinator uses once the committee file lists it
    #[command(
        after_help = "Example:\n  covenant coordinator rotate-key --config hub/coordinator.toml > new.card"
    )]
    RotateKey(ConfigArgs),
    #[command(flatten)]
    Upkeep(upkeep::Command<{ upkeep::COORDINATOR }>),
}

type ConfigArgs = upkeep::ConfigArgs<{ upkeep::COORDINATOR }>;

fn postgres(url: String) -> anyhow::Result<Location> {
    let location = Location::from(url);
    anyhow::ensure!(
        matches!(location, Location::Postgres(_)),
        Usage("expected a postgres:// URL".into())
    );
    let advice = "an argument must not hold a password: put it in PGPASSWORD or ~/.pgpass, or later in the config";
    anyhow::ensure!(!location.holds_password(), Usage(advice.into()));
    Ok(location)
}

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init {
            address,
            quic_listen,
            http_listen,
            url,
            database,
            init,
        } => {
            let mut config = CoordinatorConfig::default();
            init.apply(&mut config.committee, &mut config.bitcoin)?;
            config.quic_listen = quic_listen
                .or_else(|| listener_for(&address))
                .unwrap_or(config.quic_listen);
            config.http_listen = http_listen;
            config.database = database
                .map(postgres)
                .transpose()?
                .unwrap_or(config.database);
            let is_local = config.quic_listen.ip().is_loopback() && http_listen.ip().is_loopback();
            let url = url.or(is_local.then(|| format!("http://{http_listen}")));
            let (card, path) =
                covenant_coordinator::init(&init.dir, &address, url, &config, init.prepare_seed()?)
                    .await?;
            Ok(init.reply(&card, &path, "coordinator"))
        }
        Command::Run {
            config,
            until_stdin_closes,
        } => {
            covenant_coordinator::run(&config.coordinator()?, shutdown::watch(until_stdin_closes)?)
                .await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Migrate { to, config } => {
            let to = postgres(to)?;
            let requests = covenant_coordinator::migrate(&config.coordinator()?, &to).await?;
            let text = format!(
                "Copied {requests} requests to {to}. Set `database` in the config to that URL, and start the coordinator."
            );
            Ok(Reply::new(json!({"requests": requests}), text))
        }
        Command::RotateKey(config) => Ok(rotated(&covenant_coordinator::next_card(
            &config.coordinator()?,
        )?)),
        Command::Upkeep(command) => upkeep::run(command).await,
        Command::Status(config) => status(&config.coordinator()?).await,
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
    let health = &status.health;
    let state = match (status.running, health.leading) {
        (false, _) => "not running".to_owned(),
        (true, leading) => {
            format!(
                "running at {}, and {}",
                status.url,
                if leading { "leading" } else { "standing by" }
            )
        }
    };
    let mut rows = vec![
        ("Committee", status.committee.to_string()),
        ("Coordinator", state),
        ("Database", config.database.to_string()),
    ];
    rows.extend(status.bonds.map(|bonds| {
        (
            "Requests",
            format!(
                "{} signed, {} pending, {} refused",
                bonds.signed, bonds.pending, bonds.refused
            ),
        )
    }));
    rows.push(("Fee wallet", status.fee_address.to_string()));
    rows.extend(
        health
            .reserve_sat
            .map(|sat| ("Reserve", format!("{sat} sat"))),
    );
    rows.extend(status.spent_today_sat.map(|sat| {
        (
            "Spent in 24 h",
            format!("{sat} of {} sat", config.daily_fee_budget_sat),
        )
    }));
    rows.extend(
        health
            .height
            .map(|height| ("Bitcoin", format!("at block {height}"))),
    );
    let those = |wanted: fn(&MemberStatus) -> bool| {
        Some(MemberName::list(
            health
                .members
                .iter()
                .filter(|member| wanted(member))
                .map(|member| &member.name),
        ))
        .filter(|names| !names.is_empty())
    };
    rows.extend(those(|member| member.connected).map(|names| ("Connected", names)));
    rows.extend(those(|member| member.suspended).map(|names| ("Suspended", names)));
    let absent = those(|member| !member.connected)
        .map(|names| format!("not connected: {names}; ask them to run `covenant signer status`"));
    Ok(Reply::new(
        &status,
        facts(rows.into_iter().chain(problem_rows(
            absent.into_iter().chain(by_duty(&health.problems)),
        ))),
    ))
}
