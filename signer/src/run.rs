//! Starts a signer's tasks, and stops them in order.

use std::sync::Arc;

use covenant_chain::Node;
use covenant_config::{SignerConfig, read_committee, read_seed};
use covenant_protocol::rounds::Signer;
use covenant_protocol::{Committee, IdentityKey, MemberIndex};
use covenant_store::Database;
use covenant_transport::NodeKey;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::desk::Desk;
use crate::fallback::Duty;
use crate::link::Link;
use crate::{Health, SignerError, log};

/// Queries that wait for the desk. Beyond this, streams wait unread.
const QUEUE: usize = 64;

/// A seed's place in its committee.
pub(crate) struct Membership {
    pub(crate) committee: Arc<Committee>,
    pub(crate) index: MemberIndex,
    pub(crate) identity: Arc<IdentityKey>,
    transport: Arc<NodeKey>,
}

impl Membership {
    pub(crate) fn load(config: &SignerConfig) -> Result<Self, SignerError> {
        let (committee, seed) = (Arc::new(read_committee(&config.committee)?), read_seed(&config.seed)?);
        let (identity, transport) = (Arc::new(seed.identity()), Arc::new(NodeKey::new(&seed)));
        let index =
            committee.find(|m| m.identity == identity.public() && m.transport_key == transport.public());
        Ok(Self {
            index: index.ok_or(SignerError::NotAMember(identity.public()))?,
            committee,
            identity,
            transport,
        })
    }
}

/// Runs a signer until `shutdown` resolves. It turns off core dumps for the whole process.
pub async fn run(config: &SignerConfig, shutdown: impl Future<Output = ()>) -> Result<(), SignerError> {
    covenant_secret::forbid_core_dumps().map_err(SignerError::Harden)?;
    if config.allow_inspection {
        tracing::warn!("allow_inspection is on: other processes of this user can read one-time keys");
    } else {
        covenant_secret::forbid_inspection().map_err(SignerError::Harden)?;
    }
    let member = Membership::load(config)?;
    let committee = &member.committee;
    let log = Arc::new(Database::open(&config.database, log::SCHEMA, committee.id()).await?);
    let lost = log::close_crashed(&log).await?;
    if lost > 0 {
        tracing::warn!("{lost} attempts were open when the signer last stopped; their secrets went with it");
    }
    let machine = Signer::new(
        Arc::clone(committee),
        Arc::clone(&member.identity),
        config.max_attempts,
        config.secret_lifetime,
    )?;

    let connecting =
        committee.coordinators().iter().map(|entry| (entry.address.clone(), Some("connecting".to_owned())));
    let health = watch::Sender::new(Health { coordinators: connecting.collect(), ..Health::default() });
    let duty = match Node::for_daemon(&config.bitcoin, committee.terms().network).await? {
        Some(node) => Some(Duty::open(config, &member, node, Arc::clone(&log)).await?),
        None => {
            let problem = "no Bitcoin node is configured, so the first challenge will suspend this member";
            tracing::warn!("{problem}");
            health.send_modify(|health| health.fallback_problem = Some(problem.to_owned()));
            None
        }
    };
    tracing::info!(committee = %committee.id(), "signing as {}", committee.member(member.index).name);

    let (stop, mut tasks) = (watch::Sender::new(()), JoinSet::new());
    let (desk, calls) = mpsc::channel(QUEUE);
    let epoch = tokio::time::Instant::now();
    tasks.spawn(
        Desk {
            machine,
            log: Arc::clone(&log),
            health: health.subscribe(),
            epoch,
            disk: (config.database.clone(), config.min_free_disk_mb),
            unlogged: Vec::new(),
        }
        .serve(calls),
    );
    for coordinator in committee.coordinators().iter().cloned() {
        let (key, desk, health) = (Arc::clone(&member.transport), desk.clone(), health.clone());
        tasks.spawn(
            Link { coordinator, key, committee: committee.id(), desk, health }.maintain(stop.subscribe()),
        );
    }
    drop(desk);
    if let Some(duty) = duty {
        tasks.spawn(duty.serve(health.clone(), stop.subscribe()));
    }

    // A signer that has lost a task must not look alive.
    let outcome = tokio::select! {
        () = shutdown => Ok(()),
        () = publish_health(&log, health.subscribe()) => Ok(()),
        ended = tasks.join_next() => Err(SignerError::Fault(format!("{ended:?}"))),
    };
    stop.send_replace(());
    while tasks.join_next().await.is_some() {}
    log.close().await;
    tracing::info!("stopped");
    outcome
}

async fn publish_health(log: &Database, mut health: watch::Receiver<Health>) {
    loop {
        let now = health.borrow_and_update().clone();
        if let Err(error) = log::save_health(log, &now).await {
            tracing::error!("cannot record the signer's status: {error}");
        }
        if health.changed().await.is_err() {
            return;
        }
    }
}
