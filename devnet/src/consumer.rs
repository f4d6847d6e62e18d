//! A devnet's consumer chain: its bonds, validators, finality nodes and watchtowers.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::{Amount, Network, TxOut, Txid};
use covenant_config::{Access, BitcoinConfig, create_file, create_private_dir, read_seed};
use covenant_finality::Consumer;
use covenant_finality::timestamping::{FundedBond, Schedule};
use covenant_gadget::{
    FinalitySection, NodeClient, NodeConfig, ValidatorConfig, WatchtowerSection, read_consumer,
    render_consumer,
};
use covenant_protocol::{Bond, IdentityKey, Lock};
use covenant_staker::{Coordinator, KeyOrigins, Order, PackageFile};
use serde::Serialize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::layout::{COMMITTEE_FILE, INCLUSION_BLOCKS, PERIOD_BLOCKS, PERIOD_HEIGHTS};
use crate::{BlockSource, Devnet, DevnetError, Options, Role, Side, free_port, new_key};

/// The consumer file, as seen from a node's folder.
const CONSUMER_FILE: &str = "../consumer.toml";
const PATIENCE: Duration = Duration::from_secs(120);
const STAKE: Amount = Amount::from_sat(10_000_000);
const LOCK: Lock = Lock::Blocks(60_000);
/// Each node's fee wallet gets four coins of this.
const FEE_COIN: Amount = Amount::from_sat(1_000_000);

/// A devnet's consumer chain as `devnet.json` lists it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ConsumerInfo {
    /// The consumer file.
    pub consumer_file: PathBuf,
    /// The block source's first node.
    pub comet_rpc: String,
    /// Its second, which differs once `/fork` has been called.
    pub side_comet_rpc: String,
    /// The folder from which all nodes take packages.
    pub packages: PathBuf,
    /// The first finality node's API.
    pub finality_url: Option<String>,
    /// The first watchtower's.
    pub watchtower_url: Option<String>,
}

impl Devnet {
    /// Terms with short windows, for a chain that begins now.
    pub fn consumer_terms(&self) -> Consumer {
        let terms = self.committee().terms();
        let mut consumer = Consumer::new(
            "devnet-1".parse().expect("a chain id"),
            Network::Regtest,
            terms.start_height,
        );
        consumer.confirmations = terms.fallback.confirmations;
        consumer.tree_depth = 10;
        consumer
    }

    /// Writes the consumer file and starts a block source. The other methods here need this first.
    pub async fn open_consumer(
        &mut self,
        consumer: &Consumer,
        block_time: Option<Duration>,
    ) -> Result<Arc<BlockSource>, DevnetError> {
        let consumer_file = self.dir.join("consumer.toml");
        let packages = self.dir.join("packages");
        create_file(
            &consumer_file,
            render_consumer(consumer).as_bytes(),
            Access::Public,
        )?;
        create_private_dir(&packages)?;
        let source = Arc::new(BlockSource::start(&consumer.chain_id, block_time).await?);
        let comet_rpc = source.url(Side::Main);
        let side_comet_rpc = source.url(Side::Other);
        self.manifest.consumer = Some(ConsumerInfo {
            consumer_file,
            comet_rpc,
            side_comet_rpc,
            packages,
            finality_url: None,
            watchtower_url: None,
        });
        Ok(Arc::clone(self.source.insert(source)))
    }

    fn comet_rpc(&self, side: Side) -> String {
        self.source
            .as_ref()
            .map(|source| source.url(side))
            .unwrap_or_default()
    }

    fn max_block_age(&self) -> Option<Duration> {
        let has_timer = self
            .source
            .as_ref()
            .is_some_and(|source| !source.is_on_demand);
        FinalitySection::default()
            .max_block_age
            .filter(|_| has_timer)
    }

    fn bitcoin_config(&self) -> BitcoinConfig {
        let mut bitcoin = BitcoinConfig::default();
        self.manifest.bitcoin_rpc.write_into(&mut bitcoin);
        bitcoin.poll_interval = Duration::from_millis(50);
        bitcoin.max_tip_age = None;
        bitcoin
    }

    /// Has `order` signed, funds it and mines a block. A delegation needs its `owner`.
    pub async fn bond(
        &mut self,
        order: &Order,
        owner: Option<&IdentityKey>,
    ) -> Result<Bond, DevnetError> {
        let draft = self.faucet().draft(order.amount).await?;
        let request = order.request(self.committee(), &draft)?;
        let coordinator = Coordinator::new(&self.manifest.coordinator_url)?;
        let mut package = coordinator
            .request(&request, PATIENCE, |_| ())
            .await?
            .verify(self.committee(), None)?;
        let mut bond = package.bond().clone();
        if let Some(owner) = owner {
            bond.presign(owner)?;
        }
        if let Some(signatures) = bond.owner_signatures() {
            package.add_owner_signatures(*signatures)?;
        }
        let signed = self
            .faucet()
            .sign(&draft.funding(&package)?)
            .expect("the faucet made the draft");
        covenant_staker::fund(&package, signed, self.node()).await?;
        self.faucet().mine(1).await?;
        Ok(bond)
    }

