//! An HTTP client for one server, with bounded answers.

use std::error::Error;
use std::time::Duration;
use std::{fmt, io};

use covenant_protocol::printable;
use reqwest::{Client, Response, Url};

use crate::url::{parse_url, redact, show, with_final_slash};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// This is below the 30 s after which Bitcoin Core closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// A server's base URL, and a client for it.
#[derive(Clone)]
pub struct Endpoint {
    /// The base URL, whose path ends in `/`. It may hold a token, so print [`Self::shown`] instead.
    pub url: Url,
    /// The client follows no redirect and uses no proxy, so credentials go only where the user
    /// said.
    pub client: Client,
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("url", &self.shown())
            .finish_non_exhaustive()
    }
}

impl Endpoint {
    /// Takes an `http://` or `https://` URL, or `host:port` for plain HTTP. The error says what is
    /// wrong with it.
    pub fn new(url: &str, timeout: Duration) -> Result<Self, &'static str> {
        let url = with_final_slash(&parse_url(url)?);
        let client = client_for(&url, timeout)?;
        Ok(Self { url, client })
    }

    /// The URL in a form that is safe to print, as [`shown_url`](crate::shown_url) gives it.
    pub fn shown(&self) -> String {
        show(&self.url)
    }

    /// Returns a server's `text` without any token of the URL that the server has repeated in it.
    #[doc(hidden)]
    pub fn redact(&self, text: &str) -> String {
        redact(&self.url, text)
    }
}

/// Makes a client for the server at `url`.
pub(crate) fn client_for(url: &Url, timeout: Duration) -> Result<Client, &'static str> {
    // An error here means that a provider is installed already.
    #[allow(
        deprecated,
        reason = "one TLS back end serves both QUIC and HTTPS, and it needs no CMake"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut builder = Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(timeout)
        .pool_idle_timeout(IDLE_TIMEOUT);
    // Plain HTTP must work on a system that has no root certificates.
    if url.scheme() == "http" {
        builder = builder.tls_certs_only([]);
    }
    builder
        .build()
        .map_err(|_| "this system has no root certificates for HTTPS")
}

/// Returns the innermost cause of `error`, such as "Connection refused". The outer ones say little.
pub fn describe_http_error(error: &reqwest::Error) -> String {
    let mut cause: &(dyn Error + 'static) = error;
    while let Some(inner) = inner_cause(cause) {
        cause = inner;
    }
    if let Some(rustls::Error::InvalidMessage(_)) = cause.downcast_ref() {
        return "the server does not speak TLS, so try http://".to_owned();
    }
    // An error without a cause names its URL.
    match error.url() {
        Some(url) => printable(&redact(url, &cause.to_string())),
        None => printable(&cause.to_string()),
    }
}

fn inner_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    // The `source` of an I/O error skips the error that it wraps.
    match error.downcast_ref().and_then(io::Error::get_ref) {
        Some(wrapped) => Some(wrapped),
        None => error.source(),
    }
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
        // Left to itself, the buffer would double past the limit.
        let capacity = (body.len() + chunk.len()).next_power_of_two().min(limit);
        body.reserve_exact(capacity - body.len());
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
