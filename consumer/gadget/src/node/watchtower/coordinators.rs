//! Asks coordinators for more bonds of each exposed validator, which need not have shown them all
//! to this chain.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use covenant_config::Token;
use covenant_protocol::PublicKey;
use covenant_staker::Coordinator;

use crate::api::{Batch, Item};
use crate::node::collector::Collector;
use crate::node::problem::ProblemKey;
use crate::{GadgetError, Peer};

/// Anyone can request bonds for any validator, so a coordinator's list needs an end.
const MAX_PAGES: usize = 500;

pub(super) struct BondSearch {
    collector: Arc<Collector>,
    /// Each coordinator, with the validators whose bonds it has listed.
    coordinators: Vec<(Coordinator, BTreeSet<PublicKey>)>,
}

impl BondSearch {
    pub(super) fn new(collector: Arc<Collector>, peers: &[Peer]) -> Result<Self, GadgetError> {
        let mut coordinators = Vec::new();
        for peer in peers {
            let token = Token::read(peer.token_file.as_deref())?;
            let coordinator = Coordinator::any_of(&[&peer.url], token.as_ref())?;
            coordinators.push((coordinator, BTreeSet::new()));
        }
        Ok(Self {
            collector,
            coordinators,
        })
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

    /// Asks each coordinator about each exposed validator that it has not answered for. Returns the
    /// last failure.
    async fn turn(&mut self) -> Result<(), GadgetError> {
        let collector = &self.collector;
        let exposed: Vec<_> = collector.state.borrow().exposed.keys().copied().collect();
        let mut outcome = Ok(());
        for validator in exposed {
            for (coordinator, answered) in &mut self.coordinators {
                if answered.contains(&validator) {
                    continue;
                }
                match take_bonds(collector, coordinator, validator).await {
                    Ok(()) => {
                        answered.insert(validator);
                    }
                    Err(error) => outcome = Err(error),
                }
            }
        }
        outcome
    }
}

async fn take_bonds(
    collector: &Collector,
    coordinator: &Coordinator,
    validator: PublicKey,
) -> Result<(), GadgetError> {
    let mut after = None;
    for _ in 0..MAX_PAGES {
        let page = coordinator.bonds(validator, after).await?;
        let packages = page.bonds.into_iter().filter_map(|bond| bond.package);
        let items = packages.map(|package| Item::Package(Box::new(package)));
        // With this node as the sender, a package that was never funded is passed over and ends
        // nothing.
        let batch = Batch {
            items: items.collect(),
            sender: Some(collector.progress()),
        };
        if let Some(refusal) = collector.take(batch).await.refusal {
            return Err(refusal.into());
        }
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    Ok(())
}
