//! Burns every bond of a validator whose key is public, by carrying out the [plan](super::plan).
//!
//! It stores nothing but when it began. Each turn asks the chain where the coins are, and the
//! mempool what is being paid. So a restart or a reorg is no special case.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::{OutPoint, Transaction};
use covenant_chain::ChainError;
use covenant_daemon::compute;
use covenant_finality::Holding;
use covenant_protocol::{Bond, IdentityKey, PublicKey};
use covenant_staker::{Bid, BumpOutcome, Bumped, FeeSource, Spend, StakerError, try_bump};
use covenant_store::StoreError;

use super::plan::{Market, SlashPlan, SlashPolicy, Target};
use crate::node::collector::Collector;
use crate::node::problem::ProblemKey;
use crate::{GadgetError, notes};

/// The confirmation target, in blocks, of the fee estimate.
const ESTIMATE_BLOCKS: u32 = 2;

/// Why a turn has not sent every slash.
#[derive(Debug, thiserror::Error)]
enum SlashError {
    #[error(transparent)]
    NoEstimate(ChainError),
    #[error("bond {0}: {1}")]
    Bond(OutPoint, GadgetError),
}

/// A slash that the leaked key has signed, and the bond that it burns.
struct SignedSlash {
    bond: Bond,
    transaction: Transaction,
}

pub(super) struct Slasher {
    collector: Arc<Collector>,
    wallet: Arc<IdentityKey>,
    policy: SlashPolicy,
    /// The slashes that are signed, by the coin that each spends.
    signed: BTreeMap<OutPoint, SignedSlash>,
}

impl Slasher {
    pub(super) fn new(
        collector: Arc<Collector>,
        wallet: Arc<IdentityKey>,
        policy: SlashPolicy,
    ) -> Self {
        Self {
            collector,
            wallet,
            policy,
            signed: BTreeMap::new(),
        }
    }

    pub(super) async fn run(mut self, poll_interval: Duration) {
        self.collector.wait_for_bitcoin().await;
        loop {
            let outcome = self.turn().await;
            let problems = &self.collector.problems;
            problems.set(ProblemKey::Slashing, outcome.err());
            problems.set(ProblemKey::FeeReserve, self.reserve_problem());
            tokio::time::sleep(poll_interval).await;
        }
    }

    fn reserve_problem(&self) -> Option<String> {
        let advised = self.policy.max_fee();
        if self.collector.state.borrow().reserve() >= advised {
            return None;
        }
        let network = self.collector.consumer.network;
        let address = self.wallet.public().wallet_address(network);
        Some(format!(
            "low; one contested slash can cost {} sat, so pay to {address}",
            advised.to_sat()
        ))
    }

    /// Sends or raises every slash. A failure with one bond holds up no other, and the first is
    /// returned.
    async fn turn(&mut self) -> Result<(), SlashError> {
        // One borrow, so that the bonds, the coins and the tip are of the same block.
        let targets: Vec<_>;
        let coins;
        let tip;
        {
            let state = self.collector.state.borrow();
            let target = |holding: &Holding| Target::of(holding, holding.place(state.registry()));
            targets = state.exposed_bonds().filter_map(target).collect();
            coins = state.coins.clone();
            tip = state.registry().height();
        }
        if targets.is_empty() {
            self.signed.clear();
            return Ok(());
        }
        let rates = self.collector.bitcoin.fee_rates(ESTIMATE_BLOCKS).await;
        let now = Market::new(tip, rates.map_err(SlashError::NoEstimate)?.market());
        let plan = SlashPlan::new(self.policy, now, targets, coins.len());
        let source = FeeSource::Coins(Arc::clone(&self.wallet), coins);

        let mut first_failure = None;
        for target in plan.targets() {
            let outcome = match self.began(target.validator, now).await {
                Ok(began) => self.slash(target, &source, plan.bid(target, began)).await,
                Err(error) => Err(error.into()),
            };
            if let Err(error) = outcome {
                first_failure.get_or_insert(SlashError::Bond(target.bond, error));
            }
        }
        first_failure.map_or(Ok(()), Err)
    }

    /// The market when slashing this validator began. The first call records `now`.
    async fn began(&self, validator: PublicKey, now: Market) -> Result<Market, StoreError> {
        let db = &self.collector.feed.db;
        let name = format!("slashing {validator}");
        if let Some((tip, sat_per_vbyte)) = notes::read(db, &name).await? {
            return Ok(Market { tip, sat_per_vbyte });
        }
        // A full disk must not stop a slash.
        _ = notes::write(db.pool(), &name, &(now.tip, now.sat_per_vbyte)).await;
        Ok(now)
    }

