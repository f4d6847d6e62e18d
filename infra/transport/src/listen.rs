//! The coordinator's end.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::wire::{Answer, Hello, MAX_ANSWER_BYTES};
use covenant_protocol::{Committee, MemberIndex};
use rustls::pki_types::CertificateDer;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::settings::{HANDSHAKE_TIMEOUT, transport};
use crate::stream::{call, receive, send, within};
use crate::tls::key_in;
use crate::{LinkError, NodeKey};

/// Room for the largest committee to connect all at once, twice over.
const MAX_HANDSHAKES: usize = 2 * covenant_protocol::MAX_MEMBERS;

/// A socket that only the committee's signers get past.
pub struct Listener {
    endpoint: quinn::Endpoint,
    committee: Arc<Committee>,
    handshakes: Arc<Semaphore>,
}

impl Listener {
    /// Listens on the UDP address `address`.
    pub fn bind(
        address: SocketAddr,
        key: &NodeKey,
        committee: Arc<Committee>,
    ) -> Result<Self, LinkError> {
        let mut server = quinn::ServerConfig::with_crypto(
            key.server(committee.members().iter().map(|m| m.transport_key)),
        );
        server
            .transport_config(transport(1))
            .max_incoming(MAX_HANDSHAKES);

        let (id_key, reset_key) = key
            .reset_secret
            .as_ref()
            .split_first_chunk()
            .expect("a MAC has 32 bytes");
        let id_key = u64::from_be_bytes(*id_key);
        let mut config = quinn::EndpointConfig::new(Arc::new(ring::hmac::Key::new(
            ring::hmac::HMAC_SHA256,
            reset_key,
        )));
        config.cid_generator(move || {
            Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(id_key))
        });
        config.min_reset_interval(Duration::ZERO);

        let endpoint = std::net::UdpSocket::bind(address)
            .and_then(|socket| {
                quinn::Endpoint::new(config, Some(server), socket, Arc::new(quinn::TokioRuntime))
            })
            .map_err(LinkError::socket(address))?;
        Ok(Self {
            endpoint,
            committee,
            handshakes: Arc::new(Semaphore::new(MAX_HANDSHAKES)),
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> Result<SocketAddr, LinkError> {
        self.endpoint
            .local_addr()
            .map_err(LinkError::socket("listener"))
    }

    /// The next party to knock. `None` once the listener is closed.
    pub async fn accept(&self) -> Option<Arrival> {
        loop {
            let incoming = self.endpoint.accept().await?;
            // Under pressure, a sender must first show that it owns its address.
            if !incoming.remote_address_validated()
                && self.handshakes.available_permits() < MAX_HANDSHAKES / 2
            {
                _ = incoming.retry();
            } else if let Ok(permit) = Arc::clone(&self.handshakes).try_acquire_owned() {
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
        _ = tokio::time::timeout(Duration::from_millis(200), self.endpoint.wait_idle()).await;
    }
}

/// A party that has not shown its key yet.
pub struct Arrival {
    incoming: quinn::Incoming,
    committee: Arc<Committee>,
    _permit: OwnedSemaphorePermit,
}

impl Arrival {
    /// Where it knocks from.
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
            let keys = connection
                .peer_identity()
                .and_then(|any| any.downcast::<Vec<CertificateDer<'static>>>().ok());
            let key = keys.and_then(|keys| key_in(keys.first()?));
            let member = committee
                .find(|member| Some(member.transport_key) == key)
                .ok_or(LinkError::Stranger)?;

            let (mut out, mut back) = connection.accept_bi().await?;
            let theirs = Hello::decode(&receive(&mut back, MAX_ANSWER_BYTES).await?)?.committee;
            send(
                &mut out,
                &Hello {
                    committee: committee.id(),
                }
                .encode(),
            )
            .await?;
            if theirs != committee.id() {
                // Let our hello arrive, so that the signer's operator learns the cause too.
                _ = out.stopped().await;
                return Err(LinkError::OtherCommittee(theirs));
            }
            Ok(SignerLink { member, connection })
        })
        .await
    }
}

/// A coordinator's connection to one signer.
#[derive(Debug, Clone)]
pub struct SignerLink {
    member: MemberIndex,
    connection: quinn::Connection,
}

impl PartialEq for SignerLink {
    fn eq(&self, other: &Self) -> bool {
        self.connection.stable_id() == other.connection.stable_id()
    }
}

impl SignerLink {
    /// The member whose key made the connection.
    pub fn member(&self) -> MemberIndex {
        self.member
    }

    /// Sends an encoded query and waits for the answer, for as long as the connection lives.
    pub async fn ask(&self, query: &[u8]) -> Result<Answer, LinkError> {
        Ok(Answer::decode(&call(&self.connection, query).await?)?)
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
