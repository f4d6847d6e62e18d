//! The commands that every daemon has: backups, and its fee wallet.

use std::path::PathBuf;

use anyhow::Context;
use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, FeeRate, Network, TxOut};
use covenant_chain::Node;
use covenant_config::{
    BitcoinConfig, CoordinatorConfig, SignerConfig, read_committee, read_public_key, read_seed,
    read_spending_key,
};
use covenant_gadget::{NodeConfig, ValidatorConfig, read_consumer};
use covenant_staker::{CoreWallet, FeeSource};
use serde_json::json;

use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, Usage, shown};
use crate::values::{self, btc};

/// A daemon's name, its folder in the examples, and the variable that names its config.
const ROLES: [(&str, &str, &str); 5] = [
    ("signer", "alpha", "COVENANT_SIGNER_CONFIG"),
    ("coordinator", "hub", "COVENANT_COORDINATOR_CONFIG"),
    ("validator", "val", "COVENANT_VALIDATOR_CONFIG"),
    ("finality", "fin", "COVENANT_FINALITY_CONFIG"),
    ("watchtower", "tower", "COVENANT_WATCHTOWER_CONFIG"),
];
pub(crate) const SIGNER: usize = 0;
pub(crate) const COORDINATOR: usize = 1;
pub(crate) const VALIDATOR: usize = 2;
pub(crate) const FINALITY: usize = 3;
pub(crate) const WATCHTOWER: usize = 4;

fn example(role: usize, command: &str, rest: &str) -> String {
    let (name, dir, _) = ROLES[role];
    format!("Example:\n  covenant {name} {command} --config {dir}/{name}.toml {rest}")
}

#[derive(clap::Args)]
pub(crate) struct ConfigArgs<const ROLE: usize> {
    /// The daemon's config
    #[arg(long, value_name = "FILE", env = ROLES[ROLE].2)]
    config: PathBuf,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

impl<const ROLE: usize> ConfigArgs<ROLE> {
    pub(crate) fn signer(&self) -> anyhow::Result<SignerConfig> {
        let mut config = SignerConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin).map(|()| config)
    }

    pub(crate) fn coordinator(&self) -> anyhow::Result<CoordinatorConfig> {
        let mut config = CoordinatorConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin).map(|()| config)
    }

    pub(crate) fn validator(&self) -> anyhow::Result<ValidatorConfig> {
        let mut config = ValidatorConfig::read(&self.config)?;
        self.bitcoin.apply(&mut config.bitcoin).map(|()| config)
    }

    pub(crate) fn node(&self) -> anyhow::Result<NodeConfig> {
        let mut config = NodeConfig::read(&self.config)?;
        let other = Usage(format!(
            "{} is the config of `covenant {}`",
            shown(&self.config),
            config.role()
        ));
        anyhow::ensure!(config.role() == ROLES[ROLE].0, other);
        self.bitcoin.apply(&mut config.bitcoin).map(|()| config)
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
    #[command(group = clap::ArgGroup::new("source").required(true))]
    TopUp {
        /// The value of each coin
        #[arg(long, value_parser = values::amount)]
        amount: Amount,
        /// How many. A coin pays for one record at a time
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=500))]
        coins: u16,
        /// Pay from this wallet of your Bitcoin Core
        #[arg(long, value_name = "NAME", group = "source")]
        wallet: Option<String>,
        /// Or from the Taproot address of the private key in this file
        #[arg(long, value_name = "FILE", group = "source", value_parser = values::KEY_FILE)]
        key_file: Option<PathBuf>,
        #[command(flatten)]
        payment: PaymentArgs<ROLE>,
    },
    /// Send all of a stopped daemon's fee wallet to an address
    #[command(after_help = example(ROLE, "sweep", "--to $ADDRESS"), visible_alias = "empty")]
    Sweep {
        /// Where the coins go
        #[arg(long, value_name = "ADDRESS")]
        to: Address<NetworkUnchecked>,
        #[command(flatten)]
        payment: PaymentArgs<ROLE>,
    },
}

#[derive(clap::Args)]
pub(crate) struct PaymentArgs<const ROLE: usize> {
    /// In sat/vB [default: the node's estimate]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    #[command(flatten)]
    config: ConfigArgs<ROLE>,
}

enum Daemon {
    Signer(SignerConfig),
    Coordinator(CoordinatorConfig),
    Validator(ValidatorConfig),
    Node(NodeConfig),
}

impl Daemon {
    fn wallet(&self) -> anyhow::Result<(&PathBuf, &BitcoinConfig, Network)> {
        Ok(match self {
            Self::Signer(SignerConfig {
                seed,
                bitcoin,
                committee,
                ..
            })
            | Self::Coordinator(CoordinatorConfig {
                seed,
                bitcoin,
                committee,
                ..
            }) => (seed, bitcoin, read_committee(committee)?.terms().network),
            Self::Validator(ValidatorConfig {
                seed,
                bitcoin,
                consumer,
                ..
            })
            | Self::Node(NodeConfig {
                seed,
                bitcoin,
                consumer,
                ..
            }) => (seed, bitcoin, read_consumer(consumer)?.network),
        })
    }

