//! Choosing a fee rate, and getting consent to a high fee.

use bitcoin::{Amount, FeeRate, Weight};
use covenant_chain::Node;
use covenant_config::BitcoinConfig;

use super::{FeeError, FeeLimit, Observer, Urgency, WorkflowError};
use crate::Order;
use crate::rules::fee_limit::HighFee;
use crate::rules::fee_rate::{MarketRate, NoEstimate};

/// The rate that was `given`, or else the one that the node suggests.
///
/// A suggestion above the limit of typed rates is refused. One that rests on no fee estimate comes
/// with a warning.
pub async fn choose_rate(
    given: Option<FeeRate>,
    urgency: Urgency,
    node: &Node,
    observer: &impl Observer,
) -> Result<FeeRate, WorkflowError> {
    if let Some(rate) = given {
        return Ok(rate);
    }
    let rates = node.fee_rates(urgency.target_blocks()).await?;
    let market = MarketRate::new(&rates)?;
    if let Some(warning) = &market.warning {
        observer.warn(warning);
    }
    Ok(market.rate)
}

/// Warns if a challenge must choose its first fee without an estimate. The challenge itself keeps
/// to the cap of `config`, and outlasts a node that does not answer.
pub(super) async fn warn_of_challenge_rate(
    node: &Node,
    config: &BitcoinConfig,
    observer: &impl Observer,
) {
    let cap = FeeRate::from_sat_per_vb_u32(config.max_sat_per_vbyte);
    if let Ok(rates) = node.fee_rates(Urgency::WithinHour.target_blocks()).await
        && let Some(warning) = NoEstimate::for_challenge(&rates, cap)
    {
        observer.warn(&warning);
    }
}

impl FeeLimit {
    /// Passes if `fee` is within the limit for a transaction that moves `amount`, or if the person
    /// agrees to it. This is for a fee whose rate came from [`choose_rate`].
    pub fn check(
        &self,
        fee: Amount,
        amount: Amount,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        get_consent(self.excess(fee, None, amount), observer)
    }

    /// Like [`Self::check`], for a fee that a wallet, a file or a rival has set. It also holds the
    /// rate for the signed size `weight` to the limit of typed rates.
    pub fn check_sized(
        &self,
        fee: Amount,
        weight: Weight,
        amount: Amount,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        get_consent(self.excess(fee, Some(weight), amount), observer)
    }

    /// Like [`Self::check`], for the `--fee` of an order's pre-signed transactions. An order
    /// without one pays the least that the committee allows, which needs no consent.
    pub fn check_presigned(
        &self,
        order: &Order,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        let Some(fee) = order.fee else {
            return Ok(());
        };
        let high = self.excess(fee, Some(PRESIGNED_WEIGHT), order.amount);
        let high = high.map(|high| high.called("the fee of each pre-signed transaction"));
        get_consent(high, observer)
    }
}

/// The size of an unbond. The slashes differ from it by a few dozen vbytes.
const PRESIGNED_WEIGHT: Weight = Weight::from_vb_unchecked(174);

fn get_consent(high: Option<HighFee>, observer: &impl Observer) -> Result<(), WorkflowError> {
    match high {
        Some(high) if !observer.consents(&format_args!("Careful: {high}. Pay it?")) => {
            Err(FeeError::NoConsent(high).into())
        }
        _ => Ok(()),
    }
}
