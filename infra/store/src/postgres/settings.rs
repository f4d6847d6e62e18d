//! What a URL and the environment say about whom to connect to, and how. Nothing here does I/O.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::url::{Url, UrlError};
use super::values::{Environment, Values};

const DEFAULT_PORT: u16 = 5432;
const MAX_HOSTS: usize = 16;
/// The time for one address if `connect_timeout` sets none. libpq would wait for ever, and so never
/// try the next host.
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// libpq waits at least this long.
const MIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Where one server is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Place {
    /// The Unix socket in the folder where the system's PostgreSQL keeps it.
    DefaultSocket,
    /// The Unix socket in this folder.
    Socket(PathBuf),
    /// The addresses that this name resolves to.
    Name(String),
    /// This address. A name beside it serves only for the certificate and the password file.
    Address(IpAddr, Option<String>),
}

/// One entry of the list of hosts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Host {
    pub(super) place: Place,
    pub(super) port: u16,
}

impl Host {
    /// Returns the name that its certificate must have.
    pub(super) fn name(&self) -> Option<&str> {
        match &self.place {
            Place::Name(name) | Place::Address(_, Some(name)) => Some(name),
            _ => None,
        }
    }
}

/// The kind of server that `target_session_attrs` asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

/// The values of `sslmode`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The versions of TLS that libpq has names for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TlsVersion {
    Obsolete,
    V1_2,
    V1_3,
}

/// Whom `sslrootcert` trusts to sign a server's certificate.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Roots {
    /// Those in `~/.postgresql/root.crt`, if that exists.
    Default,
    File(PathBuf),
    System,
}

/// The parameters that concern TLS.
#[derive(Debug, Clone)]
pub(super) struct TlsSettings {
    pub(super) mode: SslMode,
    pub(super) roots: Roots,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) sends_certificate: bool,
    pub(super) sends_server_name: bool,
    pub(super) versions: std::ops::RangeInclusive<TlsVersion>,
}

/// How a dead TCP connection is noticed. What is `None` is left to the system.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Keepalives {
    pub(super) idle: Option<Duration>,
    pub(super) interval: Option<Duration>,
    pub(super) count: Option<u32>,
    pub(super) user_timeout: Option<Duration>,
}

/// All that is needed to connect. It is not `Debug`, since it holds the password.
pub(super) struct Settings {
    pub(super) hosts: Vec<Host>,
    /// Whether errors may name the hosts. See [`Url::is_ambiguous`].
    pub(super) names_hosts: bool,
    pub(super) target: Target,
    pub(super) user: String,
    pub(super) database: String,
    pub(super) password: Option<String>,
    pub(super) passfile: Option<PathBuf>,
    pub(super) application_name: String,
    pub(super) options: Option<String>,
    pub(super) connect_timeout: Duration,
    pub(super) keepalives: Option<Keepalives>,
    pub(super) tls: TlsSettings,
}

impl Settings {
    /// Reads `url` as libpq would in this `environment`, for a process of `system_user`.
    pub(super) fn read(
        url: &str,
        environment: Environment<'_>,
        system_user: &str,
    ) -> Result<Self, UrlError> {
        let url = Url::parse(url)?;
        let names_hosts = !url.is_ambiguous;
        let values = Values::gather(url, environment)?;
        let user = values.text("user").unwrap_or(system_user);
        let application_name = values
            .text("application_name")
            .or(values.text("fallback_application_name"));
        let connect_timeout = positive(&values, "connect_timeout")?.map(Duration::from_secs);
        let settings = Self {
            hosts: read_hosts(&values)?,
            names_hosts,
            target: read_target(&values)?,
            user: user.to_owned(),
            database: values.text("dbname").unwrap_or(user).to_owned(),
            password: values.text("password").map(str::to_owned),
            passfile: values.path("passfile")?,
            application_name: application_name.unwrap_or("covenant").to_owned(),
            options: values.text("options").map(str::to_owned),
            connect_timeout: connect_timeout
                .unwrap_or(DEFAULT_CONNECT_TIMEOUT)
                .max(MIN_CONNECT_TIMEOUT),
            keepalives: read_keepalives(&values)?,
            tls: read_tls(&values)?,
        };
        let is_nameless = |host: &Host| matches!(host.place, Place::Address(_, None));
        if settings.tls.mode == SslMode::VerifyFull && settings.hosts.iter().any(is_nameless) {
            return Err(values.invalid("host", "given too for `sslmode=verify-full`"));
        }
        Ok(settings)
    }
}

/// Returns a number for which 0 means the default.
fn positive(values: &Values, name: &'static str) -> Result<Option<u64>, UrlError> {
    let number = values.number(name)?;
    Ok(number.filter(|&number| number > 0).map(u64::from))
}

