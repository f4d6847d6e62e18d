//! The records and their bytes.

use bitcoin::Txid;
use bitcoin::hashes::Hash;

use crate::codec::{Reader, Writer};
use crate::hash::Domain;
use crate::{
    Commitment, CommitteeId, DecodeError, Height, IdentityKey, MemberIndex, Partials, Request,
    Signature,
};

/// The version in every frame, whatever the format of the committee.
pub(super) const RECORD_VERSION: u8 = 1;

// The first byte of each type of record.
pub(super) const CHALLENGE: u8 = 1;
pub(super) const COMMITMENT: u8 = 2;
pub(super) const PARTIALS: u8 = 3;
pub(super) const REJOIN: u8 = 4;
pub(super) const CONSUMER: u8 = 5;
pub(super) const ROLL_CALL: u8 = 6;
pub(super) const ROLL_CALL_ANSWER: u8 = 7;

/// The first bytes of the txid of a challenge or roll call. It only hints where to try a record:
/// the signature decides.
pub(crate) type Hint = [u8; 4];

pub(crate) fn hint(txid: Txid) -> Hint {
    let [a, b, c, d, ..] = txid.to_byte_array();
    [a, b, c, d]
}

pub(crate) fn rejoin_digest(
    committee: CommitteeId,
    member: MemberIndex,
    offence: Txid,
) -> [u8; 32] {
    Domain::Rejoin.hash(&[
        &committee.0,
        &member.0.to_be_bytes(),
        offence.as_byte_array(),
    ])
}

