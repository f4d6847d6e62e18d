//! Starts a coordinator, and stops it.

use std::sync::Arc;

use covenant_chain::{Node, Poster};
use covenant_config::{CoordinatorConfig, read_committee, read_seed};
use covenant_protocol::fallback::Ledger;
use covenant_service::{Server, local_url};
use covenant_store::Lock;
use covenant_transport::Listener;

use crate::desk::Desk;
use crate::fallback::Duty;
use crate::store::{Backend, Store};
use crate::{CoordinatorError, health, http, operate, sharing};

/// Runs a coordinator until `shutdown` resolves. Pending requests go on at the next start, or with another
/// coordinator on the same database. It turns off core dumps for the whole process.
pub async fn run(
    config: &CoordinatorConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), CoordinatorError> {
    // A failure shows in its status. It holds a fee wallet, but no share of any bond.
    _ = covenant_secret::forbid_core_dumps().and(covenant_secret::forbid_inspection());
    let committee = Arc::new(read_committee(&config.committee)?);
    let seed = read_seed(&config.seed)?;
    let (_, key) = operate::listing(config, &committee, &seed)?;
    let store = Store::new(Backend::open(&config.database, committee.id()).await?);
    let _running = Lock::take(&health::file(config))?;
    let desk = Desk::new(Arc::clone(&committee), config, store);

    let mut duty = None;
    if let Some(node) = Node::for_daemon(&config.bitcoin, committee.terms().network).await? {
        let identity = Arc::new(seed.identity());
        let ledger = Ledger::new(Arc::clone(&committee));
        let wallet = identity.public();
        let (follower, poster) =
            Poster::with_follower(node, ledger, &config.chain_index, identity, &config.bitcoin)
                .await?;
        duty.insert(Duty {
            desk: &desk,
            follower,
            poster,
            wallet,
            term: None,
        })
        .publish(None);
    } else {
        desk.troubles.set(
            "fallback",
            Some("one absent member stops all requests; set `rpc` under [bitcoin]"),
        );
    }

    let signers = Listener::bind(config.quic_listen, &key, Arc::clone(&committee))
        .map_err(CoordinatorError::Quic)?;
    let stakers = Server::bind(config.http_listen, &config.http).await?;
    sharing::compare(&desk).await?;
    let url = local_url(config.http_listen, &config.http);
    tracing::info!(committee = %committee.id(), "signers connect to {}, stakers to {url}", config.quic_listen);

    let follow = async {
        match &mut duty {
            Some(duty) => duty.watch().await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        () = shutdown => {}
        () = desk.links.serve(&signers, &desk) => {}
        () = follow => {}
        () = sharing::share(&desk) => {}
        () = health::publish(&desk) => {}
        () = stakers.serve(http::router(Arc::clone(&desk)), http::MAX_BODY_BYTES) => {}
    }
    desk.pending().clear();
    signers.close().await;
    if let Some(duty) = duty {
        duty.follower.close().await;
    }
    desk.store.backend.close().await;
    _ = std::fs::remove_file(health::file(config));
    tracing::info!("stopped");
    Ok(())
}
