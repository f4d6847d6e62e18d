//! The flags that state a bond's terms.

use bitcoin::Amount;
use covenant_protocol::{Height, Lock};
use covenant_staker::{Key, Order};

use crate::values;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("lock").required(true))]
pub(super) struct OrderArgs {
    /// The validator's public key, which can slash: hex, or [fingerprint/path]hex. Without --owner, its holder gets the stake
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    validator: Key,
    /// The key whose holder gets the stake: the validator's own cold key, or with --delegate yours [default: the validator key]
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
        let lock = match self.lock_until {
            Some(height) => Lock::Until(height),
            None => Lock::Blocks(self.lock_blocks.unwrap_or_default()),
        };
        let mut order = Order::new(self.validator.public, self.amount, lock);
        if let Some(owner) = &self.owner {
            order.owner = owner.public;
        }
        order.unbonding_blocks = self.unbonding_blocks;
        order.fee = self.fee;
        order
    }

    /// The keys as the flags gave them, with their origins.
    pub(super) fn keys(&self) -> Vec<Key> {
        let mut keys = vec![self.validator.clone()];
        keys.extend(self.owner.clone());
        keys
    }
}
