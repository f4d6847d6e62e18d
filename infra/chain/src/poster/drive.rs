//! One step for one post: see what is alive, then extend it or raise its fee.

use std::collections::HashSet;

use covenant_config::CarrierChoice;
use covenant_protocol::fallback::{Carrier, Fold};
use covenant_protocol::{BlockRef, Height};

use super::build::{MAX_UNCONFIRMED, Plan};
use super::post::{Job, Signed};
use super::{PostState, Poster};
use crate::{ChainError, Coin, Follower};

/// How many of the wallet's largest coins are considered, which bounds what dust can cost us in calls.
const MAX_COINS: usize = 200;

/// A post's transactions that are in blocks or the mempool, in order.
#[derive(Default)]
struct Alive {
    chain: Vec<Signed>,
    confirmed: usize,
    /// Why the node would not take the next one.
    rejection: Option<ChainError>,
}

/// The rate that a post should pay at `tip`: from `first`, when it was first sent, slowly at the start and
/// steeply at the end, to `cap` for the last block that counts.
pub fn escalated(first: (Height, u64), tip: Height, deadline: Height, cap: u64) -> u64 {
    let began = first.0;
    let rate = first.1.clamp(1, cap);
    let progress = (f64::from(tip.since(began))
        / f64::from(deadline.since(began).saturating_sub(1).max(1)))
    .min(1.0);
    let raised = rate as f64 * (cap as f64 / rate as f64).powf(progress * progress);
    #[expect(
        clippy::cast_possible_truncation,
        reason = "the value lies between two small integers"
    )]
    (raised.round() as u64).clamp(rate, cap)
}

impl Poster {
    pub(super) async fn advance(
        &self,
        follower: &Follower<impl Fold>,
        job: &mut Job,
        tip: BlockRef,
    ) -> Result<PostState, ChainError> {
        let node = follower.node();
        let deadline = job.post.deadline;
        let mut alive = confirmed(follower, job);
        if let Some(last) = alive.chain.last().filter(|last| last.last) {
            let height = follower
                .wallet()
                .confirmation(last.txid())
                .unwrap_or(tip.height);
            return Ok(PostState::Confirmed {
                txid: last.txid(),
                height,
            });
        }
        if tip.height >= deadline {
            return Ok(PostState::Expired);
        }
        add_unconfirmed(follower, job, &mut alive).await?;
        let Alive {
            mut chain,
            confirmed,
            rejection,
        } = alive;

        let full = chain.last().is_some_and(|last| last.last)
            || chain.len() - confirmed >= MAX_UNCONFIRMED;
        let replaces = if full { chain.pop() } else { None };
        let earlier = job
            .signed
            .iter()
            .rfind(|signed| signed.follows(chain.last()));
        // One try per block and position.
        if earlier.is_some_and(|earlier| earlier.height == tip.height) {
            return rejection.map_or(Ok(PostState::Pending), Err);
        }
        let market = node.fee_rate(deadline.since(tip.height) / 2).await?;
        let first = job.signed.first().map_or((tip.height, market), |first| {
            (first.height, first.sat_per_vbyte)
        });
        let target = escalated(first, tip.height, deadline, self.max_sat_per_vbyte)
            .max(market)
            .min(self.max_sat_per_vbyte);
        let least = replaces
            .as_ref()
            .map_or(1, |replaced| replaced.sat_per_vbyte + 1);
        if target < least {
            return Ok(PostState::Pending);
        }

        let (forced, free) = self
            .coins(
                follower,
                job,
                replaces.as_ref().or(earlier),
                replaces.is_some(),
            )
            .await?;
        // In a block that we have not read, the post may be confirmed, and would now be paid for twice.
        if node.info().await?.tip != tip {
            return Ok(PostState::Pending);
        }
        let carrier = chain
            .first()
            .or(replaces.as_ref())
            .map(|signed| signed.carrier);
        let plan = Plan {
            key: &self.key,
            network: node.network(),
            post: &job.post,
            height: tip.height,
            kept: &chain,
            confirmed,
            replaces: replaces.as_ref(),
            forced,
            free,
        };
        let signed = self.sign(follower, &plan, carrier, least..=target).await?;
        let fresh = job.signed.len();
        job.signed.extend(signed);
        if let Err(error) = self.save(follower, job).await {
            job.signed.truncate(fresh);
            return Err(error);
        }
        for signed in &job.signed[fresh..] {
            let txid = node.broadcast(&signed.tx).await?;
            tracing::debug!(%txid, piece = signed.position, sat_per_vbyte = signed.sat_per_vbyte, "sent a record");
        }
        Ok(PostState::Pending)
    }

