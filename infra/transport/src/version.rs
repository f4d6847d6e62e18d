//! The wire version of a connection, and the hellos that follow from it.

use covenant_protocol::CommitteeId;
use covenant_protocol::wire::{
    CoordinatorHello, Hello, Introduction, MAX_ANSWER_BYTES, SignerHello, VERSION, VERSION_2,
};

use crate::stream::{call, receive, send};
use crate::{LinkError, tls};

/// The wire version that the TLS handshake chose. A hello of another version is malformed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    One,
    Two,
}

impl Version {
    pub(crate) fn of(connection: &quinn::Connection) -> Result<Self, LinkError> {
        match tls::chosen_version(connection) {
            Some(VERSION) => Ok(Self::One),
            Some(VERSION_2) => Ok(Self::Two),
            _ => Err(LinkError::NoCommonVersion),
        }
    }
}

/// The signer's side of the hellos.
pub(crate) async fn say_hello(
    connection: &quinn::Connection,
    committee: CommitteeId,
    introduction: Option<Introduction>,
) -> Result<(), LinkError> {
    let theirs = match (Version::of(connection)?, introduction) {
        (Version::One, _) => {
            let reply = call(connection, &Hello { committee }.encode()).await?;
            Hello::decode(&reply)?.committee
        }
        (Version::Two, Some(introduction)) => {
            let hello = SignerHello {
                committee,
                introduction,
            };
            let reply = call(connection, &hello.encode()).await?;
            CoordinatorHello::decode(&reply)?.committee
        }
        (Version::Two, None) => return Err(LinkError::NoCommonVersion),
    };
    if theirs != committee {
        return Err(LinkError::OtherCommittee(theirs));
    }
    Ok(())
}

/// The coordinator's side of the hellos. A signer introduces itself only on version 2.
pub(crate) async fn answer_hello(
    connection: &quinn::Connection,
    committee: CommitteeId,
) -> Result<Option<Introduction>, LinkError> {
    let (mut outgoing, mut incoming) = connection.accept_bi().await?;
    let hello = receive(&mut incoming, MAX_ANSWER_BYTES).await?;
    let (theirs, introduction, reply) = match Version::of(connection)? {
        Version::One => {
            let hello = Hello::decode(&hello)?;
            (hello.committee, None, Hello { committee }.encode())
        }
        Version::Two => {
            let hello = SignerHello::decode(&hello)?;
            let reply = CoordinatorHello { committee }.encode();
            (hello.committee, Some(hello.introduction), reply)
        }
    };
    send(&mut outgoing, &reply).await?;
    if theirs != committee {
        // Let our hello arrive, so that the signer's operator learns the cause too.
        _ = outgoing.stopped().await;
        return Err(LinkError::OtherCommittee(theirs));
    }
    Ok(introduction)
}
