//! What `status` shows of a finality node or a watchtower. It asks the running node, and reads the
//! database only if there is no answer.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::{Address, OutPoint, Txid};
use covenant_config::read_public_key;
use covenant_daemon::{Asked, StatusSocket, ask};
use covenant_finality::timestamping::Standing;
use covenant_finality::{ChainId, Consumer, Ending};
use covenant_protocol::PublicKey;
use covenant_store::StoreError;
use serde::{Deserialize, Serialize};

use super::collector::{Feed, Tracked};
use super::finality;
use super::problem::ProblemKey;
use super::role::{NodeRole, RunningNode};
use crate::api::Final;
use crate::health::database::problems_without_answer;
use crate::{GadgetError, NodeConfig, notes, read_consumer};

/// A finality node or watchtower as it describes itself, or else as its files show it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The consumer chain.
    pub chain_id: ChainId,
    /// Whether the node is running.
    pub running: bool,
    /// The URL at which this machine reaches the node's API.
    pub url: String,
    /// The address of the fee wallet.
    pub fee_address: Address,
    /// The latest final block.
    pub latest: Option<Final>,
    /// The fork choice when the node last ran, on a chain with timestamps.
    pub timestamps: Option<Standing>,
    /// How many packages the node has verified.
    pub bonds: usize,
    /// How many of those bonds are slashed.
    pub slashed: usize,
    /// The bonds that were spent outside their covenant, each with the transaction that did so.
    pub unexpected_spends: BTreeMap<OutPoint, Txid>,
    /// The validators whose keys are public, and why.
    pub exposed: BTreeMap<PublicKey, String>,
    /// What is wrong, under the name of the work that it affects. A node that is stopped or does
    /// not answer has the problem "process".
    pub problems: BTreeMap<String, String>,
}

/// The part of a [`Status`] that changes. A running node sends it over its socket.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Report {
    latest: Option<Final>,
    timestamps: Option<Standing>,
    bonds: usize,
    slashed: usize,
    unexpected_spends: BTreeMap<OutPoint, Txid>,
    exposed: BTreeMap<PublicKey, String>,
    problems: BTreeMap<String, String>,
}

impl Report {
    /// Describes a node from its memory alone.
    fn of(node: &RunningNode) -> Self {
        let mut report = Self {
            problems: node.assess().problems,
            ..Self::default()
        };
        if let NodeRole::Finality(finality) = &node.role {
            report.latest = finality.state().latest;
            report.timestamps = finality.last_standing();
        }
        let state = node.collector.state.borrow();
        report.count(state.bonds().values());
        report.exposed = state.exposed.clone();
        report
    }

    fn count<'a>(&mut self, bonds: impl IntoIterator<Item = &'a Tracked>) {
        for bond in bonds {
            self.bonds += 1;
            match bond.ended {
                Some((_, Ending::Slashed)) => self.slashed += 1,
                Some((txid, Ending::Unexpected)) => {
                    self.unexpected_spends.insert(bond.holding.outpoint, txid);
                }
                Some((_, Ending::Withdrawn)) | None => {}
            }
        }
    }

    /// Fills in each part that the database still gives, and returns the first failure.
    async fn read(&mut self, config: &NodeConfig, consumer: &Consumer) -> Result<(), StoreError> {
        let feed = Feed::visit(config, consumer).await?;
        let bonds = feed.bonds().await.map(|bonds| self.count(&bonds));
        let exposed = feed.exposed().await.map(|exposed| self.exposed = exposed);
        let latest = finality::latest_final(&feed.db).await;
        let latest = latest.map(|latest| self.latest = latest);
        let standing = notes::read(&feed.db, finality::STANDING_NOTE).await;
        let standing = standing.map(|standing| self.timestamps = standing);
        let outcome = bonds.and(exposed).and(latest).and(standing);
        let outcome = outcome.map_err(|error| feed.db.explain(error));
        feed.db.close().await;
        outcome
    }
}

/// Answers `status` on `socket`. It never returns.
pub(super) async fn serve(node: Arc<RunningNode>, socket: StatusSocket) {
    let problems = &node.collector.problems;
    let report = |problem| problems.set(ProblemKey::StatusSocket, problem);
    socket.serve(|| Report::of(&node), report).await;
}

/// Returns a node's state, whether or not it runs.
pub async fn status(config: &NodeConfig) -> Result<Status, GadgetError> {
    let consumer = read_consumer(&config.consumer)?;
    let fee_address = read_public_key(&config.seed)?.wallet_address(consumer.network);
    let asked = ask::<Report>(&config.database).await;
    let running = asked.is_running();
    let report = match asked {
        Asked::Answered(report) => report,
        unanswered => {
            let mut report = Report::default();
            let read = report.read(config, &consumer).await;
            report.problems = problems_without_answer(&unanswered, read)?;
            report
        }
    };
    Ok(Status {
        chain_id: consumer.chain_id,
        running,
        url: covenant_service::local_url(config.http_listen, &config.http),
        fee_address,
        latest: report.latest,
        timestamps: report.timestamps,
        bonds: report.bonds,
        slashed: report.slashed,
        unexpected_spends: report.unexpected_spends,
        exposed: report.exposed,
        problems: report.problems,
    })
}
