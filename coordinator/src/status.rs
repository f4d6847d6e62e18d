//! A coordinator's state as an operator reads it, whether or not the coordinator runs.

use bitcoin::{Address, Amount};
use covenant_config::{CoordinatorConfig, Location, read_committee, read_public_key};
use covenant_daemon::{PROCESS_LABEL, ask};
use covenant_protocol::CommitteeId;
use covenant_store::{StoreError, is_in_use, unix_time};
use serde::Serialize;

use crate::error::CoordinatorError;
use crate::health::{self, Health};
use crate::problem::Problem;
use crate::scheduler::spent_in_period;
use crate::store::{Backend, Counts, Store};

/// A coordinator as its database shows it, and as it describes itself.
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
    /// What it knows, if it runs and answers. One that does not has that as a problem.
    #[serde(flatten)]
    pub health: Health,
}

/// Whether the coordinator runs on this machine.
pub fn is_running(config: &CoordinatorConfig) -> bool {
    is_in_use(&health::file(config))
}

/// Reads a coordinator's state, whether or not it runs. It fails if the coordinator is stopped and
/// its database cannot be read, which [`report`] does not.
pub async fn status(config: &CoordinatorConfig) -> Result<Status, CoordinatorError> {
    match gather(config).await? {
        (status, Some(error)) if !status.running => Err(error.into()),
        (status, _) => Ok(status),
    }
}

/// Asks the coordinator and reads its database, and makes a problem of either's failure.
pub async fn report(config: &CoordinatorConfig) -> Result<Status, CoordinatorError> {
    Ok(gather(config).await?.0)
}

/// Returns what can be learned, and why the database could not be read.
async fn gather(
    config: &CoordinatorConfig,
) -> Result<(Status, Option<StoreError>), CoordinatorError> {
    let committee = read_committee(&config.committee)?;
    let wallet = read_public_key(&config.seed)?;
    let file = health::file(config);
    let (asked, read) = tokio::join!(ask::<Health>(&file), read_totals(config, committee.id()));

    let running = asked.is_running();
    let silence = asked.problem();
    let mut health = asked.into_answer().unwrap_or_default();
    if let Some(problem) = silence {
        health.problems.insert(PROCESS_LABEL.to_owned(), problem);
    }
    if let Err(error) = &read {
        let label = Problem::Database.to_string();
        // The daemon knows best what became of its file. A new connection says more of a server.
        let is_server = matches!(config.database, Location::Postgres(_));
        if is_server || !health.problems.contains_key(&label) {
            health.problems.insert(label, error.to_string());
        }
    }
    let totals = read.as_ref().ok();
    let status = Status {
        committee: committee.id(),
        running,
        url: covenant_service::local_url(config.http_listen, &config.http),
        fee_address: wallet.wallet_address(committee.terms().network),
        spent_today_sat: totals.map(|totals| totals.spent_today.to_sat()),
        bonds: totals.map(|totals| totals.bonds),
        health,
    };
    Ok((status, read.err()))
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
