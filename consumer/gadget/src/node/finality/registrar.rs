//! Puts the packages that this node holds on the consumer chain, where every client finds them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bitcoin::OutPoint;
use covenant_finality::rules::{Branch, ChainTip, MempoolAnswer, Submitter};
use covenant_finality::timestamping::{FundedBond, Registration, Schedule};
use covenant_protocol::Height;
use tokio::sync::watch;
use tokio::time::Instant;

use super::{FinalityError, FinalityNode};
use crate::comet::Submission;
use crate::node::problem::ProblemKey;

/// Offers registrations in a task of its own, so that a slow mempool holds up no block.
pub(super) struct Registrar {
    node: Arc<FinalityNode>,
    submitter: Mutex<Submitter>,
    /// The moment from which the submitter's time is counted.
    started: Instant,
    /// The latest tip at which a round was due.
    tips: watch::Sender<Option<Arc<ChainTip>>>,
}

impl Registrar {
    pub(super) fn new(node: Arc<FinalityNode>, schedule: &Schedule) -> Arc<Self> {
        Arc::new(Self {
            node,
            submitter: Mutex::new(Submitter::new(schedule)),
            started: Instant::now(),
            tips: watch::Sender::default(),
        })
    }

    fn submitter(&self) -> MutexGuard<'_, Submitter> {
        // A panic under the lock is a lost task, which stops the node anyway.
        self.submitter
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the branch's tip after a run of the fork choice that has ended without a stop.
    pub(super) fn handle_tip(&self, branch: &Branch, reference: Height) {
        let (height, hash) = branch.tip();
        let now = self.started.elapsed();
        let registry = self.node.collector.registry();
        let bonds = self.node.collector.state.borrow().bonds().len();
        // Listing every registered bond is costly, and most blocks call for no round.
        if !self
            .submitter()
            .is_round_due(now, height, reference, bonds, &registry)
        {
            return;
        }
        let tip = ChainTip {
            height,
            reference,
            registered: branch.client().registered(hash),
        };
        self.tips.send_replace(Some(Arc::new(tip)));
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut tips = self.tips.subscribe();
        let mut setbacks = Setbacks::default();
        loop {
            let tip = tips.borrow_and_update().clone();
            if let Some(tip) = tip
                && self.begin_round(&tip)
            {
                self.offer_round(&tip, &mut setbacks).await;
            }
            // The wait cannot fail, since `self` holds the sender.
            _ = tips.changed().await;
        }
    }

    fn begin_round(&self, tip: &ChainTip) -> bool {
        let now = self.started.elapsed();
        let state = self.node.collector.state.borrow();
        let tracked = state.bonds().values();
        let bonds = tracked.map(|bond| (&bond.holding, bond.committee));
        self.submitter()
            .handle_tip(now, tip, bonds, state.registry())
    }

    /// This is a function so that the lock is released before the offer is awaited.
    fn next_offer(&self) -> Option<FundedBond> {
        self.submitter().poll_offer()
    }

    async fn offer_round(&self, tip: &ChainTip, setbacks: &mut Setbacks) {
        setbacks.begin_round(tip);
        while let Some(bond) = self.next_offer() {
            let outpoint = bond.outpoint;
            let outcome = self.offer(bond, tip.reference).await;
            let now = self.started.elapsed();
            self.submitter()
                .handle_answer(now, outpoint, answer_of(&outcome));
            setbacks.handle_outcome(outpoint, &outcome);
        }
        let problems = &self.node.collector.problems;
        problems.set(ProblemKey::RegisteringBonds, setbacks.problem());
    }

    async fn offer(
        &self,
        bond: FundedBond,
        reference: Height,
    ) -> Result<Submission, FinalityError> {
        let registration = Registration {
            package: self.node.collector.feed.package(bond.outpoint).await?,
            funded: bond.funded,
            after: reference,
        };
        Ok(self.node.comet.offer(registration.transaction()).await?)
    }
}

/// Why some bonds are not registered.
#[derive(Debug, Default)]
struct Setbacks {
    /// The failure that ended the last round. Its bond is offered again in a few seconds.
    failure: Option<String>,
    /// The chain's reference at the last round.
    reference: Option<Height>,
    /// The bonds that the chain has turned down. Each is offered again at the next reference.
    rejections: BTreeMap<OutPoint, String>,
}

