//! The signers of all members.

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_protocol::MemberIndex;
use covenant_protocol::wire::Introduction;

use super::messages::LinkId;
use super::signer::Signer;

/// How many of one member's signers may have a link. As many again are remembered without one.
pub(super) const MAX_SIGNERS: usize = 3;

/// A link that waits for one of its member's places.
#[derive(Debug, Clone, Copy)]
pub(super) struct Newcomer {
    pub(super) link: LinkId,
    pub(super) introduction: Option<Introduction>,
}

/// Every signer that has a link, or that may hold a secret and could come back with it.
#[derive(Default)]
pub(super) struct Signers {
    /// Each member's signers, oldest first.
    by_member: BTreeMap<MemberIndex, Vec<Signer>>,
    /// The member of each link, a newcomer's too.
    pub(super) links: BTreeMap<LinkId, MemberIndex>,
    pub(super) newcomers: BTreeMap<MemberIndex, Newcomer>,
    /// When a fourth live signer of a member was last turned away.
    pub(super) turned_away_at: BTreeMap<MemberIndex, Duration>,
    /// When the next pings are due. It is `None` while no member has several links.
    pub(super) ping_at: Option<Duration>,
    /// A time before which no secret of an attempt that has ended expires.
    pub(super) expire_at: Option<Duration>,
}

impl Signers {
    pub(super) fn of(&self, member: MemberIndex) -> &[Signer] {
        self.by_member.get(&member).map_or(&[], Vec::as_slice)
    }

    pub(super) fn of_mut(&mut self, member: MemberIndex) -> &mut Vec<Signer> {
        self.by_member.entry(member).or_default()
    }

    pub(super) fn linked(&self, member: MemberIndex) -> impl Iterator<Item = &Signer> {
        let signers = self.of(member).iter();
        signers.filter(|signer| signer.link.is_some())
    }

    /// The member and the signer that a link leads to. A newcomer has no signer yet.
    pub(super) fn at(&mut self, link: LinkId) -> Option<(MemberIndex, &mut Signer)> {
        let member = *self.links.get(&link)?;
        let mut signers = self.of_mut(member).iter_mut();
        Some((member, signers.find(|signer| signer.link == Some(link))?))
    }

    /// Whether the member's signers could commit to more than `promised` further attempts.
    pub(super) fn has_room(&self, member: MemberIndex, promised: usize) -> bool {
        let has_live = self.linked(member).any(Signer::is_live);
        let askable = self
            .linked(member)
            .filter(|signer| signer.is_live() || !has_live);
        askable.map(Signer::spare_room).sum::<usize>() > promised
    }

    /// Forgets the signers without a link that hold nothing, and the oldest of too many others.
    pub(super) fn prune(&mut self, member: MemberIndex) {
        let signers = self.of_mut(member);
        signers.retain(|signer| signer.link.is_some() || signer.may_hold_secrets());
        let is_unlinked = |signer: &Signer| signer.link.is_none();
        let unlinked = signers.iter().filter(|signer| is_unlinked(signer)).count();
        if unlinked > MAX_SIGNERS
            && let Some(oldest) = signers.iter().position(is_unlinked)
        {
            signers.remove(oldest);
        }
    }

    /// Makes sure that the secrets are looked at again by `at`.
    pub(super) fn expire_by(&mut self, at: Option<Duration>) {
        self.expire_at = self.expire_at.into_iter().chain(at).min();
    }
}
