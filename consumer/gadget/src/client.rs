//! A client for the API of a finality node or a watchtower. It verifies nothing that it returns.

use std::time::Duration;

use covenant_chain::{Api, CallError};
use covenant_config::Token;
use covenant_finality::{ConsumerHeight, Evidence, Proof, Vote};
use covenant_protocol::{Package, PublicKey};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::{Batch, BondReport, Due, NodeStatus, Page, Receipt};
use crate::{GadgetError, Peer};

/// The flaw in a node's URL.
#[derive(Debug, thiserror::Error)]
#[error("a node's URL is not usable: {0}")]
struct BadUrl(&'static str);

impl From<BadUrl> for GadgetError {
    /// Callers of [`NodeClient::new`] can rely on this variant.
    fn from(error: BadUrl) -> Self {
        Self::Stuck(error.to_string())
    }
}

/// A client for one node.
#[derive(Debug, Clone)]
pub struct NodeClient(Api);

impl NodeClient {
    /// Makes a client, without calling the node.
    pub fn new(peer: &Peer) -> Result<Self, GadgetError> {
        let token = Token::read(peer.token_file.as_deref())?;
        Ok(Self(Api::new(&peer.url, token).map_err(BadUrl)?))
    }

    /// Returns the node's base URL, with any token that it holds.
    pub fn url(&self) -> &str {
        self.0.url()
    }

    /// Returns the base URL in a form that is safe to print.
    pub(crate) fn shown(&self) -> String {
        self.0.shown()
    }

    /// Returns a summary of the node's state.
    pub async fn status(&self) -> Result<NodeStatus, GadgetError> {
        self.get("v1/status").await
    }

    /// Returns the proof for `height`, after waiting up to `wait` for one.
    pub async fn proof(
        &self,
        height: ConsumerHeight,
        wait: Duration,
    ) -> Result<Proof, GadgetError> {
        let path = format!("v1/finality/{height}?wait_ms={}", wait.as_millis());
        self.get(&path).await
    }

    /// Returns a validator's first few votes from height `from` on.
    pub async fn votes(
        &self,
        validator: PublicKey,
        from: ConsumerHeight,
    ) -> Result<Vec<Vote>, GadgetError> {
        let path = format!("v1/votes?validator={validator}&from={from}");
        self.get(&path).await
    }

    /// Returns a validator's bonds.
    pub async fn bonds(&self, validator: PublicKey) -> Result<Vec<BondReport>, GadgetError> {
        self.get(&format!("v1/bonds?validator={validator}")).await
    }

    /// Returns the evidence that reveals a validator's key.
    pub async fn evidence(&self, validator: PublicKey) -> Result<Evidence, GadgetError> {
        self.get(&format!("v1/evidence/{validator}")).await
    }

    /// Returns the periodic timestamps that Bitcoin lacks.
    pub async fn due_timestamps(&self) -> Result<Vec<Due>, GadgetError> {
        self.get("v1/timestamps/due").await
    }

    /// Hands over a vote.
    pub async fn send_vote(&self, vote: &Vote) -> Result<(), GadgetError> {
        self.post::<Receipt>("v1/votes", vote).await?;
        Ok(())
    }

    /// Hands over the package of a funded bond.
    pub async fn register(&self, package: &Package) -> Result<BondReport, GadgetError> {
        self.post("v1/packages", package).await
    }

    /// Hands over a batch of items, and returns how many the node took.
    pub(crate) async fn send(&self, batch: &Batch) -> Result<Receipt, GadgetError> {
        self.post("v1/feed", batch).await
    }

    /// Returns the items of the node's feed after number `after`, waiting up to `wait` for one.
    pub(crate) async fn page(&self, after: u64, wait: Duration) -> Result<Page, GadgetError> {
        let path = format!("v1/feed?after={after}&wait_ms={}", wait.as_millis());
        self.get(&path).await
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, GadgetError> {
        let answer = self.0.get(path).await;
        answer.map_err(|error| self.failure(error))
    }

    async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T, GadgetError> {
        let answer = self.0.post(path, body).await;
        answer.map_err(|error| self.failure(error))
    }

    /// A refusal speaks for itself. Any other failure gets the node's URL.
    fn failure(&self, error: CallError) -> GadgetError {
        match error {
            CallError::Refused(refusal) => refusal.into(),
            other => GadgetError::Call(self.shown(), other),
        }
    }
}
