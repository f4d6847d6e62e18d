//! Opening a socket to one server, with or without TLS.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::failure::Failure;
use super::message::{SSL_REQUEST, not_postgres, send};
use super::settings::{Host, Keepalives, Place, Settings, SslMode};
use super::tls::client_config;

/// Where libpq looks for a socket: as distributions build it, and as PostgreSQL itself does.
pub(super) const DEFAULT_SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
/// The most addresses of one name that are tried.
const MAX_ADDRESSES: usize = 8;

/// A connection of any kind.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// One address of a host.
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Whether one attempt to connect uses TLS.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Encryption {
    Off,
    IfOffered,
    Required,
}

impl Encryption {
    /// Returns the first attempt that `mode` makes, and the one that it may fall back on.
    pub(super) fn attempts(mode: SslMode, address: &Address) -> (Self, Option<Self>) {
        match (address, mode) {
            // libpq ignores `sslmode` on a Unix socket.
            (Address::Unix(_), _) | (_, SslMode::Disable) => (Self::Off, None),
            (_, SslMode::Allow) => (Self::Off, Some(Self::Required)),
            (_, SslMode::Prefer) => (Self::IfOffered, Some(Self::Off)),
            (_, SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull) => {
                (Self::Required, None)
            }
        }
    }
}

/// Returns the path of the socket for `port` in `folder`.
pub(super) fn socket_path(folder: &Path, port: u16) -> PathBuf {
    folder.join(format!(".s.PGSQL.{port}"))
}

/// Returns the addresses of `host`. A name is looked up every time, since it may have moved.
pub(super) async fn resolve(host: &Host) -> io::Result<Vec<Address>> {
    Ok(match &host.place {
        Place::DefaultSocket => {
            // Anyone can make a socket in /tmp, so it counts only where the first folder is absent.
            let [preferred, fallback] = DEFAULT_SOCKET_FOLDERS.map(Path::new);
            let folder = if preferred.is_dir() {
                preferred
            } else {
                fallback
            };
            vec![Address::Unix(socket_path(folder, host.port))]
        }
        Place::Socket(folder) => vec![Address::Unix(socket_path(folder, host.port))],
        Place::Address(ip, _) => vec![Address::Tcp(SocketAddr::new(*ip, host.port))],
        Place::Name(name) => {
            let addresses = tokio::net::lookup_host((name.as_str(), host.port)).await?;
            addresses.take(MAX_ADDRESSES).map(Address::Tcp).collect()
        }
    })
}

/// Connects to one `address` of `host`.
pub(super) async fn open(
    settings: &Settings,
    host: &Host,
    address: &Address,
    encryption: Encryption,
) -> Result<Box<dyn Stream>, Failure> {
    let address = match address {
        Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
        Address::Tcp(address) => address,
    };
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    if let Some(keepalives) = settings.keepalives {
        keep_alive(&stream, keepalives)?;
    }
    if encryption == Encryption::Off {
        return Ok(Box::new(stream));
    }
    send(&mut stream, &SSL_REQUEST).await?;
    // Exactly one byte is read, so that nothing sent in the clear can pass as encrypted.
    match stream.read_u8().await? {
        b'S' => {}
        b'N' if encryption == Encryption::IfOffered => return Ok(Box::new(stream)),
        b'N' => return Err(Failure::TlsNotOffered),
        _ => return Err(not_postgres().into()),
    }
    let name = match host
        .name()
        .map(|name| ServerName::try_from(name.to_owned()))
    {
        Some(Ok(name)) => name,
        _ if settings.tls.mode == SslMode::VerifyFull => return Err(Failure::WrongName),
        _ => address.ip().into(),
    };
    // The files are read for every connection, so that a renewed certificate needs no restart.
    let tls = settings.tls.clone();
    let read_files = move || client_config(&tls, std::env::home_dir().as_deref());
    let config = tokio::task::spawn_blocking(read_files).await;
    let connector = TlsConnector::from(Arc::new(config.map_err(io::Error::other)??));
    let stream = connector.connect(name, stream).await;
    Ok(Box::new(stream.map_err(Failure::of_handshake)?))
}

fn keep_alive(stream: &TcpStream, settings: Keepalives) -> io::Result<()> {
    let mut keepalive = TcpKeepalive::new();
    if let Some(idle) = settings.idle {
        keepalive = keepalive.with_time(idle);
    }
    if let Some(interval) = settings.interval {
        keepalive = keepalive.with_interval(interval);
    }
    if let Some(count) = settings.count {
        keepalive = keepalive.with_retries(count);
    }
    let socket = SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(settings.user_timeout)?;
    socket.set_tcp_keepalive(&keepalive)
}
