//! One JSON-RPC call over HTTP: its credentials, its retries, and the errors that name its fate.

use std::sync::atomic::Ordering;
use std::time::Duration;

use covenant_config::{FileError, read_text};
use reqwest::header::{LOCATION, RETRY_AFTER};
use reqwest::{RequestBuilder, Response, Url};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::reply::{Answer, Failure, Reply, is_repeatable};
use crate::url::{redact, show, with_final_slash};
use crate::{ChainError, Node, describe_http_error, read_body, shown_url};

/// The largest block with every transaction decoded stays well below this.
const MAX_ANSWER_BYTES: usize = 256 * 1024 * 1024;

const MAX_COOKIE_BYTES: u64 = 4 * 1024;

/// A scan of all coins takes minutes on mainnet.
pub(super) const SCAN_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// The default port of each network for peers, and the one for RPC.
const P2P_AND_RPC_PORTS: [(u16, u16); 5] = [
    (8333, 8332),
    (18333, 18332),
    (48333, 48332),
    (38333, 38332),
    (18444, 18443),
];

impl Node {
    /// Calls any method, and parses its result.
    ///
    /// A node that is busy is asked again for some seconds. If it may have run the call, that is
    /// done only for a method that is harmless to repeat.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, ChainError> {
        let outcome = self.call_uncounted(method, params).await;
        if outcome.as_ref().is_err_and(ChainError::is_outage) {
            self.outages.fetch_add(1, Ordering::Relaxed);
        }
        outcome
    }

    /// How many calls of this client and its clones have found the node down. A node that was down
    /// may be back with other options.
    #[doc(hidden)]
    pub fn outages(&self) -> usize {
        self.outages.load(Ordering::Relaxed)
    }

    async fn call_uncounted<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, ChainError> {
        let call = json!({"jsonrpc": "2.0", "id": 0, "method": method, "params": params});
        let answer = match self.working_url.get() {
            Some(url) => self.exchange_patiently(url, method, &call).await?,
            None => self.exchange_finding_path(method, &call).await?,
        };
        self.read(method, &answer)
    }

    /// Sends `call` to the URL as it was given, and then with a final slash, since a reverse proxy
    /// may serve the node only at `/path/`. The form at which the node answers is kept.
    async fn exchange_finding_path(
        &self,
        method: &'static str,
        call: &Value,
    ) -> Result<Answer, ChainError> {
        let first = self.exchange_patiently(&self.url, method, call).await?;
        if first.is_from_node() {
            _ = self.working_url.set(self.url.clone());
            return Ok(first);
        }
        let url = with_final_slash(&self.url);
        if url == self.url || !first.allows_repeating(method) {
            return Ok(first);
        }
        let second = self.exchange_patiently(&url, method, call).await?;
        if second.is_from_node() {
            _ = self.working_url.set(url);
            return Ok(second);
        }
        // Where the first path leads nowhere, a refusal at the second says more.
        let leads_nowhere = matches!(first.read(), Reply::Redirect | Reply::NotJsonRpc);
        let is_refusal = !matches!(second.read(), Reply::Redirect | Reply::NotJsonRpc);
        Ok(if leads_nowhere && is_refusal {
            second
        } else {
            first
        })
    }

    /// Sends `call` until the server is not busy, or has had all its retries.
    async fn exchange_patiently(
        &self,
        url: &Url,
        method: &'static str,
        call: &Value,
    ) -> Result<Answer, ChainError> {
        let mut retries = 0;
        loop {
            let answer = self.exchange(url, method, call).await?;
            let Some(pause) = answer.pause_before_retry(method, retries) else {
                return Ok(answer);
            };
            tracing::debug!(method, status = %answer.status, "the Bitcoin node is busy");
            tokio::time::sleep(pause).await;
            retries += 1;
        }
    }

    async fn exchange(
        &self,
        url: &Url,
        method: &'static str,
        call: &Value,
    ) -> Result<Answer, ChainError> {
        let mut sent = self.request(url, method, call)?.send().await;
        // A server or a proxy can close an idle connection just as it is used again.
        let was_cut = |error: &reqwest::Error| !error.is_connect() && !error.is_timeout();
        if sent.as_ref().is_err_and(was_cut) && is_repeatable(method) {
            sent = self.request(url, method, call)?.send().await;
        }
        let response =
            sent.map_err(|error| self.no_answer(method, &describe_http_error(&error)))?;
        receive(response)
            .await
            .map_err(|cause| self.no_answer(method, &cause))
    }

    fn request(&self, url: &Url, method: &str, call: &Value) -> Result<RequestBuilder, ChainError> {
        let mut request = self.client.post(url.clone()).json(call);
        if method == "scantxoutset" {
            request = request.timeout(SCAN_TIMEOUT);
        } else if let Some(timeout) = self.timeout {
            request = request.timeout(timeout);
        }
        self.authorize(request)
    }

    /// Adds the credentials. The cookie is read for every call, because the node writes another at
    /// each start.
    fn authorize(&self, request: RequestBuilder) -> Result<RequestBuilder, ChainError> {
        if let Some(path) = &self.cookie {
            let text = read_text(path, MAX_COOKIE_BYTES).map_err(ChainError::Cookie)?;
            let malformed =
                || ChainError::Cookie(FileError::invalid(path, "expected user:password"));
            let (user, password) = text.trim().split_once(':').ok_or_else(malformed)?;
            return Ok(request.basic_auth(user, Some(password)));
        }
        let user = std::env::var("COVENANT_BITCOIN_USER");
        let password = std::env::var("COVENANT_BITCOIN_PASSWORD").map(Zeroizing::new);
        if let Ok(user) = user
            && let Ok(password) = password
        {
            return Ok(request.basic_auth(user, Some(&*password)));
        }
        Ok(request)
    }

    fn no_answer(&self, method: &str, cause: &str) -> ChainError {
        let advice = address_advice(&self.url);
        let cause = format!("no answer to {method}: {cause}; {advice}");
        ChainError::Unreachable(show(&self.url), cause)
    }

    fn read<T: DeserializeOwned>(
        &self,
        method: &'static str,
        answer: &Answer,
    ) -> Result<T, ChainError> {
        let status = answer.status;
        let garbled = |cause: String| ChainError::Garbled(method, cause);
        match answer.read() {
            Reply::Result(result) => serde_json::from_str(result.get())
                .map_err(|error| garbled(redact(&self.url, &error.to_string()))),
            Reply::Failure(Failure { code, message }) => Err(ChainError::Rpc {
                method,
                code,
                message: redact(&self.url, &message),
            }),
            Reply::Unauthorized => Err(ChainError::Unauthorized),
            Reply::Forbidden => Err(ChainError::Forbidden { method }),
            Reply::Busy(busy) => {
                let cause = format!("{method} got HTTP status {status}: {}", busy.advice());
                Err(ChainError::Unreachable(show(&self.url), cause))
            }
            Reply::Redirect => {
                let location = answer.location.as_deref().unwrap_or("another path");
                Err(garbled(format!(
                    "HTTP status {status}, to {location}; credentials follow no redirect, so give the final URL"
                )))
            }
            // The body is not shown, since an error page can repeat the URL in any encoding.
            Reply::NotJsonRpc => Err(garbled(format!(
                "HTTP status {status} without JSON-RPC; check the URL's scheme, port and path"
            ))),
        }
    }
}

