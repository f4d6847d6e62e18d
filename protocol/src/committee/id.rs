//! The bytes that a committee's id hashes, in each format.

use super::{CommitteeId, Member, Terms};
use crate::codec::Writer;
use crate::fallback::RollCallRules;
use crate::hash::Domain;

pub(super) fn format_of(roll_calls: Option<RollCallRules>) -> u8 {
    match roll_calls {
        None => 1,
        Some(_) => 2,
    }
}

pub(super) fn id_of(
    terms: &Terms,
    roll_calls: Option<RollCallRules>,
    members: &[Member],
) -> CommitteeId {
    let mut out = Writer::default();
    out.bytes(terms.network.chain_hash().as_bytes())
        .u8(format_of(roll_calls))
        .u32(terms.start_height.0);
    terms.policy.write(&mut out);
    terms.fallback.write(&mut out);
    if let Some(rules) = roll_calls {
        rules.write(&mut out);
    }
    out.count(members.len());
    for member in members {
        // Names are hashed too: a verdict is read by name, so two files that swap names must not
        // look alike.
        out.text(member.name.as_str())
            .bytes(&member.identity.to_bytes());
        out.bytes(member.identity.wallet_script().as_bytes());
    }
    CommitteeId(Domain::Committee.hash(&[&out.0]))
}
