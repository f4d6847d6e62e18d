//! `covenant coordinator`.

use std::net::SocketAddr;

use covenant_config::{CoordinatorConfig, Location};
use covenant_coordinator::{
    ConnectedSigner, MemberRecord, Status, Suspicion, default_quic_listen, default_url,
    postgres_argument,
};
use covenant_daemon::PROCESS_LABEL;
use covenant_protocol::MemberName;
use covenant_protocol::api::MemberStatus;
use serde_json::json;

use crate::committee::{InitArgs, rotated};
use crate::output::{Reply, Usage, by_duty, facts, problem_rows};
use crate::status::{CheckArgs, fail_without_database, state};
use crate::{admin, shutdown};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a coordinator's key and config, and print its public card
    #[command(
        after_help = "Example:\n  covenant coordinator init --dir hub --address 127.0.0.1:7400 > hub.card"
    )]
    Init(CoordinatorInitArgs),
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
    Status {
        #[command(flatten)]
        check: CheckArgs,
        #[command(flatten)]
        config: ConfigArgs,
    },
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
    Admin(admin::Command<{ admin::COORDINATOR }>),
}

#[derive(clap::Args)]
pub(crate) struct CoordinatorInitArgs {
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
}

type ConfigArgs = admin::ConfigArgs<{ admin::COORDINATOR }>;

pub(crate) async fn run(command: Command) -> anyhow::Result<Reply> {
    match command {
        Command::Init(args) => init(args).await,
        Command::Run {
            config,
            until_stdin_closes,
        } => {
            let config = config.coordinator()?;
            covenant_coordinator::run(&config, shutdown::watch(until_stdin_closes)?).await?;
            Ok(Reply::new(json!({"stopped": true}), ""))
        }
        Command::Status { check, config } => {
            let config = config.coordinator()?;
            let status = covenant_coordinator::report(&config).await?;
            let problems = &status.health.problems;
            let reply = Reply::new(&status, describe(&status, &config));
            if !status.running && status.bonds.is_none() {
                return Ok(fail_without_database(reply, problems));
            }
            Ok(check.judge(reply, problems))
        }
        Command::Migrate { to, config } => {
            let to = parse_database(to)?;
            let requests = covenant_coordinator::migrate(&config.coordinator()?, &to).await?;
            let text = format!(
                "Copied {requests} requests to {to}. Set `database` in the config to that URL, and start the coordinator."
            );
            Ok(Reply::new(json!({"requests": requests}), text))
        }
        Command::RotateKey(config) => {
            let card = covenant_coordinator::next_card(&config.coordinator()?)?;
            Ok(rotated(&card))
        }
        Command::Admin(command) => admin::run(command).await,
    }
}

/// This is not a value parser, since clap would repeat the argument and any password in it.
fn parse_database(url: String) -> Result<Location, Usage> {
    postgres_argument(url).map_err(|error| Usage(error.to_string()))
}

async fn init(args: CoordinatorInitArgs) -> anyhow::Result<Reply> {
    let init = &args.init;
    let mut config = CoordinatorConfig::for_init();
    init.apply(&mut config.committee, &mut config.bitcoin)?;
    if let Some(listen) = args.quic_listen.or(default_quic_listen(&args.address)) {
        config.quic_listen = listen;
    }
    config.http_listen = args.http_listen;
    if let Some(url) = args.database {
        config.database = parse_database(url)?;
    }
    let url = args.url.or(default_url(&config));
    let has_seed = init.prepare_seed()?;
    let (card, path) =
        covenant_coordinator::init(&init.dir, &args.address, url, &config, has_seed).await?;
    Ok(init.reply(&card, &path, "coordinator"))
}

/// A status as a table for people.
fn describe(status: &Status, config: &CoordinatorConfig) -> String {
    let health = &status.health;
    let has_answered = !health.problems.contains_key(PROCESS_LABEL);
    let state = match (has_answered, health.leading) {
        (false, _) => state(status.running, &health.problems).to_owned(),
        (true, true) => format!("running at {}, and leading", status.url),
        (true, false) => format!("running at {}, and standing by", status.url),
    };
    let mut rows = vec![
        ("Committee", status.committee.to_string()),
        ("Coordinator", state),
        ("Database", config.database.to_string()),
    ];
    if let Some(bonds) = status.bonds {
        let counts = format!(
            "{} signed, {} pending, {} refused",
            bonds.signed, bonds.pending, bonds.refused
        );
        rows.push(("Requests", counts));
    }
    rows.push(("Fee wallet", status.fee_address.to_string()));
    if let Some(reserve_sat) = health.reserve_sat {
        rows.push(("Reserve", format!("{reserve_sat} sat")));
    }
    if let Some(spent_sat) = status.spent_today_sat {
        let budget_sat = config.daily_fee_budget_sat;
        rows.push(("Spent in 24 h", format!("{spent_sat} of {budget_sat} sat")));
    }
    if let Some(height) = health.height {
        rows.push(("Bitcoin", format!("at block {height}")));
    }
    if let Some(names) = names(&health.members, |member| member.connected) {
        rows.push(("Connected", names));
    }
    if let Some(names) = names(&health.members, |member| member.suspended) {
        rows.push(("Suspended", names));
    }
    for call in &health.roll_calls {
        let member = &call.member;
        let end = call.until_height;
        let sentence = match call.txid {
            Some(txid) => format!("{member} must answer {txid} by block {end}"),
            None => format!("{member} is being called, to answer by about block {end}"),
        };
        rows.push(("Roll call", sentence));
    }
    for record in &health.records {
        rows.push(("Member", describe_record(record)));
        rows.extend(
            record
                .signers
                .iter()
                .map(|signer| ("", describe_signer(signer))),
        );
    }
    let suspects = health.records.iter().filter_map(describe_suspicion);
    rows.extend(suspects.map(|sentence| ("Suspected", sentence)));
    rows.extend(problem_rows(by_duty(&health.problems)));
    facts(rows)
}

fn describe_record(record: &MemberRecord) -> String {
    format!(
        "{}: failed {} of {} attempts, {} begun again, {} s without a link",
        record.name, record.failures, record.attempts, record.withdrawals, record.unlinked_secs
    )
}

fn describe_signer(signer: &ConnectedSigner) -> String {
    let mut text = format!(
        "  {} at {}, wire version {}",
        signer.role, signer.address, signer.wire_version
    );
    if let Some(instance) = signer.instance {
        text += &format!(", instance {instance}");
    }
    if signer.silent {
        text += ", silent";
    }
    text
}

fn describe_suspicion(record: &MemberRecord) -> Option<String> {
    let reason = match record.suspected? {
        Suspicion::Stalling => {
            "made attempts fail while it answered on Bitcoin, so no challenge can suspend it"
        }
        Suspicion::Unreachable => {
            "has no link but answers on Bitcoin, so no challenge can suspend it"
        }
        Suspicion::Throttling => "has so little room for attempts that it holds up the queue",
        _ => "has a link, and makes every attempt fail",
    };
    Some(format!("{} {reason}", record.name))
}

/// The names of the members that `is_wanted` accepts, if there are any.
fn names(members: &[MemberStatus], is_wanted: fn(&MemberStatus) -> bool) -> Option<String> {
    let wanted = members.iter().filter(|member| is_wanted(member));
    let names = MemberName::list(wanted.map(|member| &member.name));
    (!names.is_empty()).then_some(names)
}
