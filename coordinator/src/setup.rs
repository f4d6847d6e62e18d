//! Laying out a coordinator's folder, and choosing the settings that an operator leaves out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use covenant_config::{Card, CoordinatorConfig, Location, NodeFolder};
use covenant_protocol::{CoordinatorEntry, TransportKey};
use covenant_store::Database;
use covenant_store::postgres_kit::check_url;
use covenant_transport::NodeKey;

use crate::error::{CoordinatorError, DatabaseUrlError};
use crate::store::SCHEMA;

/// Lays out a coordinator in `dir` that signers will dial at `address`, and stakers at `url`.
/// Returns the card and the config's path.
///
/// An existing seed is an error, unless `keep_key` asks to use it and make only what is missing.
pub async fn init(
    dir: &Path,
    address: &str,
    url: Option<String>,
    config: &CoordinatorConfig,
    keep_key: bool,
) -> Result<(Card, PathBuf), CoordinatorError> {
    // The address is checked before a seed is made, so the key is filled in afterwards.
    let mut entry = CoordinatorEntry {
        address: address.to_owned(),
        transport_key: TransportKey([0; 32]),
        url,
    };
    entry.check()?;
    if let Location::Postgres(url) = &config.database {
        check_url(url, &config.database.to_string())?;
    }
    let folder = NodeFolder::create(dir, keep_key)?;
    entry.transport_key = NodeKey::new(folder.seed()).public();
    let card = Card::Coordinator(entry);
    let path = folder.write(&card, "coordinator.toml", &config.render())?;
    if let Location::File(file) = CoordinatorConfig::read(&path)?.database {
        Database::create(&file, SCHEMA).await?;
    }
    Ok((card, path))
}

/// Where to listen for signers that dial `address`: on its port, on loopback if it is a loopback
/// address and otherwise on every interface. It is `None` if the address has no port.
#[doc(hidden)]
pub fn default_quic_listen(address: &str) -> Option<SocketAddr> {
    let (host, port) = address.rsplit_once(':')?;
    let ip = match address.parse::<SocketAddr>().map(|address| address.ip()) {
        Ok(ip) if ip.is_loopback() => ip,
        Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    Some(SocketAddr::new(ip, port.parse().ok()?))
}

/// The URL for stakers, which can be guessed only for a committee that runs on one machine.
#[doc(hidden)]
pub fn default_url(config: &CoordinatorConfig) -> Option<String> {
    let is_local = config.quic_listen.ip().is_loopback() && config.http_listen.ip().is_loopback();
    is_local.then(|| format!("http://{}", config.http_listen))
}

/// The PostgreSQL database that a command-line argument names. Other users can read arguments, so
/// it has no password.
#[doc(hidden)]
pub fn postgres_argument(url: String) -> Result<Location, DatabaseUrlError> {
    match Location::from(url) {
        Location::File(_) => Err(DatabaseUrlError::NotPostgres),
        location if location.holds_password() => Err(DatabaseUrlError::HoldsPassword),
        location => Ok(location),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_loopback_address_keeps_the_listener_on_loopback() {
        for (address, listen) in [
            ("127.0.0.2:1", "127.0.0.2:1"),
            ("[::1]:2", "[::1]:2"),
            ("LocalHost:3", "127.0.0.1:3"),
            ("192.0.2.1:4", "0.0.0.0:4"),
            ("[2001:db8::1]:5", "[::]:5"),
            ("hub.example:6", "0.0.0.0:6"),
        ] {
            assert_eq!(default_quic_listen(address).unwrap().to_string(), listen);
        }
        assert_eq!(default_quic_listen("hub.example"), None);
        assert_eq!(default_quic_listen("hub.example:port"), None);
    }

    #[test]
    fn a_url_is_guessed_only_if_signers_and_stakers_are_both_on_loopback() {
        let local = CoordinatorConfig::default();
        assert_eq!(default_url(&local).unwrap(), "http://127.0.0.1:7480");

        let everywhere = "0.0.0.0:1".parse().unwrap();
        let mut open_to_signers = local.clone();
        open_to_signers.quic_listen = everywhere;
        assert_eq!(default_url(&open_to_signers), None);
        let mut open_to_stakers = local;
        open_to_stakers.http_listen = everywhere;
        assert_eq!(default_url(&open_to_stakers), None);
    }

    #[test]
    fn a_database_argument_is_a_postgres_url_without_a_password() {
        let error = |url: &str| postgres_argument(url.to_owned()).err();
        assert_eq!(error("postgres://hub@localhost/covenant"), None);
        assert_eq!(error("hub.sqlite"), Some(DatabaseUrlError::NotPostgres));
        assert_eq!(
            error("postgres://hub:secret@localhost/covenant"),
            Some(DatabaseUrlError::HoldsPassword)
        );
    }
}
