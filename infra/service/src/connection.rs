//! Serving one connection, within the limits on time and size.

use std::convert::Infallible;
use std::io;
use std::time::{Duration, Instant};

use axum::Router;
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
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::Failure;
use crate::clients::ConnectionPermit;
use crate::gate::Gate;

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
    tls: Option<TlsAcceptor>,
}

impl ConnectionHandler {
    pub(crate) fn new(routes: Router, gate: Gate, tls: Option<TlsAcceptor>) -> Self {
        Self {
            routes: TowerToHyperService::new(routes),
            gate,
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
            .keep_alive(permit.is_some());
        {
            let service = service_fn(|request| async move {
                Ok::<_, Infallible>(self.answer(request, permit).await)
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

    async fn answer(
        &self,
        mut request: Request<Incoming>,
        permit: Option<&ConnectionPermit>,
    ) -> Response {
        let busy = |message| Failure::from(Refusal::new(Tag::Busy, message)).into_response();
        let Some(permit) = permit else {
            return busy("too many connections; try again shortly");
        };
        if !permit.admit_request(Instant::now()) {
            return busy("too many requests from this address; slow down");
        }
        if let Err(failure) = self.gate.check(request.uri().path(), request.headers()) {
            return failure.into_response();
        }
        request.extensions_mut().insert(permit.client());
        match timeout(REQUEST_TIMEOUT, self.routes.call(request)).await {
            Ok(Ok(response)) => response,
            Err(_) => {
                let refusal = Refusal::new(Tag::Busy, "the request took too long");
                Failure(StatusCode::REQUEST_TIMEOUT, refusal).into_response()
            }
        }
    }
}
