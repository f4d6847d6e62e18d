//! The messages between coordinator and signer. Each is one QUIC stream: a version, a type, the
//! fields. A [`Heartbeat`] has the same form, and travels in a QUIC datagram.
//!
//! None carries a hash or a transaction to sign. A signer gets terms and keys, and builds the rest
//! itself.

mod version_2;

#[doc(hidden)]
pub use self::version_2::{
    CoordinatorHello, Instruction, Introduction, MAX_SIBLINGS, Released, Siblings, SignerHello,
    VERSION_2,
};
pub use self::version_2::{InstanceId, Role};
use crate::attempt::{read_off_chain, write_off_chain};
use crate::codec::{Reader, Writer};
use crate::{
    AttemptId, BlockRef, Commitment, CommitteeId, DecodeError, Height, MAX_MEMBERS, MemberKey,
    Partials, PublicNonce, Refusal, Request,
};

/// The version of [`Hello`], and of the queries and answers, which later versions leave as they are.
pub const VERSION: u8 = 1;

/// The versions that a program may offer if it speaks only these messages. It stays as it is, since
/// a link of a later version does not begin with [`Hello`].
pub const VERSIONS: &[u8] = &[VERSION];

/// The versions that the daemons speak, best first. A later release keeps the earlier ones.
#[doc(hidden)]
pub const ALL_VERSIONS: &[u8] = &[VERSION_2, VERSION];

/// The longest [`Query`]. Both the largest request and the keys of the largest committee fit.
pub const MAX_QUERY_BYTES: usize = 48 * 1024;

/// The longest [`Answer`] or [`Hello`].
pub const MAX_ANSWER_BYTES: usize = 2 * 1024;

const MAX_REFUSAL_BYTES: usize = 1024;

/// What each end says first on a connection of version 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hello {
    /// The sender's committee.
    pub committee: CommitteeId,
}

/// What each end says of itself at intervals. It is a claim, which may only lead to a warning.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Heartbeat {
    /// The height of the sender's Bitcoin node, unless it has none, or that is down or behind.
    pub height: Option<Height>,
    /// Whether the sender is a signer that would refuse any new attempt.
    pub refuses_attempts: bool,
}

/// Round 1.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Commit {
    /// The attempt's name.
    pub attempt: AttemptId,
    /// The block whose roster the attempt uses, if that is not the whole committee.
    pub as_of: Option<BlockRef>,
    /// What the staker asked for.
    pub request: Request,
}

/// Round 2.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sign {
    /// The attempt's name.
    pub attempt: AttemptId,
    /// The one-time keys of all who sign.
    pub keys: Vec<MemberKey>,
    /// The sum of their nonces for each transaction.
    pub nonces: [PublicNonce; 3],
}

/// From the coordinator to a signer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Query {
    /// Round 1.
    Commit(Box<Commit>),
    /// Round 2.
    Sign(Box<Sign>),
}

/// From a signer to the coordinator.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// To round 1.
    Committed(Box<Commitment>),
    /// To round 2.
    Signed(Partials),
    /// To either.
    Refused(Refusal),
}

const HELLO: u8 = 0;
const COMMIT: u8 = 1;
const SIGN: u8 = 2;
const COMMITTED: u8 = 3;
const SIGNED: u8 = 4;
const REFUSED: u8 = 5;
const HEARTBEAT: u8 = 6;

// The bits of a heartbeat's flags.
const HAS_HEIGHT: u8 = 1;
const REFUSES_ATTEMPTS: u8 = 2;

fn encode(kind: u8, fields: impl FnOnce(&mut Writer)) -> Vec<u8> {
    encode_as(VERSION, kind, fields)
}

fn encode_as(version: u8, kind: u8, fields: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut out = Writer(vec![version, kind]);
    fields(&mut out);
    out.0
}

fn decode<T>(
    bytes: &[u8],
    limit: usize,
    fields: impl FnOnce(u8, &mut Reader<'_>) -> Result<T, DecodeError>,
) -> Result<T, DecodeError> {
    decode_as(VERSION, bytes, limit, fields)
}

fn decode_as<T>(
    version: u8,
    bytes: &[u8],
    limit: usize,
    fields: impl FnOnce(u8, &mut Reader<'_>) -> Result<T, DecodeError>,
) -> Result<T, DecodeError> {
    if bytes.len() > limit {
        return Err(DecodeError::TooLarge);
    }
    Reader::whole(bytes, |input| match input.u8()? {
        found if found == version => fields(input.u8()?, input),
        other => Err(DecodeError::Version(other)),
    })
}

impl Hello {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode(HELLO, |out| {
            out.bytes(&self.committee.0);
        })
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, MAX_ANSWER_BYTES, |kind, input| match kind {
            HELLO => Ok(Self {
                committee: CommitteeId(input.array()?),
            }),
            _ => Err(DecodeError::Invalid("type")),
        })
    }
}

