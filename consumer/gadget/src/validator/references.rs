//! Tells the consumer chain which Bitcoin block is confirmed, and holds back a vote for a block that claims more.

use std::time::Duration;

use covenant_finality::timestamping::Reference;
use covenant_finality::{ConsumerHeight, Stakes};
use covenant_protocol::{BlockRef, Height, Refusal, Tag};

use super::Validator;
use super::voter::first_status;
use crate::GadgetError;

const DUTY: &str = "referring to Bitcoin";
const RETRY: Duration = Duration::from_millis(500);

/// A reference counts only with a third of the stake in one block. So each validator sends its own again after every
/// block, until the chain has it.
pub(super) async fn submit(validator: &Validator) {
    let mut standing = validator.standing.subscribe();
    let mut registry = validator.registry.subscribe();
    let mut reached = Height(0);
    let mut tried = None;
    loop {
        let block = registry
            .borrow_and_update()
            .as_ref()
            .and_then(|registry| registry.block(registry.confirmed_height()));
        let now = block
            .filter(|block| block.height > reached)
            .zip(standing.borrow_and_update().decided);
        if let Some((block, after)) = now.filter(|_| now != tried) {
            let outcome = refer(validator, block, after).await;
            let failed = outcome.is_err();
            validator
                .troubles
                .set(DUTY, outcome.map(|reference| reached = reference).err());
            if failed {
                tokio::time::sleep(RETRY).await;
                continue;
            }
            tried = now;
        }
        tokio::select! {
            _ = standing.changed() => {}
            _ = registry.changed() => {}
        }
    }
}

/// Returns the chain's reference, as the first finality node that knows one has it.
async fn refer(
    validator: &Validator,
    block: BlockRef,
    after: ConsumerHeight,
) -> Result<Height, GadgetError> {
    let known = first_status(validator, |status| status.timestamps.is_some())
        .await
        .and_then(|status| Some((status.timestamps?, status.validators)));
    let (standing, validators) =
        known.ok_or_else(|| GadgetError::Stuck("no finality node has begun the chain".into()))?;
    let has_stake = validators
        .iter()
        .any(|one| one.key == validator.key.public() && one.stake_sat > 0);
    if has_stake && standing.reference_height < block.height {
        validator
            .comet
            .submit(
                Reference::new(&validator.consumer.chain_id, &validator.key, block, after)
                    .transaction(),
            )
            .await?;
    }
    Ok(standing.reference_height)
}

/// Stake is asked for only if a reference is in doubt. A finality node that lies about it can cost a vote, or win one
/// that no client counts, and nothing more.
pub(super) async fn check(
    validator: &Validator,
    height: ConsumerHeight,
    mut references: Vec<Reference>,
) -> Result<(), GadgetError> {
    let registry = validator.registry.borrow().clone();
    references.retain(|reference| {
        registry
            .as_ref()
            .is_none_or(|registry| !registry.is_confirmed(reference.block()))
    });
    if references.is_empty() {
        return Ok(());
    }
    let status = first_status(validator, |status| {
        status.timestamps.is_some() && status.progress.next_height >= Some(height)
    })
    .await;
    let status = status.ok_or_else(|| {
        GadgetError::Stuck(format!(
            "not before a finality node has come to height {height}, whose references must be weighed"
        ))
    })?;
    let stakes = Stakes(
        status
            .validators
            .iter()
            .map(|one| (one.key, one.stake_sat))
            .collect(),
    );
    let Some(block) = Reference::decided(&references, &validator.consumer.chain_id, &stakes).pop()
    else {
        return Ok(());
    };
    let cause = format!(
        "consumer block {height} refers to Bitcoin block {} at {}, which this validator's node has not confirmed",
        block.hash, block.height
    );
    Err(Refusal::new(Tag::ReferenceUnconfirmed, cause).into())
}
