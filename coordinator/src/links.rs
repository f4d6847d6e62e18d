//! The links to the signers that are connected, and asking over them.

use std::collections::BTreeMap;

use covenant_protocol::wire::Answer;
use covenant_protocol::{MemberIndex, Refusal, Tag};
use covenant_transport::{LinkError, SignerLink};
use tokio::sync::watch;

/// Each connected member's one link.
#[derive(Default)]
pub(crate) struct Links(watch::Sender<BTreeMap<MemberIndex, SignerLink>>);

impl Links {
    /// Adds a link and closes the member's earlier one. The newest wins, since after a crash the
    /// old one looks alive.
    pub(crate) fn insert(&self, link: SignerLink) {
        self.0.send_modify(|links| {
            if let Some(old) = links.insert(link.member(), link) {
                old.close("replaced by a newer link");
            }
        });
    }

    /// Removes a link. Returns false if another had replaced it.
    pub(crate) fn remove(&self, link: &SignerLink) -> bool {
        self.0.send_if_modified(|links| {
            let is_current = links.get(&link.member()) == Some(link);
            if is_current {
                links.remove(&link.member());
            }
            is_current
        })
    }

    pub(crate) fn is_connected(&self, member: MemberIndex) -> bool {
        self.0.borrow().contains_key(&member)
    }

    /// How many members are connected.
    pub(crate) fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// Asks until the member answers, again on each new link. The caller sets the deadline.
    pub(crate) async fn ask(&self, member: MemberIndex, query: &[u8]) -> Answer {
        let mut failed = None;
        loop {
            let link = self.wait_for_link(member, failed.as_ref()).await;
            match link.ask(query).await {
                Ok(answer) => return answer,
                Err(LinkError::Malformed(error)) => {
                    return Answer::Refused(Refusal::new(Tag::Malformed, error.to_string()));
                }
                Err(_) => failed = Some(link),
            }
        }
    }

    /// Waits until `member` has a link that is not `failed`.
    async fn wait_for_link(&self, member: MemberIndex, failed: Option<&SignerLink>) -> SignerLink {
        let mut changes = self.0.subscribe();
        let links = changes
            .wait_for(|links| links.get(&member).is_some_and(|link| Some(link) != failed))
            .await;
        links.expect("`self` holds the sender")[&member].clone()
    }
}
