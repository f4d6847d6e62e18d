//! The coordinator's end of a connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::wire::{
    ALL_VERSIONS, Answer, Heartbeat, Instruction, Introduction, Query, Released, Siblings, VERSION,
};
use covenant_protocol::{AttemptId, Committee, MemberIndex};
use futures_util::FutureExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::release::UnansweredCommits;
use crate::settings::{CLOSE_TIMEOUT, HANDSHAKE_TIMEOUT, transport_config};
use crate::stream::{call, within};
use crate::version::answer_hello;
use crate::{LinkError, NodeKey, heartbeat, tls};

/// How many handshakes may run at once: enough for the largest committee, twice over.
const MAX_HANDSHAKES: usize = 2 * covenant_protocol::MAX_MEMBERS;

/// A UDP socket that admits only the committee's signers.
pub struct Listener {
    endpoint: quinn::Endpoint,
    committee: Arc<Committee>,
    handshakes: Arc<Semaphore>,
}

impl Listener {
    /// Listens on the UDP address `address`, for signers that speak wire version 1. That turns
    /// standbys away, so each member has one signer.
    pub fn bind(
        address: SocketAddr,
        key: &NodeKey,
        committee: Arc<Committee>,
    ) -> Result<Self, LinkError> {
        Self::bind_offering(&[VERSION], address, key, committee)
    }

    /// [`Self::bind`] for a coordinator that keeps a link to each of a member's signers.
    #[doc(hidden)]
    pub fn bind_all_versions(
        address: SocketAddr,
        key: &NodeKey,
        committee: Arc<Committee>,
    ) -> Result<Self, LinkError> {
        Self::bind_offering(ALL_VERSIONS, address, key, committee)
    }

    pub(crate) fn bind_offering(
        versions: &[u8],
        address: SocketAddr,
        key: &NodeKey,
        committee: Arc<Committee>,
    ) -> Result<Self, LinkError> {
        let member_keys = committee
            .members()
            .iter()
            .map(|member| member.transport_key);
        let tls = tls::server_config(key, member_keys, versions);
        let mut server = quinn::ServerConfig::with_crypto(tls);
        // A signer opens a single stream, for its hello.
        server.transport_config(transport_config(1));
        server.max_incoming(MAX_HANDSHAKES);

        let socket = std::net::UdpSocket::bind(address).map_err(LinkError::socket(address))?;
        let runtime = Arc::new(quinn::TokioRuntime);
        let endpoint = quinn::Endpoint::new(endpoint_config(key), Some(server), socket, runtime)
            .map_err(LinkError::socket(address))?;
        Ok(Self {
            endpoint,
            committee,
            handshakes: Arc::new(Semaphore::new(MAX_HANDSHAKES)),
        })
    }

    /// Returns the address that the socket is bound to.
    pub fn address(&self) -> Result<SocketAddr, LinkError> {
        self.endpoint
            .local_addr()
            .map_err(LinkError::socket("listener"))
    }

    /// Waits for the next incoming connection. Returns `None` once the listener is closed.
    pub async fn accept(&self) -> Option<Arrival> {
        loop {
            let incoming = self.endpoint.accept().await?;
            // Under pressure a peer must first show that it owns its address, so that forged
            // packets take no permit.
            let under_pressure = self.handshakes.available_permits() < MAX_HANDSHAKES / 2;
            if under_pressure && !incoming.remote_address_validated() {
                _ = incoming.retry();
                continue;
            }
            // Without a permit `incoming` is dropped, which refuses the connection.
            if let Ok(permit) = Arc::clone(&self.handshakes).try_acquire_owned() {
                return Some(Arrival {
                    incoming,
                    committee: Arc::clone(&self.committee),
                    _permit: permit,
                });
            }
        }
    }

    /// Ends every connection, telling the signers.
    pub async fn close(&self) {
        self.endpoint.close(0u32.into(), b"stopping");
        _ = tokio::time::timeout(CLOSE_TIMEOUT, self.endpoint.wait_idle()).await;
    }
}

/// Returns settings under which a restarted coordinator resets its earlier connections at their
/// first packet.
///
/// For that it must recognise its earlier connection ids and know their reset tokens (RFC 9000,
/// section 10.3). So both derive from the node's key. Otherwise each signer would wait for its idle
/// timeout before it dials again.
fn endpoint_config(key: &NodeKey) -> quinn::EndpointConfig {
    let secret = key.reset_secret.as_ref();
    let (id_key, reset_key) = secret.split_first_chunk().expect("a MAC has 32 bytes");
    let id_key = u64::from_be_bytes(*id_key);
    let reset_key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, reset_key);

    let mut config = quinn::EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || {
        Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(id_key))
    });
    // Every signer needs its reset at about the same moment.
    config.min_reset_interval(Duration::ZERO);
    config
}

/// An incoming connection whose peer has not proved its key yet.
pub struct Arrival {
    incoming: quinn::Incoming,
    committee: Arc<Committee>,
    _permit: OwnedSemaphorePermit,
}

