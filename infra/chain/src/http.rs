//! An HTTP client for one server, with bounded answers.

use std::time::Duration;

use covenant_config::Token;
use covenant_protocol::api::ErrorBody;
use covenant_protocol::{Refusal, printable};
use reqwest::{Client, RequestBuilder, Response, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A server's base URL, and a client for it.
#[derive(Debug, Clone)]
pub struct Endpoint {
    /// The base URL, ending in `/`.
    pub url: Url,
    /// Follows no redirect and uses no proxy, so credentials go only where the user said.
    pub client: Client,
}

impl Endpoint {
    /// Takes `http://…`, `https://…`, or `host:port` for the former. The error says what is wrong with it.
    pub fn new(url: &str, timeout: Duration) -> Result<Self, &'static str> {
        let url = url.trim().trim_end_matches('/');
        let scheme = if url.contains("://") { "" } else { "http://" };
        let url =
            Url::parse(&format!("{scheme}{url}/")).map_err(|_| "expected http://host:port")?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("it holds credentials, which belong in a file or the environment");
        }
        // An error here means that a provider is installed already.
        #[allow(
            deprecated,
            reason = "one TLS back end serves both QUIC and HTTPS, and it needs no CMake"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        let builder = builder
            .connect_timeout(Duration::from_secs(10))
            .timeout(timeout);
        // Below the 30 s after which Bitcoin Core closes an idle connection.
        let builder = builder.pool_idle_timeout(Duration::from_secs(15));
        let builder = match url.scheme() {
            "http" => builder.tls_certs_only([]),
            "https" => builder,
            _ => return Err("it must begin with http:// or https://"),
        };
        Ok(Self {
            url,
            client: builder
                .build()
                .map_err(|_| "this system has no root certificates for HTTPS")?,
        })
    }
}

/// The innermost cause, which is the one that says something: "Connection refused".
pub fn describe_http_error(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| {
        error.source()
    });
    causes
        .last()
        .map(|cause| printable(&cause.to_string()))
        .unwrap_or_default()
}

/// Reads a body of at most `limit` bytes.
pub async fn read_body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response
        .chunk()
        .await
        .map_err(|error| describe_http_error(&error))?
    {
        if body.len() + chunk.len() > limit {
            return Err(format!("the answer is over {limit} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// Why a call to one of our own APIs failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// No connection was made, so the server has done nothing.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    /// The connection broke. The server may have acted.
    #[error("the connection broke: {0}")]
    Lost(String),
    /// The server does not answer as one of ours.
    #[error("{}", printable(.0))]
    Garbled(String),
    /// The server refused.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// A client for a daemon's JSON API.
#[derive(Debug, Clone)]
pub struct Api {
    endpoint: Endpoint,
    token: Option<Token>,
}

impl Api {
    const TIMEOUT: Duration = Duration::from_secs(60);
    const MAX_ANSWER_BYTES: usize = 32 * 1024 * 1024;

    /// Does not call the server yet. The error says what is wrong with the URL.
    pub fn new(url: &str, token: Option<Token>) -> Result<Self, &'static str> {
        Ok(Self {
            endpoint: Endpoint::new(url, Self::TIMEOUT)?,
            token,
        })
    }

    /// The base URL.
    pub fn url(&self) -> &str {
        self.endpoint.url.as_str()
    }

    /// Gets `path`, which does not begin with a slash.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, CallError> {
        self.send(self.endpoint.client.get(format!("{}{path}", self.url())))
            .await
    }

    /// Posts `body` to `path`.
    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T, CallError> {
        self.send(
            self.endpoint
                .client
                .post(format!("{}{path}", self.url()))
                .json(body),
        )
        .await
    }

    async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, CallError> {
        let request = self.token.iter().fold(request, |request, token| {
            request.bearer_auth(token.expose())
        });
        let response = request.send().await.map_err(|error| {
            let cause = describe_http_error(&error);
            if error.is_connect() {
                CallError::Unreachable(cause)
            } else {
                CallError::Lost(cause)
            }
        })?;
        let status = response.status();
        let body = read_body(response, Self::MAX_ANSWER_BYTES)
            .await
            .map_err(CallError::Lost)?;
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(|error| {
                CallError::Garbled(format!("its answer cannot be read: {error}"))
            });
        }
        Err(serde_json::from_slice::<ErrorBody>(&body).map_or_else(
            |_| CallError::Garbled(format!("HTTP status {status}")),
            |body| body.error.into(),
        ))
    }
}
