//! `covenant devnet`.

use std::path::PathBuf;
use std::time::Duration;

use covenant_devnet::{CommitteeFormat, Devnet, Options, Role};
use tokio::time::{MissedTickBehavior, interval};

use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Output, Reply, Usage, facts, note, shown};
use crate::{shutdown, values};

const TIMESTAMPS_USAGE: &str = "--timestamps needs a validator, and a --block-time of at least 500ms \
    and at least --consumer-block-time";

const ROLL_CALL_USAGE: &str =
    "a committee of format 1 has no roll calls; leave out --roll-call or --format 1";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder for keys, databases, logs and devnet.json
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// How many members, each with one primary signer
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    members: u16,
    /// How many standby signers each member has beside its primary
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=2))]
    standbys: u8,
    /// The committee's format. Format 1 has no roll calls
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=2))]
    format: u8,
    /// Let the coordinator call the roll of members that have no link. Without it, it only challenges
    #[arg(long)]
    roll_call: bool,
    /// Mine a block this often. Without it, blocks come only from `generatetoaddress`
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    block_time: Option<Duration>,
    /// Also run a consumer chain with this many bonded validators, a finality node and a watchtower
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u16).range(0..=200))]
    validators: u16,
    /// How many of them also vote on the other side, once the chain is told to fork
    #[arg(long, value_name = "N", default_value_t = 0)]
    cheats: u16,
    /// Let the validators change by periods, and timestamp each period on Bitcoin
    #[arg(long, requires_all = ["validators", "block_time"])]
    timestamps: bool,
    /// How often the consumer chain decides a block
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    consumer_block_time: Duration,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(crate) async fn run(args: Args, output: Output) -> anyhow::Result<Reply> {
    let stop = shutdown::watch(false)?;
    let mut options = Options::new(std::env::current_exe()?, args.members);
    options.node = args.bitcoin.access();
    options.standbys = args.standbys;
    if args.format == 1 {
        anyhow::ensure!(!args.roll_call, Usage(ROLL_CALL_USAGE.into()));
        options.committee_format = CommitteeFormat::One;
    }
    if args.roll_call {
        options.call_the_roll();
    }
    anyhow::ensure!(
        args.cheats <= args.validators,
        Usage("--cheats cannot exceed --validators".into())
    );
    options.validators = args.validators;
    options.cheats = args.cheats;
    options.consumer_block_time = Some(args.consumer_block_time);
    if args.timestamps {
        anyhow::ensure!(
            options.suits_timestamps(args.block_time),
            Usage(TIMESTAMPS_USAGE.into())
        );
        options.use_timestamps();
    }
    let mut devnet = Devnet::prepare(&args.dir, &options).await?;
    let outcome = tokio::select! {
        outcome = serve(&mut devnet, args.block_time, output) => outcome,
        () = stop => Ok(()),
    };
    devnet.shut_down().await;
    outcome.map(|()| Reply::default())
}

async fn serve(
    devnet: &mut Devnet,
    block_time: Option<Duration>,
    output: Output,
) -> anyhow::Result<()> {
    devnet.start().await?;
    let manifest = devnet.manifest();
    let mut rows = vec![
        ("Coordinator", manifest.coordinator_url.clone()),
        ("Committee", shown(&manifest.committee_file)),
        ("Bitcoin RPC", manifest.bitcoin_rpc.url.clone()),
    ];
    if let Some(cookie) = &manifest.bitcoin_rpc.cookie {
        rows.push(("Cookie", shown(cookie)));
    }
    if let Some(consumer) = &manifest.consumer {
        rows.push(("Consumer", shown(&consumer.consumer_file)));
        rows.push(("CometBFT RPC", consumer.comet_rpc.clone()));
        if let Some(url) = &consumer.finality_url {
            rows.push(("Finality node", url.clone()));
        }
        if let Some(url) = &consumer.watchtower_url {
            rows.push(("Watchtower", url.clone()));
        }
        note(format_args!(
            "To fork the consumer chain: curl {}/fork",
            consumer.comet_rpc
        ));
    }
    _ = output.print(&Reply::new(manifest, facts(rows)));
    let processes = manifest.processes.iter();
    let signers = processes
        .filter(|process| process.role == Role::Signer)
        .count();
    let standbys = match manifest.standbys.len() {
        0 => String::new(),
        1 => " and 1 standby".to_owned(),
        count => format!(" and {count} standbys"),
    };
    note(format_args!(
        "{signers} signers{standbys} are connected. Ctrl-C stops everything."
    ));

    if block_time.is_none() {
        note("No blocks are mined without --block-time; make them with `generatetoaddress`.");
    }

    let mut reaper = interval(Duration::from_millis(100));
    let mut miner = interval(
        block_time
            .unwrap_or_default()
            .max(Duration::from_millis(10)),
    );
    miner.set_missed_tick_behavior(MissedTickBehavior::Delay);
    miner.reset();
    loop {
        tokio::select! {
            _ = reaper.tick() => devnet.collect_stopped().into_iter().for_each(note),
            _ = miner.tick(), if block_time.is_some() => {
                if let Err(error) = devnet.faucet().mine(1).await {
                    note(format_args!("cannot mine: {error}"));
                }
            }
        }
    }
}
