//! A devnet's terms, and the files of its nodes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bitcoin::Network;
use covenant_config::{
    Access, Card, CoordinatorConfig, SignerConfig, create_file, read_seed, render_committee,
};
use covenant_finality::timestamping::Delays;
use covenant_protocol::fallback::{RollCallRules, Rules};
use covenant_protocol::{Committee, CoordinatorEntry, Height, Member, Policy, PublicKey, Terms};

use crate::standby::copy_seed;
use crate::{DevnetError, Role, RpcAccess, free_port};

/// With timestamps. Bitcoin's blocks must not come faster than the consumer chain's.
pub(crate) const PERIOD_HEIGHTS: u32 = 10;
pub(crate) const PERIOD_BLOCKS: u16 = 30;
pub(crate) const INCLUSION_BLOCKS: u16 = 12;

/// With quicker Bitcoin blocks, a timestamp misses its deadline while the node is still polling.
const SHORTEST_BLOCK_TIME: Duration = Duration::from_millis(500);

/// Shorter than `challenge_after`, so that a member without a link is called and not challenged.
const ROLL_CALL_AFTER: Duration = Duration::from_secs(1);

/// The format of a devnet's committee.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommitteeFormat {
    /// It has challenges only, and offences that count for ever.
    One,
    /// It also has roll calls, and offences expire.
    Two,
}

impl CommitteeFormat {
    /// The `format` of the committee file.
    pub(crate) fn number(self) -> u32 {
        match self {
            Self::One => 1,
            Self::Two => 2,
        }
    }
}

/// What kind of devnet to start.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The `covenant` binary.
    pub program: PathBuf,
    /// How many members. Each has one primary signer.
    pub members: u16,
    /// How many standby signers each member has, from 0 to 2.
    pub standbys: u8,
    /// The committee's format.
    pub committee_format: CommitteeFormat,
    /// How many coordinators. More than one need a PostgreSQL database in `coordinator`, and share
    /// a seed.
    pub coordinators: u8,
    /// How many validators. With any, there is also a block source, a finality node and a
    /// watchtower.
    pub validators: u16,
    /// How many of them vote on both sides once the block source forks.
    pub cheats: u16,
    /// How often the block source decides a block by itself.
    pub consumer_block_time: Option<Duration>,
    pub(crate) timestamps: bool,
    /// A regtest node to use in place of the embedded chain.
    pub node: Option<RpcAccess>,
    /// The committee's policy.
    pub policy: Policy,
    /// Its fallback's rules.
    pub fallback: Rules,
    /// The further rules of format 2, in place of the defaults that go with `fallback`.
    pub roll_call_rules: Option<RollCallRules>,
    /// Every signer's config, but for its files and its node.
    pub signer: SignerConfig,
    /// The coordinator's config, but for its files, its ports and its node.
    pub coordinator: CoordinatorConfig,
}

impl Options {
    /// Whether timestamps can keep their deadlines with a Bitcoin block every `block_time`.
    #[doc(hidden)]
    pub fn suits_timestamps(&self, block_time: Option<Duration>) -> bool {
        let Some(block_time) = block_time else {
            return false;
        };
        let consumer_block_time = self.consumer_block_time.unwrap_or_default();
        self.validators > 0 && block_time >= consumer_block_time.max(SHORTEST_BLOCK_TIME)
    }

    /// Gives the consumer chain timestamps, and the policy an unbonding delay that is long enough
    /// for them.
    pub fn use_timestamps(&mut self) {
        let needed = Delays {
            period: PERIOD_BLOCKS,
            inclusion: INCLUSION_BLOCKS,
            confirmations: self.fallback.confirmations,
        }
        .unbonding();
        self.policy.min_unbonding_blocks = self
            .policy
            .min_unbonding_blocks
            .max(u16::try_from(needed).unwrap_or(u16::MAX));
        self.policy.min_lock_blocks = self.policy.min_lock_blocks.max(2 * needed);
        self.timestamps = true;
    }

    /// Makes the coordinator call the roll of members that have no link. Without this it only
    /// challenges, as it does for a committee of format 1.
    pub fn call_the_roll(&mut self) {
        self.coordinator.roll_call_after = Some(ROLL_CALL_AFTER);
    }

    /// The committee's rules for roll calls, if its format has any.
    pub(crate) fn committee_roll_call_rules(&self) -> Option<RollCallRules> {
        let defaults = RollCallRules::for_rules(&self.fallback);
        let rules = self.roll_call_rules.unwrap_or(defaults);
        (self.committee_format == CommitteeFormat::Two).then_some(rules)
    }

    /// A committee of format 2 with short locks and windows, on the embedded chain.
    pub fn new(program: PathBuf, members: u16) -> Self {
        let policy = Policy {
            min_stake_sat: 100_000,
            min_lock_blocks: 20,
            min_unbonding_blocks: 10,
            max_roster_age: 100,
            ..Policy::default()
        };
        let fallback = Rules {
            min_members: members.min(2),
            confirmations: 2,
            commit_blocks: 7,
            sign_blocks: 6,
            max_open_challenges: 4,
            max_fee_age: 20,
            backoff_blocks: 10,
            max_backoff_blocks: 80,
            ..Rules::for_members(members.into())
        };
        let mut signer = SignerConfig::default();
        let mut coordinator = CoordinatorConfig::default();
        // All signers poll one node, so each does so less often in a large committee.
        signer.bitcoin.poll_interval = Duration::from_millis((10 * u64::from(members)).max(50));
        coordinator.bitcoin.poll_interval = Duration::from_millis(50);
        // Blocks come only when someone mines them, and an idle devnet stays ready.
        signer.bitcoin.max_tip_age = None;
        coordinator.bitcoin.max_tip_age = None;
        coordinator.attempt_timeout = Duration::from_secs((u64::from(members) / 10).max(4));
        coordinator.challenge_after = Duration::from_secs(4);
        coordinator.daily_fee_budget_sat = 100_000_000;
        coordinator.roll_call_after = None;
        Self {
            program,
            members,
            standbys: 0,
            committee_format: CommitteeFormat::Two,
            coordinators: 1,
            validators: 0,
            cheats: 0,
            consumer_block_time: Some(Duration::from_secs(1)),
            timestamps: false,
            node: None,
            policy,
            fallback,
            roll_call_rules: None,
            signer,
            coordinator,
        }
    }
}