async fn receive(response: Response) -> Result<Answer, String> {
    let header = |name| response.headers().get(name)?.to_str().ok();
    let retry_after_secs = header(RETRY_AFTER).and_then(|secs| secs.parse().ok());
    let absolute_location = header(LOCATION).filter(|location| location.contains("://"));
    Ok(Answer {
        status: response.status(),
        retry_after: retry_after_secs.map(Duration::from_secs),
        location: absolute_location.map(shown_url),
        body: read_body(response, MAX_ANSWER_BYTES).await?,
    })
}

/// The next step for someone whose node at `url` does not answer.
fn address_advice(url: &Url) -> String {
    for (p2p_port, rpc_port) in P2P_AND_RPC_PORTS {
        if url.port() == Some(p2p_port) {
            return format!(
                "port {p2p_port} is usually for Bitcoin's peers, and {rpc_port} for RPC"
            );
        }
        if url.port() == Some(rpc_port) && url.scheme() == "https" {
            return "Bitcoin Core itself takes only http://".to_owned();
        }
    }
    // Core listens on neither of the ports that a URL without one stands for.
    if url.port().is_none() && url.scheme() == "http" {
        return "the URL names no port, and Bitcoin Core's is 8332 on mainnet".to_owned();
    }
    "start it, or check that the URL has its RPC port".to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_port_or_scheme_is_pointed_out() {
        for (url, advice) in [
            ("http://node:8333", "8332 for RPC"),
            ("http://node:18444", "18443 for RPC"),
            ("https://node:8332", "only http://"),
            ("http://node", "names no port"),
            ("https://node", "start it"),
            ("http://node:8332", "start it"),
        ] {
            let given = address_advice(&Url::parse(url).unwrap());
            assert!(given.contains(advice), "{url}: {given}");
        }
    }
}
