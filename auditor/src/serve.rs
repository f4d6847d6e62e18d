//! Running the read-only web server.

use std::io;
use std::net::SocketAddr;

use axum::Router;
use covenant_chain::Follower;
use covenant_config::HttpConfig;
use covenant_daemon::{Inspection, Tasks, harden};
use covenant_service::Server;
use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use crate::snapshot::Updater;
use crate::{AuditError, routes};

/// No route takes a body.
const MAX_BODY_BYTES: usize = 0;

/// Serves the pages until the future is dropped: the first committee's at `/`, and each one's under
/// `/ID/`. The followers should be in sync already.
pub async fn serve(followers: Vec<Follower>, server: Server) {
    let updaters = Updater::for_each_of(followers);
    let router = router(&updaters);
    let updating = updaters
        .into_iter()
        .map(|updater| updater.run(CancellationToken::new()));
    tokio::join!(server.serve(router, MAX_BODY_BYTES), join_all(updating));
}

fn router(updaters: &[Updater]) -> Router {
    routes::router(updaters.iter().map(Updater::subscribe).collect())
}

/// [`serve`] as a daemon, which has its process to itself.
#[doc(hidden)]
pub struct AuditServer(Server);

impl AuditServer {
    /// Hardens the process, and listens. It comes before the first scan, so that a wrong address
    /// shows at once.
    pub async fn bind(address: SocketAddr) -> Result<Self, AuditError> {
        harden(Inspection::Forbidden)?;
        Ok(Self(Server::bind(address, &HttpConfig::default()).await?))
    }

    /// The address that it listens on.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.address()
    }

    /// Serves the pages until `shutdown` resolves.
    pub async fn run(
        self,
        followers: Vec<Follower>,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), AuditError> {
        let updaters = Updater::for_each_of(followers);
        let tasks = Tasks::new();
        tasks.spawn(
            "serving pages",
            self.0.serve(router(&updaters), MAX_BODY_BYTES),
        );
        for updater in updaters {
            let name = format!("following Bitcoin for {}", updater.committee());
            tasks.spawn_graceful(name, |stop| updater.run(stop));
        }
        tasks.run(shutdown).await.map_err(AuditError::LostTask)
    }
}
