//! Who the members are, what they agreed on, and the id that commits to both.

mod address;
mod id;

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use bitcoin::Network;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::id::{format_of, id_of};
use crate::fallback::{RollCallRules, Rules};
use crate::refusal::require;
use crate::{Height, Policy, PublicKey, Refusal, Request, TransportKey, printable};

/// The size of the largest committee.
pub const MAX_MEMBERS: usize = 1_000;

const MAX_COORDINATORS: usize = 16;

hex_bytes!(
    /// The hash of all that a verdict depends on. Hosts and transport keys are left out, so they
    /// can change.
    CommitteeId, 32
);

/// A member's name: 1 to 32 ASCII letters, digits, `.`, `_` and `-`, beginning with a letter or
/// digit.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberName(String);

impl MemberName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Names as a list in a sentence, cut after the twelfth.
    pub fn list<'a>(names: impl IntoIterator<Item = &'a Self>) -> String {
        let mut names = names.into_iter();
        let shown = names
            .by_ref()
            .take(12)
            .map(Self::as_str)
            .collect::<Vec<_>>()
            .join(", ");
        match names.count() {
            0 => shown,
            more => format!("{shown} and {more} more"),
        }
    }
}

impl fmt::Display for MemberName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for MemberName {
    type Err = CommitteeError;

    fn from_str(text: &str) -> Result<Self, CommitteeError> {
        let valid = text.len() <= 32
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        if valid {
            Ok(Self(text.to_owned()))
        } else {
            Err(CommitteeError::Name(printable(text)))
        }
    }
}

as_string!(MemberName, "^[A-Za-z0-9][A-Za-z0-9._-]{0,31}$");

/// A member's position among the committee's members, which are sorted by name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberIndex(pub u16);

/// One member, as its card describes it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// What people call it.
    pub name: MemberName,
    /// The key of its attestations and of its fee wallet.
    pub identity: PublicKey,
    /// The key of its signer on QUIC.
    pub transport_key: TransportKey,
}

/// Where signers find a coordinator.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CoordinatorEntry {
    /// `host:port` of its QUIC listener.
    pub address: String,
    /// Its key on QUIC.
    pub transport_key: TransportKey,
    /// Where stakers find its HTTP API.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
}

/// What the members agree on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Terms {
    /// The chain on which bonds and records live.
    pub network: Network,
    /// The first block whose records count.
    pub start_height: Height,
    /// Which requests are signed.
    pub policy: Policy,
    /// How signing on Bitcoin goes.
    pub fallback: Rules,
}

/// Why members and terms do not make a committee.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommitteeError {
    /// A name outside the allowed characters.
    #[error(
        "`{0}` is not a name: use 1 to 32 ASCII letters, digits, `.`, `_` or `-`, and begin with a letter or digit"
    )]
    Name(String),
    /// Too few or too many members.
    #[error("a committee has 1 to {MAX_MEMBERS} members, not {0}")]
    Members(usize),
    /// Too few or too many coordinators.
    #[error("a committee has 1 to {MAX_COORDINATORS} coordinators, not {0}")]
    Coordinators(usize),
    /// A name or key that another node has too.
    #[error("{0} has the same {1} as another node; was a card given twice?")]
    Duplicate(MemberName, &'static str),
    /// An address that cannot be dialled.
    #[error("`{0}` is not host:port (put an IPv6 address in brackets)")]
    Address(String),
    /// A URL that cannot be called.
    #[error(
        "`{0}` is not an http:// or https:// URL of at most 300 characters, without a password"
    )]
    Url(String),
    /// Terms that contradict each other.
    #[error("{0}")]
    Terms(&'static str),
}

/// A checked committee.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Committee {
    id: CommitteeId,
    terms: Terms,
    roll_call_rules: Option<RollCallRules>,
    members: Vec<Member>,
    coordinators: Vec<CoordinatorEntry>,
    end_height: Option<Height>,
}

impl Committee {
    /// Checks the parts, and makes a committee of format 1. The order of `members` does not
    /// matter.
    pub fn new(
        terms: Terms,
        mut members: Vec<Member>,
        coordinators: Vec<CoordinatorEntry>,
    ) -> Result<Self, CommitteeError> {
        if !(1..=MAX_MEMBERS).contains(&members.len()) {
            return Err(CommitteeError::Members(members.len()));
        }
        if !(1..=MAX_COORDINATORS).contains(&coordinators.len()) {
            return Err(CommitteeError::Coordinators(coordinators.len()));
        }
        coordinators.iter().try_for_each(CoordinatorEntry::check)?;
        if let Some(flaw) = terms.policy.flaw() {
            return Err(CommitteeError::Terms(flaw));
        }
        if let Some(flaw) = terms.fallback.flaw(members.len(), &terms.policy) {
            return Err(CommitteeError::Terms(flaw));
        }
        // Records name a member by its position, so every copy of the file must give the same
        // order.
        members.sort_by(|a, b| a.name.cmp(&b.name));
        check_distinct(&members, &coordinators)?;
        Ok(Self {
            id: id_of(&terms, None, &members),
            terms,
            roll_call_rules: None,
            members,
            coordinators,
            end_height: None,
        })
    }

