//! Serving one connection, within the limits on time and size.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use covenant_protocol::{Refusal, Tag};
use hyper::Request;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::buffers::Buffers;
use crate::clients::ConnectionPermit;
use crate::gate::Gate;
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

/// What all connections of one server share.
pub(crate) struct ConnectionHandler {
    routes: TowerToHyperService<Router>,
    gate: Gate,
    buffers: Buffers,
    tls: Option<TlsAcceptor>,
}

impl ConnectionHandler {
    pub(crate) fn new(
        routes: Router,
        gate: Gate,
        buffers: Buffers,
        tls: Option<TlsAcceptor>,
    ) -> Self {
        Self {
            routes: TowerToHyperService::new(routes),
            gate,
            buffers,
            tls,
        }
    }

    /// Answers requests until the connection ends. How it ends is the client's concern.
    pub(crate) async fn serve(&self, stream: TcpStream, permit: ConnectionPermit) {
        _ = self.serve_tcp(stream, Some(&permit)).await;
    }

    /// Tells a client that is past the limits to come back later, and closes the connection.
    pub(crate) async fn turn_away(&self, stream: TcpStream) {
        _ = timeout(SHORT_TIMEOUT, self.serve_tcp(stream, None)).await;
    }

    async fn serve_tcp(
        &self,
        stream: TcpStream,
        permit: Option<&ConnectionPermit>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else {
            return self.serve_http(stream, permit).await;
        };
        let stream = timeout(SHORT_TIMEOUT, tls.accept(stream)).await??;
        self.serve_http(stream, permit).await
    }

    async fn serve_http(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        permit: Option<&ConnectionPermit>,
    ) -> io::Result<()> {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES)
            // Otherwise an answer may be copied to a buffer that the budget does not see.
            .writev(true)
            .keep_alive(permit.is_some());
        let on_eviction = &Arc::new(Notify::new());
        let serving = async {
            let service = service_fn(|request| async move {
                let answer = self.answer(request, permit, on_eviction).await;
                Ok::<_, Infallible>(answer.into_response())
            });
            let mut connection =
                std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            if timeout(LIFETIME, connection.as_mut()).await.is_err() {
                connection.as_mut().graceful_shutdown();
                _ = timeout(REQUEST_TIMEOUT, connection).await?;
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

    async fn answer(
        &self,
        request: Request<Incoming>,
        permit: Option<&ConnectionPermit>,
        on_eviction: &Arc<Notify>,
    ) -> Result<Response, Failure> {
        let busy = |message| Err(Refusal::new(Tag::Busy, message).into());
        let Some(permit) = permit else {
            return busy("too many connections; try again shortly");
        };
        if !permit.admit_request(Instant::now()) {
            return busy("too many requests from this address; slow down");
        }
        let path = request.uri().path();
        self.gate.check(path, request.headers())?;
        // An operator needs these most when the budget is used up. They are never large.
        let is_probe = matches!(path, "/healthz" | "/readyz" | "/metrics");

        let client = permit.client();
        let Ok(answer) = timeout(REQUEST_TIMEOUT, self.route(request, client)).await else {
            let refusal = Refusal::new(Tag::Busy, "the request took too long");
            return Err(Failure(StatusCode::REQUEST_TIMEOUT, refusal));
        };
        if is_probe {
            return answer;
        }
        self.buffers.hold_answer(answer?, client, on_eviction).await
    }

    /// Reads the request's body, and gives the request to its route.
    async fn route(&self, request: Request<Incoming>, client: Client) -> Result<Response, Failure> {
        let (mut head, body) = request.into_parts();
        head.extensions.insert(client);
        let limit = self.gate.max_body_bytes;
        let (body, charge) = self.buffers.read_body(body, limit, client).await?;
        let request = Request::from_parts(head, Body::from(body));
        tokio::select! {
            Ok(answer) = self.routes.call(request) => Ok(answer),
            failure = charge.evicted() => Err(failure),
        }
    }
}
