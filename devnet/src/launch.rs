//! Starting and stopping a devnet's processes.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::{Amount, Network, TxOut};
use covenant_chain::Node;
use covenant_config::{
    Access, BitcoinConfig, FileError, SignerConfig, create_private_dir, replace_file,
};
use covenant_protocol::Committee;
use covenant_staker::Coordinator;
use rustix::process::Signal;
use serde::Serialize;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

use crate::layout::LaidOutNode;
use crate::process::Process;
use crate::standby::MAX_STANDBYS;
use crate::{
    BlockSource, ChainOptions, ConsumerInfo, DevnetError, EmbeddedChain, Faucet, Options,
    ProcessInfo, Role, StandbyInfo, layout,
};

const SIGNER_RESERVE: Amount = Amount::from_sat(1_000_000);
const COORDINATOR_RESERVE: Amount = Amount::from_sat(100_000_000);

const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How to reach a Bitcoin node.
#[derive(Clone, Serialize)]
pub struct RpcAccess {
    /// Its URL.
    pub url: String,
    /// Its cookie, unless the environment holds user and password.
    pub cookie: Option<PathBuf>,
}

impl std::fmt::Debug for RpcAccess {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RpcAccess")
            .field("url", &covenant_chain::shown_url(&self.url))
            .field("cookie", &self.cookie)
            .finish()
    }
}

impl RpcAccess {
    /// Makes this the node of a daemon's `[bitcoin]` section.
    pub(crate) fn write_into(&self, config: &mut BitcoinConfig) {
        config.rpc = Some(self.url.clone());
        config.cookie = self.cookie.clone();
    }
}

/// The content of `devnet.json`.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The version of this layout.
    pub format: u32,
    /// The coordinator's HTTP API.
    pub coordinator_url: String,
    /// The committee file.
    pub committee_file: PathBuf,
    /// That file's format.
    pub committee_format: u32,
    /// Whether the coordinator calls the roll of members that have no link.
    pub roll_call: bool,
    /// The Bitcoin node.
    pub bitcoin_rpc: RpcAccess,
    /// The coordinator, one signer for each member, and then the consumer chain's.
    pub processes: Vec<ProcessInfo>,
    /// The members' other signers.
    pub standbys: Vec<StandbyInfo>,
    /// The consumer chain, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consumer: Option<ConsumerInfo>,
}

impl Manifest {
    /// Finds a process by its name, among the standbys too.
    pub fn process(&self, name: &str) -> Option<&ProcessInfo> {
        let standbys = self.standbys.iter().map(|standby| &standby.process);
        let mut all = self.processes.iter().chain(standbys);
        all.find(|process| process.name == name)
    }

    fn process_mut(&mut self, name: &str) -> Option<&mut ProcessInfo> {
        let standbys = self.standbys.iter_mut().map(|standby| &mut standby.process);
        let mut all = self.processes.iter_mut().chain(standbys);
        all.find(|process| process.name == name)
    }
}

/// A running committee. Dropping it kills its processes; [`Self::shut_down`] also waits for them.
pub struct Devnet {
    pub(crate) dir: PathBuf,
    options: Options,
    pub(crate) manifest: Manifest,
    pub(crate) source: Option<Arc<BlockSource>>,
    committee: Arc<Committee>,
    node: Node,
    faucet: Faucet,
    processes: Vec<Process>,
    _embedded: Option<EmbeddedChain>,
    runtime_dir: TempDir,
}

/// Pays every node one coin for each challenge that can be open, and each member one more if it can
/// be asked to answer a roll call.
async fn fill_fee_wallets(
    faucet: &mut Faucet,
    nodes: &[LaidOutNode],
    options: &Options,
) -> Result<(), DevnetError> {
    // On an old regtest chain the reward is small, and the reserves shrink with it.
    let quarter = faucet.balance() / 4;
    let signer_reserve = SIGNER_RESERVE.min(quarter / u64::from(options.members));
    let coordinator_reserve = COORDINATOR_RESERVE.min(quarter);
    if signer_reserve < Amount::from_sat(10_000) {
        return Err(DevnetError::RewardSpent);
    }
    let rules = options.fallback;
    let roll_call_coins = u16::from(options.committee_roll_call_rules().is_some());
    let mut outputs = Vec::new();
    for node in nodes {
        let (reserve, coins) = match node.role {
            Role::Signer => (signer_reserve, rules.max_open_challenges + roll_call_coins),
            _ => (coordinator_reserve, rules.max_open_challenges),
        };
        let coin = TxOut {
            value: reserve / u64::from(coins),
            script_pubkey: node.identity.wallet_script(),
        };
        outputs.extend(std::iter::repeat_n(coin, coins.into()));
    }
    // More outputs would not fit a standard transaction.
    for outputs in outputs.chunks(2_000) {
        faucet.pay(outputs.to_vec()).await?;
        faucet.mine(1).await?;
    }
    // Enough blocks follow that this payment's fee does not set the first stipends.
    let blocks = rules.fee_blocks + rules.confirmations - 1;
    Ok(faucet.mine(blocks.into()).await?)
}

