//! The signer's end.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use covenant_protocol::wire::{Answer, Hello, MAX_QUERY_BYTES, Query};
use covenant_protocol::{CommitteeId, CoordinatorEntry};
use futures_util::future::select_ok;

use crate::settings::{HANDSHAKE_TIMEOUT, MAX_QUERIES, STREAM_TIMEOUT, transport};
use crate::stream::{call, receive, send, within};
use crate::{LinkError, NodeKey};

/// The head start of each of a name's addresses over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// Looks up the coordinator's address, connects to its key, and compares committees.
pub async fn dial(
    coordinator: &CoordinatorEntry,
    key: &NodeKey,
    committee: CommitteeId,
) -> Result<CoordinatorLink, LinkError> {
    let name = &coordinator.address;
    // The resolver has its own timeout, which may be longer than a handshake's.
    let addresses = tokio::net::lookup_host(name)
        .await
        .map_err(LinkError::socket(name))?;
    let mut config = quinn::ClientConfig::new(key.client(coordinator.transport_key));
    config.transport_config(transport(MAX_QUERIES));
    let tries = (0..).zip(addresses.take(MAX_ADDRESSES));
    let tries: Vec<_> = tries
        .map(|(turn, address)| Box::pin(connect(address, config.clone(), STAGGER * turn)))
        .collect();
    if tries.is_empty() {
        return Err(LinkError::Socket(
            name.clone(),
            "the name has no address".into(),
        ));
    }
    within(HANDSHAKE_TIMEOUT, async {
        let (link, _) = select_ok(tries).await?;
        let theirs =
            Hello::decode(&call(&link.connection, &Hello { committee }.encode()).await?)?.committee;
        if theirs == committee {
            Ok(link)
        } else {
            Err(LinkError::OtherCommittee(theirs))
        }
    })
    .await
}

async fn connect(
    address: SocketAddr,
    config: quinn::ClientConfig,
    delay: Duration,
) -> Result<CoordinatorLink, LinkError> {
    tokio::time::sleep(delay).await;
    let local: SocketAddr = match address {
        _ if address.ip().is_loopback() && address.is_ipv4() => (Ipv4Addr::LOCALHOST, 0).into(),
        _ if address.ip().is_loopback() => (Ipv6Addr::LOCALHOST, 0).into(),
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    };
    let endpoint = quinn::Endpoint::client(local).map_err(LinkError::socket(address))?;
    // The server's name is neither sent nor checked: its key is its identity.
    let connecting = endpoint.connect_with(config, address, "covenant");
    let connection = connecting
        .map_err(|error| LinkError::Socket(address.to_string(), error.to_string()))?
        .await?;
    Ok(CoordinatorLink {
        endpoint,
        connection,
    })
}

/// A signer's connection to a coordinator.
pub struct CoordinatorLink {
    endpoint: quinn::Endpoint,
    connection: quinn::Connection,
}

impl CoordinatorLink {
    /// Waits for the coordinator to open a stream. An error ends the link.
    pub async fn accept(&self) -> Result<Exchange, LinkError> {
        let (out, back) = self.connection.accept_bi().await?;
        Ok(Exchange { out, back })
    }

    /// Tells the coordinator that the signer is going, so that it need not wait for a timeout.
    pub async fn close(self) {
        self.connection.close(0u32.into(), b"stopping");
        _ = tokio::time::timeout(Duration::from_millis(200), self.endpoint.wait_idle()).await;
    }
}

/// One query and its answer.
pub struct Exchange {
    out: quinn::SendStream,
    back: quinn::RecvStream,
}

impl Exchange {
    /// Reads the query.
    pub async fn query(&mut self) -> Result<Query, LinkError> {
        Ok(Query::decode(
            &within(STREAM_TIMEOUT, receive(&mut self.back, MAX_QUERY_BYTES)).await?,
        )?)
    }

    /// Sends the answer.
    pub async fn answer(mut self, answer: &Answer) -> Result<(), LinkError> {
        within(STREAM_TIMEOUT, send(&mut self.out, &answer.encode())).await
    }
}
