//! Serving one connection, within the limits on time and size.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use covenant_config::HttpConfig;
use covenant_protocol::{Refusal, Tag};
use hyper::Request;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::buffers::Buffers;
use crate::client::TokenDigest;
use crate::clients::{Clients, ConnectionPermit, Holder};
use crate::gate::{Gate, check_length};
use crate::overflow::{Overflow, OverflowPermit};
use crate::refusals::{RefusalCause, Refusals};
use crate::{Client, Failure};

/// The time for a request's head, and so also for an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// The time for a request's body and the longest `wait_ms`.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// A connection is asked to end after this, so that one which reads no answers cannot stay.
const LIFETIME: Duration = Duration::from_secs(600);
/// The time for a handshake, for turning a connection away, and for the rest of a refused body.
const SHORT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HEAD_BYTES: usize = 16 * 1024;

/// The right by which a connection is open.
enum Permit {
    WithinLimits(ConnectionPermit),
    Overflow { _held: OverflowPermit },
}

/// One accepted connection.
pub(crate) struct Connection {
    peer: IpAddr,
    permit: Mutex<Permit>,
    /// The valid token of its last request.
    proven: Mutex<Option<TokenDigest>>,
    /// It is told if the connection is past the limits, and must make room for another.
    on_displacement: Arc<Notify>,
}

impl Connection {
    fn permit(&self) -> MutexGuard<'_, Permit> {
        self.permit.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_within_limits(&self) -> bool {
        matches!(*self.permit(), Permit::WithinLimits(_))
    }

    /// Makes the connection count against `holder`, unless that one has too many.
    fn pass_to(&self, clients: &Arc<Clients>, holder: Holder) -> bool {
        let mut permit = self.permit();
        if let Permit::WithinLimits(permit) = &mut *permit {
            return permit.pass_to(holder, Instant::now());
        }
        let Some(admitted) = clients.admit(holder, Instant::now()) else {
            return false;
        };
        *permit = Permit::WithinLimits(admitted);
        true
    }

    /// Resolves if the connection stays past the limits for too long.
    async fn overstayed(&self) {
        if !self.is_within_limits() {
            tokio::select! {
                () = sleep(SHORT_TIMEOUT) => {}
                () = self.on_displacement.notified() => {}
            }
        }
        if self.is_within_limits() {
            std::future::pending().await
        }
    }
}

/// What all connections of one server share.
pub(crate) struct ConnectionHandler {
    routes: TowerToHyperService<Router>,
    gate: Gate,
    tls: Option<TlsAcceptor>,
    clients: Arc<Clients>,
    overflow: Overflow,
    buffers: Buffers,
    refusals: Refusals,
    max_body_bytes: usize,
}

impl ConnectionHandler {
    pub(crate) fn new(
        routes: Router,
        gate: Gate,
        tls: Option<TlsAcceptor>,
        config: &HttpConfig,
        max_body_bytes: usize,
    ) -> Self {
        Self {
            routes: TowerToHyperService::new(routes),
            gate,
            tls,
            clients: Clients::new(config),
            overflow: Overflow::default(),
            buffers: Buffers::new(config),
            refusals: Refusals::new(),
            max_body_bytes,
        }
    }

    /// Counts a new connection. One that is past the limits may make one request, which is refused
    /// unless its client has room, as a token's holder may.
    pub(crate) fn admit(&self, peer: IpAddr) -> Connection {
        let client = Client::of(peer);
        let holder = if self.gate.is_proxy(peer) {
            Holder::Proxy
        } else {
            Holder::Client(client)
        };
        let on_displacement = Arc::default();
        let now = Instant::now();
        let mut admitted = self.clients.admit(holder, now);
        if admitted.is_none() && self.gate.is_holder(client, now) {
            admitted = self.clients.admit(Holder::Returning(client), now);
        }
        let permit = match admitted {
            Some(permit) => Permit::WithinLimits(permit),
            None => Permit::Overflow {
                _held: self.overflow.admit(client, &on_displacement),
            },
        };
        Connection {
            peer,
            permit: Mutex::new(permit),
            proven: Mutex::default(),
            on_displacement,
        }
    }

    /// Answers requests until the connection ends. How it ends is the client's concern.
    pub(crate) async fn serve(&self, stream: TcpStream, connection: Connection) {
        tokio::select! {
            _ = self.serve_tcp(stream, &connection) => {}
            () = connection.overstayed() => {}
        }
    }