    /// Puts a package where the devnet's nodes find it.
    pub fn publish(&self, bond: &Bond) -> Result<(), DevnetError> {
        let path = self
            .dir
            .join(format!("packages/{}.json", bond.package().id));
        Ok(PackageFile::save(&path, bond, KeyOrigins::default())?)
    }

    /// The config of a finality node that follows `side`, or without one of a watchtower.
    pub fn node_config(&self, side: Option<Side>) -> Result<NodeConfig, DevnetError> {
        let mut config = NodeConfig::default();
        config.consumer = CONSUMER_FILE.into();
        config.committees = vec![COMMITTEE_FILE.into()];
        config.packages = "../packages".into();
        config.http_listen = free_port()?;
        config.bitcoin = self.bitcoin_config();
        // Every validator is the same client here.
        config.http.max_client_connections = 2_048;
        config.http.max_client_requests_per_second = 100_000;
        match side {
            Some(side) => {
                let finality = config.finality.insert(FinalitySection::default());
                finality.comet_rpc = self.comet_rpc(side);
                finality.max_block_age = self.max_block_age();
            }
            None => {
                let watchtower = config.watchtower.insert(WatchtowerSection::default());
                watchtower.coordinators = vec![self.manifest.coordinator_url.clone().into()];
            }
        }
        Ok(config)
    }

    /// The config of a validator that follows `side`, and sends its votes to `node`.
    pub fn validator_config(&self, side: Side, node: &NodeClient) -> ValidatorConfig {
        let mut config = ValidatorConfig::default();
        config.consumer = CONSUMER_FILE.into();
        config.comet_rpc = self.comet_rpc(side);
        config.max_block_age = self.max_block_age();
        config.bitcoin = self.bitcoin_config();
        config.finality_nodes = vec![node.url().to_owned().into()];
        config
    }

    /// Fills the fee wallet of a process that has been set up, and starts it.
    async fn adopt(&mut self, name: &str, role: Role, config: PathBuf) -> Result<(), DevnetError> {
        let script_pubkey = read_seed(&config.with_file_name("seed"))?
            .identity()
            .public()
            .wallet_script();
        let value = FEE_COIN.min(self.faucet().balance() / 1_000);
        let coin = TxOut {
            value,
            script_pubkey,
        };
        self.faucet().pay(vec![coin; 4]).await?;
        self.faucet().mine(1).await?;
        self.list(name, role, config);
        self.spawn(name)
    }

    /// Sets up, funds and starts a finality node or a watchtower, and waits until it answers.
    pub async fn add_node(
        &mut self,
        name: &str,
        config: &NodeConfig,
    ) -> Result<NodeClient, DevnetError> {
        let path = covenant_gadget::node::init(&self.dir.join(name), config, false).await?;
        let url = format!("http://{}", config.http_listen);
        let role = if config.finality.is_some() {
            Role::Finality
        } else {
            Role::Watchtower
        };
        self.adopt(name, role, path).await?;
        if let Some(info) = &mut self.manifest.consumer {
            let first_url = match role {
                Role::Finality => &mut info.finality_url,
                _ => &mut info.watchtower_url,
            };
            first_url.get_or_insert(url.clone());
        }
        let client = NodeClient::new(&url.into())?;
        let deadline = Instant::now() + PATIENCE;
        while client.status().await.is_err() {
            self.pause_before(deadline, "a node's API").await?;
        }
        Ok(client)
    }

    /// Sets up, funds and starts a validator.
    pub async fn add_validator(
        &mut self,
        name: &str,
        key: &IdentityKey,
        config: &ValidatorConfig,
    ) -> Result<(), DevnetError> {
        let path = covenant_gadget::validator::init(&self.dir.join(name), config, Some(key), false)
            .await?;
        self.adopt(name, Role::Validator, path).await
    }

    /// Starts a second validator on `key` that follows the other side, and so votes twice after a
    /// fork.
    pub async fn add_twin(
        &mut self,
        name: &str,
        key: &IdentityKey,
        node: &NodeClient,
    ) -> Result<(), DevnetError> {
        let mut config = self.validator_config(Side::Other, node);
        // The roots are the first copy's to post. But with timestamps no validator runs without
        // Bitcoin.
        if read_consumer(&self.dir.join("consumer.toml"))?
            .timestamps
            .is_none()
        {
            config.bitcoin.rpc = None;
        }
        self.add_validator(name, key, &config).await
    }

    async fn pause_before(
        &mut self,
        deadline: Instant,
        what: &'static str,
    ) -> Result<(), DevnetError> {
        self.check_processes()?;
        sleep(Duration::from_millis(30)).await;
        if Instant::now() < deadline {
            Ok(())
        } else {
            Err(DevnetError::NeverPosted(what))
        }
    }

