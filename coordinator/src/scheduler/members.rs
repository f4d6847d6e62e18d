//! What the scheduler says of each member's signers and record. Nothing here changes its state.

use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::MemberIndex;
use covenant_protocol::wire::{InstanceId, Role, Siblings};

use super::messages::LinkId;
use super::records::Suspicion;
use super::signer::Signer;
use super::state::Scheduler;

/// A signer that is turned away dials again within ten seconds, so one that has not for this long
/// is gone.
const FORGET_TURNED_AWAY_AFTER: Duration = Duration::from_secs(20);

/// One member's off-chain record, and its signers that have a link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MemberView {
    /// The member.
    pub member: MemberIndex,
    /// How many attempts it signed or made fail.
    pub attempts: u64,
    /// How many it made fail.
    pub failures: u64,
    /// How many were withdrawn because of its signers.
    pub withdrawals: u64,
    /// For how long it has had no link, in all.
    pub time_unlinked: Duration,
    /// Why it is suspected, if it is.
    pub suspicion: Option<Suspicion>,
    /// Its signers, primaries first.
    pub signers: Vec<SignerView>,
}

/// One signer that has a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SignerView {
    /// Its link.
    pub link: LinkId,
    /// The role that it states.
    pub role: Role,
    /// Its process. A signer on version 1 states none.
    pub instance: Option<InstanceId>,
    /// Whether it has stopped acknowledging packets.
    pub is_silent: bool,
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// The record and the signers of every member, in order.
    pub fn member_views(&self, now: Duration) -> Vec<MemberView> {
        let throttling = |member| {
            let is_holding_up = self.crowding.is_holding_up(now, member);
            is_holding_up.then_some(Suspicion::Throttling)
        };
        let views = self.records.iter().map(|(member, record)| MemberView {
            member,
            attempts: record.attempts,
            failures: record.failures,
            withdrawals: record.withdrawals,
            time_unlinked: record.time_unlinked(now),
            suspicion: record
                .suspicion(now, self.limits.attempt_timeout)
                .or(throttling(member)),
            signers: self.signer_views(member),
        });
        views.collect()
    }

    /// The member's signers that have a link: primaries first, and then the oldest link.
    pub fn signer_views(&self, member: MemberIndex) -> Vec<SignerView> {
        let views = self.signers.of(member).iter().filter_map(|signer| {
            Some(SignerView {
                link: signer.link?,
                role: signer.role(),
                instance: signer.instance(),
                is_silent: !signer.is_live(),
            })
        });
        let mut views: Vec<_> = views.collect();
        views.sort_by_key(|view| (view.role, view.link));
        views
    }

    /// The member's live signers. One that a newer signer with the same role may have succeeded is
    /// left out until it is heard again.
    fn live_signers(&self, member: MemberIndex) -> impl Iterator<Item = &Signer> {
        self.signers.linked(member).filter(move |signer| {
            let is_successor =
                |other: &Signer| other.role() == signer.role() && other.link > signer.link;
            let may_be_stale =
                !signer.liveness.is_proven() && self.signers.linked(member).any(is_successor);
            signer.is_live() && !may_be_stale
        })
    }

    /// What the signer at `link` is told of its member's live signers. It is among them itself,
    /// unless it still waits for a place.
    pub fn siblings(&self, link: LinkId) -> Siblings {
        let Some(&member) = self.signers.links.get(&link) else {
            return Siblings(Vec::new());
        };
        let is_receiver = |signer: &&Signer| signer.link == Some(link);
        let receiver = self.signers.linked(member).filter(is_receiver);
        let others = self
            .live_signers(member)
            .filter(|signer| !is_receiver(signer));
        let listed = receiver
            .chain(others)
            .map(|signer| (signer.role(), signer.instance()));
        let mut listed: Vec<_> = listed.collect();
        listed.sort();
        Siblings(listed)
    }

    /// Whether every member has a link, the suspended ones too.
    pub fn is_everyone_connected(&self) -> bool {
        self.connected.len() == self.committee.members().len()
    }

    /// The members that have more than one live primary.
    pub fn members_with_two_primaries(&self) -> Vec<MemberIndex> {
        let mut members: Vec<_> = self.connected.iter().copied().collect();
        members.retain(|&member| {
            let roles = self.live_signers(member).map(Signer::role);
            roles.filter(|&role| role == Role::Primary).count() > 1
        });
        members
    }

    /// The members whose live signers are all standbys, none of which would answer on Bitcoin.
    pub fn members_without_primary(&self) -> Vec<MemberIndex> {
        let mut members: Vec<_> = self.connected.iter().copied().collect();
        members.retain(|&member| {
            let roles = self.live_signers(member).map(Signer::role);
            roles.min() == Some(Role::Standby)
        });
        members
    }

    /// The members whose lack of room has lately held up the queue.
    pub fn members_without_room(&self, now: Duration) -> Vec<MemberIndex> {
        let members = self.committee.indices();
        members
            .filter(|&member| self.crowding.is_holding_up(now, member))
            .collect()
    }

    /// The members of which a fourth live signer was turned away lately.
    pub fn members_with_too_many_signers(&self, now: Duration) -> Vec<MemberIndex> {
        let turned_away = self.signers.turned_away_at.iter();
        let recent = turned_away.filter(|&(_, &at)| now < at + FORGET_TURNED_AWAY_AFTER);
        recent.map(|(&member, _)| member).collect()
    }
}
