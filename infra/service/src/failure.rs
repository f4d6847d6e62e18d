//! The one shape of an API's errors.

use std::time::Duration;

use axum::Json;
use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use covenant_protocol::api::ErrorBody;
use covenant_protocol::{Refusal, Tag, printable};

const MAX_WAIT_MS: u16 = 30_000;

/// A refusal, with the HTTP status under which it is sent.
#[derive(Debug)]
pub struct Failure(pub(crate) StatusCode, pub(crate) Refusal);

impl Failure {
    /// The failure for a body, path or query that cannot be read.
    pub fn malformed(message: &str) -> Self {
        Self(
            StatusCode::BAD_REQUEST,
            Refusal::new(Tag::Malformed, printable(message)),
        )
    }

    /// The failure for a body of more than `limit` bytes.
    pub(crate) fn too_large(limit: usize) -> Self {
        let message = format!("the body is over the limit of {limit} bytes");
        let refusal = Refusal::new(Tag::Malformed, message);
        Self(StatusCode::PAYLOAD_TOO_LARGE, refusal)
    }
}

/// How long the parameter `wait_ms` asks to hold an answer.
pub fn wait_time(wait_ms: Option<u16>) -> Result<Duration, Failure> {
    match wait_ms.unwrap_or(0) {
        wait_ms @ ..=MAX_WAIT_MS => Ok(Duration::from_millis(wait_ms.into())),
        _ => Err(Failure::malformed(&format!(
            "wait_ms must be at most {MAX_WAIT_MS}"
        ))),
    }
}

/// The failure for a request that one of axum's extractors could not read.
fn rejected(status: StatusCode, message: &str) -> Failure {
    let mut failure = Failure::malformed(message);
    // 422 is kept for what can be read, and breaks a rule.
    if status != StatusCode::UNPROCESSABLE_ENTITY {
        failure.0 = status;
    }
    failure
}

impl From<JsonRejection> for Failure {
    fn from(rejection: JsonRejection) -> Self {
        rejected(rejection.status(), &rejection.body_text())
    }
}

impl From<PathRejection> for Failure {
    fn from(rejection: PathRejection) -> Self {
        rejected(rejection.status(), &rejection.body_text())
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        rejected(rejection.status(), &rejection.body_text())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.tag {
            Tag::Unauthorized => StatusCode::UNAUTHORIZED,
            Tag::NotFound => StatusCode::NOT_FOUND,
            Tag::Busy => StatusCode::TOO_MANY_REQUESTS,
            Tag::StoreUnwritable | Tag::ChainUnknown | Tag::TooFewMembers | Tag::NotReady => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self(status, refusal)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let hint = match self.0 {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::PAYLOAD_TOO_LARGE => {
                Some([(header::RETRY_AFTER, "1")])
            }
            StatusCode::SERVICE_UNAVAILABLE => Some([(header::RETRY_AFTER, "5")]),
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (self.0, hint, Json(ErrorBody { error: self.1 })).into_response()
    }
}
