//! An HTTP client for one server, with bounded answers.

use std::time::Duration;

use covenant_protocol::printable;
use reqwest::{Client, Response, Url};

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
        let url = Url::parse(&format!("{scheme}{url}/")).map_err(|_| "expected http://host:port")?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("it holds credentials, which belong in a file or the environment");
        }
        // An error here means that a provider is installed already.
        #[allow(deprecated, reason = "one TLS back end serves both QUIC and HTTPS, and it needs no CMake")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let builder = builder.connect_timeout(Duration::from_secs(10)).timeout(timeout);
        // Below the 30 s after which Bitcoin Core closes an idle connection.
        let builder = builder.pool_idle_timeout(Duration::from_secs(15));
        let builder = match url.scheme() {
            "http" => builder.tls_certs_only([]),
            "https" => builder,
            _ => return Err("it must begin with http:// or https://"),
        };
        Ok(Self {
            url,
            client: builder.build().map_err(|_| "this system has no root certificates for HTTPS")?,
        })
    }
}

/// The innermost cause, which is the one that says something: "Connection refused".
pub fn describe_http_error(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    causes.last().map(|cause| printable(&cause.to_string())).unwrap_or_default()
}

/// Reads a body of at most `limit` bytes.
pub async fn read_body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| describe_http_error(&error))? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the answer is over {limit} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
