//! The commands that every daemon has: backups, and its fee wallet.

use std::path::{Path, PathBuf};

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Network};
use covenant_chain::Node;
use covenant_config::{
    BitcoinConfig, CoordinatorConfig, SignerConfig, read_committee, read_public_key, read_seed,
};
use covenant_gadget::{NodeConfig, ValidatorConfig, read_consumer};
use covenant_signer::SignerError;
use covenant_staker::workflow::NextCommand;
use covenant_store::backup_as;
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::bond::next_command::with_node;
use crate::fee_wallet::{self, FeeArgs, TopUpArgs};
use crate::output::{Reply, Usage, shown};

/// How the command line speaks of one kind of daemon.
struct Role {
    name: &'static str,
    /// Its folder in the examples.
    example_dir: &'static str,
    /// The variable that names its config.
    config_variable: &'static str,
}

const ROLES: [Role; 5] = [
    Role {
        name: "signer",
        example_dir: "alpha",
        config_variable: "COVENANT_SIGNER_CONFIG",
    },
    Role {
        name: "coordinator",
        example_dir: "hub",
        config_variable: "COVENANT_COORDINATOR_CONFIG",
    },
    Role {
        name: "validator",
        example_dir: "val",
        config_variable: "COVENANT_VALIDATOR_CONFIG",
    },
    Role {
        name: "finality",
        example_dir: "fin",
        config_variable: "COVENANT_FINALITY_CONFIG",
    },
    Role {
        name: "watchtower",
        example_dir: "tower",
        config_variable: "COVENANT_WATCHTOWER_CONFIG",
    },
];

// Indices into `ROLES`. They are numbers because a const parameter cannot be an enum, and clap
// builds each role's help from the type alone.
pub(crate) const SIGNER: usize = 0;
pub(crate) const COORDINATOR: usize = 1;
pub(crate) const VALIDATOR: usize = 2;
pub(crate) const FINALITY: usize = 3;
pub(crate) const WATCHTOWER: usize = 4;

fn example(role: usize, command: &str, rest: &str) -> String {
    let name = ROLES[role].name;
    let dir = ROLES[role].example_dir;
    format!("Example:\n  covenant {name} {command} --config {dir}/{name}.toml {rest}")
}

#[derive(clap::Args)]
pub(crate) struct ConfigArgs<const ROLE: usize> {
    /// The daemon's config
    #[arg(long, value_name = "FILE", env = ROLES[ROLE].config_variable)]
    config: PathBuf,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl<const ROLE: usize> ConfigArgs<ROLE> {
    pub(crate) fn signer(&self) -> anyhow::Result<SignerConfig> {
        let mut config = SignerConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin)?;
        Ok(config)
    }

