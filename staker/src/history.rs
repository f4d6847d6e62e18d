//! Finding in old blocks how a bond ended.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use bitcoin::Txid;
use covenant_chain::Node;
use covenant_protocol::{Contract, Height, Stage};

use crate::{Place, StakerError, Step};

/// The newest transaction in `heights` that spends the stake, or a coin that the funding needed.
///
/// `None` if the funding's coins have never been on this chain.
pub(crate) async fn find_end(
    contract: &Contract,
    node: &Node,
    heights: RangeInclusive<Height>,
    mut progress: impl FnMut(Height),
) -> Result<Option<(Place, Txid, Height)>, StakerError> {
    let stake = [Stage::Bond, Stage::Unbonding].map(|stage| contract.outpoint(stage));
    let funding: HashSet<_> = contract
        .funding()
        .input
        .iter()
        .map(|input| input.previous_output)
        .collect();
    let floor = *heights.start();
    for height in (floor.0..=heights.end().0).rev().map(Height) {
        progress(height);
        for tx in node.block(height).await?.txdata.iter().rev() {
            let mut spends = tx.input.iter().map(|input| input.previous_output);
            if spends.clone().any(|coin| stake.contains(&coin)) {
                let txid = tx.compute_txid();
                let place = if Step::of(contract, txid) == Step::Slash {
                    Place::Slashed
                } else {
                    Place::Withdrawn
                };
                return Ok(Some((place, txid, height)));
            }
            if spends.any(|coin| funding.contains(&coin)) {
                return Ok(Some((Place::Voided, tx.compute_txid(), height)));
            }
        }
    }
    if floor > Height(0) {
        return Err(StakerError::Coins(format!(
            "no block from {floor} on spends this bond or the coins of its funding"
        )));
    }
    Ok(None)
}
