//! The coordinator's ends of the links, which it keeps for a while after a signer has died.

use std::time::Duration;

use covenant_coordinator::scheduler::LinkId;
use covenant_protocol::MemberIndex;
use covenant_protocol::wire::Introduction;

use super::super::env::Env;
use super::super::network::{Link, SignerId};
use super::Coordinator;

/// How long the transport keeps a link on which it hears nothing.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) struct End {
    pub(super) link: Link,
    introduction: Option<Introduction>,
    heard_at: Duration,
    /// Whether the scheduler has used it. A new link may have to wait for a dead one's place.
    has_place: bool,
    has_missed_a_ping: bool,
}

impl Coordinator {
    pub(super) fn has_link(&self, member: MemberIndex) -> bool {
        let mut ends = self.ends.values();
        ends.any(|end| end.link.signer.member == member)
    }

    /// Has a running signer dial, unless it has a link on which it has said the same.
    pub(crate) fn take_call(
        &mut self,
        env: &mut Env<'_>,
        signer: SignerId,
        introduction: Option<Introduction>,
    ) {
        let held = env.network.signers_ends.get(&signer);
        let end = held.and_then(|link| self.ends.get(&link.id));
        if end.is_some_and(|end| end.introduction == introduction) {
            return;
        }
        self.links_made += 1;
        let link = Link {
            id: LinkId(self.links_made),
            signer,
            coordinator_process: self.processes,
        };
        env.run.note("link", (signer, link.id.0));
        env.network.signers_ends.insert(signer, link);
        let end = End {
            link,
            introduction,
            heard_at: env.now,
            has_place: false,
            has_missed_a_ping: false,
        };
        self.ends.insert(link.id, end);
        self.scheduler
            .handle_link_up(env.now, link.id, signer.member, introduction);
    }

    /// Drops the links that have timed out. With the chance `closed_percent`, it learns sooner that
    /// one is gone.
    pub(crate) fn drop_dead_links(&mut self, env: &mut Env<'_>, closed_percent: u8) {
        self.ends.retain(|&id, end| {
            if env.network.is_live(end.link) {
                end.heard_at = env.now;
                return true;
            }
            let lingers = env.now < end.heard_at + IDLE_TIMEOUT && !env.run.chance(closed_percent);
            if !lingers {
                env.run.note("link down", id.0);
                self.scheduler.handle_link_down(env.now, id);
            }
            lingers
        });
    }

    pub(super) fn ping(&mut self, env: &mut Env<'_>, id: LinkId) {
        let Some(end) = self.ends.get_mut(&id) else {
            return;
        };
        end.has_place = true;
        end.has_missed_a_ping = !env.network.is_live(end.link) || env.run.chance(env.faults.loss);
        if !end.has_missed_a_ping {
            self.scheduler.handle_heard(env.now, id);
        }
    }

    /// Two primaries both keep their links, and no signer loses its place to another.
    pub(super) fn close_link(&mut self, env: &mut Env<'_>, id: LinkId) {
        env.run.note("link closed", id.0);
        let Some(end) = self.ends.remove(&id) else {
            return;
        };
        let is_healthy = env.network.is_live(end.link) && !end.has_missed_a_ping;
        assert!(
            !(end.has_place && is_healthy),
            "the coordinator closes the link of a live signer: {:?}",
            end.link.signer
        );
    }
}
