//! Running the read-only web server.

use std::net::SocketAddr;
use std::pin::Pin;

use axum::Router;
use covenant_chain::Follower;
use covenant_config::{BitcoinConfig, HttpConfig};
use covenant_daemon::{Inspection, NodeFindings, Tasks, harden};
use covenant_protocol::CommitteeId;
use covenant_service::{ServeError, Server};
use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use crate::problem::examine;
use crate::updater::Updater;
use crate::{AuditError, routes};

/// No route takes a body.
const MAX_BODY_BYTES: usize = 0;

/// Serves the pages until the future is dropped: the first committee's at `/`, and each one's under
/// `/ID/`. The followers should be in sync already.
pub async fn serve(followers: Vec<Follower>, server: Server) {
    let id_of = |follower: &Follower| follower.ledger().committee().id();
    let committees: Vec<_> = followers.iter().map(id_of).collect();
    let updaters = Updater::for_each_of(&committees);
    let router = router(&updaters);
    let mut updating = Vec::new();
    for (updater, follower) in updaters.into_iter().zip(followers) {
        updater.begin(&follower, NodeFindings::default());
        let mut config = BitcoinConfig::default();
        // The caller cannot set a limit here, and its chain may be an idle one.
        config.max_tip_age = None;
        updating.push(updater.run(follower, config, CancellationToken::new()));
    }
    tokio::join!(server.serve(router, MAX_BODY_BYTES), join_all(updating));
}

fn router(updaters: &[Updater]) -> Router {
    routes::router(updaters.iter().map(Updater::subscribe).collect())
}

/// [`serve`] as a daemon, which has its process to itself.
#[doc(hidden)]
pub struct AuditServer {
    address: SocketAddr,
    serving: Pin<Box<dyn Future<Output = ()> + Send>>,
    updaters: Vec<Updater>,
    config: BitcoinConfig,
}

impl AuditServer {
    /// Hardens the process, and listens. It comes before the first scan, so that a wrong address
    /// shows at once.
    pub async fn bind(
        address: SocketAddr,
        committees: &[CommitteeId],
        config: BitcoinConfig,
    ) -> Result<Self, AuditError> {
        harden(Inspection::Forbidden)?;
        let server = Server::bind(address, &HttpConfig::default()).await?;
        let updaters = Updater::for_each_of(committees);
        Ok(Self {
            address: server
                .address()
                .map_err(|error| ServeError::Listen(address, error))?,
            serving: Box::pin(server.serve(router(&updaters), MAX_BODY_BYTES)),
            updaters,
            config,
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Answers the probes while `scan` brings a follower for each committee to the tip, in their
    /// order. That can take hours.
    pub async fn start<E>(
        &mut self,
        scan: impl Future<Output = Result<Vec<Follower>, E>>,
    ) -> Result<Vec<Follower>, E> {
        let starting = async {
            let followers = scan.await?;
            for (updater, follower) in self.updaters.iter().zip(&followers) {
                updater.begin(follower, examine(follower.node(), &self.config).await);
            }
            Ok(followers)
        };
        tokio::select! {
            followers = starting => followers,
            () = &mut self.serving => unreachable!("a server runs until it is dropped"),
        }
    }

    /// Serves the pages until `shutdown` resolves. The followers come from [`Self::start`].
    pub async fn run(
        self,
        followers: Vec<Follower>,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), AuditError> {
        let tasks = Tasks::new();
        tasks.spawn("serving pages", self.serving);
        for (updater, follower) in self.updaters.into_iter().zip(followers) {
            let name = format!("following Bitcoin for {}", updater.committee());
            let config = self.config.clone();
            tasks.spawn_graceful(name, |stop| updater.run(follower, config, stop));
        }
        tasks.run(shutdown).await.map_err(AuditError::LostTask)
    }
}
