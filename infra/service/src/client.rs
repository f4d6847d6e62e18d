//! Who makes a request.

use std::net::{IpAddr, Ipv6Addr};

/// One site is given a whole /48, and may call from any address in it.
const IPV6_HOST_BITS: u32 = 128 - 48;

/// The hash of a token.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct TokenDigest(pub(crate) [u8; 32]);

/// Whoever reads a log could test guesses against the hash.
impl std::fmt::Debug for TokenDigest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TokenDigest(…)")
    }
}

/// Who makes a request: an IPv4 address or an IPv6 /48, and the valid token that it shows, if any.
/// Every request has it as an extension.
///
/// So a token's holder shares no limit with strangers at its address, and validators that share a
/// token do not share one request rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Client {
    network: IpAddr,
    token: Option<TokenDigest>,
}

impl Client {
    /// A caller without a token.
    pub(crate) fn of(address: IpAddr) -> Self {
        let network = match address.to_canonical() {
            IpAddr::V6(address) => {
                Ipv6Addr::from_bits(address.to_bits() >> IPV6_HOST_BITS << IPV6_HOST_BITS).into()
            }
            v4 => v4,
        };
        Self {
            network,
            token: None,
        }
    }

    pub(crate) fn with_token(self, token: TokenDigest) -> Self {
        Self {
            token: Some(token),
            ..self
        }
    }

    /// Whether it has shown a valid token.
    #[doc(hidden)]
    pub fn has_token(self) -> bool {
        self.token.is_some()
    }

    /// The hash of its token, or else its network. The three kinds differ in length.
    #[doc(hidden)]
    pub fn identity(self) -> Vec<u8> {
        match (self.token, self.network) {
            (Some(digest), _) => digest.0.into(),
            (None, IpAddr::V4(address)) => address.octets().into(),
            (None, IpAddr::V6(network)) => network.octets().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(address: &str) -> Client {
        Client::of(address.parse().unwrap())
    }

    #[test]
    fn an_ipv6_client_is_its_48_and_a_mapped_address_is_its_ipv4_address() {
        assert_eq!(at("2001:db8:1::1"), at("2001:db8:1:ffff::2"));
        assert_ne!(at("2001:db8:1::1"), at("2001:db8::1"));
        assert_eq!(at("::ffff:192.0.2.1"), at("192.0.2.1"));
        assert_ne!(at("::ffff:192.0.2.1"), at("::ffff:192.0.2.2"));
    }

    #[test]
    fn a_token_has_one_identity_at_every_address_and_is_never_printed() {
        let token = TokenDigest([171; 32]);
        let here = at("192.0.2.1").with_token(token);
        let there = at("2001:db8::1").with_token(token);
        assert_eq!(here.identity(), there.identity());
        assert_ne!(here.identity(), at("192.0.2.1").identity());
        assert!(!format!("{here:?}").contains("171"));
    }
}
