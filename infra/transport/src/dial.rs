//! The signer's end of a connection.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use covenant_protocol::wire::{
    ALL_VERSIONS, Answer, Heartbeat, Instruction, Introduction, MAX_QUERY_BYTES, Query, Released,
    Role, Siblings, VERSION, VERSION_2,
};
use covenant_protocol::{CommitteeId, CoordinatorEntry};
use futures_util::future::select_ok;

use crate::settings::{
    CLOSE_TIMEOUT, HANDSHAKE_TIMEOUT, MAX_QUERIES, STREAM_TIMEOUT, transport_config,
};
use crate::stream::{receive, send, within};
use crate::version::{Version, say_hello};
use crate::{LinkError, NodeKey, heartbeat, tls};

/// A name's addresses are tried side by side, each with this head start over the next (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// Looks up the coordinator's address, connects to its key, and checks that it serves the same
/// committee. The link speaks wire version 1.
pub async fn dial(
    coordinator: &CoordinatorEntry,
    key: &NodeKey,
    committee: CommitteeId,
) -> Result<CoordinatorLink, LinkError> {
    dial_offering(&[VERSION], coordinator, key, committee, None).await
}

/// [`dial`] for a signer that can introduce itself. A primary offers every wire version, and a
/// standby only version 2.
#[doc(hidden)]
pub async fn dial_as(
    coordinator: &CoordinatorEntry,
    key: &NodeKey,
    committee: CommitteeId,
    introduction: Introduction,
) -> Result<CoordinatorLink, LinkError> {
    if introduction.role != Role::Primary {
        return dial_version_2(coordinator, key, committee, introduction).await;
    }
    dial_offering(
        ALL_VERSIONS,
        coordinator,
        key,
        committee,
        Some(introduction),
    )
    .await
}

/// [`dial_as`] for a signer that must not take another's place. On version 1 a coordinator keeps
/// only a member's newest link, so such a coordinator gives [`LinkError::NoCommonVersion`].
#[doc(hidden)]
pub async fn dial_version_2(
    coordinator: &CoordinatorEntry,
    key: &NodeKey,
    committee: CommitteeId,
    introduction: Introduction,
) -> Result<CoordinatorLink, LinkError> {
    dial_offering(
        &[VERSION_2],
        coordinator,
        key,
        committee,
        Some(introduction),
    )
    .await
}

pub(crate) async fn dial_offering(
    versions: &[u8],
    coordinator: &CoordinatorEntry,
    key: &NodeKey,
    committee: CommitteeId,
    introduction: Option<Introduction>,
) -> Result<CoordinatorLink, LinkError> {
    let name = &coordinator.address;
    // The lookup is outside the handshake's timeout. The resolver has its own, which may be longer.
    let addresses = tokio::net::lookup_host(name)
        .await
        .map_err(LinkError::socket(name))?;
    let tls = tls::client_config(key, coordinator.transport_key, versions);
    let mut config = quinn::ClientConfig::new(tls);
    config.transport_config(transport_config(MAX_QUERIES));

    let mut tries = Vec::new();
    for (position, address) in (0..).zip(addresses.take(MAX_ADDRESSES)) {
        let delay = HEAD_START * position;
        tries.push(Box::pin(connect(address, config.clone(), delay)));
    }
    // `select_ok` panics on an empty list.
    if tries.is_empty() {
        return Err(LinkError::Socket(
            name.clone(),
            "the name has no address".into(),
        ));
    }
    within(HANDSHAKE_TIMEOUT, async {
        let (link, _slower_tries) = select_ok(tries).await?;
        say_hello(&link.connection, committee, introduction).await?;
        Ok(link)
    })
    .await
}

async fn connect(
    address: SocketAddr,
    config: quinn::ClientConfig,
    delay: Duration,
) -> Result<CoordinatorLink, LinkError> {
    tokio::time::sleep(delay).await;
    let local = SocketAddr::new(local_ip_for(address.ip()), 0);
    let endpoint = quinn::Endpoint::client(local).map_err(LinkError::socket(address))?;
    // The server's name is neither sent nor checked: its key is its identity.
    let connection = endpoint
        .connect_with(config, address, "covenant")
        .map_err(|error| LinkError::Socket(address.to_string(), error.to_string()))?
        .await?;
    Ok(CoordinatorLink {
        version: Version::of(&connection)?,
        endpoint,
        connection,
    })
}

/// Returns the address to send from. A signer with a coordinator on loopback opens no port to the
/// network.
fn local_ip_for(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_loopback() => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// A signer's connection to a coordinator.
pub struct CoordinatorLink {
    endpoint: quinn::Endpoint,
    connection: quinn::Connection,
    version: Version,
}

impl CoordinatorLink {
    /// Waits for the coordinator to open a stream. An error ends the link.
    pub async fn accept(&self) -> Result<Exchange, LinkError> {
        let (outgoing, incoming) = self.connection.accept_bi().await?;
        Ok(Exchange {
            outgoing,
            incoming,
            version: self.version,
        })
    }

    /// Sends `ours` at intervals and gives the peer's heartbeats to `heard`, until the connection
    /// ends. Returns why it did.
    #[doc(hidden)]
    pub async fn exchange_heartbeats(
        &self,
        ours: impl Fn() -> Heartbeat,
        heard: impl Fn(Heartbeat),
    ) -> LinkError {
        self.exchange_datagrams(ours, heard, |_| ()).await
    }

    /// [`Self::exchange_heartbeats`], which also gives each list of the member's signers to `told`.
    #[doc(hidden)]
    pub async fn exchange_datagrams(
        &self,
        ours: impl Fn() -> Heartbeat,
        heard: impl Fn(Heartbeat),
        told: impl Fn(Siblings),
    ) -> LinkError {
        let told = |siblings| {
            if self.version == Version::Two {
                told(siblings);
            }
        };
        heartbeat::exchange(&self.connection, ours, heard, told).await
    }

    /// Tells the coordinator that the signer is going, so that it need not wait for a timeout.
    pub async fn close(self) {
        self.connection.close(0u32.into(), b"stopping");
        _ = tokio::time::timeout(CLOSE_TIMEOUT, self.endpoint.wait_idle()).await;
    }
}

/// The stream that carries one query and its answer.
pub struct Exchange {
    outgoing: quinn::SendStream,
    incoming: quinn::RecvStream,
    version: Version,
}

impl Exchange {
    /// Reads the query.
    pub async fn query(&mut self) -> Result<Query, LinkError> {
        Ok(Query::decode(&self.read().await?)?)
    }

    /// Reads the query, or on version 2 the release.
    #[doc(hidden)]
    pub async fn instruction(&mut self) -> Result<Instruction, LinkError> {
        match self.version {
            Version::One => self.query().await.map(Instruction::Query),
            Version::Two => Ok(Instruction::decode(&self.read().await?)?),
        }
    }

    async fn read(&mut self) -> Result<Vec<u8>, LinkError> {
        within(STREAM_TIMEOUT, receive(&mut self.incoming, MAX_QUERY_BYTES)).await
    }

    /// Says that the released attempt holds no secret.
    #[doc(hidden)]
    pub async fn confirm_release(mut self) -> Result<(), LinkError> {
        within(STREAM_TIMEOUT, send(&mut self.outgoing, &Released.encode())).await
    }

    /// Sends the answer.
    pub async fn answer(mut self, answer: &Answer) -> Result<(), LinkError> {
        within(STREAM_TIMEOUT, send(&mut self.outgoing, &answer.encode())).await
    }
}
