//! Asks coordinators for more bonds of each exposed validator, which need not have shown them all
//! to this chain.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use covenant_config::Token;
use covenant_daemon::Tasks;
use covenant_protocol::{Height, PublicKey};
use covenant_staker::Coordinator;

use crate::api::{Batch, Item};
use crate::health::Source;
use crate::health::peer::{PeerFlaw, Tips};
use crate::node::checks;
use crate::node::collector::Collector;
use crate::node::problem::{ProblemKey, SourceKind};
use crate::{GadgetError, Peer};

/// Anyone can request bonds for any validator, so a coordinator's list needs an end.
const MAX_PAGES: usize = 500;
/// At how many tips a list is read, if it has bonds that this node cannot take. Most of those were
/// never funded, and never will be.
const MAX_READINGS: u16 = 144;

/// What came of reading one coordinator's list of one validator's bonds.
#[derive(Debug, Clone, Copy)]
struct Reading {
    /// The last Bitcoin block that had been read before.
    tip: Height,
    is_all_taken: bool,
    /// How often the list has been read.
    count: u16,
}

impl Reading {
    /// A bond that was passed over may be funded in a block that the Bitcoin node lacked. So its
    /// list is read again at each new tip.
    fn is_settled(self, tip: Height) -> bool {
        self.is_all_taken || self.tip == tip || self.count >= MAX_READINGS
    }
}

/// One coordinator, and the lists that it has given.
struct Lister {
    source: Source,
    coordinator: Coordinator,
    readings: BTreeMap<PublicKey, Reading>,
}

pub(super) struct BondSearch {
    collector: Arc<Collector>,
    listers: Vec<Lister>,
}

impl BondSearch {
    pub(super) fn new(collector: Arc<Collector>, peers: &[Peer]) -> Result<Self, GadgetError> {
        let mut listers = Vec::new();
        for (index, peer) in peers.iter().enumerate() {
            let token = Token::read(peer.token_file.as_deref())?;
            listers.push(Lister {
                source: Source::new(index, &peer.url),
                coordinator: Coordinator::any_of(&[&peer.url], token.as_ref())?,
                readings: BTreeMap::new(),
            });
        }
        Ok(Self { collector, listers })
    }

    /// Starts a check of each coordinator, since none is asked anything until a cheat is caught.
    pub(super) fn spawn_checks(&self, tasks: &Tasks) {
        for lister in &self.listers {
            let collector = Arc::clone(&self.collector);
            let coordinator = lister.coordinator.clone();
            let ask = move || check(Arc::clone(&collector), coordinator.clone());
            let source = lister.source.clone();
            checks::spawn_for_source(tasks, &self.collector, SourceKind::Coordinator, source, ask);
        }
    }

    pub(super) async fn run(mut self, poll_interval: Duration) {
        self.collector.wait_for_bitcoin().await;
        loop {
            let problem = self.turn().await.err();
            let problems = &self.collector.problems;
            problems.set(ProblemKey::AskingCoordinators, problem);
            tokio::time::sleep(poll_interval).await;
        }
    }

    /// Asks each coordinator about each exposed validator whose list is not settled. Returns the
    /// last failure.
    async fn turn(&mut self) -> Result<(), GadgetError> {
        let collector = &self.collector;
        let exposed: Vec<_> = collector.state.borrow().exposed.keys().copied().collect();
        let tip = collector.progress().bitcoin_height;
        let mut outcome = Ok(());
        for validator in exposed {
            for lister in &mut self.listers {
                let last = lister.readings.get(&validator).copied();
                if last.is_some_and(|last| last.is_settled(tip)) {
                    continue;
                }
                match take_bonds(collector, &lister.coordinator, validator).await {
                    Ok(is_all_taken) => {
                        let reading = Reading {
                            tip,
                            is_all_taken,
                            count: last.map_or(1, |last| last.count + 1),
                        };
                        lister.readings.insert(validator, reading);
                    }
                    Err(error) => outcome = Err(error),
                }
            }
        }
        outcome
    }
}

/// Finds out whether a coordinator could list bonds that this node would take.
async fn check(collector: Arc<Collector>, coordinator: Coordinator) -> Result<Tips, PeerFlaw> {
    let committee = coordinator.committee().await.map_err(GadgetError::from)?;
    if !collector.verifiers.knows(committee.id) {
        return Err(PeerFlaw::WrongCommittee(committee.id));
    }
    // A list comes from the coordinator's database, which may fail by itself. Any key will do.
    if let Some(member) = committee.members.first() {
        let list = coordinator.bonds(member.identity, None).await;
        list.map_err(GadgetError::from)?;
    }
    // It lists bonds however old its Bitcoin block is, so its height counts only if it is ahead.
    let ours = collector.progress().bitcoin_height;
    Ok(Tips {
        bitcoin: committee.height.filter(|&theirs| theirs > ours),
        consumer: None,
    })
}

/// Returns whether the node holds every bond that the coordinator lists.
async fn take_bonds(
    collector: &Collector,
    coordinator: &Coordinator,
    validator: PublicKey,
) -> Result<bool, GadgetError> {
    let mut is_all_taken = true;
    let mut after = None;
    for _ in 0..MAX_PAGES {
        let page = coordinator.bonds(validator, after).await?;
        let mut listed = Vec::new();
        let mut items = Vec::new();
        for package in page.bonds.into_iter().filter_map(|bond| bond.package) {
            listed.push(package.bond.outpoint);
            items.push(Item::Package(Box::new(package)));
        }
        // With this node as the sender, a package that was never funded is passed over and ends
        // nothing.
        let sender = Some(collector.progress());
        if let Some(refusal) = collector.take(Batch { items, sender }).await.refusal {
            return Err(refusal.into());
        }
        let is_held = |bond| collector.state.borrow().bonds().contains_key(bond);
        is_all_taken &= listed.iter().all(is_held);
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    Ok(is_all_taken)
}

#[cfg(test)]
mod tests {
    use super::*;

    const INCOMPLETE: Reading = Reading {
        tip: Height(100),
        is_all_taken: false,
        count: 1,
    };

    #[test]
    fn a_list_with_a_bond_that_was_passed_over_is_read_again_at_the_next_tip() {
        assert!(INCOMPLETE.is_settled(Height(100)));
        assert!(!INCOMPLETE.is_settled(Height(101)));
    }

    #[test]
    fn a_list_is_left_alone_once_all_of_it_is_taken_or_it_has_been_read_often_enough() {
        let complete = Reading {
            is_all_taken: true,
            ..INCOMPLETE
        };
        assert!(complete.is_settled(Height(101)));
        let hopeless = Reading {
            count: MAX_READINGS,
            ..INCOMPLETE
        };
        assert!(hopeless.is_settled(Height(101)));
    }
}
