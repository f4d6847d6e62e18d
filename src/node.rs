//! `covenant finality` and `covenant watchtower`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use covenant_config::{BitcoinConfig, read_json};
use covenant_finality::{Proof, SetId};
use covenant_gadget::{FinalitySection, NodeConfig, WatchtowerSection, node, read_consumer};
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, Usage, by_duty, facts, note, problem_rows, shown};
use crate::shutdown;
use crate::upkeep::{self, ConfigArgs, FINALITY, WATCHTOWER};

/// A proof with 10,000 votes takes 16 MB.
const MAX_PROOF_BYTES: u64 = 64 * 1024 * 1024;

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
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

/// `path` as a config can hold it.
pub(crate) fn config_path(path: &Path) -> anyhow::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    anyhow::ensure!(
        path.to_str().is_some(),
        Usage("a config can hold only paths that are UTF-8".into())
    );
    Ok(path)
}

impl ChainInitArgs {
    pub(crate) fn apply(
        &self,
        consumer: &mut PathBuf,
        bitcoin: &mut BitcoinConfig,
    ) -> anyhow::Result<()> {
        *consumer = config_path(&self.consumer)?;
        self.bitcoin.apply(bitcoin)?;
        bitcoin
            .cookie
            .as_deref()
            .map(config_path)
            .transpose()
            .map(drop)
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
    Status(ConfigArgs<FINALITY>),
    #[command(flatten)]
    Upkeep(upkeep::Command<FINALITY>),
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
        #[arg(long, value_name = "URL", env = "COVENANT_COORDINATOR")]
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
    Status(ConfigArgs<WATCHTOWER>),
    #[command(flatten)]
    Upkeep(upkeep::Command<WATCHTOWER>),
}

pub(crate) async fn finality(command: FinalityCommand) -> anyhow::Result<Reply> {
    match command {
        FinalityCommand::Init { comet_rpc, init } => {
            let mut config = NodeConfig::default();
            config.finality.insert(FinalitySection::default()).comet_rpc = comet_rpc;
            init.run(config).await
        }
        FinalityCommand::Run(args) => args.run().await,
        FinalityCommand::Upkeep(command) => upkeep::run(command).await,
        FinalityCommand::Status(args) => describe(&args.node()?).await,
        FinalityCommand::Verify {
            proof,
            consumer,
            set_id,
        } => {
            let proof: Proof = read_json(&proof, MAX_PROOF_BYTES)?;
            let signed_sat = proof.verify(&read_consumer(&consumer)?, set_id)?;
            let stake_sat = proof.set.total_sat();
            let Proof {
                chain_id,
                height,
                block_hash,
                ..
            } = proof;
            let text = format!(
                "Final: block {block_hash} of {chain_id} at height {height}, signed by {signed_sat} of {stake_sat} sat."
            );
            Ok(Reply::new(
                json!({"final": true, "chain_id": chain_id, "height": height, "block_hash": block_hash, "signed_sat": signed_sat, "stake_sat": stake_sat}),
                text,
            ))
        }
    }
}

pub(crate) async fn watchtower(command: WatchtowerCommand) -> anyhow::Result<Reply> {
    match command {
        WatchtowerCommand::Init {
            coordinator,
            timestamps_from,
            init,
        } => {
            let mut config = NodeConfig::default();
            config.http_listen.set_port(7491);
            let section = config.watchtower.insert(WatchtowerSection::default());
            section.coordinators = coordinator.into_iter().map(Into::into).collect();
            section.timestamps_from = timestamps_from.map(Into::into);
            init.run(config).await
        }
        WatchtowerCommand::Run(args) => args.run().await,
        WatchtowerCommand::Upkeep(command) => upkeep::run(command).await,
        WatchtowerCommand::Status(args) => describe(&args.node()?).await,
    }
}

impl InitArgs {
    async fn run(self, mut config: NodeConfig) -> anyhow::Result<Reply> {
        self.init.apply(&mut config.consumer, &mut config.bitcoin)?;
        config.committees = self
            .committee
            .iter()
            .map(|path| config_path(path))
            .collect::<Result<_, _>>()?;
        (config.peers, config.http_listen) = (
            self.peer.into_iter().map(Into::into).collect(),
            self.http_listen.unwrap_or(config.http_listen),
        );
        let path = node::init(&self.init.dir, &config, self.init.keep_key).await?;
        note(format_args!(
            "Start with:\n  covenant {} run --config {}",
            config.role(),
            shown(&path)
        ));
        describe(&NodeConfig::read(&path)?).await
    }
}

impl<const ROLE: usize> RunArgs<ROLE> {
    async fn run(self) -> anyhow::Result<Reply> {
        node::run(
            &self.config.node()?,
            shutdown::watch(self.until_stdin_closes)?,
        )
        .await?;
        Ok(Reply::new(json!({"stopped": true}), ""))
    }
}

async fn describe(config: &NodeConfig) -> anyhow::Result<Reply> {
    let status = node::status(config).await?;
    let mut rows = vec![
        ("Chain", status.chain_id.to_string()),
        (
            "State",
            if status.running {
                format!("running at {}", status.url)
            } else {
                "not running".to_owned()
            },
        ),
        (
            "Bonds",
            format!(
                "{} verified, {} of them slashed",
                status.bonds, status.slashed
            ),
        ),
        ("Fee wallet", status.fee_address.to_string()),
    ];
    if config.finality.is_some() {
        rows.push((
            "Final",
            status.latest.map_or("nothing yet".to_owned(), |block| {
                format!("height {}, block {}", block.height, block.block_hash)
            }),
        ));
        rows.extend(
            status
                .latest
                .map(|block| ("Set id", block.set_id.to_string())),
        );
    }
    if let Some(standing) = status.timestamps {
        rows.push((
            "Period",
            format!(
                "{}, with the validators of Bitcoin block {}",
                standing.period, standing.base_height
            ),
        ));
        rows.push((
            "Timestamped",
            format!(
                "up to height {}; the next is due by Bitcoin block {}",
                standing.timestamped_height, standing.deadline
            ),
        ));
        // While it runs, its problems say the same.
        rows.extend(
            standing
                .stop
                .filter(|_| !status.running)
                .map(|stop| ("Stopped", stop.to_string())),
        );
    }
    rows.extend(
        status
            .exposed
            .iter()
            .map(|(key, evidence)| ("Caught", format!("{key}, by {evidence}"))),
    );
    rows.extend(status.unexpected_spends.iter().map(|(bond, txid)| {
        (
            "Unexpected",
            format!("{txid} spent bond {bond} outside its covenant"),
        )
    }));
    Ok(Reply::new(
        &status,
        facts(
            rows.into_iter()
                .chain(problem_rows(by_duty(&status.problems))),
        ),
    ))
}
