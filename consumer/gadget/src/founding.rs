//! The steps by which a chain's founder makes its consumer file.

use std::path::Path;

use bitcoin::OutPoint;
use covenant_chain::{ChainError, Node};
use covenant_config::{Access, create_file};
use covenant_finality::timestamping::FundedBond;
use covenant_finality::{ChainId, Consumer, Holding};
use covenant_protocol::{Committee, Height, Package};
use covenant_staker::{StakerError, Verifier};

use crate::{GadgetError, read_consumer, render_consumer};

/// Returns the terms of a chain that takes its network, its start height, its confirmations and
/// its least stake from `committee`.
pub fn terms_from(chain_id: ChainId, committee: &Committee) -> Consumer {
    let terms = committee.terms();
    let mut consumer = Consumer::new(chain_id, terms.network, terms.start_height);
    consumer.confirmations = terms.fallback.confirmations;
    consumer.min_stake_sat = terms.policy.min_stake_sat;
    consumer
}

/// Returns the block that holds a bond's funding, unless the bond is unfunded or spent.
pub async fn funding_height(node: &Node, bond: OutPoint) -> Result<Option<Height>, ChainError> {
    let utxo = node.utxo(bond, false).await?;
    Ok(utxo.and_then(|utxo| utxo.height))
}

/// Verifies a bond as every finality node will when the chain begins. A genesis bond that fails
/// there would keep the chain from ever starting.
pub async fn genesis_bond(
    verifier: &Verifier,
    package: &Package,
    funded: Height,
) -> Result<FundedBond, StakerError> {
    let verified = verifier.verify_funded(package, funded).await?;
    // This refuses a bond that cannot be slashed.
    let outpoint = Holding::new(&verified, None)?.outpoint;
    Ok(FundedBond { outpoint, funded })
}

/// Checks a chain's terms, and writes its consumer file.
///
/// A file with these very terms is left as it is, so that the command can be repeated. Any other
/// file is an error, and is never overwritten.
pub fn write_consumer(
    path: &Path,
    consumer: &Consumer,
    committee: &Committee,
) -> Result<(), GadgetError> {
    consumer.check()?;
    if let Some(schedule) = &consumer.timestamps {
        schedule.check_committee(consumer, committee)?;
    }
    if read_consumer(path).is_ok_and(|written| written == *consumer) {
        return Ok(());
    }
    let text = render_consumer(consumer);
    Ok(create_file(path, text.as_bytes(), Access::Public)?)
}
