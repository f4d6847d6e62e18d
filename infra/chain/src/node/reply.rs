//! What an HTTP answer to a JSON-RPC call means, and whether the call may be made again.

use std::time::Duration;

use reqwest::StatusCode;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::reasons::is_work_queue_full;

/// The pause before the first retry. Each later one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// A server's `Retry-After` is honoured up to this, since deadlines on Bitcoin keep running.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The pauses add up to about 6 seconds, unless the server asks for longer ones.
const MAX_RETRIES: u32 = 6;

/// An HTTP answer.
pub(super) struct Answer {
    pub(super) status: StatusCode,
    pub(super) retry_after: Option<Duration>,
    /// Where a redirect leads, in a form that is safe to print.
    pub(super) location: Option<String>,
    pub(super) body: Vec<u8>,
}

/// The meaning of an [`Answer`].
#[derive(Debug)]
pub(super) enum Reply<'a> {
    Result(&'a RawValue),
    Failure(Failure),
    Unauthorized,
    Forbidden,
    Busy(Busy),
    Redirect,
    /// The answer has neither a result nor an error.
    NotJsonRpc,
}

/// A JSON-RPC error.
#[derive(Debug, Deserialize)]
pub(super) struct Failure {
    pub(super) code: i64,
    pub(super) message: String,
}

/// Why a server that is running did not serve a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Busy {
    /// Bitcoin Core has turned the call away, and has not run it.
    WorkQueueFull,
    /// A proxy has turned the call away, and has not passed it on.
    RateLimited,
    /// The node is stopping, or a proxy got no answer from it. It may have run the call.
    Unavailable,
}

impl Busy {
    /// The cause, and the next step.
    pub(super) fn advice(self) -> &'static str {
        match self {
            Self::WorkQueueFull => "its work queue is full; raise its rpcworkqueue",
            Self::RateLimited => "it limits the rate of calls; use a node of your own",
            Self::Unavailable => "the node is stopping, or the proxy before it gets no answer",
        }
    }
}

#[derive(Deserialize)]
struct Body<'a> {
    #[serde(borrow, default, deserialize_with = "even_if_null")]
    result: Option<&'a RawValue>,
    error: Option<Failure>,
}

/// A result of `null` means that a coin is spent. A proxy's JSON without a result must not be taken
/// for that.
fn even_if_null<'de, D: Deserializer<'de>>(value: D) -> Result<Option<&'de RawValue>, D::Error> {
    <&RawValue>::deserialize(value).map(Some)
}

impl Answer {
    /// Why the server did not serve the call, if it was busy.
    fn busy(&self) -> Option<Busy> {
        match self.status {
            StatusCode::TOO_MANY_REQUESTS => Some(Busy::RateLimited),
            StatusCode::SERVICE_UNAVAILABLE if is_work_queue_full(&self.body) => {
                Some(Busy::WorkQueueFull)
            }
            StatusCode::BAD_GATEWAY
            | StatusCode::SERVICE_UNAVAILABLE
            | StatusCode::GATEWAY_TIMEOUT => Some(Busy::Unavailable),
            _ => None,
        }
    }

    pub(super) fn read(&self) -> Reply<'_> {
        if let Some(busy) = self.busy() {
            return Reply::Busy(busy);
        }
        match self.status {
            StatusCode::UNAUTHORIZED => return Reply::Unauthorized,
            StatusCode::FORBIDDEN => return Reply::Forbidden,
            status if status.is_redirection() => return Reply::Redirect,
            _ => {}
        }
        let Ok(body) = serde_json::from_slice::<Body<'_>>(&self.body) else {
            return Reply::NotJsonRpc;
        };
        match (body.error, body.result) {
            (Some(failure), _) => Reply::Failure(failure),
            (None, Some(result)) if self.status.is_success() => Reply::Result(result),
            (None, _) => Reply::NotJsonRpc,
        }
    }

    /// Whether only a node could have given this answer. Any other may be that of a proxy which has
    /// nothing at the URL's path.
    pub(super) fn is_from_node(&self) -> bool {
        matches!(
            self.read(),
            Reply::Result(_) | Reply::Failure(_) | Reply::Busy(Busy::WorkQueueFull)
        )
    }

    /// Whether `method` may be called again after this answer.
    pub(super) fn allows_repeating(&self, method: &str) -> bool {
        let may_have_run = self.busy() == Some(Busy::Unavailable);
        !may_have_run || is_repeatable(method)
    }

    /// The pause after which to call `method` again, if it has had `retries` and should have
    /// another.
    pub(super) fn pause_before_retry(&self, method: &str, retries: u32) -> Option<Duration> {
        self.busy()?;
        if retries >= MAX_RETRIES || !self.allows_repeating(method) {
            return None;
        }
        let pause = FIRST_PAUSE * 2u32.pow(retries);
        let asked_for = self.retry_after.unwrap_or_default();
        Some(pause.max(asked_for).min(LONGEST_PAUSE))
    }
}

