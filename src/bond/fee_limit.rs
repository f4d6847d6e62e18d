//! The flag that limits a fee, for every command that pays one.

use bitcoin::Amount;
use covenant_staker::workflow::FeeLimit;

use crate::values;

#[derive(clap::Args)]
pub(crate) struct FeeLimitArgs {
    /// Pay a fee of up to this much without asking, such as 20000sat [default: 5% of the amount]
    #[arg(long, value_name = "AMOUNT", value_parser = values::amount)]
    max_fee: Option<Amount>,
}

impl FeeLimitArgs {
    pub(crate) fn limit(&self) -> FeeLimit {
        FeeLimit::new(self.max_fee)
    }
}
