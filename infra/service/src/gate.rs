//! What a request must pass before any route sees it.

use axum::http::{HeaderMap, header};
use bitcoin::hashes::{Hash, sha256};
use covenant_config::Token;
use covenant_protocol::{Refusal, Tag};
use subtle::{Choice, ConstantTimeEq};

use crate::Failure;

/// The checks on a request's head: its token, and the length of its body.
pub(crate) struct Gate {
    /// The tokens are hashed, so that a comparison does not show a token's length either.
    tokens: Vec<[u8; 32]>,
    pub(crate) max_body_bytes: usize,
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
        let Some(given) = bearer_token(headers).map(digest) else {
            return false;
        };
        // Every token is compared, so that the time does not show which one matched.
        let mut found = Choice::from(0);
        for token in &self.tokens {
            found |= token.ct_eq(&given);
        }
        found.into()
    }

    /// Refuses a request that lacks a token that it needs, or that announces too large a body.
    pub(crate) fn check(&self, path: &str, headers: &HeaderMap) -> Result<(), Failure> {
        // Load balancers and service managers ask these two, and have no token.
        let is_open = self.tokens.is_empty() || matches!(path, "/healthz" | "/readyz");
        if !is_open && !self.is_authorized(headers) {
            let message = "this needs a valid token, as `Authorization: Bearer …`";
            return Err(Refusal::new(Tag::Unauthorized, message).into());
        }
        let limit = self.max_body_bytes;
        if content_length(headers).is_some_and(|length| length > limit as u64) {
            return Err(Failure::too_large(limit));
        }
        Ok(())
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    scheme
        .eq_ignore_ascii_case(SCHEME)
        .then(|| token.trim_ascii())
}

fn content_length(headers: &HeaderMap) -> Option<u64> {
    let value = headers.get(header::CONTENT_LENGTH)?;
    value.to_str().ok()?.parse().ok()
}
