//! A signer's state as an operator reads it, whether or not the signer runs.

use std::collections::BTreeMap;

use bitcoin::Address;
use covenant_config::{SignerConfig, read_committee, read_public_key};
use covenant_daemon::{PROCESS_LABEL, ask};
use covenant_protocol::wire::Role;
use covenant_protocol::{CommitteeId, MemberName};
use covenant_store::{Database, StoreError};
use serde::{Deserialize, Serialize};

use crate::problem::ProblemKey;
use crate::role::ActingRole;
use crate::{Counts, Health, SignerError, log};

/// What a running signer answers on its socket.
#[derive(Serialize, Deserialize)]
pub(crate) struct SelfReport {
    pub(crate) health: Health,
    pub(crate) problems: BTreeMap<String, String>,
}

/// A signer as its log shows it, and as it describes itself.
#[derive(Debug, Serialize)]
pub struct Status {
    /// The member's name.
    pub name: MemberName,
    /// Its committee.
    pub committee: CommitteeId,
    /// Where its stipends and reserve are.
    pub fee_address: Address,
    /// Whether the signer runs.
    pub running: bool,
    /// How many attempts its log holds.
    pub attempts: Counts,
    /// Its view of its connections and of Bitcoin, if it runs and answers.
    pub health: Option<Health>,
}

/// All that can be learned of a signer, and everything that is wrong with it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The member's name.
    pub name: MemberName,
    /// Its committee.
    pub committee: CommitteeId,
    /// Where its stipends and reserve are.
    pub fee_address: Address,
    /// Whether the signer runs.
    pub running: bool,
    /// The role in which it acts, or the one in its config if it does not run or does not answer.
    pub role: Role,
    /// How many attempts its log holds, if that can be read.
    pub attempts: Option<Counts>,
    /// Its view of its connections and of Bitcoin, if it runs and answers.
    pub health: Option<Health>,
    /// What is wrong and what to do, by label. A signer that is stopped or silent has a problem.
    pub problems: BTreeMap<String, String>,
}

/// Reads a signer's state, whether or not it runs. It fails if the log cannot be read, which
/// [`report`] does not.
pub async fn status(config: &SignerConfig) -> Result<Status, SignerError> {
    let (report, attempts) = tokio::join!(ask_signer(config), read_counts(config));
    let report = report?;
    Ok(Status {
        name: report.name,
        committee: report.committee,
        fee_address: report.fee_address,
        running: report.running,
        attempts: attempts?,
        health: report.health,
    })
}

/// Asks the signer and reads its log, and makes a problem of either's failure.
pub async fn report(config: &SignerConfig) -> Result<Report, SignerError> {
    let (report, attempts) = tokio::join!(ask_signer(config), read_counts(config));
    let mut report = report?;
    match attempts {
        Ok(attempts) => report.attempts = Some(attempts),
        Err(error) => {
            let label = ProblemKey::Database.to_string();
            report.problems.entry(label).or_insert(error.to_string());
        }
    }
    Ok(report)
}

/// Makes a report with all but the attempts.
async fn ask_signer(config: &SignerConfig) -> Result<Report, SignerError> {
    let committee = read_committee(&config.committee)?;
    let identity = read_public_key(&config.seed)?;
    let index = committee
        .find(|member| member.identity == identity)
        .ok_or(SignerError::NotAMember(identity))?;
    let asked = ask::<SelfReport>(&config.database).await;
    let mut report = Report {
        name: committee.member(index).name.clone(),
        committee: committee.id(),
        fee_address: identity.wallet_address(committee.terms().network),
        running: asked.is_running(),
        role: ActingRole::configured(config).role(),
        attempts: None,
        health: None,
        problems: BTreeMap::new(),
    };
    if let Some(problem) = asked.problem() {
        report.problems.insert(PROCESS_LABEL.to_owned(), problem);
    }
    if let Some(answer) = asked.into_answer() {
        report.role = answer.health.role.unwrap_or(Role::Primary);
        report.health = Some(answer.health);
        report.problems = answer.problems;
    }
    Ok(report)
}

async fn read_counts(config: &SignerConfig) -> Result<Counts, StoreError> {
    let log = Database::visit_as(&config.database, log::SCHEMA).await?;
    let counts = log::counts(&log).await.map_err(|error| log.explain(error));
    log.close().await;
    counts
}
