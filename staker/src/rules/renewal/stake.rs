//! Whether a bond's status allows a renewal, and which coin that would spend.

use covenant_protocol::{Contract, Height};

use crate::rules::status::{Place, Status, Step};
use crate::rules::withdrawal::StageCoin;

/// What a bond's status means for its renewal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stake {
    /// The owner can spend this coin.
    Free(StageCoin),
    /// The owner can spend it once the chain has reached this height.
    LockedUntil(Height),
    Unavailable(Obstacle),
}

/// Why a bond has no stake to renew, although no lock is in the way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Obstacle {
    /// No block holds the old bond's funding.
    #[error("this bond's own funding is not in a block, so there is nothing to renew")]
    NotFunded,
    /// A transaction in the mempool spends the stake.
    #[error("a transaction in the mempool spends this bond already, so it cannot be renewed")]
    BeingSpent,
    /// The owner has taken the stake.
    #[error("this bond has been withdrawn, so there is nothing to renew")]
    Withdrawn,
    /// The stake is burned, and no refund is left.
    #[error("this bond has been slashed, and no refund is left to renew")]
    Slashed,
    /// A renewal, in the mempool or a block, has taken the stake.
    #[error(
        "this bond has been renewed already, into another file than --out. Use that file; if it is \
         lost, `covenant bond fetch --validator KEY --out-dir DIR` gets it back"
    )]
    Renewed,
}

/// Finds the stake of the bond that has `status`.
pub(crate) fn find_stake(contract: &Contract, status: &Status) -> Stake {
    if status.renewed {
        return Stake::Unavailable(Obstacle::Renewed);
    }
    let Some((coin, free_at)) = held_coin(contract, status).zip(status.withdraw_height) else {
        return Stake::Unavailable(match status.state {
            Place::Withdrawn => Obstacle::Withdrawn,
            Place::Slashed => Obstacle::Slashed,
            _ => Obstacle::NotFunded,
        });
    };
    match status.waiting {
        Some(Step::Unbond | Step::Slash | Step::Withdraw) => {
            Stake::Unavailable(Obstacle::BeingSpent)
        }
        _ if status.height < free_at => Stake::LockedUntil(free_at),
        _ => Stake::Free(coin),
    }
}

/// The confirmed coin that holds the stake, or what a slash has left of it.
fn held_coin(contract: &Contract, status: &Status) -> Option<StageCoin> {
    let coins = StageCoin::expected(contract, status.stage?);
    coins
        .into_iter()
        .find(|coin| Some(coin.outpoint.txid) == status.txid)
}
