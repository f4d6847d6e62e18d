//! Starts a coordinator's tasks, and stops them.

use std::sync::Arc;

use covenant_chain::Node;
use covenant_config::{CoordinatorConfig, read_committee, read_seed};
use covenant_daemon::{Inspection, Tasks, harden};
use covenant_protocol::NodeSeed;
use covenant_service::{Server, local_url};
use covenant_store::Lock;
use covenant_transport::Listener;

use crate::error::CoordinatorError;
use crate::fallback::FallbackTask;
use crate::problem::Problem;
use crate::state::Coordinator;
use crate::store::{Backend, Store};
use crate::{asking, card, checks, dispatch, health, http, report, sharing, signers};

/// Runs a coordinator until `shutdown` resolves. It turns off core dumps for the whole process.
///
/// Pending requests go on at the next start, or with another coordinator on the same database. If
/// one of its tasks panics or ends early, the coordinator stops and returns an error.
pub async fn run(
    config: &CoordinatorConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), CoordinatorError> {
    harden(Inspection::Forbidden)?;
    let committee = Arc::new(read_committee(&config.committee)?);
    let seed = read_seed(&config.seed)?;
    let (_, key) = card::find_entry(config, &committee, &seed)?;
    let (store, writer) = Store::new(Backend::open(&config.database, committee.id()).await?);
    let _running = Lock::take(&health::file(config))?;
    // The `status` of the first release would take a file that it left for the present state.
    _ = std::fs::remove_file(health::file(config));

    let tasks = Tasks::new();
    let coordinator = Coordinator::new(Arc::clone(&committee), config, store, tasks.supervisor());
    // Opening the chain index can take long, and the coordinator describes itself meanwhile.
    tasks.spawn("answering status", report::serve(Arc::clone(&coordinator)));
    let fallback = open_fallback(&coordinator, &seed).await?;
    let listener = Listener::bind_all_versions(config.quic_listen, &key, Arc::clone(&committee));
    let listener = Arc::new(listener.map_err(CoordinatorError::Quic)?);
    let server = Server::bind(config.http_listen, &config.http).await?;
    // What an earlier run left pending counts against the quota before any staker is served.
    sharing::compare(&coordinator).await?;
    let url = local_url(config.http_listen, &config.http);
    tracing::info!(committee = %committee.id(), "signers connect to {}, stakers to {url}", config.quic_listen);

    tasks.spawn("writing requests", writer.run());
    if let Some(fallback) = fallback {
        let node = fallback.node();
        let examining = checks::examine_node(Arc::clone(&coordinator), node.clone());
        tasks.spawn("examining the node", examining);
        let reading = checks::watch_fees(Arc::clone(&coordinator), node.clone());
        tasks.spawn("reading fee rates", reading);
        tasks.spawn_graceful("following Bitcoin", |stop| fallback.run(stop));
    }
    spawn_tasks(&tasks, &coordinator, &listener, server);
    let outcome = tasks.run(shutdown).await;

    // After a panic the scheduler's state cannot be trusted.
    if outcome.is_ok() {
        asking::release_all(&coordinator).await;
    }
    listener.close().await;
    coordinator.store.backend.close().await;
    outcome?;
    tracing::info!("stopped");
    Ok(())
}

/// Prepares the task that follows Bitcoin. It is `None` if the config names no node.
async fn open_fallback(
    coordinator: &Arc<Coordinator>,
    seed: &NodeSeed,
) -> Result<Option<FallbackTask>, CoordinatorError> {
    let network = coordinator.committee.terms().network;
    let Some(node) = Node::for_daemon(&coordinator.config.bitcoin, network).await? else {
        let advice = "one absent member stops all requests; set `rpc` under [bitcoin]";
        coordinator.problems.raise(Problem::Fallback, advice);
        return Ok(None);
    };
    let task = FallbackTask::open(Arc::clone(coordinator), node, seed.identity()).await?;
    Ok(Some(task))
}

/// Starts the tasks that need no Bitcoin node.
fn spawn_tasks(
    tasks: &Tasks,
    coordinator: &Arc<Coordinator>,
    listener: &Arc<Listener>,
    server: Server,
) {
    let shared = || Arc::clone(coordinator);
    tasks.spawn("scheduling", dispatch::run(shared()));
    tasks.spawn("contending for the lead", sharing::contend(shared()));
    tasks.spawn("comparing requests", sharing::keep_comparing(shared()));
    if coordinator.store.backend.is_shared() {
        tasks.spawn("listening for requests", sharing::keep_listening(shared()));
    }
    tasks.spawn("checking the database", checks::watch_database(shared()));
    tasks.spawn("checking the members", checks::watch_surroundings(shared()));

    let accepting = signers::accept(shared(), Arc::clone(listener));
    tasks.spawn("accepting signers", accepting);
    let serving = server.serve(http::router(shared()), http::MAX_BODY_BYTES);
    tasks.spawn("serving stakers", serving);
}
