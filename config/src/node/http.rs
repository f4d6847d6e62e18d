//! The `[http]` section of every daemon that serves an API.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{check_range, resolve};
use crate::FileError;
use crate::template::fields;

const ANONYMOUS_WITHOUT_TOKENS: &str = "allow_anonymous needs a token_file; set one, or remove \
    allow_anonymous, and anyone may call every route, /metrics too";

/// Who may call an API, how, and how much.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpConfig {
    /// A file of bearer tokens. Without one, the API asks for none.
    pub token_file: Option<PathBuf>,
    /// Whether callers without a token are served too, although there is a `token_file`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allow_anonymous: bool,
    /// The reverse proxies whose `X-Forwarded-For` header says who calls.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trusted_proxies: Vec<IpAddr>,
    /// A certificate chain in PEM. Without one, the API speaks plain HTTP.
    pub tls_certificate: Option<PathBuf>,
    /// Its private key in PEM.
    pub tls_key: Option<PathBuf>,
    /// How many connections may be open.
    pub max_connections: usize,
    /// How many of them one client may have.
    pub max_client_connections: usize,
    /// How many requests one client may make in a second.
    pub max_client_requests_per_second: u32,
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self {
            token_file: None,
            allow_anonymous: false,
            trusted_proxies: Vec::new(),
            tls_certificate: None,
            tls_key: None,
            max_connections: 2_048,
            max_client_connections: 128,
            max_client_requests_per_second: 500,
        }
    }
}

const COMMENTS: &[(&str, &str)] = &[
    (
        "token_file",
        "Bearer tokens, one to a line. With this, every route but /healthz and /readyz needs one. | \"tokens\"",
    ),
    (
        "allow_anonymous",
        "Serve callers without a token too, on every route but /metrics. Tokens come first, and a wrong one\nis still refused. | true",
    ),
    (
        "trusted_proxies",
        "The addresses of reverse proxies that append their caller's address to X-Forwarded-For. Behind any\nother proxy, all callers without a token are one client. | [\"127.0.0.1\"]",
    ),
    (
        "tls_certificate",
        "Serve HTTPS with this certificate chain and key, both in PEM. | \"fullchain.pem\"",
    ),
    ("tls_key", " | \"privkey.pem\""),
    (
        "max_connections",
        "Past these limits the answer is 429. A client is an IPv4 address or an IPv6 /48, and each token that\ncalls from there is counted apart.",
    ),
    ("max_client_connections", ""),
    ("max_client_requests_per_second", ""),
];

impl HttpConfig {
    /// The section as commented TOML.
    #[doc(hidden)]
    pub fn render(&self) -> String {
        format!("\n[http]\n{}", fields(self, COMMENTS))
    }

    /// Checks the section of the config at `path`, and resolves its paths.
    #[doc(hidden)]
    pub fn finish(&mut self, path: &Path) -> Result<(), FileError> {
        resolve(
            path,
            [
                &mut self.token_file,
                &mut self.tls_certificate,
                &mut self.tls_key,
            ]
            .into_iter()
            .flatten(),
        );
        if self.allow_anonymous && self.token_file.is_none() {
            return Err(FileError::invalid(path, ANONYMOUS_WITHOUT_TOKENS));
        }
        if self.tls_certificate.is_some() != self.tls_key.is_some() {
            return Err(FileError::invalid(
                path,
                "tls_certificate and tls_key go together",
            ));
        }
        check_range(path, "max_connections", self.max_connections, 1, 100_000)?;
        check_range(
            path,
            "max_client_connections",
            self.max_client_connections,
            1,
            100_000,
        )?;
        check_range(
            path,
            "max_client_requests_per_second",
            self.max_client_requests_per_second,
            1,
            1_000_000,
        )
    }
}
