//! An HTTP client for one server, with bounded answers.

use std::time::Duration;

use covenant_protocol::printable;
use reqwest::{Client, Response, Url};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// This is below the 30 s after which Bitcoin Core closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// A server's base URL, and a client for it.
#[derive(Debug, Clone)]
pub struct Endpoint {
    /// The base URL, ending in `/`.
    pub url: Url,
    /// The client follows no redirect and uses no proxy, so credentials go only where the user
    /// said.
    pub client: Client,
}

impl Endpoint {
    /// Takes an `http://` or `https://` URL, or `host:port` for plain HTTP. The error says what is
    /// wrong with it.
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
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(timeout)
            .pool_idle_timeout(IDLE_TIMEOUT);
        let builder = match url.scheme() {
            // Plain HTTP must work on a system that has no root certificates.
            "http" => builder.tls_certs_only([]),
            "https" => builder,
            _ => return Err("it must begin with http:// or https://"),
        };
        let client = builder
            .build()
            .map_err(|_| "this system has no root certificates for HTTPS")?;
        Ok(Self { url, client })
    }
}

/// Returns the innermost cause of `error`, such as "Connection refused". The outer ones say little.
pub fn describe_http_error(error: &reqwest::Error) -> String {
    let mut cause: &dyn std::error::Error = error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    printable(&cause.to_string())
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
