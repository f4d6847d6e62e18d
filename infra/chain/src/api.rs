//! A client for the JSON API of one of this project's daemons.

use std::time::Duration;

use covenant_config::Token;
use covenant_protocol::api::ErrorBody;
use covenant_protocol::{Refusal, printable};
use reqwest::RequestBuilder;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Endpoint, describe_http_error, read_body};

/// Why a call to a daemon's API failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// No connection was made, so the server has done nothing.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    /// The connection broke. The server may have acted.
    #[error("the connection broke: {0}")]
    Lost(String),
    /// The answer is not one that a daemon would give.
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

    /// Makes a client, without calling the server. The error says what is wrong with the URL.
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
        let url = format!("{}{path}", self.url());
        self.send(self.endpoint.client.get(url)).await
    }

    /// Posts `body` to `path`.
    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T, CallError> {
        let url = format!("{}{path}", self.url());
        self.send(self.endpoint.client.post(url).json(body)).await
    }

    async fn send<T: DeserializeOwned>(&self, mut request: RequestBuilder) -> Result<T, CallError> {
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose());
        }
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
        match serde_json::from_slice::<ErrorBody>(&body) {
            Ok(body) => Err(CallError::Refused(body.error)),
            Err(_) => Err(CallError::Garbled(format!("HTTP status {status}"))),
        }
    }
}