    async fn serve_tcp(&self, stream: TcpStream, connection: &Connection) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else {
            return self.serve_http(stream, connection).await;
        };
        let stream = timeout(SHORT_TIMEOUT, tls.accept(stream)).await??;
        self.serve_http(stream, connection).await
    }

    async fn serve_http(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        connection: &Connection,
    ) -> io::Result<()> {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES)
            // Otherwise an answer may be copied to a buffer that the budget does not see.
            .writev(true)
            .keep_alive(connection.is_within_limits());
        let on_eviction = &Arc::new(Notify::new());
        let serving = async {
            let service = service_fn(|request| async move {
                let answer = self.answer(request, connection, on_eviction).await;
                if self.gate.is_proxy(connection.peer) && connection.is_within_limits() {
                    // The proxy's next request on this connection may be anyone's.
                    connection.pass_to(&self.clients, Holder::Proxy);
                }
                Ok::<_, Infallible>(answer.into_response())
            });
            let mut exchange =
                std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            if timeout(LIFETIME, exchange.as_mut()).await.is_err() {
                exchange.as_mut().graceful_shutdown();
                _ = timeout(REQUEST_TIMEOUT, exchange).await?;
            }
            io::Result::Ok(())
        };
        tokio::select! {
            served = serving => served?,
            // An answer that has begun cannot be turned into a refusal.
            () = on_eviction.notified() => return Ok(()),
        }
        // Closing over unread bytes resets the connection, and the client would never see its 413.
        timeout(SHORT_TIMEOUT, async {
            _ = stream.shutdown().await;
            while stream.read(&mut [0; 4096]).await? > 0 {}
            Ok(())
        })
        .await?
    }

    /// Finds a request's client, and refuses the request if that client may not make it.
    fn check_head(
        &self,
        request: &Request<Incoming>,
        connection: &Connection,
    ) -> Result<Client, Failure> {
        let busy = |cause, message| {
            Err(self
                .refusals
                .count(cause, Refusal::new(Tag::Busy, message).into()))
        };
        let headers = request.headers();
        let mut proven = connection
            .proven
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let identified = self
            .gate
            .identify(connection.peer, headers, &mut proven, Instant::now());
        let Ok(client) = identified else {
            return busy(
                RefusalCause::Token,
                "too many wrong tokens from this address; slow down",
            );
        };
        if !connection.pass_to(&self.clients, Holder::Client(client)) {
            return busy(
                RefusalCause::Connections,
                "too many connections; try again shortly",
            );
        }
        if !self.clients.admit_request(client, Instant::now()) {
            return busy(
                RefusalCause::Rate,
                "too many requests from this address; slow down",
            );
        }
        let authorized = self.gate.authorize(client, request.uri().path(), headers);
        authorized.map_err(|failure| self.refusals.count(RefusalCause::Token, failure))?;
        let checked = check_length(headers, self.max_body_bytes);
        checked.map_err(|failure| self.refusals.count_for_buffer(failure))?;
        Ok(client)
    }

    async fn answer(
        &self,
        mut request: Request<Incoming>,
        connection: &Connection,
        on_eviction: &Arc<Notify>,
    ) -> Result<Response, Failure> {
        let client = self.check_head(&request, connection)?;
        if let Some(proxy) = self.gate.unlisted_proxy(connection.peer, request.headers()) {
            request.extensions_mut().insert(proxy);
        }
        // An operator needs these most when the budget is used up. They are never large.
        let is_probe = matches!(request.uri().path(), "/healthz" | "/readyz" | "/metrics");

        let Ok(answer) = timeout(REQUEST_TIMEOUT, self.route(request, client)).await else {
            let refusal = Refusal::new(Tag::Busy, "the request took too long");
            return Err(Failure(StatusCode::REQUEST_TIMEOUT, refusal));
        };
        let held = match answer {
            Ok(answer) if !is_probe => self.buffers.hold_answer(answer, client, on_eviction).await,
            other => other,
        };
        held.map_err(|failure| self.refusals.count_for_buffer(failure))
    }

    /// Reads the request's body, and gives the request to its route.
    async fn route(&self, request: Request<Incoming>, client: Client) -> Result<Response, Failure> {
        let (mut head, body) = request.into_parts();
        head.extensions.insert(client);
        head.extensions.insert(self.refusals.clone());
        let limit = self.max_body_bytes;
        let (body, charge) = self.buffers.read_body(body, limit, client).await?;
        let request = Request::from_parts(head, Body::from(body));
        tokio::select! {
            Ok(answer) = self.routes.call(request) => Ok(answer),
            failure = charge.evicted() => Err(failure),
        }
    }
}
