//! The links between the coordinator and the signers, and the messages that are on their way.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use covenant_coordinator::scheduler::{LinkId, Question};
use covenant_protocol::{AttemptId, MemberIndex};

/// One of a member's signers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SignerId {
    pub(crate) member: MemberIndex,
    pub(crate) machine: usize,
}

/// One connection between a signer's process and a coordinator's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) id: LinkId,
    pub(super) signer: SignerId,
    /// How often the coordinator had been started when it took the link.
    pub(super) coordinator_process: u32,
}

/// What the scheduler has asked, and the deadline of that attempt.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    pub(super) question: Question,
    pub(super) deadline: Duration,
}

#[derive(Clone)]
pub(super) enum Body {
    /// The scheduler has not asked what a dishonest coordinator forges.
    Query(Option<Asked>, Arc<[u8]>),
    Answer(Question, Vec<u8>),
    Release(AttemptId),
    Released(AttemptId),
}

#[derive(Clone)]
pub(super) struct Message {
    pub(super) link: Link,
    /// When the coordinator gives up the stream that carries it.
    pub(super) until: Duration,
    pub(super) body: Body,
}

#[derive(Default)]
pub(super) struct Network {
    pub(super) in_flight: Vec<Message>,
    /// A link sends again what it has lost, for as long as it lasts.
    pub(super) lost: Vec<Message>,
    /// The link that each running signer has made last.
    pub(super) signers_ends: BTreeMap<SignerId, Link>,
    pub(super) cut_off: BTreeSet<SignerId>,
}

impl Network {
    /// Whether the signer's process still has its end of `link`.
    pub(super) fn is_held(&self, link: Link) -> bool {
        self.signers_ends.get(&link.signer) == Some(&link)
    }

    /// Whether a packet that is sent on `link` gets a reply.
    pub(super) fn is_live(&self, link: Link) -> bool {
        self.is_held(link) && !self.cut_off.contains(&link.signer)
    }

    pub(super) fn reply(&mut self, to: &Message, body: Body) {
        self.in_flight.push(Message { body, ..*to });
    }

    pub(super) fn retransmit(&mut self) {
        self.in_flight.append(&mut self.lost);
    }
}