impl Setbacks {
    fn begin_round(&mut self, tip: &ChainTip) {
        self.failure = None;
        if self.reference.replace(tip.reference) != Some(tip.reference) {
            self.rejections.clear();
        }
        self.rejections
            .retain(|bond, _| !tip.registered.contains(bond));
    }

    fn handle_outcome(&mut self, bond: OutPoint, outcome: &Result<Submission, FinalityError>) {
        match outcome {
            Ok(Submission::Accepted) => {}
            Ok(Submission::Rejected(cause)) => {
                self.rejections
                    .insert(bond, format!("bond {bond}: {cause}"));
            }
            Err(error) => self.failure = Some(error.to_string()),
        }
    }

    fn problem(&self) -> Option<&String> {
        self.failure.as_ref().or(self.rejections.values().next())
    }
}

/// Only the chain's own answer is a rejection. No failure is, be it of the CometBFT node or of this
/// one.
fn answer_of(outcome: &Result<Submission, FinalityError>) -> MempoolAnswer {
    match outcome {
        Ok(Submission::Accepted) => MempoolAnswer::Accepted,
        Ok(Submission::Rejected(_)) => MempoolAnswer::Rejected,
        Err(_) => MempoolAnswer::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use axum::{Json, Router, routing};
    use serde_json::{Value, json};
    use tokio::net::TcpListener;

    use super::*;
    use crate::comet::{Comet, Rejection};

    fn tip(reference: u32, registered: &[OutPoint]) -> ChainTip {
        ChainTip {
            height: covenant_finality::ConsumerHeight(1),
            reference: Height(reference),
            registered: registered.iter().copied().collect(),
        }
    }

    #[test]
    fn a_failure_to_offer_ends_with_the_next_round_that_succeeds() {
        let mut setbacks = Setbacks::default();
        setbacks.begin_round(&tip(100, &[]));
        setbacks.handle_outcome(OutPoint::null(), &Err(FinalityError::BitcoinLost));
        assert!(setbacks.problem().is_some());

        setbacks.begin_round(&tip(100, &[]));
        setbacks.handle_outcome(OutPoint::null(), &Ok(Submission::Accepted));
        assert_eq!(setbacks.problem(), None);
    }

    #[test]
    fn a_rejection_lasts_until_its_bond_is_registered_or_can_be_offered_again() {
        let bond = OutPoint::null();
        for ending in [tip(100, &[bond]), tip(101, &[])] {
            let mut setbacks = Setbacks::default();
            setbacks.begin_round(&tip(100, &[]));
            let rejection = Rejection::TooLarge("too large".into());
            setbacks.handle_outcome(bond, &Ok(Submission::Rejected(rejection)));
            setbacks.begin_round(&tip(100, &[]));
            assert!(setbacks.problem().unwrap().contains("too large"));

            setbacks.begin_round(&ending);
            assert_eq!(setbacks.problem(), None);
        }
    }

    /// What the submitter is told when the CometBFT node's reply has this `field`.
    async fn answer_to(field: &str, value: Value) -> MempoolAnswer {
        let reply = json!({"jsonrpc": "2.0", "id": "", field: value});
        let routes = Router::new().route("/", routing::post(async || Json(reply)));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, routes).into_future());

        let comet = Comet::new(&url, &"test-1".parse().unwrap()).unwrap();
        let outcome = comet.offer(b"a=b".to_vec()).await;
        answer_of(&outcome.map_err(FinalityError::from))
    }

    async fn answer_to_error(data: &str) -> MempoolAnswer {
        let error = json!({"code": -32603, "message": "Internal error", "data": data});
        answer_to("error", error).await
    }

    #[tokio::test]
    async fn only_the_chains_refusal_of_this_transaction_is_a_rejection() {
        use MempoolAnswer::{Accepted, Rejected, Unknown};

        assert_eq!(answer_to("result", json!({"code": 0})).await, Accepted);
        assert_eq!(
            answer_to_error("tx already exists in cache").await,
            Accepted
        );

        assert_eq!(answer_to("result", json!({"code": 2})).await, Rejected);
        let too_large = "Tx too large. Max size is 1024, but got 2048";
        assert_eq!(answer_to_error(too_large).await, Rejected);

        assert_eq!(answer_to_error("mempool is full").await, Unknown);
        assert_eq!(answer_to("result", json!("nonsense")).await, Unknown);
    }
}
