//! Starts a coordinator, and stops it.

use std::sync::Arc;

use covenant_chain::{Node, Poster};
use covenant_config::{CoordinatorConfig, read_committee, read_seed};
use covenant_protocol::fallback::Ledger;
use covenant_store::Database;
use covenant_transport::{Listener, NodeKey};

use crate::desk::Desk;
use crate::fallback::Duty;
use crate::store::{SCHEMA, Store};
use crate::{CoordinatorError, http};

/// Runs a coordinator until `shutdown` resolves. Pending requests go on at the next start.
pub async fn run(
    config: &CoordinatorConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), CoordinatorError> {
    let (committee, seed) = (Arc::new(read_committee(&config.committee)?), read_seed(&config.seed)?);
    let key = NodeKey::new(&seed);
    if committee.coordinators().iter().all(|entry| entry.transport_key != key.public()) {
        return Err(CoordinatorError::NotListed(key.public()));
    }
    let store = Store(Database::open(&config.database, SCHEMA, committee.id()).await?);
    let desk = Desk::new(Arc::clone(&committee), config, store);

    let mut duty = None;
    if let Some(node) = Node::for_daemon(&config.bitcoin, committee.terms().network).await? {
        let identity = Arc::new(seed.identity());
        let (follower, poster) = Poster::with_follower(
            node,
            Ledger::new(Arc::clone(&committee)),
            &config.chain_index,
            identity,
            &config.bitcoin,
        )
        .await?;
        duty.insert(Duty { desk: &desk, follower, poster }).publish(None);
    } else {
        tracing::warn!("no Bitcoin node is configured, so one absent member stops all requests");
    }

    let http_error = |error| CoordinatorError::Http(config.http_listen, error);
    let signers =
        Listener::bind(config.quic_listen, &key, Arc::clone(&committee)).map_err(CoordinatorError::Quic)?;
    let stakers = tokio::net::TcpListener::bind(config.http_listen).await.map_err(http_error)?;
    desk.resume().await?;
    tracing::info!(committee = %committee.id(), "signers connect to {}, stakers to http://{}", config.quic_listen, config.http_listen);

    let follow = async {
        match &mut duty {
            Some(duty) => duty.watch().await,
            None => std::future::pending().await,
        }
    };
    let outcome = tokio::select! {
        () = shutdown => Ok(()),
        () = desk.links.serve(&signers, &committee) => Ok(()),
        () = follow => Ok(()),
        served = axum::serve(stakers, http::router(Arc::clone(&desk))).into_future() => served.map_err(http_error),
    };
    desk.pending().clear();
    signers.close().await;
    if let Some(duty) = duty {
        duty.follower.close().await;
    }
    desk.store.0.close().await;
    tracing::info!("stopped");
    outcome
}
