//! A devnet's terms, and the files of its nodes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bitcoin::Network;
use covenant_config::{
    Access, Card, CoordinatorConfig, SignerConfig, create_file, create_private_dir, read_bytes,
    read_seed, render_committee,
};
use covenant_finality::timestamping::Delays;
use covenant_protocol::fallback::Rules;
use covenant_protocol::{Committee, Height, Policy, PublicKey, Terms};

use crate::{DevnetError, Role, RpcAccess, free_port};

/// With timestamps. Bitcoin's blocks must not come faster than the consumer chain's.
pub(crate) const PERIOD_HEIGHTS: u32 = 10;
pub(crate) const PERIOD_BLOCKS: u16 = 30;
pub(crate) const INCLUSION_BLOCKS: u16 = 12;

/// What kind of devnet to start.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The `covenant` binary.
    pub program: PathBuf,
    /// How many signers.
    pub members: u16,
    /// How many coordinators. More than one need a PostgreSQL database in `coordinator`, and share a seed.
    pub coordinators: u8,
    /// How many validators. With any, there is also a block source, a finality node and a watchtower.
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
    /// Every signer's config, but for its files and its node.
    pub signer: SignerConfig,
    /// The coordinator's config, but for its files, its ports and its node.
    pub coordinator: CoordinatorConfig,
}

impl Options {
    /// Gives the consumer chain timestamps, and the policy an unbonding delay that is long enough for them.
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

    /// Short locks and windows, on the embedded chain.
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
        coordinator.attempt_timeout = Duration::from_secs((u64::from(members) / 10).max(4));
        coordinator.challenge_after = Duration::from_secs(4);
        coordinator.daily_fee_budget_sat = 100_000_000;
        Self {
            program,
            members,
            coordinators: 1,
            validators: 0,
            cheats: 0,
            consumer_block_time: Some(Duration::from_secs(1)),
            timestamps: false,
            node: None,
            policy,
            fallback,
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
    /// Name, role, config and identity. The coordinator is first.
    pub(crate) nodes: Vec<(String, Role, PathBuf, PublicKey)>,
}

/// Does what the members would: `init` for each node, and `committee create` on their cards.
pub(crate) async fn write(
    dir: &Path,
    runtime_dir: &Path,
    options: &Options,
    rpc: &RpcAccess,
    start_height: Height,
) -> Result<Layout, DevnetError> {
    let committee_file = dir.join("committee.toml");
    let mut signer = options.signer.clone();
    let mut coordinator = options.coordinator.clone();
    for (committee, bitcoin) in [
        (&mut signer.committee, &mut signer.bitcoin),
        (&mut coordinator.committee, &mut coordinator.bitcoin),
    ] {
        (*committee, bitcoin.rpc, bitcoin.cookie) = (
            "../committee.toml".into(),
            Some(rpc.url.clone()),
            rpc.cookie.clone(),
        );
    }
    signer
        .runtime_dir
        .get_or_insert_with(|| runtime_dir.to_owned());
    let mut made = Vec::new();
    for number in 1..=options.coordinators.max(1) {
        (coordinator.quic_listen, coordinator.http_listen) = (free_port()?, free_port()?);
        let address = coordinator.quic_listen.to_string();
        let url = format!("http://{}", coordinator.http_listen);
        let folder = dir.join(if number == 1 {
            "coordinator".to_owned()
        } else {
            format!("coordinator-{number}")
        });
        if number > 1 {
            create_private_dir(&folder)?;
            create_file(
                &folder.join("seed"),
                &read_bytes(&dir.join("coordinator/seed"), 1_024)?,
                Access::Private,
            )?;
        }
        made.push(
            covenant_coordinator::init(&folder, &address, Some(url), &coordinator, number > 1)
                .await?,
        );
    }
    for number in 1..=options.members {
        // Padded, so that names sort as their numbers do.
        signer.metrics_listen = Some(free_port()?);
        let name = format!(
            "signer-{number:0width$}",
            width = options.members.to_string().len()
        );
        made.push(covenant_signer::init(&dir.join(&name), name.parse()?, &signer, false).await?);
    }
    let mut members = Vec::new();
    let mut coordinators = Vec::new();
    let mut nodes = Vec::new();
    for (card, config) in made {
        match card {
            Card::Member(member) => {
                nodes.push((
                    member.name.to_string(),
                    Role::Signer,
                    config,
                    member.identity,
                ));
                members.push(member);
            }
            Card::Coordinator(entry) => {
                let identity = read_seed(&config.with_file_name("seed"))?
                    .identity()
                    .public();
                let name = config
                    .iter()
                    .nth_back(1)
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into_owned();
                nodes.push((name, Role::Coordinator, config, identity));
                coordinators.push(entry);
            }
        }
    }
    let terms = Terms {
        network: Network::Regtest,
        start_height,
        policy: options.policy.clone(),
        fallback: options.fallback,
    };
    let coordinator_url = coordinators[0].url.clone().unwrap_or_default();
    let committee = Committee::new(terms, members, coordinators)?;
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
