//! The flags that state a bond's terms.

use bitcoin::Amount;
use covenant_protocol::{Height, Lock};
use covenant_staker::{Key, KeyOrigins, Order};

use crate::values;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("lock").required(true))]
pub(super) struct OrderArgs {
    /// The validator's public key, which can slash: hex, or [fingerprint/path]hex
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    validator: Key,
    /// The key that withdraws: the validator's own cold key, or with --delegate yours [default: the validator key]
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    owner: Option<Key>,
    /// The stake, such as 0.5btc or 50000000sat
    #[arg(long, value_parser = values::amount, allow_hyphen_values = true)]
    amount: Amount,
    /// Lock the stake for this many blocks from its funding
    #[arg(long, value_name = "N", group = "lock", value_parser = values::relative_blocks)]
    lock_blocks: Option<u16>,
    /// Lock the stake until the chain reaches this height
    #[arg(long, value_name = "HEIGHT", group = "lock", value_parser = values::height)]
    lock_until: Option<Height>,
    /// The delay between unbonding and withdrawal [default: the committee's shortest]
    #[arg(long, value_name = "N", value_parser = values::relative_blocks)]
    unbonding_blocks: Option<u16>,
    /// The fee of each pre-signed transaction, such as 2000sat [default: the committee's lowest]
    #[arg(long, value_name = "AMOUNT", value_parser = values::amount)]
    fee: Option<Amount>,
}

impl OrderArgs {
    pub(super) fn order(&self) -> Order {
        let lock = self
            .lock_until
            .map_or(Lock::Blocks(self.lock_blocks.unwrap_or(0)), Lock::Until);
        let mut order = Order::new(self.validator.public, self.amount, lock);
        order.owner = self
            .owner
            .as_ref()
            .map_or(order.validator, |owner| owner.public);
        (order.unbonding_blocks, order.fee) = (self.unbonding_blocks, self.fee);
        order
    }

    /// `known`, with the origins that the flags gave.
    pub(super) fn origins(&self, mut known: KeyOrigins) -> KeyOrigins {
        [&self.validator]
            .into_iter()
            .chain(&self.owner)
            .for_each(|key| known.add(key));
        known
    }
}