impl Heartbeat {
    /// The message's bytes: its flags, and then the height if there is one.
    pub fn encode(&self) -> Vec<u8> {
        let mut flags = 0;
        if self.height.is_some() {
            flags |= HAS_HEIGHT;
        }
        if self.refuses_attempts {
            flags |= REFUSES_ATTEMPTS;
        }
        encode(HEARTBEAT, |out| {
            out.u8(flags);
            if let Some(height) = self.height {
                out.u32(height.0);
            }
        })
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, MAX_ANSWER_BYTES, |kind, input| {
            if kind != HEARTBEAT {
                return Err(DecodeError::Invalid("type"));
            }
            let flags = input.u8()?;
            if flags & !(HAS_HEIGHT | REFUSES_ATTEMPTS) != 0 {
                return Err(DecodeError::Invalid("flag"));
            }
            let height = match flags & HAS_HEIGHT {
                0 => None,
                _ => Some(Height(input.u32()?)),
            };
            Ok(Self {
                height,
                refuses_attempts: flags & REFUSES_ATTEMPTS != 0,
            })
        })
    }
}

impl Query {
    /// The attempt that this belongs to.
    pub fn attempt(&self) -> AttemptId {
        match self {
            Self::Commit(commit) => commit.attempt,
            Self::Sign(sign) => sign.attempt,
        }
    }

    /// The attempt that `bytes` begin, if they are an encoded round 1. The request is not read.
    #[doc(hidden)]
    pub fn attempt_begun_by(bytes: &[u8]) -> Option<AttemptId> {
        let fields = bytes.strip_prefix(&[VERSION, COMMIT])?;
        fields.first_chunk().copied().map(AttemptId)
    }

    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Commit(commit) => encode(COMMIT, |out| {
                write_off_chain(out, commit.attempt, commit.as_of);
                commit.request.write(out);
            }),
            Self::Sign(sign) => encode(SIGN, |out| {
                out.bytes(&sign.attempt.0)
                    .bytes(sign.nonces.map(|nonce| nonce.0).as_flattened());
                out.count(sign.keys.len());
                for key in &sign.keys {
                    out.bytes(&key.0);
                }
            }),
        }
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, MAX_QUERY_BYTES, |kind, input| match kind {
            COMMIT => {
                let (attempt, as_of) = read_off_chain(input)?;
                Ok(Self::Commit(Box::new(Commit {
                    attempt,
                    as_of,
                    request: Request::read(input)?,
                })))
            }
            SIGN => {
                let attempt = AttemptId(input.array()?);
                let nonces = input.three()?.map(PublicNonce);
                let count = usize::from(input.u16()?);
                if count > MAX_MEMBERS {
                    return Err(DecodeError::TooLarge);
                }
                let keys = (0..count)
                    .map(|_| input.array().map(MemberKey))
                    .collect::<Result<_, _>>()?;
                Ok(Self::Sign(Box::new(Sign {
                    attempt,
                    keys,
                    nonces,
                })))
            }
            _ => Err(DecodeError::Invalid("type")),
        })
    }
}

impl Answer {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Committed(commitment) => encode(COMMITTED, |out| commitment.write(out)),
            Self::Signed(partials) => encode(SIGNED, |out| partials.write(out)),
            Self::Refused(Refusal { tag, message }) => encode(REFUSED, |out| {
                out.text(tag.as_str())
                    .text(&message[..message.floor_char_boundary(MAX_REFUSAL_BYTES)]);
            }),
        }
    }

    /// Reads a peer's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(bytes, MAX_ANSWER_BYTES, |kind, input| match kind {
            COMMITTED => Ok(Self::Committed(Box::new(Commitment::read(input)?))),
            SIGNED => Partials::read(input).map(Self::Signed),
            REFUSED => {
                let tag = input.text()?.into();
                let message = input.text()?;
                Ok(Self::Refused(Refusal::new(tag, message)))
            }
            _ => Err(DecodeError::Invalid("type")),
        })
    }
}

#[cfg(test)]
mod tests;
