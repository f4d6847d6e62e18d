//! The API of a finality node or watchtower, from the outside. Nothing that it returns is verified here.

use std::time::Duration;

use covenant_chain::{Api, CallError};
use covenant_config::Token;
use covenant_finality::{ConsumerHeight, Evidence, Proof, Vote};
use covenant_protocol::{Package, PublicKey};

use crate::api::{Batch, BondReport, Due, NodeStatus, Page, Receipt};
use crate::{GadgetError, Peer};

/// A client for one node.
#[derive(Debug, Clone)]
pub struct NodeClient(Api);

impl NodeClient {
    /// Does not call the node yet.
    pub fn new(peer: &Peer) -> Result<Self, GadgetError> {
        let api = Api::new(&peer.url, Token::read(peer.token_file.as_deref())?);
        api.map(Self)
            .map_err(|flaw| GadgetError::Stuck(format!("a node's URL is not usable: {flaw}")))
    }

    /// Its base URL.
    pub fn url(&self) -> &str {
        self.0.url()
    }

    fn explain<T>(&self, outcome: Result<T, CallError>) -> Result<T, GadgetError> {
        outcome.map_err(|error| match error {
            CallError::Refused(refusal) => refusal.into(),
            other => GadgetError::Call(self.url().to_owned(), other),
        })
    }

    /// The node in brief.
    pub async fn status(&self) -> Result<NodeStatus, GadgetError> {
        self.explain(self.0.get("v1/status").await)
    }

    /// The proof for `height`, after waiting up to `wait` for one.
    pub async fn proof(
        &self,
        height: ConsumerHeight,
        wait: Duration,
    ) -> Result<Proof, GadgetError> {
        self.explain(
            self.0
                .get(&format!(
                    "v1/finality/{height}?wait_ms={}",
                    wait.as_millis()
                ))
                .await,
        )
    }

    /// A validator's first few votes from height `from` on.
    pub async fn votes(
        &self,
        validator: PublicKey,
        from: ConsumerHeight,
    ) -> Result<Vec<Vote>, GadgetError> {
        self.explain(
            self.0
                .get(&format!("v1/votes?validator={validator}&from={from}"))
                .await,
        )
    }

    /// A validator's bonds.
    pub async fn bonds(&self, validator: PublicKey) -> Result<Vec<BondReport>, GadgetError> {
        self.explain(self.0.get(&format!("v1/bonds?validator={validator}")).await)
    }

    /// What reveals a validator's key.
    pub async fn evidence(&self, validator: PublicKey) -> Result<Evidence, GadgetError> {
        self.explain(self.0.get(&format!("v1/evidence/{validator}")).await)
    }

    /// The periodic timestamps that Bitcoin lacks.
    pub async fn due_timestamps(&self) -> Result<Vec<Due>, GadgetError> {
        self.explain(self.0.get("v1/timestamps/due").await)
    }

    /// Hands over a vote.
    pub async fn send_vote(&self, vote: &Vote) -> Result<(), GadgetError> {
        self.explain(self.0.post::<Receipt>("v1/votes", vote).await)
            .map(drop)
    }

    /// Hands over the package of a funded bond.
    pub async fn register(&self, package: &Package) -> Result<BondReport, GadgetError> {
        self.explain(self.0.post("v1/packages", package).await)
    }

    pub(crate) async fn send(&self, batch: &Batch) -> Result<Receipt, GadgetError> {
        self.explain(self.0.post("v1/feed", batch).await)
    }

    pub(crate) async fn page(&self, after: u64, wait: Duration) -> Result<Page, GadgetError> {
        self.explain(
            self.0
                .get(&format!(
                    "v1/feed?after={after}&wait_ms={}",
                    wait.as_millis()
                ))
                .await,
        )
    }
}
