//! What wire version 2 adds: a hello that introduces the signer, the release of an attempt, and
//! the list of a member's signers.
//!
//! These messages begin with a 2. Queries, answers and heartbeats have the same bytes in both
//! versions.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{HELLO, MAX_ANSWER_BYTES, Query, decode_as, encode_as};
use crate::codec::{Reader, Writer};
use crate::{AttemptId, CommitteeId, DecodeError};

/// The version of these messages.
#[doc(hidden)]
pub const VERSION_2: u8 = 2;

/// The most signers that [`Siblings`] lists.
#[doc(hidden)]
pub const MAX_SIBLINGS: usize = 16;

/// The largest claims of an [`Introduction`]. They are the limits of a signer's config.
const MAX_CAPACITY: u32 = 65_536;
const MAX_LIFETIME_MS: u32 = 600_000;

const RELEASE: u8 = 7;
const RELEASED: u8 = 8;
const SIBLINGS: u8 = 9;

/// What one of a member's signers does.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// It signs off chain, and answers for the member on Bitcoin.
    Primary,
    /// It signs off chain only, when the primary does not.
    Standby,
}

impl Role {
    /// The role as it is written.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Standby => "standby",
        }
    }

    fn write(self, out: &mut Writer) {
        out.u8(match self {
            Self::Primary => 0,
            Self::Standby => 1,
        });
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        match input.u8()? {
            0 => Ok(Self::Primary),
            1 => Ok(Self::Standby),
            _ => Err(DecodeError::Invalid("role")),
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

hex_bytes!(
    /// The random name of one signer process. It is new at every start.
    InstanceId, 16
);

/// What a signer says of itself when it connects.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Introduction {
    /// The role in which it acts for as long as the link lasts.
    pub role: Role,
    /// Its process, which is what holds an attempt's secret.
    pub instance: InstanceId,
    /// How many attempts may hold secrets at once, for all coordinators together.
    pub capacity: u32,
    /// How long it keeps the secret of an attempt that neither signs nor is released.
    pub secret_lifetime: Duration,
}

impl Introduction {
    /// Claims beyond the limits are written as the limits, so that every hello can be read.
    fn write(&self, out: &mut Writer) {
        // Rounding up keeps a coordinator from counting a secret as erased too early.
        let lifetime_ms = self.secret_lifetime.as_nanos().div_ceil(1_000_000);
        let lifetime_ms = u32::try_from(lifetime_ms).unwrap_or(u32::MAX);
        self.role.write(out);
        out.bytes(&self.instance.0)
            .u32(self.capacity.clamp(1, MAX_CAPACITY))
            .u32(lifetime_ms.clamp(1, MAX_LIFETIME_MS));
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let role = Role::read(input)?;
        let instance = InstanceId(input.array()?);
        let capacity = input.u32()?;
        if !(1..=MAX_CAPACITY).contains(&capacity) {
            return Err(DecodeError::Invalid("capacity"));
        }
        let lifetime_ms = input.u32()?;
        if !(1..=MAX_LIFETIME_MS).contains(&lifetime_ms) {
            return Err(DecodeError::Invalid("secret lifetime"));
        }
        Ok(Self {
            role,
            instance,
            capacity,
            secret_lifetime: Duration::from_millis(lifetime_ms.into()),
        })
    }
}

/// Reads a message of version 2 that must have the type `expected`.
fn decode<T>(
    bytes: &[u8],
    expected: u8,
    fields: impl FnOnce(&mut Reader<'_>) -> Result<T, DecodeError>,
) -> Result<T, DecodeError> {
    decode_as(VERSION_2, bytes, MAX_ANSWER_BYTES, |kind, input| {
        if kind != expected {
            return Err(DecodeError::Invalid("type"));
        }
        fields(input)
    })
}

/// What a signer says first on a connection of version 2.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SignerHello {
    /// The signer's committee.
    pub committee: CommitteeId,
    /// Which of its member's signers it is.
    pub introduction: Introduction,
}

impl SignerHello {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode_as(VERSION_2, HELLO, |out| {
            out.bytes(&self.committee.0);
            self.introduction.write(out);
        })
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, HELLO, |input| {
            Ok(Self {
                committee: CommitteeId(input.array()?),
                introduction: Introduction::read(input)?,
            })
        })
    }
}

/// The coordinator's reply to a [`SignerHello`].
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CoordinatorHello {
    /// The coordinator's committee.
    pub committee: CommitteeId,
}

impl CoordinatorHello {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode_as(VERSION_2, HELLO, |out| {
            out.bytes(&self.committee.0);
        })
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, HELLO, |input| {
            let committee = CommitteeId(input.array()?);
            Ok(Self { committee })
        })
    }
}

/// What a coordinator may open a stream with on a connection of version 2.
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Instruction {
    /// A round of an attempt.
    Query(Query),
    /// The attempt has failed, so the signer is to erase its secret. The reply is [`Released`].
    Release(AttemptId),
}

impl Instruction {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Query(query) => query.encode(),
            Self::Release(attempt) => encode_as(VERSION_2, RELEASE, |out| {
                out.bytes(&attempt.0);
            }),
        }
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        if bytes.first() != Some(&VERSION_2) {
            return Query::decode(bytes).map(Self::Query);
        }
        decode(bytes, RELEASE, |input| {
            Ok(Self::Release(AttemptId(input.array()?)))
        })
    }
}

/// A signer's word that it holds no secret for a released attempt.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Released;

impl Released {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode_as(VERSION_2, RELEASED, |_| ())
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, RELEASED, |_| Ok(Self))
    }
}

/// The live signers of the receiver's member, the receiver included. One that speaks version 1 has
/// no instance id.
///
/// It travels in a datagram. It is the coordinator's claim, which may only lead to a warning.
#[doc(hidden)]
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Siblings(pub Vec<(Role, Option<InstanceId>)>);

impl Siblings {
    /// The message's bytes. They list the first [`MAX_SIBLINGS`] signers.
    pub fn encode(&self) -> Vec<u8> {
        let listed = &self.0[..self.0.len().min(MAX_SIBLINGS)];
        encode_as(VERSION_2, SIBLINGS, |out| {
            out.count(listed.len());
            for (role, instance) in listed {
                role.write(out);
                match instance {
                    None => out.u8(0),
                    Some(instance) => out.u8(1).bytes(&instance.0),
                };
            }
        })
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, SIBLINGS, |input| {
            let count = usize::from(input.u16()?);
            if count > MAX_SIBLINGS {
                return Err(DecodeError::TooLarge);
            }
            let mut signers = Vec::with_capacity(count);
            for _ in 0..count {
                let role = Role::read(input)?;
                let instance = match input.u8()? {
                    0 => None,
                    1 => Some(InstanceId(input.array()?)),
                    _ => return Err(DecodeError::Invalid("flag")),
                };
                signers.push((role, instance));
            }
            Ok(Self(signers))
        })
    }
}

#[cfg(test)]
mod tests;
