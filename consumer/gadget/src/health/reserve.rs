//! Checks that the daemon could pay for its next transaction, before one is due.

use std::time::{Duration, Instant};

use bitcoin::{Address, Amount, FeeRate, Weight};
use covenant_chain::Node;
use covenant_chain::fees::{fee, from_sat_per_vbyte};
use covenant_config::BitcoinConfig;
use covenant_daemon::judge_cap;
use covenant_protocol::{Height, PublicKey};
use tokio::time::sleep;

/// About the least that a root, a timestamp, or a slash with its child takes.
const SMALLEST_POST: Weight = Weight::from_vb_unchecked(300);
/// The balance is in memory, so looking at it costs nothing.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const ESTIMATE_EVERY: Duration = Duration::from_secs(30);

/// The fee wallet's confirmed coins, as of one block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reserve {
    pub(crate) tip: Height,
    pub(crate) balance: Amount,
}

/// What a daemon may have to post.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Purpose {
    /// Its name, such as "a root".
    pub(crate) name: &'static str,
    /// The blocks in which it must be mined.
    pub(crate) within_blocks: u32,
}

/// What one check has found, in words.
#[derive(Debug)]
pub(crate) struct ReserveFindings {
    /// That the fee wallet could not pay.
    pub(crate) too_poor: Option<String>,
    /// That the market's rate is above the operator's cap.
    pub(crate) over_cap: Option<String>,
}

/// The check of one fee wallet.
pub(crate) struct ReserveCheck {
    node: Node,
    address: Address,
    cap: FeeRate,
    purpose: Purpose,
}

impl ReserveCheck {
    pub(crate) fn new(
        node: &Node,
        config: &BitcoinConfig,
        wallet: PublicKey,
        purpose: Purpose,
    ) -> Self {
        Self {
            node: node.clone(),
            address: wallet.wallet_address(node.network()),
            cap: from_sat_per_vbyte(config.max_sat_per_vbyte.into()),
            purpose,
        }
    }

    /// Tells `report` again and again what would keep a post from being mined. It never returns.
    ///
    /// `reserve` gives `None` until Bitcoin has been read.
    pub(crate) async fn watch(
        self,
        reserve: impl Fn() -> Option<Reserve>,
        report: impl Fn(ReserveFindings),
    ) {
        // Half of the time, so that a post has room to be raised.
        let target_blocks = (self.purpose.within_blocks / 2).max(1);
        let mut market = FeeRate::ZERO;
        let mut estimated: Option<(Height, Instant)> = None;
        loop {
            if let Some(Reserve { tip, balance }) = reserve() {
                let is_current = estimated
                    .is_some_and(|(height, at)| height == tip && at.elapsed() < ESTIMATE_EVERY);
                if !is_current {
                    // A node that fails is another task's problem, and the last rate stands.
                    if let Ok(rates) = self.node.fee_rates(target_blocks).await {
                        market = rates.market();
                    }
                    estimated = Some((tip, Instant::now()));
                }
                let needed = unmet_cost(balance, market, self.cap);
                report(ReserveFindings {
                    too_poor: needed.map(|needed| self.describe(balance, needed)),
                    over_cap: judge_cap(self.purpose.name, market, self.cap),
                });
            }
            sleep(LOOK_EVERY).await;
        }
    }

    fn describe(&self, balance: Amount, needed: Amount) -> String {
        format!(
            "the fee wallet has {} sat, and {} costs {} sat or more; pay a few coins to {}",
            balance.to_sat(),
            self.purpose.name,
            needed.to_sat(),
            self.address
        )
    }
}

/// Returns the cost of the smallest post, if `balance` does not cover it.
fn unmet_cost(balance: Amount, market: FeeRate, cap: FeeRate) -> Option<Amount> {
    let rate = market.min(cap).max(from_sat_per_vbyte(1));
    Some(fee(rate, SMALLEST_POST)).filter(|&cost| balance < cost)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unmet_sat(balance_sat: u64, market_sat_per_vbyte: u64) -> Option<u64> {
        let balance = Amount::from_sat(balance_sat);
        let market = from_sat_per_vbyte(market_sat_per_vbyte);
        unmet_cost(balance, market, from_sat_per_vbyte(200)).map(Amount::to_sat)
    }

    #[test]
    fn a_wallet_must_cover_one_post_at_the_markets_rate_up_to_the_cap() {
        assert_eq!(unmet_sat(2_999, 10), Some(3_000));
        assert_eq!(unmet_sat(3_000, 10), None);
        assert_eq!(unmet_sat(60_000, 900), None);
    }

    #[test]
    fn an_empty_wallet_is_too_poor_even_if_no_rate_is_known() {
        assert_eq!(unmet_sat(0, 0), Some(300));
    }
}
