//! What a request must pass before any route sees it.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use axum::http::{HeaderMap, HeaderValue, header};
use bitcoin::hashes::{Hash, sha256};
use covenant_config::HttpConfig;
use covenant_protocol::{Refusal, Tag};
use subtle::{Choice, ConstantTimeEq};

use crate::client::TokenDigest;
use crate::token_use::TokenUse;
use crate::{Client, Failure, forwarded};

const FORWARDED_FOR: &str = "x-forwarded-for";

/// A loopback or private peer that forwards for others, and is not in `trusted_proxies`. Its requests
/// have this as an extension.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UnlistedProxy(pub IpAddr);

/// An address has shown too many wrong tokens, so this one was not compared.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TooManyGuesses;

/// The checks on a request's head: who sends it, and whether that client may.
pub(crate) struct Gate {
    /// The tokens are hashed, so that a comparison does not show a token's length either.
    tokens: Vec<TokenDigest>,
    allow_anonymous: bool,
    trusted_proxies: Vec<IpAddr>,
    token_use: Mutex<TokenUse>,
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
            token_use: Mutex::new(TokenUse::new(config.max_client_requests_per_second)),
        }
    }

    pub(crate) fn is_proxy(&self, peer: IpAddr) -> bool {
        forwarded::is_trusted(&self.trusted_proxies, peer)
    }

    fn token_use(&self) -> MutexGuard<'_, TokenUse> {
        self.token_use
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether `address` has shown a valid token lately.
    pub(crate) fn is_holder(&self, address: Client, now: Instant) -> bool {
        self.token_use().is_holder(address, now)
    }

    pub(crate) fn unlisted_proxy(
        &self,
        peer: IpAddr,
        headers: &HeaderMap,
    ) -> Option<UnlistedProxy> {
        let peer = peer.to_canonical();
        // A caller from the internet could otherwise raise a problem at will.
        let is_near = match peer {
            IpAddr::V4(peer) => peer.is_loopback() || peer.is_private(),
            IpAddr::V6(peer) => peer.is_loopback() || peer.is_unique_local(),
        };
        let is_unlisted = is_near && headers.contains_key(FORWARDED_FOR) && !self.is_proxy(peer);
        is_unlisted.then_some(UnlistedProxy(peer))
    }

    /// Who sends a request that arrives from `peer`.
    ///
    /// `proven` is the valid token of the connection's last request. It passes again whatever others
    /// at its address have guessed. Any other request clears it, since a proxy's connection is shared.
    pub(crate) fn identify(
        &self,
        peer: IpAddr,
        headers: &HeaderMap,
        proven: &mut Option<TokenDigest>,
        now: Instant,
    ) -> Result<Client, TooManyGuesses> {
        let lines = headers.get_all(FORWARDED_FOR).iter();
        let lines = lines.map(HeaderValue::as_bytes);
        let address = Client::of(forwarded::origin(&self.trusted_proxies, peer, lines));
        let last = proven.take();
        let given = bearer_token(headers).filter(|_| !self.tokens.is_empty());
        let Some(given) = given.map(digest) else {
            return Ok(address);
        };
        let is_proven = last.is_some_and(|last| last.0.ct_eq(&given.0).into());
        // The lock is held throughout, or guesses on many connections could pass the limit together.
        let mut token_use = self.token_use();
        if !is_proven && !token_use.may_guess(address, now) {
            return Err(TooManyGuesses);
        }
        if !is_proven && !self.is_valid(given) {
            token_use.note_wrong(address, now);
            return Ok(address);
        }
        token_use.note_valid(address, now);
        *proven = Some(given);
        Ok(address.with_token(given))
    }

    fn is_valid(&self, given: TokenDigest) -> bool {
        // Every token is compared, so that the time does not show which one matched.
        let mut found = Choice::from(0);
        for token in &self.tokens {
            found |= token.0.ct_eq(&given.0);
        }
        found.into()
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
        let mut message = "this needs a valid token, as `Authorization: Bearer …`; \
            the `bond` commands read one from `--token-file`"
            .to_owned();
        if admits_anonymous {
            message += ". A call with no token at all is served too";
        }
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
        let client = gate
            .identify([192, 0, 2, 1].into(), &headers, &mut None, Instant::now())
            .unwrap();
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
    fn past_the_limit_on_wrong_tokens_a_right_guess_gets_the_answer_of_a_wrong_one() {
        let gate = gate(&["first"], true);
        let now = Instant::now();
        let show = |host: u8, token: &str, proven: &mut Option<TokenDigest>, now| {
            let value = format!("Bearer {token}").parse().unwrap();
            let headers = HeaderMap::from_iter([(header::AUTHORIZATION, value)]);
            let client = gate.identify([192, 0, 2, host].into(), &headers, proven, now);
            client.map(Client::has_token)
        };
        let mut open_connection = None;
        assert_eq!(show(1, "first", &mut open_connection, now), Ok(true));

        let compared = (0..900).filter(|_| show(1, "wrong", &mut None, now).is_ok());
        assert_eq!(compared.count(), 500);
        assert_eq!(show(1, "first", &mut None, now), Err(TooManyGuesses));
        assert_eq!(show(2, "first", &mut None, now), Ok(true));

        // A connection that has shown the token goes on, but is no way round the limit.
        assert_eq!(show(1, "first", &mut open_connection, now), Ok(true));
        assert_eq!(
            show(1, "wrong", &mut open_connection, now),
            Err(TooManyGuesses)
        );
        assert_eq!(
            show(1, "first", &mut open_connection, now),
            Err(TooManyGuesses)
        );

        let later = now + std::time::Duration::from_secs(1);
        assert_eq!(show(1, "first", &mut None, later), Ok(true));
    }

    #[test]
    fn only_a_near_peer_that_forwards_is_taken_for_an_unlisted_proxy() {
        let mut config = HttpConfig::default();
        config.trusted_proxies = vec![[10, 0, 0, 1].into()];
        let gate = Gate::new(std::iter::empty(), &config);
        let mut headers = HeaderMap::new();
        assert_eq!(gate.unlisted_proxy([127, 0, 0, 1].into(), &headers), None);
        headers.insert(FORWARDED_FOR, HeaderValue::from_static("192.0.2.7"));
        for (peer, is_unlisted) in [
            ("::ffff:127.0.0.1", true),
            ("10.0.0.2", true),
            ("fd00::1", true),
            ("10.0.0.1", false),
            ("192.0.2.1", false),
        ] {
            let found = gate.unlisted_proxy(peer.parse().unwrap(), &headers);
            assert_eq!(found.is_some(), is_unlisted, "{peer}");
        }
    }

    #[test]
    fn a_refusal_names_the_flag_and_says_if_no_token_would_do() {
        let headers = HeaderMap::from_iter([(header::AUTHORIZATION, "Bearer x".parse().unwrap())]);
        let client = Client::of([192, 0, 2, 1].into());
        for allow_anonymous in [false, true] {
            let refused =
                gate(&["first"], allow_anonymous).authorize(client, "/v1/bonds", &headers);
            let message = refused.unwrap_err().1.message;
            assert!(message.contains("--token-file"));
            assert_eq!(message.contains("no token at all"), allow_anonymous);
        }
    }

    #[test]
    fn without_tokens_a_made_up_one_makes_no_new_client() {
        let gate = gate(&[], false);
        let plain = pass(&gate, "/metrics", None).unwrap();
        assert_eq!(pass(&gate, "/metrics", GOOD), Some(plain));
    }
}