fn read_hosts(values: &Values) -> Result<Vec<Host>, UrlError> {
    let names = values.list("host");
    let addresses = values.list("hostaddr");
    let ports = values.list("port");
    let count = names.len().max(addresses.len()).max(1);
    if count > MAX_HOSTS {
        return Err(values.invalid("host", "a list of at most 16"));
    }
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err(values.invalid("hostaddr", "a list with one entry for each host"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(values.invalid("port", "one port, or a list with one for each host"));
    }
    let read_host = |position: usize| {
        let name = names.get(position).copied().unwrap_or_default();
        let address = addresses.get(position).copied().unwrap_or_default();
        // A single port serves every host.
        let port = ports.get(position).or(ports.first()).copied();
        Ok(Host {
            place: read_place(values, name, address)?,
            port: read_port(values, port.unwrap_or_default())?,
        })
    };
    (0..count).map(read_host).collect()
}

fn read_place(values: &Values, name: &str, address: &str) -> Result<Place, UrlError> {
    if !address.is_empty() {
        let address = address.parse();
        let address = address.map_err(|_| values.invalid("hostaddr", "an IP address"))?;
        let name = (!name.is_empty()).then(|| name.to_owned());
        return Ok(Place::Address(address, name));
    }
    match name.chars().next() {
        None => Ok(Place::DefaultSocket),
        Some('/') => Ok(Place::Socket(name.into())),
        Some('@') => Err(values.invalid("host", "a name, an address or a folder")),
        Some(_) => Ok(Place::Name(name.to_owned())),
    }
}

fn read_port(values: &Values, port: &str) -> Result<u16, UrlError> {
    if port.is_empty() {
        return Ok(DEFAULT_PORT);
    }
    let number = port.trim().parse().ok().filter(|&number| number > 0);
    number.ok_or(values.invalid("port", "from 1 to 65535; write a `/` in a password as %2F"))
}

fn read_target(values: &Values) -> Result<Target, UrlError> {
    let expected = "any, read-write, read-only, primary, standby or prefer-standby";
    let target = values.read("target_session_attrs", expected, |text| match text {
        "any" => Some(Target::Any),
        "read-write" => Some(Target::ReadWrite),
        "read-only" => Some(Target::ReadOnly),
        "primary" => Some(Target::Primary),
        "standby" => Some(Target::Standby),
        "prefer-standby" => Some(Target::PreferStandby),
        _ => None,
    })?;
    Ok(target.unwrap_or(Target::Any))
}

fn read_keepalives(values: &Values) -> Result<Option<Keepalives>, UrlError> {
    if values.number("keepalives")? == Some(0) {
        return Ok(None);
    }
    Ok(Some(Keepalives {
        idle: positive(values, "keepalives_idle")?.map(Duration::from_secs),
        interval: positive(values, "keepalives_interval")?.map(Duration::from_secs),
        count: values
            .number("keepalives_count")?
            .filter(|&count| count > 0),
        user_timeout: positive(values, "tcp_user_timeout")?.map(Duration::from_millis),
    }))
}

fn read_tls(values: &Values) -> Result<TlsSettings, UrlError> {
    let roots = match values.path("sslrootcert")? {
        None => Roots::Default,
        Some(path) if path.as_os_str() == "system" => Roots::System,
        Some(path) => Roots::File(path),
    };
    let mode = match (read_ssl_mode(values)?, &roots) {
        (None | Some(SslMode::VerifyFull), Roots::System) => SslMode::VerifyFull,
        // Anyone can get some certificate from a public authority, so the name must be checked.
        (Some(_), Roots::System) => {
            return Err(values.invalid("sslmode", "verify-full with `sslrootcert=system`"));
        }
        (mode, _) => mode.unwrap_or(SslMode::Prefer),
    };
    let oldest = read_tls_version(values, "ssl_min_protocol_version")?;
    let oldest = oldest.unwrap_or(TlsVersion::V1_2).max(TlsVersion::V1_2);
    let newest = read_tls_version(values, "ssl_max_protocol_version")?.unwrap_or(TlsVersion::V1_3);
    if newest < oldest {
        let expected = "at least TLSv1.2, and at least the lowest version allowed";
        return Err(values.invalid("ssl_max_protocol_version", expected));
    }
    Ok(TlsSettings {
        mode,
        roots,
        certificate: values.path("sslcert")?,
        key: values.path("sslkey")?,
        sends_certificate: values.text("sslcertmode") != Some("disable"),
        sends_server_name: values
            .text("sslsni")
            .is_none_or(|text| text.starts_with('1')),
        versions: oldest..=newest,
    })
}

fn read_ssl_mode(values: &Values) -> Result<Option<SslMode>, UrlError> {
    let expected = "disable, allow, prefer, require, verify-ca or verify-full";
    values.read("sslmode", expected, |text| match text {
        "disable" => Some(SslMode::Disable),
        "allow" => Some(SslMode::Allow),
        "prefer" => Some(SslMode::Prefer),
        "require" => Some(SslMode::Require),
        "verify-ca" => Some(SslMode::VerifyCa),
        "verify-full" => Some(SslMode::VerifyFull),
        _ => None,
    })
}

fn read_tls_version(values: &Values, name: &'static str) -> Result<Option<TlsVersion>, UrlError> {
    match values.text(name).map(str::to_ascii_lowercase).as_deref() {
        None => Ok(None),
        Some("tlsv1" | "tlsv1.1") => Ok(Some(TlsVersion::Obsolete)),
        Some("tlsv1.2") => Ok(Some(TlsVersion::V1_2)),
        Some("tlsv1.3") => Ok(Some(TlsVersion::V1_3)),
        Some(_) => Err(values.invalid(name, "TLSv1.2 or TLSv1.3")),
    }
}
