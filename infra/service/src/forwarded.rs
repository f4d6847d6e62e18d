//! Finding a caller's address behind trusted proxies.

use std::net::{IpAddr, SocketAddr};

/// Whether `address` is one of `proxies`, also where one of the two is IPv4-mapped.
pub(crate) fn is_trusted(proxies: &[IpAddr], address: IpAddr) -> bool {
    let address = address.to_canonical();
    proxies.iter().any(|proxy| proxy.to_canonical() == address)
}

/// The address that a request came from, given the lines of its `X-Forwarded-For` header in order.
///
/// Each proxy appends the address that called it, and anything before that may be made up. So the
/// list is read from its end, and only as far as trusted proxies wrote it.
pub(crate) fn origin<'a>(
    proxies: &[IpAddr],
    peer: IpAddr,
    lines: impl DoubleEndedIterator<Item = &'a [u8]>,
) -> IpAddr {
    let mut hops = lines.flat_map(|line| line.split(|&byte| byte == b','));
    let mut origin = peer;
    while is_trusted(proxies, origin)
        && let Some(hop) = hops.next_back().and_then(parse_hop)
    {
        origin = hop;
    }
    origin
}

/// Reads an address. Some proxies add the caller's port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop.trim_ascii()).ok()?;
    let with_port = || hop.parse().ok().map(|address: SocketAddr| address.ip());
    hop.parse().ok().or_else(with_port)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_trusted_proxies_appended_is_believed() {
        let proxies = ["10.0.0.1", "10.0.0.2"].map(|proxy| proxy.parse().unwrap());
        let cases: [(&str, &[&str], &str); 8] = [
            ("192.0.2.9", &["192.0.2.1"], "192.0.2.9"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("10.0.0.1", &["192.0.2.66, 192.0.2.1"], "192.0.2.1"),
            (
                "10.0.0.1",
                &["192.0.2.66", "192.0.2.1,10.0.0.2"],
                "192.0.2.1",
            ),
            ("::ffff:10.0.0.1", &["192.0.2.1:443"], "192.0.2.1"),
            ("10.0.0.1", &["[2001:db8::1]:443"], "2001:db8::1"),
            ("10.0.0.1", &["2001:db8::1"], "2001:db8::1"),
            ("10.0.0.1", &["192.0.2.66, unknown"], "10.0.0.1"),
        ];
        for (peer, lines, expected) in cases {
            let lines = lines.iter().map(|line| line.as_bytes());
            let found = origin(&proxies, peer.parse().unwrap(), lines);
            assert_eq!(found.to_string(), expected);
        }
    }
}
