//! What a request must pass before any route sees it.

use std::net::IpAddr;

use axum::http::{HeaderMap, HeaderValue, header};
use bitcoin::hashes::{Hash, sha256};
use covenant_config::HttpConfig;
use covenant_protocol::{Refusal, Tag};
use subtle::{Choice, ConstantTimeEq};

use crate::client::TokenDigest;
use crate::{Client, Failure, forwarded};

/// The checks on a request's head: who sends it, and whether that client may.
pub(crate) struct Gate {
    /// The tokens are hashed, so that a comparison does not show a token's length either.
    tokens: Vec<TokenDigest>,
    allow_anonymous: bool,
    trusted_proxies: Vec<IpAddr>,
}

fn digest(token: &[u8]) -> TokenDigest {
    TokenDigest(sha256::Hash::hash(token).to_byte_array())
}

impl Gate {
    pub(crate) fn new<'a>(tokens: impl Iterator<Item = &'a str>, config: &HttpConfig) -> Self {
        Self {
            tokens: tokens.map(|token| digest(token.as_bytes())).collect(),
            allow_anonymous: config.allow_anonymous,
            trusted_proxies: config.trusted_proxies.clone(),
        }
    }

    pub(crate) fn is_proxy(&self, peer: IpAddr) -> bool {
        forwarded::is_trusted(&self.trusted_proxies, peer)
    }

    /// Who sends a request that arrives from `peer`.
    pub(crate) fn identify(&self, peer: IpAddr, headers: &HeaderMap) -> Client {
        let lines = headers.get_all("x-forwarded-for").iter();
        let lines = lines.map(HeaderValue::as_bytes);
        let client = Client::of(forwarded::origin(&self.trusted_proxies, peer, lines));
        match self.valid_token(headers) {
            Some(token) => client.with_token(token),
            None => client,
        }
    }

    fn valid_token(&self, headers: &HeaderMap) -> Option<TokenDigest> {
        let given = digest(bearer_token(headers)?);
        // Every token is compared, so that the time does not show which one matched.
        let mut found = Choice::from(0);
        for token in &self.tokens {
            found |= token.0.ct_eq(&given.0);
        }
        bool::from(found).then_some(given)
    }

    /// Refuses a request that lacks a token that it needs, or that shows a wrong one.
    pub(crate) fn authorize(
        &self,
        client: Client,
        path: &str,
        headers: &HeaderMap,
    ) -> Result<(), Failure> {
        // Load balancers and service managers ask these two, and have no token.
        let is_open = self.tokens.is_empty() || matches!(path, "/healthz" | "/readyz");
        // A caller whose token is mistyped or revoked must learn of it, and not be served last.
        let is_anonymous = !headers.contains_key(header::AUTHORIZATION);
        // The metrics show the fee wallet's balance, and how well a flood is working.
        let admits_anonymous = self.allow_anonymous && path != "/metrics";
        if is_open || client.has_token() || (is_anonymous && admits_anonymous) {
            return Ok(());
        }
        let message = "this needs a valid token, as `Authorization: Bearer …`";
        Err(Refusal::new(Tag::Unauthorized, message).into())
    }
}

/// Refuses a request that announces a body of more than `limit` bytes.
pub(crate) fn check_length(headers: &HeaderMap, limit: usize) -> Result<(), Failure> {
    if content_length(headers).is_some_and(|length| length > limit as u64) {
        return Err(Failure::too_large(limit));
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: Option<&str> = Some("Bearer first");

    fn gate(tokens: &[&str], allow_anonymous: bool) -> Gate {
        let mut config = HttpConfig::default();
        config.allow_anonymous = allow_anonymous;
        Gate::new(tokens.iter().copied(), &config)
    }

    /// The client of a request that passes.
    fn pass(gate: &Gate, path: &str, authorization: Option<&str>) -> Option<Client> {
        let mut headers = HeaderMap::new();
        if let Some(value) = authorization {
            headers.insert(header::AUTHORIZATION, value.parse().unwrap());
        }
        let client = gate.identify([192, 0, 2, 1].into(), &headers);
        gate.authorize(client, path, &headers).ok().map(|()| client)
    }

    #[test]
    fn tokens_alone_mean_that_every_caller_needs_one() {
        let gate = gate(&["first", "second"], false);
        assert_eq!(pass(&gate, "/v1/bonds", None), None);
        assert!(pass(&gate, "/readyz", None).is_some());
        let first = pass(&gate, "/v1/bonds", GOOD).unwrap();
        let second = pass(&gate, "/v1/bonds", Some("bearer second")).unwrap();
        assert_ne!(first.identity(), second.identity());
    }

    #[test]
    fn allow_anonymous_opens_every_route_but_the_metrics() {
        let gate = gate(&["first"], true);
        assert!(!pass(&gate, "/v1/bonds", None).unwrap().has_token());
        assert!(pass(&gate, "/v1/bonds", GOOD).unwrap().has_token());
        assert_eq!(pass(&gate, "/metrics", None), None);
        assert!(pass(&gate, "/metrics", GOOD).is_some());
    }

    #[test]
    fn a_wrong_token_is_never_taken_for_none() {
        let gate = gate(&["first"], true);
        for wrong in ["Bearer firsT", "Bearer ", "first", "Basic Zmlyc3Q=", ""] {
            assert_eq!(pass(&gate, "/v1/bonds", Some(wrong)), None, "{wrong}");
        }
    }

    #[test]
    fn without_tokens_a_made_up_one_makes_no_new_client() {
        let gate = gate(&[], false);
        let plain = pass(&gate, "/metrics", None).unwrap();
        assert_eq!(pass(&gate, "/metrics", GOOD), Some(plain));
    }
}