impl Devnet {
    /// Writes the nodes' files into `dir` and fills their fee wallets. Nothing runs before
    /// [`Self::start`].
    pub async fn prepare(dir: &Path, options: &Options) -> Result<Self, DevnetError> {
        if options.standbys > MAX_STANDBYS {
            return Err(DevnetError::TooManyStandbys);
        }
        create_private_dir(dir)?;
        let dir = dir.canonicalize().map_err(FileError::io(dir))?;
        if ["coordinator", "committee.toml"]
            .iter()
            .any(|name| dir.join(name).exists())
        {
            return Err(DevnetError::Occupied(dir));
        }
        let (embedded, mut rpc) = match &options.node {
            Some(rpc) => (None, rpc.clone()),
            None => {
                let chain =
                    EmbeddedChain::start(&dir.join("bitcoin.cookie"), ChainOptions::default())
                        .await?;
                let rpc = chain.access().clone();
                (Some(chain), rpc)
            }
        };
        rpc.cookie = rpc
            .cookie
            .map(|path| std::path::absolute(&path).map_err(FileError::io(&path)))
            .transpose()?;
        let node = Node::connect(&rpc.url, rpc.cookie.as_deref(), Network::Regtest).await?;
        let mut faucet = Faucet::new(node.clone()).await?;

        let temporary = || {
            tempfile::Builder::new()
                .prefix("covenant-devnet-")
                .tempdir_in("/dev/shm")
        };
        let runtime_dir = temporary()
            .or_else(|_| TempDir::new_in(&dir))
            .map_err(FileError::io(&dir))?;
        let layout = layout::write(
            &dir,
            runtime_dir.path(),
            options,
            &rpc,
            node.info().await?.tip.height,
        )
        .await?;

        fill_fee_wallets(&mut faucet, &layout.nodes, options).await?;

        let has_roll_calls = layout.committee.roll_call_rules().is_some();
        let manifest = Manifest {
            format: 1,
            coordinator_url: layout.coordinator_url,
            committee_file: layout.committee_file,
            committee_format: options.committee_format.number(),
            roll_call: has_roll_calls && options.coordinator.roll_call_after.is_some(),
            bitcoin_rpc: rpc,
            processes: Vec::new(),
            standbys: Vec::new(),
            consumer: None,
        };
        let committee = Arc::new(layout.committee);
        let mut devnet = Self {
            dir,
            options: options.clone(),
            source: None,
            manifest,
            committee,
            node,
            faucet,
            processes: Vec::new(),
            _embedded: embedded,
            runtime_dir,
        };
        for node in layout.nodes {
            devnet.list(&node.name, node.role, node.config);
        }
        for member in Arc::clone(&devnet.committee).members() {
            for _ in 0..options.standbys {
                devnet.init_standby(&member.name).await?;
            }
        }
        Ok(devnet)
    }

    /// The config that all signers start from.
    pub(crate) fn signer_config(&self) -> SignerConfig {
        let rpc = &self.manifest.bitcoin_rpc;
        layout::signer_config(self.runtime_dir.path(), &self.options, rpc)
    }

    /// Makes a process known, without starting it.
    pub(crate) fn list(&mut self, name: &str, role: Role, config: PathBuf) {
        let process = ProcessInfo::not_started(name, role, config);
        self.manifest.processes.push(process);
    }

    /// The primary or standby signer `name`.
    pub(crate) fn signer(&self, name: &str) -> Result<&ProcessInfo, DevnetError> {
        match self.manifest.process(name) {
            Some(process) if process.role == Role::Signer => Ok(process),
            Some(_) => Err(DevnetError::NotASigner(name.to_owned())),
            None => Err(DevnetError::NoSuchProcess(name.to_owned())),
        }
    }

    /// Whether the process `name` has been started, and not stopped or reaped since.
    pub(crate) fn is_running(&self, name: &str) -> bool {
        let mut processes = self.processes.iter();
        processes.any(|process| process.info.name == name)
    }

    pub(crate) fn check_processes(&mut self) -> Result<(), DevnetError> {
        self.processes.iter_mut().try_for_each(Process::check)
    }

