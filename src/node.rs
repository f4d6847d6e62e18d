//! `covenant finality` and `covenant watchtower`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use covenant_config::BitcoinConfig;
use covenant_config::kit::KeySetup;
use covenant_daemon::PROCESS_LABEL;
use covenant_finality::SetId;
use covenant_gadget::node::{self, Status};
use covenant_gadget::{NodeConfig, Peer, read_consumer};
use serde_json::json;

use crate::admin::{self, ConfigArgs, FINALITY, WATCHTOWER};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, Usage, by_duty, facts, note, problem_rows, shown};
use crate::shutdown;
use crate::status::{CheckArgs, fail_without_database, state};

// The flags that `init` has for a validator, a finality node and a watchtower. Clap would show a doc comment as help.
#[derive(clap::Args)]
pub(crate) struct ChainInitArgs {
    /// The node's private folder
    #[arg(long, value_name = "DIR")]
    pub(crate) dir: PathBuf,
    /// The consumer file
    #[arg(long, value_name = "FILE", env = "COVENANT_CONSUMER")]
    consumer: PathBuf,
    /// Use the keys that the folder has, and make only the files that are missing
    #[arg(long)]
    pub(crate) keep_key: bool,
    /// Keep the keys under a passphrase
    #[arg(long, conflicts_with = "keep_key")]
    encrypt: bool,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

/// Makes a path from the command line absolute, since a config's own paths are relative to the config.
pub(crate) fn config_path(path: &Path) -> anyhow::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    anyhow::ensure!(
        path.to_str().is_some(),
        Usage("a config can hold only paths that are UTF-8".into())
    );
    Ok(path)
}

impl ChainInitArgs {
    /// What `init` is to do about the folder's keys.
    pub(crate) fn keys(&self) -> KeySetup {
        KeySetup::from_flags(self.keep_key, self.encrypt)
    }

    /// Copies the flags into these parts of a config.
    pub(crate) fn apply(
        &self,
        consumer: &mut PathBuf,
        bitcoin: &mut BitcoinConfig,
    ) -> anyhow::Result<()> {
        *consumer = config_path(&self.consumer)?;
        self.bitcoin.apply(bitcoin)?;
        if let Some(cookie) = &bitcoin.cookie {
            // The call only refuses a path that a config cannot hold.
            config_path(cookie)?;
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct InitArgs {
    /// A committee whose bonds count. Give it once for each
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE", required = true)]
    committee: Vec<PathBuf>,
    /// A finality node or watchtower to exchange votes and packages with. Give it once for each
    #[arg(long, value_name = "URL")]
    peer: Vec<String>,
    /// Where to serve the API [default: 127.0.0.1:7490 for a finality node, 127.0.0.1:7491 for a watchtower]
    #[arg(long, value_name = "IP:PORT")]
    http_listen: Option<SocketAddr>,
    #[command(flatten)]
    init: ChainInitArgs,
}

#[derive(clap::Args)]
pub(crate) struct RunArgs<const ROLE: usize> {
    #[arg(long, hide = true)]
    until_stdin_closes: bool,
    #[command(flatten)]
    config: ConfigArgs<ROLE>,
}

#[derive(clap::Args)]
pub(crate) struct StatusArgs<const ROLE: usize> {
    #[command(flatten)]
    config: ConfigArgs<ROLE>,
    #[command(flatten)]
    check: CheckArgs,
}

#[derive(clap::Subcommand)]
pub(crate) enum FinalityCommand {
    /// Make a finality node's config and database
    #[command(
        after_help = "Example:\n  covenant finality init --dir fin --consumer consumer.toml --committee committee.toml --comet-rpc 127.0.0.1:26657"
    )]
    Init {
        /// Your own CometBFT node's RPC address
        #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:26657")]
        comet_rpc: String,
        #[command(flatten)]
        init: InitArgs,
    },
    /// Count votes and finalise blocks until stopped
    #[command(after_help = "Example:\n  covenant finality run --config fin/finality.toml")]
    Run(RunArgs<FINALITY>),
    /// Show the latest final block, and what is wrong
    #[command(after_help = "Example:\n  covenant finality status --config fin/finality.toml")]
    Status(StatusArgs<FINALITY>),
    #[command(flatten)]
    Admin(admin::Command<FINALITY>),
    /// Check a proof of finality, without any node
    #[command(
        after_help = "Example:\n  covenant finality verify proof.json --consumer consumer.toml --set-id $ID"
    )]
    Verify {
        /// What GET /v1/finality/HEIGHT returned; - for standard input
        proof: PathBuf,
        /// The consumer file
        #[arg(long, value_name = "FILE", env = "COVENANT_CONSUMER")]
        consumer: PathBuf,
        /// The validator set that you trust: its `set_id` from your own finality node. Anyone can make a proof for a set of their own
        #[arg(long, value_name = "ID")]
        set_id: SetId,
    },
}

