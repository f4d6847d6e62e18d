//! A client for the JSON API of one of this project's daemons.

use std::time::Duration;

use covenant_config::Token;
use covenant_config::kit::check_json;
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

    /// The base URL. It may hold a token, so print [`Self::shown`] instead.
    pub fn url(&self) -> &str {
        self.endpoint.url.as_str()
    }

    /// The base URL in a form that is safe to print.
    pub fn shown(&self) -> String {
        self.endpoint.shown()
    }

    /// The URL of `path`, which may have a query of its own. The base URL's query comes last.
    fn url_of(&self, path: &str) -> String {
        match self.url().split_once('?') {
            None => format!("{}{path}", self.url()),
            Some((base, query)) if path.contains('?') => format!("{base}{path}&{query}"),
            Some((base, query)) => format!("{base}{path}?{query}"),
        }
    }

    /// Gets `path`, which does not begin with a slash.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, CallError> {
        let url = self.url_of(path);
        self.send(self.endpoint.client.get(url)).await
    }

    /// Posts `body` to `path`.
    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T, CallError> {
        let url = self.url_of(path);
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
        check_json(&body)
            .map_err(|why| CallError::Garbled(format!("its answer cannot be read: {why}")))?;
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(|error| {
                let cause = self.endpoint.redact(&error.to_string());
                CallError::Garbled(format!("its answer cannot be read: {cause}"))
            });
        }
        if status.is_redirection() {
            let cause =
                format!("HTTP status {status}; no redirect is followed, so give the final URL");
            return Err(CallError::Garbled(cause));
        }
        match serde_json::from_slice::<ErrorBody>(&body) {
            Ok(ErrorBody { error, .. }) => {
                let message = self.endpoint.redact(&error.message);
                Err(Refusal::new(error.tag, message).into())
            }
            Err(_) => Err(CallError::Garbled(format!("HTTP status {status}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A peer's cursor is stored under this text.
    #[test]
    fn the_base_url_ends_in_one_slash_however_it_was_typed() {
        for (typed, base) in [
            ("127.0.0.1:7490", "http://127.0.0.1:7490/"),
            (" HTTP://Peer:80// ", "http://peer/"),
            ("http://peer/a/b", "http://peer/a/b/"),
            ("http://peer/a//", "http://peer/a/"),
        ] {
            assert_eq!(Api::new(typed, None).unwrap().url(), base);
        }
    }

    #[test]
    fn a_token_in_the_query_follows_the_path_and_its_own_query() {
        let api = Api::new("http://peer/a?key=T", None).unwrap();
        assert_eq!(api.url_of("v1/x"), "http://peer/a/v1/x?key=T");
        assert_eq!(api.url_of("v1/x?n=1"), "http://peer/a/v1/x?n=1&key=T");
    }
}
