//! Starts a signer's tasks, and stops them.

use std::sync::Arc;

use covenant_chain::Node;
use covenant_config::{HttpConfig, SignerConfig};
use covenant_daemon::{Inspection, NodeFindings, NodeUse, StatusSocket, Tasks, watch_node};
use covenant_protocol::wire::InstanceId;
use covenant_service::{Server, serve_probes};
use covenant_store::Database;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::fallback::OnChainSigner;
use crate::link::Link;
use crate::membership::Membership;
use crate::off_chain::OffChainSigner;
use crate::problem::ProblemKey;
use crate::state::SharedState;
use crate::{SignerError, checks, log};

/// How many queries may wait to be answered. Beyond this, streams wait unread.
const MAX_WAITING_QUERIES: usize = 64;

const NO_NODE: &str = "no Bitcoin node is configured, so the first challenge will suspend this member; set `rpc` under [bitcoin]";
const STANDBY_WITHOUT_NODE: &str = "no Bitcoin node is configured, so this standby refuses locks to a height, cannot warn of a challenge, and could answer none if promoted; set `rpc` under [bitcoin]";

/// Runs a signer until `shutdown` resolves or its committee has ended.
///
/// It turns off core dumps for the whole process, and keeps debuggers out unless the config allows
/// them.
pub async fn run(
    config: &SignerConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), SignerError> {
    harden(config)?;
    let membership = Membership::load(config)?;
    let committee = &membership.committee;
    if config.drain && committee.end_height().is_none() {
        return Err(SignerError::NoEnd);
    }
    let log = Arc::new(open_log(config, &membership).await?);
    let state = Arc::new(SharedState::new(committee, config, new_instance()?));
    let off_chain = OffChainSigner::new(config, &membership, Arc::clone(&log), Arc::clone(&state))?;
    let server = match config.metrics_listen {
        Some(address) => Some(Server::bind(address, &HttpConfig::default()).await?),
        None => None,
    };

    // Opening the chain index can take long, and the signer describes itself meanwhile.
    let tasks = Tasks::new();
    tasks.spawn("answering status", serve_status(config, &state));
    if server.is_some() {
        tasks.spawn("serving probes", serve_probes(server, Arc::clone(&state)));
    }
    match Node::for_daemon(&config.bitcoin, committee.terms().network).await? {
        Some(node) => {
            let on_chain =
                OnChainSigner::open(config, &membership, node.clone(), &log, &state).await?;
            let supervisor = tasks.supervisor();
            tasks.spawn_blocking("following Bitcoin", move |stop| {
                on_chain.run(&stop, &supervisor)
            });
            spawn_node_checks(&tasks, node, config, &membership, &state);
        }
        None if config.standby => state.report(ProblemKey::Challenges, Some(STANDBY_WITHOUT_NODE)),
        None => state.report(ProblemKey::Challenges, Some(NO_NODE)),
    }
    tracing::info!(
        committee = %committee.id(),
        role = %state.acting().role(),
        instance = %state.instance,
        "signing as {}",
        membership.member().name
    );
    spawn_off_chain(&tasks, off_chain, config, &membership, &state);
    let checking = checks::watch_log(Arc::clone(&log), config.clone(), Arc::clone(&state));
    tasks.spawn("checking the log", checking);
    tasks.spawn("checking the host", checks::watch_surroundings(state));

    let outcome = tasks.run(shutdown).await;
    log.close().await;
    tracing::info!("stopped");
    outcome.map_err(|lost| SignerError::Fault(lost.to_string()))
}

fn harden(config: &SignerConfig) -> Result<(), SignerError> {
    let inspection = if config.allow_inspection {
        tracing::warn!(
            "allow_inspection is on: other processes of this user can read one-time keys"
        );
        Inspection::Allowed
    } else {
        Inspection::Forbidden
    };
    covenant_daemon::harden(inspection).map_err(|error| SignerError::Harden(error.0))
}

fn new_instance() -> Result<InstanceId, SignerError> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| SignerError::NoRandomness(error.to_string()))?;
    Ok(InstanceId(bytes))
}

/// Opens the log, and closes the attempts that a crash left open.
async fn open_log(config: &SignerConfig, membership: &Membership) -> Result<Database, SignerError> {
    let log = Database::open(&config.database, log::SCHEMA, membership.committee.id()).await?;
    let lost = log::close_crashed(&log).await?;
    if lost > 0 {
        tracing::warn!(
            "{lost} attempts were open when the signer last stopped; their secrets went with it"
        );
    }
    log::forget_health(&log).await?;
    Ok(log)
}

/// Starts the off-chain signer, and a link to each coordinator that feeds it.
fn spawn_off_chain(
    tasks: &Tasks,
    signer: OffChainSigner,
    config: &SignerConfig,
    membership: &Membership,
    state: &Arc<SharedState>,
) {
    let (calls, waiting_calls) = mpsc::channel(MAX_WAITING_QUERIES);
    // It needs no token. It ends when the last link has, so no query can begin an attempt after the
    // final erasure.
    tasks.spawn_blocking("signing off chain", move |_stop| {
        Handle::current().block_on(signer.run(waiting_calls));
    });
    for (position, coordinator) in membership.committee.coordinators().iter().enumerate() {
        let link = Link {
            coordinator: coordinator.clone(),
            position,
            config: config.clone(),
            key: Arc::clone(&membership.transport),
            committee: membership.committee.id(),
            calls: calls.clone(),
            state: Arc::clone(state),
            supervisor: tasks.supervisor(),
        };
        let name = format!("link to {}", coordinator.address);
        tasks.spawn_graceful(name, |stop| link.maintain(stop));
    }
}

/// Starts the tasks that find out whether the node could carry an answer, and at what fee.
fn spawn_node_checks(
    tasks: &Tasks,
    node: Node,
    config: &SignerConfig,
    membership: &Membership,
    state: &Arc<SharedState>,
) {
    let rules = membership.committee.terms().fallback;
    let fee_cap = config.bitcoin.max_sat_per_vbyte;
    let reading = checks::watch_fees(node.clone(), rules, fee_cap, Arc::clone(state));
    tasks.spawn("reading fee rates", reading);

    // A standby needs its node only to follow the chain. Whether the node could carry its records
    // is found out apart from that, for the day of its promotion.
    let usage = if config.standby {
        let state = Arc::clone(state);
        let report =
            move |findings: NodeFindings| state.report(ProblemKey::NodeForPosting, findings.unfit);
        let examining = watch_node(node.clone(), NodeUse::Posts, config.bitcoin.clone(), report);
        tasks.spawn("examining the node for a promotion", examining);
        NodeUse::Follows
    } else {
        NodeUse::Posts
    };
    let state = Arc::clone(state);
    let report = move |findings| state.report_node(findings);
    let examining = watch_node(node, usage, config.bitcoin.clone(), report);
    tasks.spawn("examining the node", examining);
}

/// Answers `status` on the socket beside the log.
fn serve_status(
    config: &SignerConfig,
    state: &Arc<SharedState>,
) -> impl Future<Output = ()> + use<> {
    let socket = StatusSocket::beside(&config.database);
    let state = Arc::clone(state);
    async move {
        let report = |problem| state.report(ProblemKey::StatusSocket, problem);
        socket.serve(|| state.describe(), report).await;
    }
}