    /// Mines until every validator that has a Bitcoin node has confirmed roots for two windows.
    pub async fn confirm_roots(&mut self) -> Result<(), DevnetError> {
        let validators = self
            .manifest
            .processes
            .iter()
            .filter(|process| process.role == Role::Validator);
        let configs: Vec<_> = validators
            .map(|process| ValidatorConfig::read(&process.config))
            .collect::<Result<_, _>>()?;
        let deadline = Instant::now() + PATIENCE;
        for config in configs.iter().filter(|config| config.bitcoin.rpc.is_some()) {
            loop {
                let status = covenant_gadget::validator::status(config).await?;
                let posted = status.roots.iter().filter(|root| root.posted_in.is_some());
                if posted.count() >= 2 {
                    break;
                }
                let mempool: Vec<Txid> = self.node().call("getrawmempool", json!([])).await?;
                if !mempool.is_empty() {
                    self.faucet().mine(1).await?;
                }
                self.pause_before(deadline, "the validators' roots").await?;
            }
        }
        let settling = self.committee().terms().fallback.settling_blocks();
        Ok(self.faucet().mine(settling).await?)
    }

    /// A schedule that begins with `bonds`, which are funded, in `blocks` Bitcoin blocks from now.
    pub async fn schedule(&self, bonds: &[Bond], blocks: u32) -> Result<Schedule, DevnetError> {
        let mut listed = Vec::new();
        for outpoint in bonds.iter().map(|bond| bond.package().bond.outpoint) {
            let funded = self
                .node()
                .utxo(outpoint, false)
                .await?
                .and_then(|utxo| utxo.height);
            listed.push(FundedBond {
                outpoint,
                funded: funded.ok_or(DevnetError::NeverPosted("a bond's funding"))?,
            });
        }
        let genesis_height = self.node().info().await?.tip.height.plus(blocks);
        let mut schedule = Schedule::new(genesis_height, vec![self.committee().id()], listed);
        schedule.period_heights = PERIOD_HEIGHTS;
        schedule.period_blocks = PERIOD_BLOCKS;
        schedule.inclusion_blocks = INCLUSION_BLOCKS;
        Ok(schedule)
    }

    /// Mines until the chain's genesis block on Bitcoin is confirmed, if it has one.
    pub async fn confirm_genesis(&mut self, consumer: &Consumer) -> Result<(), DevnetError> {
        let Some(schedule) = &consumer.timestamps else {
            return Ok(());
        };
        let tip = self.node().info().await?.tip.height;
        let confirmed_at = schedule.genesis_height.plus(consumer.confirmations - 1);
        Ok(self.faucet().mine(confirmed_at.since(tip)).await?)
    }

    /// A whole consumer chain: validators with equal bonds, of which the cheats also run a twin, a
    /// finality node and a watchtower.
    pub(crate) async fn start_consumer(&mut self, options: &Options) -> Result<(), DevnetError> {
        let count = options.validators;
        let cheats = options.cheats;
        let mut consumer = self.consumer_terms();
        let mut bonds = Vec::new();
        let keys: Vec<_> = (0..count).map(|_| new_key().0).collect();
        let stake = STAKE.min(self.faucet().balance() / 2 / u64::from(count));
        for key in &keys {
            bonds.push(
                self.bond(&Order::new(key.public(), stake, LOCK), None)
                    .await?,
            );
        }
        if options.timestamps {
            // The blocks that setting up the nodes may take.
            consumer.timestamps = Some(
                self.schedule(&bonds, 10 + 4 * u32::from(count + cheats))
                    .await?,
            );
        }
        self.open_consumer(&consumer, options.consumer_block_time)
            .await?;
        bonds.iter().try_for_each(|bond| self.publish(bond))?;
        let finality = self
            .add_node("finality", &self.node_config(Some(Side::Main))?)
            .await?;
        let mut watchtower = self.node_config(None)?;
        watchtower.peers = vec![finality.url().to_owned().into()];
        if options.timestamps
            && let Some(section) = &mut watchtower.watchtower
        {
            section.timestamps_from = Some(finality.url().to_owned().into());
        }
        self.add_node("watchtower", &watchtower).await?;
        let mut config = self.validator_config(Side::Main, &finality);
        config.bitcoin.poll_interval = Duration::from_millis((30 * u64::from(count)).max(50));
        for (number, key) in (1..).zip(&keys) {
            let name = format!(
                "validator-{number:0width$}",
                width = count.to_string().len()
            );
            config.metrics_listen = Some(free_port()?);
            self.add_validator(&name, key, &config).await?;
            if number <= cheats {
                self.add_twin(&format!("{name}-twin"), key, &finality)
                    .await?;
            }
        }
        self.confirm_roots().await?;
        self.confirm_genesis(&consumer).await
    }
}