    /// A committee of format 2 with the same members and terms. It is another committee, with
    /// another id.
    pub fn with_roll_calls(mut self, rules: RollCallRules) -> Result<Self, CommitteeError> {
        if let Some(flaw) = rules.flaw(&self.terms.fallback) {
            return Err(CommitteeError::Terms(flaw));
        }
        self.roll_call_rules = Some(rules);
        self.id = id_of(&self.terms, self.roll_call_rules, &self.members);
        Ok(self)
    }

    /// The rules that format 2 adds. A committee of format 1 has none.
    pub fn roll_call_rules(&self) -> Option<RollCallRules> {
        self.roll_call_rules
    }

    /// The version of the committee's rules, which its file states and its id covers.
    pub fn format(&self) -> u8 {
        format_of(self.roll_call_rules)
    }

    /// The same committee, with the same id, retired: a bond that is funded after `end_height`
    /// never counts. Of two ends, the earlier holds.
    pub fn retired(mut self, end_height: Option<Height>) -> Self {
        self.end_height = self.end_height.into_iter().chain(end_height).min();
        self
    }

    /// The last block in which a bond can be funded, if the committee is retired.
    pub fn end_height(&self) -> Option<Height> {
        self.end_height
    }

    /// Refuses once no bond could be funded in time, with the chain at `tip`.
    pub fn check_serving(&self, tip: Option<Height>) -> Result<(), Refusal> {
        let Some((end, tip)) = self.end_height.zip(tip) else {
            return Ok(());
        };
        require!(
            tip < end,
            CommitteeRetired,
            "this committee ended with block {end}; ask its successor"
        );
        Ok(())
    }

    /// The id that members compare, and that every signature binds.
    pub fn id(&self) -> CommitteeId {
        self.id
    }

    /// What the members agreed on.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The members, sorted by name.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The coordinators.
    pub fn coordinators(&self) -> &[CoordinatorEntry] {
        &self.coordinators
    }

    /// Every member's index, in order.
    pub fn indices(&self) -> impl Iterator<Item = MemberIndex> + use<> {
        (0..).map(MemberIndex).take(self.members.len())
    }

    /// The member at an index that came from this committee.
    ///
    /// # Panics
    /// If there is no such member.
    pub fn member(&self, index: MemberIndex) -> &Member {
        &self.members[usize::from(index.0)]
    }

    /// The index of the first member that `matches`.
    pub fn find(&self, matches: impl Fn(&Member) -> bool) -> Option<MemberIndex> {
        self.indices().find(|&index| matches(self.member(index)))
    }

    /// The names at `indices`.
    pub fn names(&self, indices: impl IntoIterator<Item = MemberIndex>) -> Vec<MemberName> {
        indices
            .into_iter()
            .map(|index| self.member(index).name.clone())
            .collect()
    }

    /// Checks the rules that do not depend on the chain's height.
    pub fn check(&self, request: &Request) -> Result<(), Refusal> {
        require!(
            request.network == self.terms.network,
            WrongNetwork,
            "the request is for {}, and the committee is on {}",
            request.network,
            self.terms.network
        );
        require!(
            request.committee == self.id,
            WrongCommittee,
            "the request is for committee {}, not {}",
            request.committee,
            self.id
        );
        // First, since the policy would call a stake that its fees eat merely too small.
        request.check_own_terms()?;
        self.terms.policy.check(request)?;
        request.check_funding()
    }

    /// Checks every rule, for a request that is to be signed with the chain at `tip`.
    pub fn admit(&self, request: &Request, tip: Option<Height>) -> Result<(), Refusal> {
        self.check(request)?;
        self.check_serving(tip)?;
        self.terms.policy.check_lock_from(request.lock, tip)
    }

    /// Refuses a roster of `count` members if it is below `min_members`.
    pub fn check_quorum(&self, count: usize) -> Result<(), Refusal> {
        let min = self.terms.fallback.min_members;
        require!(
            count >= min.into(),
            TooFewMembers,
            "the roster has {count} members, and min_members is {min}"
        );
        Ok(())
    }
}

fn check_distinct(
    members: &[Member],
    coordinators: &[CoordinatorEntry],
) -> Result<(), CommitteeError> {
    let mut names = HashSet::new();
    let mut identities = HashSet::new();
    let mut transport_keys: HashSet<_> = coordinators
        .iter()
        .map(|entry| entry.transport_key)
        .collect();
    for member in members {
        let duplicate = |what| Err(CommitteeError::Duplicate(member.name.clone(), what));
        // People would take two names that differ only in case for one.
        if !names.insert(member.name.0.to_ascii_lowercase()) {
            return duplicate("name");
        }
        if !identities.insert(member.identity) {
            return duplicate("identity");
        }
        if !transport_keys.insert(member.transport_key) {
            return duplicate("transport key");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;