    async fn slash(
        &mut self,
        target: &Target,
        source: &FeeSource,
        bid: Bid,
    ) -> Result<(), GadgetError> {
        let bitcoin = &self.collector.bitcoin;
        let slash = match self.signed.entry(target.coin) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(entry) => entry.insert(sign(&self.collector, target).await?),
        };
        let outcome = try_bump(&slash.bond, &slash.transaction, source, bid, bitcoin).await;
        match Sending::of(outcome) {
            Sending::Sent(sent) => {
                tracing::info!(
                    validator = %target.validator, bond = %target.bond, txid = %sent.txid,
                    "sent {}, paying {} sat for {} vB", target.kind, sent.fee_sat, sent.vbytes
                );
                Ok(())
            }
            Sending::Needless => Ok(()),
            Sending::Unaffordable(error) => {
                // The slash's own fee may be enough without a child.
                _ = bitcoin.broadcast(&slash.transaction).await;
                Err(error.into())
            }
            Sending::Failed(error) => Err(error.into()),
        }
    }
}

/// Extracts the validator's key from the stored evidence, and signs the slash with it.
async fn sign(collector: &Collector, target: &Target) -> Result<SignedSlash, GadgetError> {
    let evidence = collector.feed.evidence(target.validator).await?;
    let evidence = evidence.ok_or(StoreError::Damaged("evidence"))?;
    let package = collector.feed.package(target.bond).await?;
    let kind = target.kind;
    compute(move || {
        let key = evidence.key()?;
        let bond = package.open()?;
        let transaction = Spend::presigned(&bond, kind).sign(&key)?;
        Ok(SignedSlash { bond, transaction })
    })
    .await
}

/// What came of sending a slash with a child that pays for it (CPFP).
#[derive(Debug)]
enum Sending {
    Sent(Bumped),
    /// The slash pays the bid already, or a block that has not been read yet has spent its coin.
    Needless,
    /// The fee wallet cannot pay for the child, or the child would cost more than the policy
    /// allows.
    Unaffordable(StakerError),
    Failed(StakerError),
}

impl Sending {
    fn of(outcome: Result<BumpOutcome, StakerError>) -> Self {
        match outcome {
            Ok(BumpOutcome::Bumped(bumped)) if bumped.sent => Self::Sent(bumped),
            Ok(BumpOutcome::Bumped(_) | BumpOutcome::CoinGone(_)) => Self::Needless,
            Err(error @ StakerError::Chain(ChainError::Funds { .. } | ChainError::Budget(..))) => {
                Self::Unaffordable(error)
            }
            Err(error) => Self::Failed(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::{Amount, Network};
    use covenant_protocol::TxKind;
    use covenant_staker::CoinGone;

    use super::*;

    #[test]
    fn a_coin_that_is_already_spent_is_no_problem() {
        let kind = TxKind::Slash;
        for gone in [CoinGone::Missing(kind), CoinGone::JustSpent(kind)] {
            let sending = Sending::of(Ok(BumpOutcome::CoinGone(gone)));
            assert!(matches!(sending, Sending::Needless), "{sending:?}");
        }
    }

    #[test]
    fn no_error_is_read_as_a_spent_coin() {
        let rejected = ChainError::Rejected("bad-txns-inputs-missingorspent".into());
        for error in [StakerError::Coins("no coins".into()), rejected.into()] {
            let sending = Sending::of(Err(error));
            assert!(matches!(sending, Sending::Failed(_)), "{sending:?}");
        }
    }

    #[test]
    fn a_slash_whose_child_cannot_be_paid_for_is_sent_alone() {
        let key = IdentityKey::from_bytes(&[1; 32]).unwrap();
        let empty_wallet = ChainError::Funds {
            needed: Amount::ONE_SAT,
            free: Amount::ZERO,
            address: key.public().wallet_address(Network::Regtest),
        };
        let over_budget = ChainError::Budget(Amount::ONE_SAT, Amount::ZERO);
        for error in [empty_wallet, over_budget] {
            let sending = Sending::of(Err(error.into()));
            assert!(matches!(sending, Sending::Unaffordable(_)), "{sending:?}");
        }
    }
}