    /// With no carrier chosen yet, the node is asked whether it would take the record whole.
    async fn sign(
        &self,
        follower: &Follower<impl Fold>,
        plan: &Plan<'_>,
        carrier: Option<Carrier>,
        rates: std::ops::RangeInclusive<u64>,
    ) -> Result<Vec<Signed>, ChainError> {
        if let Some(carrier) =
            carrier.or((self.carrier == CarrierChoice::Pieces).then_some(Carrier::Pieces))
        {
            return plan.sign(carrier, rates);
        }
        let whole = plan.sign(Carrier::Whole, rates.clone())?;
        // Core 30 renamed the reason.
        match follower.node().objection(&whole[0].tx).await?.as_deref() {
            Some("datacarrier" | "scriptpubkey" | "tx-size") => plan.sign(Carrier::Pieces, rates),
            _ => Ok(whole),
        }
    }

    /// The coins that `earlier` spent and that must be spent again, so that only one of the two can confirm;
    /// and the other coins that nothing in the mempool spends and no other post needs.
    async fn coins(
        &self,
        follower: &Follower<impl Fold>,
        job: &Job,
        earlier: Option<&Signed>,
        in_mempool: bool,
    ) -> Result<(Vec<Coin>, Vec<Coin>), ChainError> {
        let tip = follower.tip().map(|tip| tip.height).unwrap_or_default();
        let unexpired = self
            .jobs
            .values()
            .chain([job])
            .filter(|job| job.post.deadline > tip);
        let links = unexpired
            .flat_map(|job| &job.signed)
            .filter(|signed| !signed.last);
        let links: HashSet<_> = links.map(|signed| signed.change().outpoint).collect();
        let spent = |coin: &Coin| {
            earlier.is_some_and(|e| {
                e.tx.input
                    .iter()
                    .any(|input| input.previous_output == coin.outpoint)
            })
        };

        let mut coins: Vec<_> = follower
            .wallet()
            .coins()
            .filter(|coin| !links.contains(&coin.outpoint))
            .collect();
        let preferred = job.post.preferred(&coins);
        coins.sort_by_key(|coin| {
            std::cmp::Reverse((spent(coin), Some(*coin) == preferred, coin.value))
        });
        let mut forced = Vec::new();
        let mut free = Vec::new();
        for coin in coins.into_iter().take(MAX_COINS) {
            if (in_mempool && spent(&coin)) || follower.node().is_unspent(coin.outpoint).await? {
                if spent(&coin) { &mut forced } else { &mut free }.push(coin);
            }
        }
        Ok((forced, free))
    }
}

fn confirmed(follower: &Follower<impl Fold>, job: &Job) -> Alive {
    let mut alive = Alive::default();
    let is_confirmed = |signed: &Signed| follower.wallet().confirmation(signed.txid()).is_some();
    while let Some(next) = job
        .signed
        .iter()
        .find(|signed| signed.follows(alive.chain.last()) && is_confirmed(signed))
    {
        alive.chain.push(next.clone());
        alive.confirmed += 1;
    }
    alive
}

/// Follows the chain into the mempool, sending again what has dropped out of it.
async fn add_unconfirmed(
    follower: &Follower<impl Fold>,
    job: &Job,
    alive: &mut Alive,
) -> Result<(), ChainError> {
    let node = follower.node();
    'position: loop {
        let versions: Vec<_> = job
            .signed
            .iter()
            .rev()
            .filter(|signed| signed.follows(alive.chain.last()))
            .collect();
        for version in &versions {
            if node.in_mempool(version.txid()).await? {
                alive.chain.push((*version).clone());
                continue 'position;
            }
        }
        let Some(&newest) = versions.first() else {
            return Ok(());
        };
        match node.broadcast(&newest.tx).await {
            Ok(_) => alive.chain.push(newest.clone()),
            Err(rejection @ ChainError::Rejected(_)) => {
                alive.rejection = Some(rejection);
                return Ok(());
            }
            Err(error) => return Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_rises_slowly_then_steeply_and_meets_the_cap_for_the_last_block() {
        let rate = |tip| escalated((Height(100), 2), Height(tip), Height(111), 200);
        assert_eq!(
            [99, 100, 101, 105, 108, 110, 111].map(rate),
            [2, 2, 2, 6, 38, 200, 200]
        );
        assert_eq!(
            escalated((Height(100), 500), Height(100), Height(101), 200),
            200
        );
    }
}
