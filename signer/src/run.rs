//! Starts a signer's tasks, and stops them in order.

use std::sync::Arc;

use covenant_chain::Node;
use covenant_config::{HttpConfig, SignerConfig, read_committee, read_seed};
use covenant_protocol::rounds::Signer;
use covenant_protocol::{Committee, IdentityKey, MemberIndex, TransportKey};
use covenant_service::{Server, serve_probes};
use covenant_store::Database;
use covenant_transport::NodeKey;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::desk::Desk;
use crate::fallback::Duty;
use crate::link::Link;
use crate::probe::Vitals;
use crate::{Health, SignerError, log};

/// Queries that wait for the desk. Beyond this, streams wait unread.
const QUEUE: usize = 64;

/// A seed's place in its committee.
pub(crate) struct Membership {
    pub(crate) committee: Arc<Committee>,
    pub(crate) index: MemberIndex,
    pub(crate) identity: Arc<IdentityKey>,
    transport: Arc<NodeKey>,
    pub(crate) next_transport: Option<TransportKey>,
}

impl Membership {
    pub(crate) fn load(config: &SignerConfig) -> Result<Self, SignerError> {
        let committee = Arc::new(read_committee(&config.committee)?);
        let seed = read_seed(&config.seed)?;
        let identity = Arc::new(seed.identity());
        let listed = committee
            .find(|member| member.identity == identity.public())
            .and_then(|index| {
                Some((
                    index,
                    NodeKey::listed(&seed, |key| key == committee.member(index).transport_key)?,
                ))
            });
        let (index, transport) = listed.ok_or(SignerError::NotAMember(identity.public()))?;
        Ok(Self {
            committee,
            index,
            identity,
            next_transport: transport.successor(&seed).map(|key| key.public()),
            transport: Arc::new(transport),
        })
    }
}

/// Runs a signer until `shutdown` resolves or its committee has ended. It turns off core dumps for the whole process.
pub async fn run(
    config: &SignerConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), SignerError> {
    covenant_secret::forbid_core_dumps().map_err(SignerError::Harden)?;
    if config.allow_inspection {
        tracing::warn!(
            "allow_inspection is on: other processes of this user can read one-time keys"
        );
    } else {
        covenant_secret::forbid_inspection().map_err(SignerError::Harden)?;
    }
    let member = Membership::load(config)?;
    let committee = &member.committee;
    if config.drain && committee.end_height().is_none() {
        return Err(SignerError::NoEnd);
    }
    let log = Arc::new(Database::open(&config.database, log::SCHEMA, committee.id()).await?);
    let lost = log::close_crashed(&log).await?;
    if lost > 0 {
        tracing::warn!(
            "{lost} attempts were open when the signer last stopped; their secrets went with it"
        );
    }
    let machine = Signer::new(
        Arc::clone(committee),
        Arc::clone(&member.identity),
        config.max_attempts,
        config.secret_lifetime,
    )?;

    let connecting = committee
        .coordinators()
        .iter()
        .map(|entry| (entry.address.clone(), Some("connecting".to_owned())));
    let vitals = Arc::new(Vitals::new(Health {
        coordinators: connecting.collect(),
        ..Health::default()
    }));
    let server = match config.metrics_listen {
        Some(address) => Some(Server::bind(address, &HttpConfig::default()).await?),
        None => None,
    };
    let duty = match Node::for_daemon(&config.bitcoin, committee.terms().network).await? {
        Some(node) => Some(Duty::open(config, &member, node, Arc::clone(&log)).await?),
        None => {
            let problem = "no Bitcoin node is configured, so the first challenge will suspend this member; set `rpc` under [bitcoin]";
            vitals.report(
                "answering challenges",
                |health| &mut health.fallback_problem,
                Some(problem.to_owned()),
            );
            None
        }
    };
    tracing::info!(committee = %committee.id(), "signing as {}", committee.member(member.index).name);

    let stop = watch::Sender::new(());
    let mut tasks = JoinSet::new();
    let (desk, calls) = mpsc::channel(QUEUE);
    let serving = Desk::new(machine, Arc::clone(&log), Arc::clone(&vitals), config);
    let runtime = Handle::current();
    tasks.spawn_blocking(move || runtime.block_on(serving.serve(calls)));
    for coordinator in committee.coordinators().iter().cloned() {
        let key = Arc::clone(&member.transport);
        let desk = desk.clone();
        let vitals = Arc::clone(&vitals);
        tasks.spawn(
            Link {
                coordinator,
                key,
                committee: committee.id(),
                desk,
                vitals,
            }
            .maintain(stop.subscribe()),
        );
    }
    drop(desk);
    let on_chain = duty.map(|duty| {
        let vitals = Arc::clone(&vitals);
        let stop = stop.subscribe();
        tasks.spawn_blocking(move || duty.serve(&vitals, stop)).id()
    });

    // A signer that has lost a task must not look alive.
    let outcome = tokio::select! {
    () = shutdown => Ok(()),
    () = publish_health(&log, &vitals) => Ok(()),
    () = serve_probes(server, Arc::clone(&vitals)) => Ok(()),
    ended = tasks.join_next_with_id() => match ended {
    Some(Ok((id, ()))) if Some(id) == on_chain => Ok(()),
    other => Err(SignerError::Fault(format!("{other:?}"))),
    },
    };
    stop.send_replace(());
    while tasks.join_next().await.is_some() {}
    log.close().await;
    tracing::info!("stopped");
    outcome
}

async fn publish_health(log: &Database, vitals: &Vitals) {
    let mut health = vitals.health.subscribe();
    loop {
        vitals.report(
            "host",
            |health| &mut health.host_problem,
            covenant_secret::exposure(),
        );
        let now = health.borrow_and_update().clone();
        if let Err(error) = log::save_health(log, &now).await {
            tracing::error!("cannot record the signer's status: {error}");
        }
        _ = health.changed().await;
    }
}
