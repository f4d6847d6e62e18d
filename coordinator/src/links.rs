//! Which signers are connected.

use std::collections::BTreeMap;
use std::sync::Arc;

use covenant_protocol::wire::Answer;
use covenant_protocol::{MemberIndex, Refusal, Tag};
use covenant_transport::{Arrival, LinkError, Listener, SignerLink};
use tokio::sync::watch;

use crate::desk::Desk;

const TURNED_AWAY: &str = "turned away a signer";

#[derive(Clone, Default)]
pub(crate) struct Links(watch::Sender<BTreeMap<MemberIndex, SignerLink>>);

impl Links {
    pub(crate) async fn serve(&self, listener: &Listener, desk: &Arc<Desk>) {
        while let Some(arrival) = listener.accept().await {
            tokio::spawn(self.clone().host(arrival, Arc::clone(desk)));
        }
    }

    /// A member has one link. Its newest wins, since after a crash the old one looks alive for a while.
    async fn host(self, arrival: Arrival, desk: Arc<Desk>) {
        let address = arrival.address();
        let link = match arrival.admit().await {
            Ok(link) => link,
            Err(error @ LinkError::OtherCommittee(_)) => {
                return desk
                    .troubles
                    .set(TURNED_AWAY, Some(format!("{}: {error}", address.ip())));
            }
            // Anyone can cause these, so they must not be able to fill the log.
            Err(error) => return tracing::debug!("turned away {address}: {error}"),
        };
        let member = link.member();
        let name = &desk.committee.member(link.member()).name;

        tracing::info!("{name} connected from {address}");
        self.0.send_modify(|links| {
            links
                .insert(member, link.clone())
                .iter()
                .for_each(|old| old.close("replaced by a newer link"))
        });
        if self.0.borrow().len() == desk.committee.members().len() {
            desk.troubles.set(TURNED_AWAY, None::<String>);
        }
        let cause = link.closed().await;
        if self.0.send_if_modified(|links| {
            links.get(&member) == Some(&link) && links.remove(&member).is_some()
        }) {
            tracing::warn!("{name} disconnected: {cause}");
        }
    }

    pub(crate) fn is_connected(&self, member: MemberIndex) -> bool {
        self.0.borrow().contains_key(&member)
    }

    /// Those of `members` that are not connected.
    pub(crate) fn missing(&self, members: &[MemberIndex]) -> Vec<MemberIndex> {
        let links = self.0.borrow();
        members
            .iter()
            .copied()
            .filter(|member| !links.contains_key(member))
            .collect()
    }

    pub(crate) async fn all_connected(&self, members: &[MemberIndex]) {
        _ = self
            .0
            .subscribe()
            .wait_for(|links| members.iter().all(|member| links.contains_key(member)))
            .await;
    }

    /// Asks until the member answers, again on each new link. The caller sets the deadline.
    pub(crate) async fn ask(&self, member: MemberIndex, query: &[u8]) -> Answer {
        let mut links = self.0.subscribe();
        let mut failed = None;
        loop {
            let fresh = links
                .wait_for(|links| {
                    links
                        .get(&member)
                        .is_some_and(|link| Some(link) != failed.as_ref())
                })
                .await;
            let link = fresh.expect("`self` holds the sender")[&member].clone();
            match link.ask(query).await {
                Ok(answer) => return answer,
                Err(LinkError::Malformed(error)) => {
                    return Answer::Refused(Refusal::new(Tag::Malformed, error.to_string()));
                }
                Err(_) => failed = Some(link),
            }
        }
    }
}
