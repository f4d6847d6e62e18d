//! Verifies the bonds that the consumer chain registers, and those that it begins with, as every
//! other client will.

use covenant_finality::rules::{Claim, FundingCheck, is_verdict};
use covenant_finality::timestamping::{Registration, Schedule};
use covenant_finality::{Holding, Registry};
use covenant_protocol::{Height, Package, require};

use super::FinalityError;
use crate::node::collector::{Accepted, Collector, Tracked};

/// Returns the bonds of those `registrations` that count. They go into the feed too, which is how
/// watchtowers learn of them.
pub(super) async fn verify_all(
    collector: &Collector,
    schedule: &Schedule,
    registrations: Vec<Registration>,
    registry: &Registry,
) -> Result<Vec<Holding>, FinalityError> {
    let mut holdings = Vec::new();
    for registration in registrations {
        let package = registration.package;
        match verify(collector, schedule, &package, registration.funded, registry).await {
            Ok(bond) => {
                holdings.push(bond.holding.clone());
                let accepted = Accepted::Package(Box::new(package), Box::new(bond));
                collector.write(vec![accepted]).await?;
            }
            Err(FinalityError::Refused(refusal)) if is_verdict(&refusal) => {
                tracing::debug!("passed over a registration: {refusal}");
            }
            Err(error) => return Err(error),
        }
    }
    Ok(holdings)
}

/// Returns the bonds that the consumer file lists. Their packages must be in the feed.
pub(super) async fn genesis_bonds(
    collector: &Collector,
    schedule: &Schedule,
    registry: &Registry,
) -> Result<Vec<Holding>, FinalityError> {
    let first = schedule.genesis_height;
    require!(
        first <= registry.confirmed_height(),
        ReferenceUnconfirmed,
        "the chain begins once Bitcoin block {first} is confirmed"
    );
    // None is verified before all are there, since the node asks again every second.
    for bond in &schedule.genesis_bonds {
        let state = collector.state.borrow();
        if !state.bonds().contains_key(&bond.outpoint) {
            return Err(FinalityError::GenesisPackageMissing(bond.outpoint));
        }
    }
    let mut holdings = Vec::new();
    for bond in &schedule.genesis_bonds {
        let package = collector.feed.package(bond.outpoint).await?;
        let bond = verify(collector, schedule, &package, bond.funded, registry).await?;
        holdings.push(bond.holding);
    }
    Ok(holdings)
}

/// A refusal rests on confirmed blocks alone. Any other error says nothing about the package.
async fn verify(
    collector: &Collector,
    schedule: &Schedule,
    package: &Package,
    funded: Height,
    registry: &Registry,
) -> Result<Tracked, FinalityError> {
    let claim = Claim::new(package, funded);
    let confirmed = claim.check(schedule, registry)?;
    let verifiers = &collector.verifiers;
    let verified = verifiers.verify_funded(package.clone(), funded).await?;
    let holding = Holding::new(&verified, Some(confirmed))?;
    let block = collector.bitcoin.block(funded).await?;
    match claim.funding(confirmed, &block) {
        FundingCheck::Found => Ok(Tracked {
            holding,
            committee: claim.committee,
            ended: None,
        }),
        FundingCheck::Absent(refusal) => Err(refusal.into()),
        FundingCheck::BlockReplaced => Err(FinalityError::ConfirmedBlockReplaced(funded)),
    }
}
