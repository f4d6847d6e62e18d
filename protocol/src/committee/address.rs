//! Checking where a committee file says that a coordinator is.

use super::{CommitteeError, CoordinatorEntry};
use crate::printable;

impl CoordinatorEntry {
    /// Checks that the address is `host:port`, and that the URL can be called.
    pub fn check(&self) -> Result<(), CommitteeError> {
        if let Some(url) = &self.url
            && !is_url(url)
        {
            return Err(CommitteeError::Url(without_secrets(url)));
        }
        if !is_host_and_port(&self.address) {
            return Err(CommitteeError::Address(without_secrets(&self.address)));
        }
        Ok(())
    }
}

/// A refused URL as an error shows it. What stands before an `@` may be a password, and what
/// follows the host may be a token.
fn without_secrets(url: &str) -> String {
    let url = url.rsplit('@').next().unwrap_or_default();
    let host = url.find("://").map_or(0, |scheme| scheme + "://".len());
    match url[host..].find(['/', '?', '#']) {
        Some(length) => printable(&format!("{}/…", &url[..host + length])),
        None => printable(url),
    }
}

fn is_url(url: &str) -> bool {
    let Some(rest) = url.strip_prefix("http://").or(url.strip_prefix("https://")) else {
        return false;
    };
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && byte != b'@';
    (1..=292).contains(&rest.len()) && rest.bytes().all(is_allowed)
}

fn is_host_and_port(address: &str) -> bool {
    let Some((host, port)) = address.rsplit_once(':') else {
        return false;
    };
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    let is_dns_name = (1..=253).contains(&host.len()) && host.chars().all(is_allowed);
    let is_ip_address = address.parse::<std::net::SocketAddr>().is_ok();
    port.parse::<std::num::NonZeroU16>().is_ok() && (is_dns_name || is_ip_address)
}
