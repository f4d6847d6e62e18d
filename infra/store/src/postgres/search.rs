//! Going through the list of hosts until one gives a session of the wanted kind.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::timeout;

use super::failure::Failure;
use super::login::{Driver, Session};
use super::message::ServerError;
use super::passfile::Password;
use super::settings::{Place, Settings, Target};
use super::socket::{self, Address, Encryption};

/// The SQLSTATE with which the driver is told that no server gave a session.
pub(super) const NO_SERVER: &str = "08001";
/// The SQLSTATE of a server that has no connection to spare. The driver retries on it.
const TOO_MANY_CONNECTIONS: &str = "53300";

/// What each host that was tried has failed with, by its position in the list.
type Failures = Vec<(usize, Failure)>;

/// Finds servers for one URL.
pub(super) struct Search {
    settings: Settings,
    password: Password,
    /// Where the next search for a primary begins.
    first_host: AtomicUsize,
}

impl Search {
    pub(super) fn new(settings: Settings, password: Password) -> Self {
        Self {
            settings,
            password,
            first_host: AtomicUsize::new(0),
        }
    }

    /// Says whether only one of the hosts can be the right one at any time.
    pub(super) fn wants_the_primary(&self) -> bool {
        matches!(self.settings.target, Target::ReadWrite | Target::Primary)
    }

    /// Returns how long a search takes if no host answers at either of two addresses.
    pub(super) fn patience(&self) -> Duration {
        let hosts = u32::try_from(self.settings.hosts.len()).unwrap_or(u32::MAX);
        self.settings.connect_timeout * hosts * 2
    }

    /// Returns a session, and the position of its host in the list.
    pub(super) async fn run(&self, driver: &mut Driver) -> Result<(usize, Session), ServerError> {
        let passes: &[Target] = match &self.settings.target {
            Target::PreferStandby => &[Target::Standby, Target::Any],
            target => std::slice::from_ref(target),
        };
        let count = self.settings.hosts.len();
        let first = self.first_host.load(Ordering::Relaxed);
        let mut failures = Failures::new();
        for &target in passes {
            failures.clear();
            for position in (first..count).chain(0..first) {
                match self.try_host(position, target, driver).await {
                    Ok(session) => {
                        self.begin_next_search_at(position);
                        return Ok((position, session));
                    }
                    // The hosts before this one have failed, so the next search begins here.
                    Err(failure @ Failure::Abandoned(_)) => {
                        return Err(self.describe(vec![(position, failure)]));
                    }
                    Err(failure) => {
                        self.begin_next_search_at((position + 1) % count);
                        let goes_on = failure.allows_next_server() && !driver.is_answering;
                        failures.push((position, failure));
                        if !goes_on {
                            return Err(self.describe(failures));
                        }
                    }
                }
            }
        }
        Err(self.describe(failures))
    }

    /// Keeps a former primary that no longer answers from delaying every new connection. With any
    /// other target the order of the hosts is a preference, and stays.
    fn begin_next_search_at(&self, position: usize) {
        if self.wants_the_primary() {
            self.first_host.store(position, Ordering::Relaxed);
        }
    }

    /// Tries each address of one host.
    async fn try_host(
        &self,
        position: usize,
        target: Target,
        driver: &mut Driver,
    ) -> Result<Session, Failure> {
        let limit = self.settings.connect_timeout;
        let resolved = timeout(limit, socket::resolve(&self.settings.hosts[position])).await;
        let mut last_failure = Failure::Timeout;
        for address in resolved.map_err(|_| Failure::Timeout)?? {
            let attempt = async {
                let session = self.try_address(position, &address, driver).await?;
                session.require(target).await
            };
            match timeout(limit, attempt)
                .await
                .unwrap_or(Err(Failure::Timeout))
            {
                Err(failure) if failure.allows_next_server() && !driver.is_answering => {
                    last_failure = failure;
                }
                outcome => return outcome,
            }
        }
        Err(last_failure)
    }

    /// Tries one address, with and without TLS as far as `sslmode` allows.
    async fn try_address(
        &self,
        position: usize,
        address: &Address,
        driver: &mut Driver,
    ) -> Result<Session, Failure> {
        let (first, second) = Encryption::attempts(self.settings.tls.mode, address);
        let failure = match self.log_in(position, address, first, driver).await {
            Ok(session) => return Ok(session),
            Err(failure) => failure,
        };
        let Some(second) = second.filter(|_| failure.allows_other_encryption()) else {
            return Err(failure);
        };
        match self.log_in(position, address, second, driver).await {
            Ok(session) if second == Encryption::Off => {
                let cause = covenant_protocol::printable(&failure.to_string());
                tracing::warn!("the connection to the database is not encrypted: {cause}");
                Ok(session)
            }
            // The first failure says more than that the other way is closed too.
            Err(Failure::Rejected(_) | Failure::TlsNotOffered) => Err(failure),
            outcome => outcome,
        }
    }

    async fn log_in(
        &self,
        position: usize,
        address: &Address,
        encryption: Encryption,
        driver: &mut Driver,
    ) -> Result<Session, Failure> {
        let settings = &self.settings;
        let server = socket::open(settings, &settings.hosts[position], address, encryption).await?;
        Session::begin(server, driver, settings, &self.password.by_host[position]).await
    }

    /// Returns the error for the driver, which names each host and its failure.
    fn describe(&self, mut failures: Failures) -> ServerError {
        let code = match failures.last().and_then(|(_, failure)| failure.code()) {
            Some(TOO_MANY_CONNECTIONS) => TOO_MANY_CONNECTIONS,
            _ => NO_SERVER,
        };
        // In the list's order, so that one outage always reads the same.
        failures.sort_by_key(|(position, _)| *position);
        let clauses: Vec<_> = failures
            .iter()
            .map(|(position, failure)| format!("{}: {failure}", self.label(*position)))
            .collect();
        ServerError {
            code: code.to_owned(),
            text: clauses.join("; "),
        }
    }

    fn label(&self, position: usize) -> String {
        let host = &self.settings.hosts[position];
        match &host.place {
            _ if !self.settings.names_hosts => format!("host {} of the URL", position + 1),
            Place::DefaultSocket => format!("the local socket for port {}", host.port),
            Place::Socket(folder) => socket::socket_path(folder, host.port).display().to_string(),
            Place::Name(name) => format!("{name} port {}", host.port),
            Place::Address(address, _) => format!("{address} port {}", host.port),
        }
    }
}
