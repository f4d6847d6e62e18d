//! Counts the requests that the server refuses, whatever their route.

use axum::http::StatusCode;

use crate::{Failure, IntCounterVec, Metrics, counters};

/// The limit or check that stops a request.
#[derive(Clone, Copy)]
pub(crate) enum RefusalCause {
    Connections,
    Rate,
    Token,
    BodySize,
    Memory,
}

impl RefusalCause {
    fn label(self) -> &'static str {
        match self {
            Self::Connections => "connections",
            Self::Rate => "rate",
            Self::Token => "token",
            Self::BodySize => "body_size",
            Self::Memory => "memory",
        }
    }
}

/// One server's counts. Every request has them as an extension, which is how `/metrics` finds them.
#[derive(Clone)]
pub(crate) struct Refusals(IntCounterVec);

impl Refusals {
    pub(crate) fn new() -> Self {
        let help = "Requests that the HTTP server refused, by cause.";
        Self(counters("http_refusals_total", help, "cause"))
    }

    /// Counts `failure`, and hands it back.
    pub(crate) fn count(&self, cause: RefusalCause, failure: Failure) -> Failure {
        self.0.with_label_values(&[cause.label()]).inc();
        failure
    }

    /// Counts a failure to hold a body or an answer, if a limit caused it, and hands it back.
    pub(crate) fn count_for_buffer(&self, failure: Failure) -> Failure {
        match failure.0 {
            StatusCode::PAYLOAD_TOO_LARGE => self.count(RefusalCause::BodySize, failure),
            StatusCode::TOO_MANY_REQUESTS => self.count(RefusalCause::Memory, failure),
            _ => failure,
        }
    }

    pub(crate) fn measure(&self, metrics: &mut Metrics) {
        metrics.add(&self.0);
    }
}