    /// Starts every process, waits until all signers are connected, and writes `devnet.json`.
    pub async fn start(&mut self) -> Result<(), DevnetError> {
        let names: Vec<_> = self
            .manifest
            .processes
            .iter()
            .map(|info| info.name.clone())
            .collect();
        self.spawn(&names[0])?;
        self.wait_for_signers(0).await?;
        names[1..].iter().try_for_each(|name| self.spawn(name))?;
        self.wait_for_signers(self.options.members.into()).await?;
        // A standby's link would count for its member above, so the standbys come second.
        self.start_standbys().await?;
        if self.options.validators > 0 {
            self.start_consumer(&self.options.clone()).await?;
        }
        let json = serde_json::to_string_pretty(&self.manifest).expect("a manifest is JSON") + "\n";
        Ok(replace_file(
            &self.dir.join("devnet.json"),
            json.as_bytes(),
            Access::Public,
        )?)
    }

    async fn start_standbys(&mut self) -> Result<(), DevnetError> {
        let standbys = self.manifest.standbys.clone();
        for standby in &standbys {
            self.spawn(&standby.process.name)?;
        }
        for standby in &standbys {
            self.wait_until_connected(&standby.process.name).await?;
        }
        Ok(())
    }

    /// Waits until the primary or standby signer `name` has a link to a coordinator.
    pub async fn wait_until_connected(&mut self, name: &str) -> Result<(), DevnetError> {
        let config = SignerConfig::read(&self.signer(name)?.config)?;
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        while Instant::now() < deadline {
            self.check_processes()?;
            if let Some(health) = covenant_signer::report(&config).await?.health
                && health.coordinators.values().any(Option::is_none)
            {
                return Ok(());
            }
            sleep(CONNECT_POLL_INTERVAL).await;
        }
        Err(DevnetError::NotConnected(self.dir.clone()))
    }

    /// Waits until the coordinator is up and has read the chain, and `count` members have a signer
    /// that is connected.
    pub async fn wait_for_signers(&mut self, count: usize) -> Result<(), DevnetError> {
        let coordinator = Coordinator::new(&self.manifest.coordinator_url)?;
        let deadline = Instant::now() + CONNECT_TIMEOUT + Duration::from_secs(count as u64);
        while Instant::now() < deadline {
            self.check_processes()?;
            if let Ok(status) = coordinator.committee().await
                && status.height.is_some()
                && status
                    .members
                    .iter()
                    .filter(|member| member.connected)
                    .count()
                    >= count
            {
                return Ok(());
            }
            sleep(CONNECT_POLL_INTERVAL).await;
        }
        Err(DevnetError::NotConnected(self.dir.clone()))
    }

    /// Starts the process `name`, which must not be running.
    pub fn spawn(&mut self, name: &str) -> Result<(), DevnetError> {
        let info = self.manifest.process_mut(name);
        let info = info.ok_or_else(|| DevnetError::NoSuchProcess(name.to_owned()))?;
        let process = Process::spawn(&self.options.program, name, info.role, &info.config)?;
        *info = process.info.clone();
        self.processes.push(process);
        Ok(())
    }

    /// Stops the process `name` as an operator would.
    pub async fn stop(&mut self, name: &str) -> Result<(), DevnetError> {
        self.end(name, Signal::TERM).await
    }

    /// Stops the process `name` as a crash would.
    pub async fn kill(&mut self, name: &str) -> Result<(), DevnetError> {
        self.end(name, Signal::KILL).await
    }

    async fn end(&mut self, name: &str, signal: Signal) -> Result<(), DevnetError> {
        let position = self
            .processes
            .iter()
            .position(|process| process.info.name == name);
        let mut process = self
            .processes
            .remove(position.ok_or_else(|| DevnetError::NoSuchProcess(name.to_owned()))?);
        process.signal(signal);
        process.reap().await;
        Ok(())
    }

    /// Reaps the processes that have ended, and says how each did.
    pub fn collect_stopped(&mut self) -> Vec<DevnetError> {
        let mut stopped = Vec::new();
        self.processes.retain_mut(|process| match process.check() {
            Ok(()) => true,
            Err(error) => {
                stopped.push(error);
                false
            }
        });
        stopped
    }

    /// Stops every process, and withdraws `devnet.json`.
    pub async fn shut_down(mut self) {
        _ = std::fs::remove_file(self.dir.join("devnet.json"));
        for process in &self.processes {
            process.signal(Signal::TERM);
            // A process that someone has paused sees the first signal only once it runs again.
            process.signal(Signal::CONT);
        }
        for process in &mut self.processes {
            process.reap().await;
        }
    }

    /// Where everything is.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The committee.
    pub fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    /// The Bitcoin node.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The consumer chain's block source, if there is one.
    pub fn source(&self) -> Option<&Arc<BlockSource>> {
        self.source.as_ref()
    }

    /// The coins and the miner.
    pub fn faucet(&mut self) -> &mut Faucet {
        &mut self.faucet
    }
}
