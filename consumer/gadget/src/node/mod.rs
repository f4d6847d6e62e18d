//! The finality node and the watchtower.
//!
//! Both collect packages, votes and evidence, follow Bitcoin, and serve the same API. A finality
//! node also counts the votes and finalises blocks. A watchtower slashes the validators whose keys
//! have become public.

mod admin;
mod checks;
mod collector;
mod finality;
mod http;
mod probes;
mod problem;
mod role;
mod setup;
mod status;
mod watchtower;

use std::sync::Arc;

use covenant_daemon::{Inspection, StatusSocket, Tasks, harden};
use covenant_service::{Server, local_url};

#[doc(hidden)]
pub use self::admin::{finality_config, init_with, read_proof, watchtower_config};
pub use self::admin::{init, restore};
use self::collector::Collector;
use self::finality::FinalityNode;
use self::role::{NodeRole, RunningNode};
use self::setup::Setup;
pub use self::status::{Status, status};
use self::watchtower::Watchtower;
#[doc(hidden)]
pub use self::watchtower::plan as slashing;
use crate::{GadgetError, NodeConfig};

/// Runs a finality node or a watchtower, as `config` says, until `shutdown` resolves.
///
/// It first turns off core dumps and debuggers for the whole process. If one of its tasks panics or
/// ends, it stops the others and returns an error.
pub async fn run(
    config: &NodeConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), GadgetError> {
    harden(Inspection::Forbidden)?;
    let setup = Setup::read(config).await?;
    let wallet = Arc::clone(&setup.wallet);
    let payer = wallet.public();
    let (collector, collector_tasks) = Collector::open(config, setup).await?;
    let role = match &config.finality {
        Some(section) => NodeRole::Finality(FinalityNode::open(&collector, section).await?),
        None => NodeRole::Watchtower,
    };
    let watchtower = config
        .watchtower
        .as_ref()
        .map(|section| Watchtower::new(&collector, section, wallet, &config.bitcoin))
        .transpose()?;
    let server = Server::bind(config.http_listen, &config.http).await?;
    tracing::info!(
        "following {}, and serving {}",
        collector.consumer.chain_id,
        local_url(config.http_listen, &config.http)
    );

    let tasks = Tasks::new();
    collector_tasks.start(&tasks, config);
    checks::spawn(&tasks, &collector, config, payer);
    if let NodeRole::Finality(node) = &role {
        node.start(&tasks);
    }
    if let Some(watchtower) = watchtower {
        watchtower.start(&tasks);
    }
    let node = RunningNode::new(Arc::clone(&collector), role, config);
    let socket = StatusSocket::beside(&config.database);
    tasks.spawn("answering status", status::serve(Arc::clone(&node), socket));
    let routes = http::router(node);
    tasks.spawn("serving HTTP", server.serve(routes, http::MAX_BODY_BYTES));

    let outcome = tasks.run(shutdown).await;
    collector.feed.db.close().await;
    outcome?;
    tracing::info!("stopped");
    Ok(())
}
