//! What a request must pass before any route sees it.

use axum::http::{HeaderMap, StatusCode, header};
use bitcoin::hashes::{Hash, sha256};
use covenant_config::Token;
use covenant_protocol::{Refusal, Tag};
use subtle::{Choice, ConstantTimeEq};

use crate::Failure;

pub(crate) struct Gate {
    /// Hashed, so that a comparison does not show a token's length either.
    tokens: Vec<[u8; 32]>,
    max_body_bytes: usize,
}

fn digest(token: &[u8]) -> [u8; 32] {
    sha256::Hash::hash(token).to_byte_array()
}

impl Gate {
    pub(crate) fn new(tokens: &[Token], max_body_bytes: usize) -> Self {
        Self {
            tokens: tokens
                .iter()
                .map(|token| digest(token.expose().as_bytes()))
                .collect(),
            max_body_bytes,
        }
    }

    fn is_authorized(&self, headers: &HeaderMap) -> bool {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.as_bytes().split_at_checked(7));
        given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
            .is_some_and(|(_, token)| {
                let given = digest(token.trim_ascii());
                self.tokens
                    .iter()
                    .fold(Choice::from(0), |found, token| found | token.ct_eq(&given))
                    .into()
            })
    }

    pub(crate) fn check(&self, path: &str, headers: &HeaderMap) -> Result<(), Failure> {
        if !self.tokens.is_empty()
            && !matches!(path, "/healthz" | "/readyz")
            && !self.is_authorized(headers)
        {
            return Err(Refusal::new(
                Tag::Unauthorized,
                "this needs a valid token, as `Authorization: Bearer …`",
            )
            .into());
        }
        let length = headers
            .get(header::CONTENT_LENGTH)
            .and_then(|value| value.to_str().ok()?.parse::<u64>().ok());
        if length.is_some_and(|length| length > self.max_body_bytes as u64) {
            let message = format!(
                "the body is over the limit of {} bytes",
                self.max_body_bytes
            );
            return Err(Failure(
                StatusCode::PAYLOAD_TOO_LARGE,
                Refusal::new(Tag::Malformed, message),
            ));
        }
        Ok(())
    }
}
