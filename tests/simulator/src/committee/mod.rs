//! A coordinator, signers, a staker and an auditor. They go through a storm of faults, and then a
//! calm in which they must make progress. Some seeds end with a drill, which times one promise.
//!
//! Every decision is the product's own state machine. The code here only stands in for the world
//! around those machines: the network, the disks, the clock and Bitcoin.

mod chain;
mod coordinator;
mod drills;
mod env;
mod flood;
mod machine;
mod market;
mod member;
mod mempool;
mod network;
mod oracle;
#[path = "../../../../devnet/src/chain/policy.rs"]
mod policy;
mod poster;
mod referee;
mod rogue;
mod setup;
mod staker;
mod storm;
mod view;
mod world;

pub(crate) use self::chain::spending;
pub(crate) use self::oracle::NUMS;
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
    "format 1",
    "format 2",
    "standby asked",
    "primary killed in round 1",
    "primary killed in round 2",
    "primary killed on call",
    "attempt withdrawn",
    "standby promoted",
    "primary handed over",
    "commitment finished after a hand-over",
    "standby asked for promotion",
    "two primaries",
    "two signers signed one attempt",
    "secret released",
    "release on version 1",
    "signer filled to its capacity",
    "suspended member invited",
    "coordinator's roll call",
    "roll call in a stream",
    "roll call underpaid",
    "roll call paid in crumbs",
    "roll call with a stale rate",
    "roll call for another committee",
    "roll call on a format 1 committee",
    "junk answer",
    "replayed answer",
    "answer by another member",
    "roll call answered",
    "absent from a roll call",
    "reorganisation across a roll call",
    "answer before its roll call",
    "answer posted again",
    "two verdicts in one outage",
    "back-off doubled",
    "offence expired",
    "made-up request accepted",
    "large request accepted",
    "expiring request accepted",
    "flood turned away",
    "daily quota reached",
    "challenge with the coordinator's request",
    "standby took over in round 1",
    "standby took over in round 2",
    "newcomer served in a flood",
    "dead member called and suspended",
    "dead member suspended in a flood",
    "suspended member signed",
    "stream withstood",
];

pub(crate) fn simulate(run: &mut Run) {
    let setup = Setup::draw(run);
    let mut world = World::new(run, &setup);
    world.storm();
    world.heal();
    world.drill();
}

/// Whether more requests wait in this seed than the signers have room for.
#[cfg(test)]
pub(crate) fn has_crowd(seed: u64) -> bool {
    Setup::draw(&mut Run::new(seed, false)).load == setup::Load::Crowd
}
