//! A coordinator's state as an operator reads it, whether or not the coordinator runs.

use bitcoin::{Address, Amount};
use covenant_config::{CoordinatorConfig, read_committee, read_public_key};
use covenant_protocol::CommitteeId;
use covenant_store::{StoreError, is_in_use, unix_time};
use serde::Serialize;

use crate::error::CoordinatorError;
use crate::health::{self, Health};
use crate::problem::Problem;
use crate::scheduler::spent_in_period;
use crate::store::{Backend, Counts, Store};

/// A coordinator as its files show it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Its committee.
    pub committee: CommitteeId,
    /// Whether it runs.
    pub running: bool,
    /// Where this machine reaches its HTTP API.
    pub url: String,
    /// The wallet that pays for challenges.
    pub fee_address: Address,
    /// What challenges have cost in the last 24 hours, if the database answers.
    pub spent_today_sat: Option<u64>,
    /// How many requests it has, if the database answers.
    pub bonds: Option<Counts>,
    /// What it knows, if it runs.
    #[serde(flatten)]
    pub health: Health,
}

/// Whether the coordinator runs on this machine.
pub fn is_running(config: &CoordinatorConfig) -> bool {
    is_in_use(&health::file(config))
}

/// Reads a coordinator's state, whether or not it runs.
pub async fn status(config: &CoordinatorConfig) -> Result<Status, CoordinatorError> {
    let committee = read_committee(&config.committee)?;
    let running = is_running(config);
    // A coordinator that was killed leaves its file behind.
    let mut health = health::read(config).filter(|_| running).unwrap_or_default();
    let totals = match read_totals(config, committee.id()).await {
        Ok(totals) => Some(totals),
        Err(error) if !running => return Err(error.into()),
        // A running coordinator has more to tell than that its database is down.
        Err(error) => {
            let label = Problem::Database.to_string();
            health.problems.insert(label, error.to_string());
            None
        }
    };
    let wallet = read_public_key(&config.seed)?;
    Ok(Status {
        committee: committee.id(),
        running,
        url: covenant_service::local_url(config.http_listen, &config.http),
        fee_address: wallet.wallet_address(committee.terms().network),
        spent_today_sat: totals.map(|totals| totals.spent_today.to_sat()),
        bonds: totals.map(|totals| totals.bonds),
        health,
    })
}

/// The part of a status that comes from the database.
#[derive(Clone, Copy)]
struct Totals {
    spent_today: Amount,
    bonds: Counts,
}

async fn read_totals(
    config: &CoordinatorConfig,
    committee: CommitteeId,
) -> Result<Totals, StoreError> {
    // Nothing is written, so the writer need not run.
    let (store, _) = Store::new(Backend::visit(&config.database, committee).await?);
    let totals = Totals {
        spent_today: spent_in_period(&store.recent_spending().await?, unix_time()),
        bonds: store.counts().await?,
    };
    store.backend.close().await;
    Ok(totals)
}
