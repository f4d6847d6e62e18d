//! Accepting connections within the limits, with or without TLS.

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use covenant_config::{FileError, HttpConfig, Token, read_text};
use covenant_protocol::{Refusal, Tag};
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, getrlimit, setrlimit};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::Failure;
use crate::clients::{Clients, Seat};
use crate::gate::Gate;

/// For a request's head, and so also for an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// For its body and the longest `wait_ms`.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// A connection is asked to end after this, so that one which reads no answers cannot stay.
const LIFETIME: Duration = Duration::from_secs(600);
/// For a handshake, for turning a connection away, and for the rest of a refused body.
const SHORT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HEAD_BYTES: usize = 16 * 1024;
/// How many connections past the limits are told so at once. More are just closed.
const MAX_TURNED_AWAY: usize = 256;
const MAX_PEM_BYTES: u64 = 256 * 1024;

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
    format!(
        "{}://{address}",
        if config.tls_key.is_some() {
            "https"
        } else {
            "http"
        }
    )
}

#[allow(deprecated, reason = "one TLS back end serves both QUIC and HTTPS")]
fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, FileError> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(certificate, MAX_PEM_BYTES)?.as_bytes()).collect();
    let chain = chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| FileError::invalid(certificate, "not a certificate in PEM"))?;
    let secret = PrivateKeyDer::from_pem_slice(read_text(key, MAX_PEM_BYTES)?.as_bytes())
        .map_err(|_| FileError::invalid(key, "not an unencrypted private key in PEM"))?;
    let config = rustls::ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::ring::default_provider(),
    ))
    .with_safe_default_protocol_versions()
    .and_then(|builder| {
        builder
            .with_no_client_auth()
            .with_single_cert(chain, secret)
    });
    Ok(Arc::new(config.map_err(|error| {
        FileError::invalid(key, format!("not usable with the certificate: {error}"))
    })?)
    .into())
}

/// An open socket, and the rules for its callers.
pub struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    tokens: Vec<Token>,
    clients: Arc<Clients>,
}

impl Server {
    /// Reads the files that `config` names, and listens.
    pub async fn bind(address: SocketAddr, config: &HttpConfig) -> Result<Self, ServeError> {
        let tokens = config
            .token_file
            .as_deref()
            .map(Token::read_all)
            .transpose()?
            .unwrap_or_default();
        let tls = config
            .tls_certificate
            .as_ref()
            .zip(config.tls_key.as_ref())
            .map(|(chain, key)| acceptor(chain, key))
            .transpose()?;
        if tls.is_none() && !tokens.is_empty() && !address.ip().is_loopback() {
            tracing::warn!(
                "tokens cross the network in the clear; set tls_certificate, or put a proxy in front"
            );
        }
        // The usual soft limit of 1,024 files would let connections starve the database.
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        _ = setrlimit(Resource::Nofile, files);
        let listener = TcpListener::bind(address)
            .await
            .map_err(|error| ServeError::Listen(address, error))?;
        Ok(Self {
            listener,
            tls,
            tokens,
            clients: Clients::new(config),
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves `routes` until this is dropped, which also ends every connection.
    pub async fn serve(self, routes: Router, max_body_bytes: usize) {
        let wrong = |status, message: &'static str| async move {
            Failure(status, Refusal::new(Tag::NotFound, message))
        };
        let routes = routes
            .fallback(move || wrong(StatusCode::NOT_FOUND, "there is no such route"))
            .method_not_allowed_fallback(move || {
                wrong(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "this route has no such method",
                )
            })
            .layer(DefaultBodyLimit::max(max_body_bytes));
        let host = Arc::new(Host {
            routes: TowerToHyperService::new(routes),
            gate: Gate::new(&self.tokens, max_body_bytes),
            tls: self.tls,
        });
        let mut connections = JoinSet::new();
        let porch = Arc::new(Semaphore::new(MAX_TURNED_AWAY));
        loop {
            while connections.try_join_next().is_some() {}
            let Ok((stream, address)) = self.listener.accept().await else {
                // Out of file descriptors, most likely.
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            let host = Arc::clone(&host);
            if let Some(seat) = self.clients.seat(address.ip(), Instant::now()) {
                connections.spawn(async move { _ = host.attend(stream, Some(seat)).await });
            } else if let Ok(place) = Arc::clone(&porch).try_acquire_owned() {
                connections.spawn(async move {
                    _ = timeout(SHORT_TIMEOUT, host.attend(stream, None)).await;
                    drop(place);
                });
            }
        }
    }
}

struct Host {
    routes: TowerToHyperService<Router>,
    gate: Gate,
    tls: Option<TlsAcceptor>,
}

impl Host {
    async fn attend(&self, stream: TcpStream, seat: Option<Seat>) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                self.converse(
                    timeout(SHORT_TIMEOUT, tls.accept(stream)).await??,
                    seat.as_ref(),
                )
                .await
            }
            None => self.converse(stream, seat.as_ref()).await,
        }
    }

    async fn converse(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        seat: Option<&Seat>,
    ) -> std::io::Result<()> {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES)
            .keep_alive(seat.is_some());
        {
            let service = service_fn(|request| async move {
                Ok::<_, Infallible>(self.answer(request, seat).await)
            });
            let mut connection =
                std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            if timeout(LIFETIME, connection.as_mut()).await.is_err() {
                connection.as_mut().graceful_shutdown();
                _ = timeout(REQUEST_TIMEOUT, connection).await?;
            }
        }
        // Closing over unread bytes resets the connection, and the client would never see its 413.
        timeout(SHORT_TIMEOUT, async {
            _ = stream.shutdown().await;
            while stream.read(&mut [0; 4096]).await? > 0 {}
            Ok(())
        })
        .await?
    }

    async fn answer(&self, mut request: hyper::Request<Incoming>, seat: Option<&Seat>) -> Response {
        let busy = |message| Failure::from(Refusal::new(Tag::Busy, message));
        let admitted = match seat {
            None => Err(busy("too many connections; try again shortly")),
            Some(seat) if !seat.may_ask(Instant::now()) => {
                Err(busy("too many requests from this address; slow down"))
            }
            Some(_) => self.gate.check(request.uri().path(), request.headers()),
        };
        if let Err(failure) = admitted {
            return failure.into_response();
        }
        if let Some(seat) = seat {
            request.extensions_mut().insert(seat.client());
        }
        match timeout(REQUEST_TIMEOUT, self.routes.call(request)).await {
            Ok(Ok(response)) => response,
            Err(_) => Failure(
                StatusCode::REQUEST_TIMEOUT,
                Refusal::new(Tag::Busy, "the request took too long"),
            )
            .into_response(),
        }
    }
}
