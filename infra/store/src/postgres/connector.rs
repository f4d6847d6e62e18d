//! A private socket through which the driver reaches whichever server the URL means.
//!
//! The driver knows one host, cannot be told how to connect, and trusts the system's authorities
//! beside any that it is given. So it connects to this socket, in its own process, and each of its
//! connections is joined to one that is made by libpq's rules.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use sqlx::pool::CloseEvent;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tempfile::TempDir;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use super::login::{Driver, Session};
use super::message::send;
use super::search::Search;
use super::socket::socket_path;

/// The port in the name of the private socket. Any would do.
const PORT: u16 = 1;
/// The pause after a failure to accept, such as for lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The listening socket.
pub(super) struct Connector {
    listener: UnixListener,
    folder: PathBuf,
    _temporary: Option<TempDir>,
}

/// What the connections of one pool share.
struct Shared {
    search: Search,
    /// The position of the host that was last found to be the primary.
    primary: watch::Sender<Option<usize>>,
}

impl Connector {
    pub(super) fn bind() -> io::Result<Self> {
        let (folder, temporary) = if cfg!(target_os = "linux") {
            // A name that begins with a zero is in no file system, so it works on a full disk.
            let random = getrandom::u64().expect("the system has randomness");
            (format!("\0covenant-{random:016x}").into(), None)
        } else {
            let temporary = TempDir::new()?;
            (temporary.path().to_owned(), Some(temporary))
        };
        Ok(Self {
            listener: UnixListener::bind(socket_path(&folder, PORT))?,
            folder,
            _temporary: temporary,
        })
    }

    /// Returns the options with which the driver connects to this socket and answers challenges.
    pub(super) fn driver_options(&self, user: &str, password: &str) -> PgConnectOptions {
        PgConnectOptions::new_without_pgpass()
            .socket(&self.folder)
            .port(PORT)
            .ssl_mode(PgSslMode::Disable)
            .username(user)
            .password(password)
    }

    /// Serves the driver until its pool is closed or dropped. Open connections then go on until
    /// either end closes them.
    pub(super) async fn serve(self, search: Search, mut closed: CloseEvent) {
        let shared = Arc::new(Shared {
            search,
            primary: watch::Sender::new(None),
        });
        while let Ok(accepted) = closed.do_until(self.listener.accept()).await {
            match accepted {
                Ok((stream, _)) if is_from_this_process(&stream) => {
                    tokio::spawn(join_to_server(stream, Arc::clone(&shared)));
                }
                // Another process must not borrow our certificate, or our right to the socket.
                Ok(_) => {}
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    }
}

fn is_from_this_process(stream: &UnixStream) -> bool {
    let peer = stream.peer_cred().ok().and_then(|peer| peer.pid());
    peer == Some(std::process::id().cast_signed())
}

/// Finds a server for one connection of the driver, and carries bytes between them.
async fn join_to_server(stream: UnixStream, shared: Arc<Shared>) -> io::Result<()> {
    let mut driver = Driver::accept(stream).await?;
    let (position, session) = match shared.search.run(&mut driver).await {
        Ok(found) => found,
        Err(error) => return send(&mut driver.stream, &error.to_message().encode()).await,
    };
    if shared.search.wants_the_primary() {
        shared.primary.send_replace(Some(position));
    }
    // A former primary may never close its connections. Locks and notices on it mean nothing, so
    // they end as soon as another primary is found.
    let mut primary = shared.primary.subscribe();
    let deposed = primary.wait_for(|primary| primary.is_some_and(|primary| primary != position));
    tokio::select! {
        outcome = carry(driver.stream, session) => outcome,
        _ = deposed => Ok(()),
    }
}

/// Carries bytes both ways, until either end closes.
async fn carry(mut driver: UnixStream, session: Session) -> io::Result<()> {
    send(&mut driver, &session.welcome).await?;
    let (mut from_driver, mut to_driver) = driver.split();
    let (mut from_server, mut to_server) = tokio::io::split(session.server);
    tokio::select! {
        sent = tokio::io::copy(&mut from_driver, &mut to_server) => sent.map(drop),
        received = tokio::io::copy(&mut from_server, &mut to_driver) => received.map(drop),
    }
}
