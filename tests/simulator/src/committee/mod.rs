//! A coordinator, signers, a staker and an auditor. They go through a storm of faults, and then a
//! calm in which they must make progress.
//!
//! Every decision is the product's own state machine. The code here only stands in for the world
//! around those machines: the network, the disks, the clock and Bitcoin.

mod chain;
mod coordinator;
mod env;
mod keeper;
mod market;
mod member;
mod mempool;
mod oracle;
#[path = "../../../../devnet/src/chain/policy.rs"]
mod policy;
mod poster;
mod referee;
mod rogue;
mod setup;
mod staker;
mod view;
mod world;

pub(crate) use self::chain::spending;
pub(crate) use self::oracle::NUMS;
pub(crate) use self::setup::Hazard;
use self::setup::Setup;
use self::world::World;
use crate::run::Run;

/// What a few hundred seeds must have met, or the simulation proves less than it claims.
#[cfg(test)]
pub(crate) const EXPECTED: &[&str] = &[
    "message lost",
    "message repeated",
    "message cut off",
    "signer crashed",
    "machine rebooted",
    "coordinator crashed",
    "lead lost",
    "node failed",
    "write failed",
    "crash within a step",
    "log restored",
    "reorganisation",
    "deep reorganisation",
    "fee spike",
    "inclusion delayed",
    "transaction evicted",
    "replaced transaction returned",
    "fee raised",
    "parent paid for",
    "rate below 1 sat/vB",
    "record in pieces",
    "refused by peers",
    "chain of pieces replaced",
    "challenge pinned",
    "pinned challenge got a child",
    "pin evicted",
    "last block's bid checked",
    "budget exhausted",
    "attempt cancelled",
    "request turned away",
    "request expired",
    "forged query",
    "forged answer",
    "forged record",
    "forged package",
    "package refused",
    "already-signed",
    "attempt-reused",
    "attempt-erased",
    "complete",
    "failed",
    "too_few",
    "void",
    "honest member suspended",
    "rogue suspended",
    "spent a package from the chain",
    "spent a package that lacks members",
    "spent a delegation",
    "progress without deserters",
];

/// Runs one seed, with or without a hazard that the product is known not to withstand.
pub(crate) fn simulate(run: &mut Run, hazard: Option<Hazard>) {
    let setup = Setup::draw(run, hazard);
    let mut world = World::new(run, &setup);
    world.storm();
    world.heal();
}