#[derive(clap::Subcommand)]
pub(crate) enum WatchtowerCommand {
    /// Make a watchtower's config, fee wallet and database
    #[command(
        after_help = "Example:\n  covenant watchtower init --dir tower --consumer consumer.toml --committee committee.toml --peer 127.0.0.1:7490"
    )]
    Init {
        /// A coordinator to ask for more bonds of a validator that is caught. Give it once for each
        #[arg(
            long,
            value_name = "URL",
            env = "COVENANT_COORDINATOR",
            hide_env_values = true
        )]
        coordinator: Vec<String>,
        /// Post and pay for the periodic timestamps that this finality node of yours makes
        #[arg(long, value_name = "URL")]
        timestamps_from: Option<String>,
        #[command(flatten)]
        init: InitArgs,
    },
    /// Watch votes and bonds, and slash cheats, until stopped
    #[command(after_help = "Example:\n  covenant watchtower run --config tower/watchtower.toml")]
    Run(RunArgs<WATCHTOWER>),
    /// Show who is caught, what is slashed, and what is wrong
    #[command(after_help = "Example:\n  covenant watchtower status --config tower/watchtower.toml")]
    Status(StatusArgs<WATCHTOWER>),
    #[command(flatten)]
    Admin(admin::Command<WATCHTOWER>),
}

pub(crate) async fn finality(command: FinalityCommand) -> anyhow::Result<Reply> {
    match command {
        FinalityCommand::Init { comet_rpc, init } => {
            init.run(node::finality_config(comet_rpc)).await
        }
        FinalityCommand::Run(args) => args.run().await,
        FinalityCommand::Status(args) => args.run().await,
        FinalityCommand::Admin(command) => admin::run(command).await,
        FinalityCommand::Verify {
            proof,
            consumer,
            set_id,
        } => verify(&proof, &consumer, set_id),
    }
}

pub(crate) async fn watchtower(command: WatchtowerCommand) -> anyhow::Result<Reply> {
    match command {
        WatchtowerCommand::Init {
            coordinator,
            timestamps_from,
            init,
        } => {
            let coordinators = coordinator.into_iter().map(Peer::from).collect();
            let timestamps_from = timestamps_from.map(Peer::from);
            init.run(node::watchtower_config(coordinators, timestamps_from))
                .await
        }
        WatchtowerCommand::Run(args) => args.run().await,
        WatchtowerCommand::Status(args) => args.run().await,
        WatchtowerCommand::Admin(command) => admin::run(command).await,
    }
}

impl InitArgs {
    async fn run(self, mut config: NodeConfig) -> anyhow::Result<Reply> {
        self.init.apply(&mut config.consumer, &mut config.bitcoin)?;
        let committees = self.committee.iter().map(|path| config_path(path));
        config.committees = committees.collect::<Result<_, _>>()?;
        config.peers = self.peer.into_iter().map(Peer::from).collect();
        if let Some(address) = self.http_listen {
            config.http_listen = address;
        }
        let path = node::init_with(&self.init.dir, &config, self.init.keys()).await?;
        note(format_args!(
            "Start with:\n  covenant {} run --config {}",
            config.role(),
            shown(&path)
        ));
        let config = NodeConfig::read(&path)?;
        let mut status = node::status(&config).await?;
        // A node that has just been made is not expected to run.
        status.problems.remove(PROCESS_LABEL);
        Ok(describe(&config, &status))
    }
}