/// What has been written.
pub(crate) struct Layout {
    pub(crate) committee: Committee,
    pub(crate) committee_file: PathBuf,
    pub(crate) coordinator_url: String,
    /// The first coordinator comes first.
    pub(crate) nodes: Vec<LaidOutNode>,
}

/// A primary signer or a coordinator whose folder has been written.
pub(crate) struct LaidOutNode {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) config: PathBuf,
    pub(crate) identity: PublicKey,
}

/// The committee file, as seen from a node's folder.
pub(crate) const COMMITTEE_FILE: &str = "../committee.toml";

/// Runs `init` for each coordinator. The later ones get a copy of the first one's seed.
async fn init_coordinators(
    dir: &Path,
    options: &Options,
    rpc: &RpcAccess,
    nodes: &mut Vec<LaidOutNode>,
) -> Result<Vec<CoordinatorEntry>, DevnetError> {
    let mut config = options.coordinator.clone();
    config.committee = COMMITTEE_FILE.into();
    rpc.write_into(&mut config.bitcoin);
    let mut entries = Vec::new();
    for number in 1..=options.coordinators.max(1) {
        config.quic_listen = free_port()?;
        config.http_listen = free_port()?;
        let address = config.quic_listen.to_string();
        let url = format!("http://{}", config.http_listen);
        let name = match number {
            1 => "coordinator".to_owned(),
            _ => format!("coordinator-{number}"),
        };
        let folder = dir.join(&name);
        let shares_seed = number > 1;
        if shares_seed {
            copy_seed(&dir.join("coordinator"), &folder)?;
        }
        let (card, path) =
            covenant_coordinator::init(&folder, &address, Some(url), &config, shares_seed).await?;
        let Card::Coordinator(entry) = card else {
            unreachable!("a coordinator's init makes a coordinator's card");
        };
        entries.push(entry);
        let identity = read_seed(&folder.join("seed"))?.identity().public();
        nodes.push(LaidOutNode {
            name,
            role: Role::Coordinator,
            config: path,
            identity,
        });
    }
    Ok(entries)
}

/// The config that all signers start from.
pub(crate) fn signer_config(
    runtime_dir: &Path,
    options: &Options,
    rpc: &RpcAccess,
) -> SignerConfig {
    let mut config = options.signer.clone();
    config.committee = COMMITTEE_FILE.into();
    rpc.write_into(&mut config.bitcoin);
    config
        .runtime_dir
        .get_or_insert_with(|| runtime_dir.to_owned());
    config
}

/// Runs `init` for each member's primary signer.
async fn init_signers(
    dir: &Path,
    runtime_dir: &Path,
    options: &Options,
    rpc: &RpcAccess,
    nodes: &mut Vec<LaidOutNode>,
) -> Result<Vec<Member>, DevnetError> {
    let mut config = signer_config(runtime_dir, options, rpc);
    // Numbers are padded, so that names sort as their numbers do.
    let width = options.members.to_string().len();
    let mut members = Vec::new();
    for number in 1..=options.members {
        config.metrics_listen = Some(free_port()?);
        let name = format!("signer-{number:0width$}");
        let (card, path) =
            covenant_signer::init(&dir.join(&name), name.parse()?, &config, false).await?;
        let Card::Member(member) = card else {
            unreachable!("a signer's init makes a member's card");
        };
        nodes.push(LaidOutNode {
            name,
            role: Role::Signer,
            config: path,
            identity: member.identity,
        });
        members.push(member);
    }
    Ok(members)
}

/// Does what the members would: `init` for each node, and `committee create` on their cards.
pub(crate) async fn write(
    dir: &Path,
    runtime_dir: &Path,
    options: &Options,
    rpc: &RpcAccess,
    start_height: Height,
) -> Result<Layout, DevnetError> {
    let mut nodes = Vec::new();
    let coordinators = init_coordinators(dir, options, rpc, &mut nodes).await?;
    let members = init_signers(dir, runtime_dir, options, rpc, &mut nodes).await?;
    let terms = Terms {
        network: Network::Regtest,
        start_height,
        policy: options.policy.clone(),
        fallback: options.fallback,
    };
    let coordinator_url = coordinators[0].url.clone().unwrap_or_default();
    let mut committee = Committee::new(terms, members, coordinators)?;
    if let Some(rules) = options.committee_roll_call_rules() {
        committee = committee.with_roll_calls(rules)?;
    }
    let committee_file = dir.join("committee.toml");
    create_file(
        &committee_file,
        render_committee(&committee).as_bytes(),
        Access::Public,
    )?;
    Ok(Layout {
        committee,
        committee_file,
        coordinator_url,
        nodes,
    })
}
