//! Which links a member may have, and which of them lead to a living signer.

use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::MemberIndex;
use covenant_protocol::wire::Introduction;

use super::liveness::{PING_EVERY, Tick};
use super::messages::{CloseReason, LinkId};
use super::signer::Signer;
use super::signers::{MAX_SIGNERS, Newcomer};
use super::state::Scheduler;
use super::types::Action;

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Takes a new link to one of `member`'s signers. A signer on version 1 has no `introduction`.
    ///
    /// It replaces a link of the same process. Processes on version 1 cannot be told apart, so
    /// their links replace each other. A fourth link waits until one of the three falls silent, or
    /// all have shown that they live.
    pub fn handle_link_up(
        &mut self,
        now: Duration,
        link: LinkId,
        member: MemberIndex,
        introduction: Option<Introduction>,
    ) {
        let instance = introduction.map(|said| said.instance);
        let mut old_link = None;
        for signer in self.signers.of_mut(member) {
            if signer.instance() == instance {
                old_link = signer.link;
            } else {
                // The new link may be that of this signer's successor.
                signer.liveness.doubt();
            }
        }
        self.signers.links.insert(link, member);
        let newcomer = Newcomer { link, introduction };
        if let Some(old_link) = old_link {
            self.close_link(old_link, CloseReason::Replaced);
            self.admit_link(now, member, newcomer);
        } else if let Some(earlier) = self.signers.newcomers.insert(member, newcomer) {
            self.close_link(earlier.link, CloseReason::Replaced);
        }
        self.review_links(now, member);
    }

    /// Takes the news that a link has ended. An attempt that needs it goes on if the member has no
    /// other signer, since this one may be back in time.
    pub fn handle_link_down(&mut self, now: Duration, link: LinkId) {
        if let Some(member) = self.forget_link(link) {
            self.review_links(now, member);
        }
    }

    /// Takes the news that packets have come over `link` since the last such news.
    pub fn handle_heard(&mut self, now: Duration, link: LinkId) {
        let Some((member, signer)) = self.signers.at(link) else {
            return;
        };
        let was_silent = signer.note_heard(now);
        self.failures.note_heard(member);
        if was_silent || self.signers.newcomers.contains_key(&member) {
            self.review_links(now, member);
        }
    }

    /// Pings the signers whose silence would matter. A member's only signer is waited for anyway.
    pub(super) fn ping_signers(&mut self, now: Duration) {
        if self.signers.ping_at.is_none_or(|at| now < at) {
            return;
        }
        self.signers.ping_at = None;
        for member in self.connected.clone() {
            if self.signers.linked(member).count() < 2 {
                continue;
            }
            self.signers.ping_at = Some(now + PING_EVERY);
            let mut has_fallen_silent = false;
            for signer in self.signers.of_mut(member) {
                let Some(link) = signer.link else {
                    continue;
                };
                match signer.tick(now) {
                    Tick::Nothing => {}
                    Tick::Ping => self.actions.push_back(Action::Ping(link)),
                    Tick::FellSilent => has_fallen_silent = true,
                }
            }
            if has_fallen_silent {
                self.review_links(now, member);
            }
        }
    }

    /// Draws every conclusion from a change in `member`'s links.
    fn review_links(&mut self, now: Duration, member: MemberIndex) {
        self.judge_newcomer(now, member);
        self.signers.prune(member);
        let links = self.signers.linked(member).count();
        if links > 1 {
            self.signers.ping_at.get_or_insert(now + PING_EVERY);
        }
        let is_linked = links > 0;
        if is_linked != self.connected.contains(&member) {
            let could_sign = self.has_enough_guests();
            if is_linked {
                self.note_connected(now, member);
            } else {
                self.note_disconnected(now, member);
            }
            self.records.note_link(now, member, is_linked);
            if self.has_enough_guests() != could_sign {
                self.note_change_of_guests(now);
            }
        }
        self.steer_attempts_of(now, member);
    }

    /// Gives the member's newest link a place or turns it away, once it is known which is right.
    fn judge_newcomer(&mut self, now: Duration, member: MemberIndex) {
        let Some(&newcomer) = self.signers.newcomers.get(&member) else {
            return;
        };
        let others: Vec<&Signer> = self.signers.linked(member).collect();
        if others.len() >= MAX_SIGNERS {
            let silent = others.iter().find(|signer| !signer.is_live());
            let Some(stale) = silent.and_then(|signer| signer.link) else {
                if others.iter().all(|signer| signer.liveness.is_proven()) {
                    self.signers.turned_away_at.insert(member, now);
                    self.close_link(newcomer.link, CloseReason::TooMany);
                }
                return;
            };
            self.close_link(stale, CloseReason::Stale);
        }
        self.signers.newcomers.remove(&member);
        self.admit_link(now, member, newcomer);
    }

    fn admit_link(&mut self, now: Duration, member: MemberIndex, newcomer: Newcomer) {
        let Newcomer { link, introduction } = newcomer;
        let instance = introduction.map(|said| said.instance);
        let signers = self.signers.of_mut(member);
        let known = signers
            .iter_mut()
            .find(|signer| signer.instance() == instance);
        let Some(signer) = known else {
            signers.push(Signer::new(now, link, introduction));
            return;
        };
        signer.relink(now, link, introduction, &mut self.actions);
        for run in self.runs.values() {
            run.ask_again(now, signer, &mut self.actions);
        }
    }

    fn close_link(&mut self, link: LinkId, reason: CloseReason) {
        self.forget_link(link);
        self.actions.push_back(Action::CloseLink(link, reason));
    }

    /// Returns the link's member, unless the link was forgotten already.
    fn forget_link(&mut self, link: LinkId) -> Option<MemberIndex> {
        if let Some((_, signer)) = self.signers.at(link) {
            signer.link = None;
        }
        let newcomers = &mut self.signers.newcomers;
        newcomers.retain(|_, newcomer| newcomer.link != link);
        self.signers.links.remove(&link)
    }
}