impl<const ROLE: usize> RunArgs<ROLE> {
    async fn run(self) -> anyhow::Result<Reply> {
        let config = self.config.node()?;
        node::run(&config, shutdown::watch(self.until_stdin_closes)?).await?;
        Ok(Reply::new(json!({"stopped": true}), ""))
    }
}

impl<const ROLE: usize> StatusArgs<ROLE> {
    async fn run(self) -> anyhow::Result<Reply> {
        let config = self.config.node()?;
        let status = node::status(&config).await?;
        let reply = describe(&config, &status);
        Ok(conclude_status(
            &self.check,
            reply,
            status.running,
            &status.problems,
        ))
    }
}

/// Gives the reply of a validator's or a node's `status` its exit status.
pub(crate) fn conclude_status(
    check: &CheckArgs,
    reply: Reply,
    is_running: bool,
    problems: &BTreeMap<String, String>,
) -> Reply {
    if !is_running && problems.contains_key("database") {
        return fail_without_database(reply, problems);
    }
    check.judge(reply, problems)
}

fn verify(proof: &Path, consumer: &Path, trusted: SetId) -> anyhow::Result<Reply> {
    let proof = node::read_proof(proof)?;
    let signed_sat = proof.verify(&read_consumer(consumer)?, trusted)?;
    let stake_sat = proof.set.total_sat();
    let text = format!(
        "Final: block {} of {} at height {}, signed by {signed_sat} of {stake_sat} sat.",
        proof.block_hash, proof.chain_id, proof.height
    );
    let json = json!({
        "final": true,
        "chain_id": proof.chain_id,
        "height": proof.height,
        "block_hash": proof.block_hash,
        "signed_sat": signed_sat,
        "stake_sat": stake_sat,
    });
    Ok(Reply::new(json, text))
}

fn describe(config: &NodeConfig, status: &Status) -> Reply {
    let state = if status.running && !status.problems.contains_key(PROCESS_LABEL) {
        format!("running at {}", status.url)
    } else {
        state(status.running, &status.problems).to_owned()
    };
    let bonds = format!(
        "{} verified, {} of them slashed",
        status.bonds, status.slashed
    );
    let mut rows = vec![
        ("Chain", status.chain_id.to_string()),
        ("State", state),
        ("Bonds", bonds),
        ("Fee wallet", status.fee_address.to_string()),
    ];
    if config.finality.is_some() {
        rows.extend(finality_rows(status));
    }
    for (key, evidence) in &status.exposed {
        rows.push(("Caught", format!("{key}, by {evidence}")));
    }
    for (bond, txid) in &status.unexpected_spends {
        let spend = format!("{txid} spent bond {bond} outside its covenant");
        rows.push(("Unexpected", spend));
    }
    rows.extend(problem_rows(by_duty(&status.problems)));
    Reply::new(status, facts(rows))
}

/// The rows of a status that only a finality node has.
fn finality_rows(status: &Status) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    if let Some(block) = status.latest {
        let latest = format!("height {}, block {}", block.height, block.block_hash);
        rows.push(("Final", latest));
        rows.push(("Set id", block.set_id.to_string()));
    } else {
        rows.push(("Final", "nothing yet".to_owned()));
    }
    let Some(standing) = status.timestamps else {
        return rows;
    };
    let period = format!(
        "{}, with the validators of Bitcoin block {}",
        standing.period, standing.base_height
    );
    rows.push(("Period", period));
    let timestamped = format!(
        "up to height {}; the next is due by Bitcoin block {}",
        standing.timestamped_height, standing.deadline
    );
    rows.push(("Timestamped", timestamped));
    // A running node reports its stop as a problem.
    if let Some(stop) = standing.stop
        && !status.running
    {
        rows.push(("Stopped", stop.to_string()));
    }
    rows
}