    fn database(&self) -> Result<&PathBuf, &CoordinatorConfig> {
        match self {
            Self::Signer(SignerConfig { database, .. })
            | Self::Validator(ValidatorConfig { database, .. })
            | Self::Node(NodeConfig { database, .. }) => Ok(database),
            Self::Coordinator(config) => Err(config),
        }
    }

    fn check_stopped(&self) -> anyhow::Result<()> {
        let running = self
            .database()
            .map_or_else(covenant_coordinator::is_running, |path| {
                covenant_store::is_in_use(path)
            });
        anyhow::ensure!(!running, "the daemon is running; stop it first");
        Ok(())
    }

    /// Its seed file, its node, and the rate to pay.
    async fn payer(&self, rate: Option<FeeRate>) -> anyhow::Result<(&PathBuf, Node, FeeRate)> {
        let (seed, bitcoin, network) = self.wallet()?;
        let url = bitcoin
            .rpc
            .as_ref()
            .ok_or_else(|| Usage("this needs a Bitcoin node: give --bitcoin-rpc".into()))?;
        let node = Node::connect(url, bitcoin.cookie.as_deref(), network).await?;
        let rate = match rate {
            Some(rate) => rate,
            None => FeeRate::from_sat_per_vb(node.fee_rate(6).await?)
                .context("the node's fee estimate")?,
        };
        Ok((seed, node, rate))
    }
}

pub(crate) async fn run<const ROLE: usize>(command: Command<ROLE>) -> anyhow::Result<Reply> {
    match command {
        Command::Backup { out, config } => {
            match config.read()?.database() {
                Ok(path) => covenant_store::backup(path, &out).await?,
                Err(config) => covenant_coordinator::backup(config, &out).await?,
            }
            let text = format!(
                "Wrote {}. It holds no key: keep a copy of the key files too.",
                shown(&out)
            );
            Ok(Reply::new(json!({"backup": out.to_string_lossy()}), text))
        }
        Command::Restore { backup, config } => restore(&config.read()?, &backup).await,
        Command::TopUp {
            amount,
            coins,
            wallet,
            key_file,
            payment,
        } => {
            let daemon = payment.config.read()?;
            let (seed, node, rate) = daemon.payer(payment.fee_rate).await?;
            let source = match key_file {
                Some(path) => FeeSource::Key(read_spending_key(&path, node.network())?),
                None => FeeSource::Wallet(CoreWallet::new(&node, &wallet.unwrap_or_default())),
            };
            let key = read_public_key(seed)?;
            let coin = TxOut {
                value: amount,
                script_pubkey: key.wallet_script(),
            };
            let paid = covenant_staker::top_up(&source, coin, coins, rate, &node).await?;
            let address = key.wallet_address(node.network());
            Ok(Reply::new(
                paid,
                format!(
                    "Sent {coins} × {} to {address} in {}. They count once they confirm.",
                    btc(amount),
                    paid.txid
                ),
            ))
        }
        Command::Sweep { to, payment } => {
            let daemon = payment.config.read()?;
            daemon.check_stopped()?;
            let (seed, node, rate) = daemon.payer(payment.fee_rate).await?;
            let to = to
                .require_network(node.network())
                .map_err(|_| Usage(format!("--to is not an address on {}", node.network())))?;
            let paid = covenant_staker::sweep(
                &read_seed(seed)?.identity(),
                to.script_pubkey(),
                rate,
                &node,
            )
            .await?;
            let amount = btc(Amount::from_sat(paid.amount_sat));
            Ok(Reply::new(
                paid,
                format!(
                    "Sent {amount} from {} coins to {to} in {}.",
                    paid.coins, paid.txid
                ),
            ))
        }
    }
}

async fn restore(daemon: &Daemon, backup: &std::path::Path) -> anyhow::Result<Reply> {
    daemon.check_stopped()?;
    let aside = match daemon {
        Daemon::Signer(config) => covenant_signer::restore(config, backup).await?,
        Daemon::Coordinator(config) => covenant_coordinator::restore(config, backup).await?,
        Daemon::Validator(config) => covenant_gadget::validator::restore(config, backup).await?,
        Daemon::Node(config) => covenant_gadget::node::restore(config, backup).await?,
    };
    let kept = aside
        .as_deref()
        .map(|path| format!(" The database that was there is now {}.", shown(path)));
    let json = json!({"restored": true, "previous": aside.as_deref().map(std::path::Path::to_string_lossy)});
    Ok(Reply::new(
        json,
        format!("Restored {}.{}", shown(backup), kept.unwrap_or_default()),
    ))
}