impl Arrival {
    /// Returns the peer's address.
    pub fn address(&self) -> SocketAddr {
        self.incoming.remote_address()
    }

    /// Runs the handshake and the hello.
    pub async fn admit(self) -> Result<SignerLink, LinkError> {
        let Self {
            incoming,
            committee,
            _permit,
        } = self;
        within(HANDSHAKE_TIMEOUT, async {
            let connection = incoming.await?;
            let key = tls::peer_key(&connection);
            let member = committee
                .find(|member| Some(member.transport_key) == key)
                .ok_or(LinkError::Stranger)?;
            let introduction = answer_hello(&connection, committee.id()).await?;
            Ok(SignerLink {
                member,
                connection,
                introduction,
                unanswered_commits: UnansweredCommits::default(),
            })
        })
        .await
    }
}

/// A coordinator's connection to one signer.
#[derive(Debug, Clone)]
pub struct SignerLink {
    member: MemberIndex,
    connection: quinn::Connection,
    /// Every signer that speaks version 2 has one, and no other.
    introduction: Option<Introduction>,
    /// Only version 1 needs these.
    unanswered_commits: UnansweredCommits,
}

impl PartialEq for SignerLink {
    fn eq(&self, other: &Self) -> bool {
        self.connection.stable_id() == other.connection.stable_id()
    }
}

impl SignerLink {
    /// Returns the member whose key made the connection.
    pub fn member(&self) -> MemberIndex {
        self.member
    }

    /// Returns what the signer said of itself, or `None` if the link speaks version 1.
    #[doc(hidden)]
    pub fn introduction(&self) -> Option<Introduction> {
        self.introduction
    }

    /// Returns the signer's address.
    #[doc(hidden)]
    pub fn address(&self) -> SocketAddr {
        self.connection.remote_address()
    }

    /// Returns a number that grows while the signer lives: whenever it sends anything or
    /// acknowledges anything, and so at least with every keep-alive.
    #[doc(hidden)]
    pub fn packets_heard(&self) -> u64 {
        // Frames are counted once they are decrypted, so a forged packet is no sign of life.
        let frames = self.connection.stats().frame_rx;
        frames.acks + frames.ping + frames.stream + frames.datagram
    }

    /// Sends an encoded query and waits for the answer, for as long as the connection lives.
    pub async fn ask(&self, query: &[u8]) -> Result<Answer, LinkError> {
        let connection = &self.connection;
        let reply = match (self.introduction, Query::attempt_begun_by(query)) {
            (None, Some(attempt)) => {
                self.unanswered_commits
                    .call(connection, attempt, query)
                    .await?
            }
            _ => call(connection, query).await?,
        };
        Ok(Answer::decode(&reply)?)
    }

    /// Has the signer erase the secret of `attempt`. Returns once the signer holds none, and will
    /// make none for a round 1 that is under way. The caller sets the deadline.
    #[doc(hidden)]
    pub async fn release(&self, attempt: AttemptId) -> Result<(), LinkError> {
        let connection = &self.connection;
        if self.introduction.is_none() {
            return self.unanswered_commits.release(connection, attempt).await;
        }
        let reply = call(connection, &Instruction::Release(attempt).encode()).await?;
        Released::decode(&reply)?;
        Ok(())
    }

    /// Tells a signer that speaks version 2 which live signers its member has. The datagram may be
    /// lost, so this is to be repeated.
    #[doc(hidden)]
    pub fn tell_siblings(&self, siblings: &Siblings) {
        if self.introduction.is_some() {
            // It fails if the connection has ended, which its owner learns elsewhere.
            _ = self.connection.send_datagram(siblings.encode().into());
        }
    }

    /// Sends something that a living signer acknowledges at once, and needs no answer to. On version
    /// 2 that is the list of its `siblings`.
    #[doc(hidden)]
    pub fn ping(&self, siblings: &Siblings) {
        if self.introduction.is_some() {
            self.tell_siblings(siblings);
        } else if let Some(Ok((mut outgoing, _))) = self.connection.open_bi().now_or_never() {
            // The first release takes no datagrams, but drops a stream that is reset unread.
            _ = outgoing.reset(0u32.into());
        }
    }

    /// Sends `ours` at intervals and gives the peer's heartbeats to `heard`, until the connection
    /// ends. Returns why it did.
    #[doc(hidden)]
    pub async fn exchange_heartbeats(
        &self,
        ours: impl Fn() -> Heartbeat,
        heard: impl Fn(Heartbeat),
    ) -> LinkError {
        heartbeat::exchange(&self.connection, ours, heard, |_| ()).await
    }

    /// Waits for the connection to end, and says why it did.
    pub async fn closed(&self) -> LinkError {
        self.connection.closed().await.into()
    }

    /// Ends the connection.
    pub fn close(&self, reason: &str) {
        self.connection.close(0u32.into(), reason.as_bytes());
    }
}