    pub(crate) fn coordinator(&self) -> anyhow::Result<CoordinatorConfig> {
        let mut config = CoordinatorConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin)?;
        Ok(config)
    }

    pub(crate) fn validator(&self) -> anyhow::Result<ValidatorConfig> {
        let mut config = ValidatorConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin)?;
        Ok(config)
    }

    pub(crate) fn node(&self) -> anyhow::Result<NodeConfig> {
        let mut config = NodeConfig::read(&self.config)?;
        let other_role = Usage(format!(
            "{} is the config of `covenant {}`",
            shown(&self.config),
            config.role()
        ));
        anyhow::ensure!(config.role() == ROLES[ROLE].name, other_role);
        self.bitcoin.apply(&mut config.bitcoin)?;
        Ok(config)
    }

    /// The command `name` for the same daemon and node.
    fn command(&self, name: &str) -> NextCommand {
        let command = NextCommand::new(ROLES[ROLE].name)
            .word(name)
            .word("--config")
            .path(&self.config);
        match self.bitcoin.access() {
            Some(_) => with_node(command, &self.bitcoin),
            // The config names the node.
            None => command,
        }
    }

    fn read(&self) -> anyhow::Result<Daemon> {
        Ok(match ROLE {
            SIGNER => Daemon::Signer(self.signer()?),
            COORDINATOR => Daemon::Coordinator(self.coordinator()?),
            VALIDATOR => Daemon::Validator(self.validator()?),
            _ => Daemon::Node(self.node()?),
        })
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Command<const ROLE: usize> {
    /// Copy the database to a new file, also while it is in use. The copy holds no key
    #[command(after_help = example(ROLE, "backup", "--out monday.backup"))]
    Backup {
        /// The file to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        config: ConfigArgs<ROLE>,
    },
    /// Put a backup in the place of a stopped daemon's database, which is kept under another name
    #[command(after_help = example(ROLE, "restore", "monday.backup"))]
    Restore {
        /// What `backup` wrote
        backup: PathBuf,
        #[command(flatten)]
        config: ConfigArgs<ROLE>,
    },
    /// Pay coins into the fee wallet
    #[command(after_help = example(ROLE, "top-up", "--amount 0.01btc --coins 8 --wallet savings"))]
    TopUp {
        #[command(flatten)]
        payment: TopUpArgs,
        #[command(flatten)]
        config: ConfigArgs<ROLE>,
    },
    /// Send all of a stopped daemon's fee wallet to an address
    #[command(after_help = example(ROLE, "sweep", "--to $ADDRESS"), visible_alias = "empty")]
    Sweep {
        /// Where the coins go
        #[arg(long, value_name = "ADDRESS")]
        to: Address<NetworkUnchecked>,
        #[command(flatten)]
        fee: FeeArgs,
        #[command(flatten)]
        config: ConfigArgs<ROLE>,
    },
}

/// The config of any daemon that has a database and a fee wallet.
enum Daemon {
    Signer(SignerConfig),
    Coordinator(CoordinatorConfig),
    Validator(ValidatorConfig),
    Node(NodeConfig),
}

impl Daemon {
    /// The file whose identity holds the fee wallet.
    fn seed(&self) -> &Path {
        match self {
            Self::Signer(config) => &config.seed,
            Self::Coordinator(config) => &config.seed,
            Self::Validator(config) => &config.seed,
            Self::Node(config) => &config.seed,
        }
    }

    fn bitcoin(&self) -> &BitcoinConfig {
        match self {
            Self::Signer(config) => &config.bitcoin,
            Self::Coordinator(config) => &config.bitcoin,
            Self::Validator(config) => &config.bitcoin,
            Self::Node(config) => &config.bitcoin,
        }
    }

    fn network(&self) -> anyhow::Result<Network> {
        Ok(match self {
            Self::Signer(config) => read_committee(&config.committee)?.terms().network,
            Self::Coordinator(config) => read_committee(&config.committee)?.terms().network,
            Self::Validator(config) => read_consumer(&config.consumer)?.network,
            Self::Node(config) => read_consumer(&config.consumer)?.network,
        })
    }

    fn check_stopped(&self) -> anyhow::Result<()> {
        let is_running = match self {
            Self::Signer(config) => covenant_store::is_in_use(&config.database),
            Self::Coordinator(config) => covenant_coordinator::is_running(config),
            Self::Validator(config) => covenant_store::is_in_use(&config.database),
            Self::Node(config) => covenant_store::is_in_use(&config.database),
        };
        anyhow::ensure!(!is_running, "the daemon is running; stop it first");
        Ok(())
    }

    /// A standby's wallet is its primary's, and nothing here can tell whether that has stopped.
    fn check_owns_wallet(&self) -> Result<(), SignerError> {
        match self {
            Self::Signer(config) if config.standby => Err(SignerError::Standby),
            _ => Ok(()),
        }
    }

    /// Connects to the daemon's Bitcoin node.
    async fn connect(&self) -> anyhow::Result<Node> {
        let network = self.network()?;
        let bitcoin = self.bitcoin();
        let Some(url) = &bitcoin.rpc else {
            return Err(Usage("this needs a Bitcoin node: give --bitcoin-rpc".into()).into());
        };
        Ok(Node::connect(url, bitcoin.cookie.as_deref(), network).await?)
    }
}

pub(crate) async fn run<const ROLE: usize>(command: Command<ROLE>) -> anyhow::Result<Reply> {
    match command {
        Command::Backup { out, config } => backup(&config.read()?, &out).await,
        Command::Restore { backup, config } => restore(&config.read()?, &backup).await,
        Command::TopUp { payment, config } => {
            let daemon = config.read()?;
            let node = daemon.connect().await?;
            let key = read_public_key(daemon.seed())?;
            fee_wallet::top_up(payment, key, &node, config.command("top-up")).await
        }
        Command::Sweep { to, fee, config } => {
            let daemon = config.read()?;
            daemon.check_owns_wallet()?;
            // A running daemon may be about to spend the same coins.
            daemon.check_stopped()?;
            let node = daemon.connect().await?;
            let network = node.network();
            let to = to
                .require_network(network)
                .map_err(|_| Usage(format!("--to is not an address on {network}")))?;
            let key = read_seed(daemon.seed())?.identity();
            fee_wallet::sweep(&key, &to, fee, &node).await
        }
    }
}

async fn backup(daemon: &Daemon, out: &Path) -> anyhow::Result<Reply> {
    // These are the names under which the roles' databases are stored.
    match daemon {
        Daemon::Signer(config) => backup_as(&config.database, "signer", out).await?,
        Daemon::Coordinator(config) => covenant_coordinator::backup(config, out).await?,
        Daemon::Validator(config) => backup_as(&config.database, "validator", out).await?,
        Daemon::Node(config) if config.finality.is_some() => {
            backup_as(&config.database, "finality node", out).await?;
        }
        Daemon::Node(config) => backup_as(&config.database, "watchtower", out).await?,
    }
    let text = format!(
        "Wrote {}. It holds no key: keep a copy of the key files too.",
        shown(out)
    );
    Ok(Reply::new(json!({"backup": out.to_string_lossy()}), text))
}

async fn restore(daemon: &Daemon, backup: &Path) -> anyhow::Result<Reply> {
    daemon.check_stopped()?;
    let previous = match daemon {
        Daemon::Signer(config) => covenant_signer::restore(config, backup).await?,
        Daemon::Coordinator(config) => covenant_coordinator::restore(config, backup).await?,
        Daemon::Validator(config) => covenant_gadget::validator::restore(config, backup).await?,
        Daemon::Node(config) => covenant_gadget::node::restore(config, backup).await?,
    };
    let mut text = format!("Restored {}.", shown(backup));
    if let Some(previous) = &previous {
        text += &format!(" The database that was there is now {}.", shown(previous));
    }
    let previous = previous.as_deref().map(Path::to_string_lossy);
    Ok(Reply::new(
        json!({"restored": true, "previous": previous}),
        text,
    ))
}
