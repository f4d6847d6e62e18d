//! Accepting connections within the limits, with or without TLS.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use covenant_config::{FileError, HttpConfig, Token};
use covenant_protocol::{Refusal, Tag};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use crate::connection::ConnectionHandler;
use crate::gate::Gate;
use crate::{Failure, tls};

/// How many connections the system keeps until they are accepted.
const BACKLOG: u32 = 1_024;

/// The system would otherwise keep up to 4 MB of an answer for each client that does not read.
const SEND_BUFFER_BYTES: u32 = 128 * 1024;

/// Why an API cannot be served.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    /// The tokens, the certificate or its key cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// The socket cannot be opened.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
}

/// Where this machine reaches a server that listens on `address`.
pub fn local_url(mut address: SocketAddr, config: &HttpConfig) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    match config.tls_key {
        Some(_) => format!("https://{address}"),
        None => format!("http://{address}"),
    }
}

/// An open socket, and the rules for its callers.
pub struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    gate: Gate,
    config: HttpConfig,
}

impl Server {
    /// Reads the files that `config` names, and listens.
    pub async fn bind(address: SocketAddr, config: &HttpConfig) -> Result<Self, ServeError> {
        let tokens = match &config.token_file {
            Some(path) => Token::read_all(path)?,
            None => Vec::new(),
        };
        let tls = match (&config.tls_certificate, &config.tls_key) {
            (Some(certificate), Some(key)) => Some(tls::acceptor(certificate, key)?),
            _ => None,
        };
        if tls.is_none() && !tokens.is_empty() && !address.ip().is_loopback() {
            tracing::warn!(
                "tokens cross the network in the clear; set tls_certificate, or put a proxy in front"
            );
        }
        // The usual soft limit of 1,024 files would let connections starve the database.
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        _ = setrlimit(Resource::Nofile, files);
        let listener = listen(address).map_err(|error| ServeError::Listen(address, error))?;
        Ok(Self {
            listener,
            tls,
            gate: Gate::new(tokens.iter().map(Token::expose), config),
            config: config.clone(),
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves `routes` until this is dropped, which also ends every connection.
    pub async fn serve(self, routes: Router, max_body_bytes: usize) {
        let routes = with_fallbacks(routes).layer(DefaultBodyLimit::max(max_body_bytes));
        let handler =
            ConnectionHandler::new(routes, self.gate, self.tls, &self.config, max_body_bytes);
        let handler = Arc::new(handler);
        let mut connections = JoinSet::new();
        loop {
            while let Some(ended) = connections.try_join_next() {
                // Only the connection is lost. If its panic stopped the daemon, any caller who
                // found one could.
                if ended.is_err_and(|error| error.is_panic()) {
                    tracing::error!("a request's handler panicked, and its connection was closed");
                }
            }
            let Ok((stream, address)) = self.listener.accept().await else {
                // Out of file descriptors, most likely.
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            let handler = Arc::clone(&handler);
            let connection = handler.admit(address.ip());
            connections.spawn(async move { handler.serve(stream, connection).await });
        }
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    // Each connection inherits this.
    socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Gives a wrong path or method the same shape of error as any other refusal.
fn with_fallbacks(routes: Router) -> Router {
    let refuse = |status, message: &'static str| async move {
        Failure(status, Refusal::new(Tag::NotFound, message))
    };
    routes
        .fallback(move || refuse(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(move || {
            refuse(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route has no such method",
            )
        })
}