pub(super) fn roll_call_answer_digest(committee: CommitteeId, roll_call: Txid) -> [u8; 32] {
    Domain::RollCallAnswer.hash(&[&committee.0, roll_call.as_byte_array()])
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Body {
    Challenge {
        fee_height: Height,
        request: Box<Request>,
    },
    Commitment {
        hint: Hint,
        member: MemberIndex,
        commitment: Box<Commitment>,
    },
    Partials {
        hint: Hint,
        member: MemberIndex,
        partials: Partials,
    },
    Rejoin {
        member: MemberIndex,
        offence: Txid,
        signature: Signature,
    },
    Consumer(Vec<u8>),
    RollCall {
        committee: CommitteeId,
        fee_height: Height,
    },
    RollCallAnswer {
        hint: Hint,
        member: MemberIndex,
        signature: Signature,
    },
}

/// Something to publish on Bitcoin.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record(pub(crate) Body);

impl Record {
    /// A challenge whose stipends are reckoned from the blocks that end at `fee_height`.
    pub fn challenge(request: Request, fee_height: Height) -> Self {
        Self(Body::Challenge {
            fee_height,
            request: Box::new(request),
        })
    }

    /// A member's answer in the commit window.
    pub fn commitment(challenge: Txid, member: MemberIndex, commitment: Commitment) -> Self {
        Self(Body::Commitment {
            hint: hint(challenge),
            member,
            commitment: Box::new(commitment),
        })
    }

    /// A member's answer in the sign window.
    pub fn partials(challenge: Txid, member: MemberIndex, partials: Partials) -> Self {
        Self(Body::Partials {
            hint: hint(challenge),
            member,
            partials,
        })
    }

    /// Ends the suspension that the challenge or roll call `offence` caused.
    pub fn rejoin(
        committee: CommitteeId,
        member: MemberIndex,
        identity: &IdentityKey,
        offence: Txid,
    ) -> Self {
        let signature = identity.sign(rejoin_digest(committee, member, offence), &[0; 32]);
        Self(Body::Rejoin {
            member,
            offence,
            signature,
        })
    }

    /// A roll call whose pay is reckoned from the blocks that end at `fee_height`. The outputs of
    /// its transaction say whom it calls.
    pub fn roll_call(committee: CommitteeId, fee_height: Height) -> Self {
        Self(Body::RollCall {
            committee,
            fee_height,
        })
    }

    /// A member's answer to a roll call. The same arguments always give the same bytes.
    pub fn roll_call_answer(
        committee: CommitteeId,
        roll_call: Txid,
        member: MemberIndex,
        identity: &IdentityKey,
    ) -> Self {
        let digest = roll_call_answer_digest(committee, roll_call);
        Self(Body::RollCallAnswer {
            hint: hint(roll_call),
            member,
            signature: identity.sign(digest, &[0; 32]),
        })
    }

    /// Whether this is a roll call.
    pub fn is_roll_call(&self) -> bool {
        matches!(self.0, Body::RollCall { .. })
    }

    /// Whether this is an answer to a roll call.
    pub fn is_roll_call_answer(&self) -> bool {
        matches!(self.0, Body::RollCallAnswer { .. })
    }

    /// A consumer chain's record, which means nothing to a committee.
    pub fn consumer(payload: Vec<u8>) -> Self {
        Self(Body::Consumer(payload))
    }

    /// The payload, if this is a consumer chain's record.
    pub fn consumer_payload(&self) -> Option<&[u8]> {
        if let Body::Consumer(payload) = &self.0 {
            Some(payload)
        } else {
            None
        }
    }

    /// The request, if this is a challenge.
    pub fn request(&self) -> Option<&Request> {
        if let Body::Challenge { request, .. } = &self.0 {
            Some(request)
        } else {
            None
        }
    }

    /// The record's bytes, without a carrier's frame.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        match &self.0 {
            Body::Challenge {
                fee_height,
                request,
            } => request.write(out.u8(CHALLENGE).u32(fee_height.0)),
            Body::Commitment {
                hint,
                member,
                commitment,
            } => commitment.write(out.u8(COMMITMENT).bytes(hint).u16(member.0)),
            Body::Partials {
                hint,
                member,
                partials,
            } => partials.write(out.u8(PARTIALS).bytes(hint).u16(member.0)),
            Body::Consumer(payload) => {
                out.u8(CONSUMER).bytes(payload);
            }
            Body::Rejoin {
                member,
                offence,
                signature,
            } => {
                out.u8(REJOIN)
                    .u16(member.0)
                    .bytes(offence.as_byte_array())
                    .bytes(&signature.0);
            }
            Body::RollCall {
                committee,
                fee_height,
            } => {
                out.u8(ROLL_CALL).bytes(&committee.0).u32(fee_height.0);
            }
            Body::RollCallAnswer {
                hint,
                member,
                signature,
            } => {
                out.u8(ROLL_CALL_ANSWER)
                    .bytes(hint)
                    .u16(member.0)
                    .bytes(&signature.0);
            }
        }
        out.0
    }

    /// Reads what [`Self::encode`] wrote. Whether the record counts is for the ledger to say.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let body = Reader::whole(bytes, |input| match input.u8()? {
            CHALLENGE => Ok(Body::Challenge {
                fee_height: Height(input.u32()?),
                request: Box::new(Request::read(input)?),
            }),
            COMMITMENT => Ok(Body::Commitment {
                hint: input.array()?,
                member: MemberIndex(input.u16()?),
                commitment: Box::new(Commitment::read(input)?),
            }),
            PARTIALS => Ok(Body::Partials {
                hint: input.array()?,
                member: MemberIndex(input.u16()?),
                partials: Partials::read(input)?,
            }),
            REJOIN => Ok(Body::Rejoin {
                member: MemberIndex(input.u16()?),
                offence: Txid::from_byte_array(input.array()?),
                signature: Signature(input.array()?),
            }),
            CONSUMER => Ok(Body::Consumer(input.rest().to_vec())),
            ROLL_CALL => Ok(Body::RollCall {
                committee: CommitteeId(input.array()?),
                fee_height: Height(input.u32()?),
            }),
            ROLL_CALL_ANSWER => Ok(Body::RollCallAnswer {
                hint: input.array()?,
                member: MemberIndex(input.u16()?),
                signature: Signature(input.array()?),
            }),
            _ => Err(DecodeError::Invalid("record type")),
        });
        body.map(Self)
    }
}