/// Whether calling `method` twice does no more than calling it once.
pub(super) fn is_repeatable(method: &str) -> bool {
    match method {
        "getnewaddress" | "getrawchangeaddress" => false,
        "estimatesmartfee" | "testmempoolaccept" | "sendrawtransaction" | "submitpackage" => true,
        _ => method.starts_with("get") || method.starts_with("list"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, body: &str) -> Answer {
        Answer {
            status: StatusCode::from_u16(status).unwrap(),
            retry_after: None,
            location: None,
            body: body.into(),
        }
    }

    #[test]
    fn only_a_stated_null_is_a_result_of_null() {
        let null = answer(200, r#"{"result":null,"error":null}"#);
        assert!(matches!(null.read(), Reply::Result(result) if result.get() == "null"));
        for (status, body) in [
            (200, "{}"),
            (200, r#"{"message":"quota exceeded"}"#),
            (402, r#"{"result":null}"#),
            (500, r#"{"error":"upstream"}"#),
            (404, "<html>"),
        ] {
            let answer = answer(status, body);
            assert!(matches!(answer.read(), Reply::NotJsonRpc), "{body}");
        }
    }

    #[test]
    fn an_error_is_read_under_the_statuses_of_both_versions_of_json_rpc() {
        for status in [200, 404, 500] {
            let answer = answer(status, r#"{"error":{"code":-5,"message":"no"}}"#);
            assert!(matches!(answer.read(), Reply::Failure(failure) if failure.code == -5));
            assert!(answer.is_from_node());
        }
    }

    #[test]
    fn a_call_that_may_have_run_is_repeated_only_if_that_is_harmless() {
        for (status, body, has_not_run) in [
            (503, "Work queue depth exceeded", true),
            (429, "", true),
            (502, "", false),
            (503, "upstream reset", false),
            (504, "", false),
        ] {
            let is_retried = |method| answer(status, body).pause_before_retry(method, 0).is_some();
            assert!(is_retried("getblock") && is_retried("sendrawtransaction"));
            for method in ["sendtoaddress", "lockunspent", "scantxoutset"] {
                assert_eq!(is_retried(method), has_not_run, "{status} {method}");
            }
        }
    }

    #[test]
    fn a_refusal_is_not_retried() {
        for status in [200, 301, 401, 403, 404, 500] {
            assert_eq!(answer(status, "").pause_before_retry("getblock", 0), None);
        }
    }

    #[test]
    fn pauses_double_and_end_and_a_server_can_lengthen_them_only_so_far() {
        let mut busy = answer(429, "");
        let pauses_ms: Vec<_> = (0..)
            .map_while(|retries| busy.pause_before_retry("getblock", retries))
            .map(|pause| pause.as_millis())
            .collect();
        assert_eq!(pauses_ms, [100, 200, 400, 800, 1_600, 3_200]);
        for (asked_secs, pause_secs) in [(2, 2), (86_400, 5)] {
            busy.retry_after = Some(Duration::from_secs(asked_secs));
            let pause = busy.pause_before_retry("getblock", 0);
            assert_eq!(pause, Some(Duration::from_secs(pause_secs)));
        }
    }
}
