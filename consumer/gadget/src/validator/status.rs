//! What `validator status` shows. It asks the running validator, and reads the database only if
//! there is no answer.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::Address;
use covenant_config::read_public_key;
use covenant_daemon::{Asked, StatusSocket, ask};
use covenant_finality::{BlockHash, ChainId, Consumer, ConsumerHeight, Window};
use covenant_protocol::{Height, PublicKey};
use covenant_store::{Database, StoreError};
use serde::{Deserialize, Serialize};

use super::log::{LastVote, Log};
use super::{ProblemKey, Validator};
use crate::health::database::problems_without_answer;
use crate::{GadgetError, ValidatorConfig, notes, read_consumer};

/// One window's root on Bitcoin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RootStatus {
    /// The window.
    pub window: Window,
    /// Its first height.
    pub first_height: ConsumerHeight,
    /// Its last height.
    pub last_height: ConsumerHeight,
    /// The Bitcoin block that holds the root.
    pub posted_in: Option<Height>,
    /// Whether votes in the window count.
    pub confirmed: bool,
}

/// A validator as it describes itself, or else as its files show it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Its key.
    pub validator: PublicKey,
    /// Its chain.
    pub chain_id: ChainId,
    /// Whether the validator is running.
    pub running: bool,
    /// The height of its last vote.
    pub voted_height: Option<ConsumerHeight>,
    /// The block of that vote.
    pub voted_block: Option<BlockHash>,
    /// The roots that it last needed.
    pub roots: Vec<RootStatus>,
    /// The wallet that pays for roots.
    pub fee_address: Address,
    /// The fee wallet's balance when the validator last looked.
    pub reserve_sat: u64,
    /// What is wrong, by duty. A validator that is stopped or does not answer has the problem
    /// "process".
    pub problems: BTreeMap<String, String>,
}

/// The roots and the fee wallet's balance in satoshis, as a running validator leaves them for
/// [`status`]. It is stored as a JSON pair.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RootsNote(pub(super) Vec<RootStatus>, pub(super) u64);

impl RootsNote {
    const NAME: &str = "roots";

    pub(super) async fn read(db: &Database) -> Result<Self, StoreError> {
        Ok(notes::read(db, Self::NAME).await?.unwrap_or_default())
    }

    pub(super) async fn write(&self, db: &Database) -> Result<(), StoreError> {
        notes::write(db.pool(), Self::NAME, self).await
    }
}

/// The part of a [`Status`] that changes. A running validator sends it over its socket.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Report {
    last_vote: Option<LastVote>,
    roots: RootsNote,
    problems: BTreeMap<String, String>,
}

impl Report {
    /// Describes a validator from its memory alone.
    fn of(validator: &Validator) -> Self {
        Self {
            problems: validator.assess().problems,
            last_vote: validator.log.last_vote(),
            roots: validator.roots.borrow().clone(),
        }
    }

    /// Fills in each part that the database still gives, and returns the first failure.
    async fn read(
        &mut self,
        config: &ValidatorConfig,
        consumer: &Consumer,
    ) -> Result<(), StoreError> {
        let log = Log::visit(&config.database, consumer).await?;
        let last_vote = log.read_last_vote().await.map(|vote| self.last_vote = vote);
        let roots = RootsNote::read(log.database()).await;
        let roots = roots.map(|roots| self.roots = roots);
        let outcome = last_vote
            .and(roots)
            .map_err(|error| log.database().explain(error));
        log.database().close().await;
        outcome
    }
}

/// Answers `status` on `socket`. It never returns.
pub(super) async fn serve(validator: Arc<Validator>, socket: StatusSocket) {
    let report = |problem| validator.problems.set(ProblemKey::StatusSocket, problem);
    socket.serve(|| Report::of(&validator), report).await;
}

/// Returns a validator's state, whether or not it runs.
pub async fn status(config: &ValidatorConfig) -> Result<Status, GadgetError> {
    let consumer = read_consumer(&config.consumer)?;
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
    let RootsNote(roots, reserve_sat) = report.roots;
    Ok(Status {
        validator: read_public_key(&config.key)?,
        chain_id: consumer.chain_id,
        running,
        voted_height: report.last_vote.map(|vote| vote.height),
        voted_block: report.last_vote.map(|vote| vote.block),
        roots,
        fee_address: read_public_key(&config.seed)?.wallet_address(consumer.network),
        reserve_sat,
        problems: report.problems,
    })
}
