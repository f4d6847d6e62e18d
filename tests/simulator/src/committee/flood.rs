//! Strangers who fill the queue with requests for coins that they do not have.

use bitcoin::{Amount, ScriptBuf, TxOut};
use covenant_coordinator::scheduler::Caller;
use covenant_protocol::Lock;

use super::coordinator::Coordinator;
use super::env::Env;
use super::staker::draw_request;

/// The outputs that make a draft large: its challenge takes about a dozen pieces.
const LARGE_DRAFT_OUTPUTS: usize = 48;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Junk {
    /// It is like a staker's request.
    MadeUp,
    /// It is dear to put into a challenge.
    Large,
    /// Its lock comes too near before a challenge's post has expired.
    Expiring,
}

impl Junk {
    pub(super) const ALL: [Self; 3] = [Self::MadeUp, Self::Large, Self::Expiring];

    /// Sends one request of this kind from the address `client`. The staker's address is 0.
    pub(super) fn send(self, env: &mut Env<'_>, coordinator: &mut Coordinator, client: u8) {
        let terms = env.committee.terms();
        let lock = if self == Self::Expiring {
            let spare_blocks = env.run.dice.u32(..u32::from(terms.fallback.max_fee_age));
            let blocks = terms.policy.min_lock_blocks + spare_blocks;
            Lock::Until(env.chain.tip().height.plus(blocks))
        } else {
            Lock::Blocks(env.run.dice.u16(20..))
        };
        let mut request = draw_request(env, lock);
        if self == Self::Large {
            let padding = TxOut {
                value: Amount::from_sat(1_000),
                script_pubkey: ScriptBuf::new_p2a(),
            };
            let outputs = &mut request.funding.output;
            outputs.resize(LARGE_DRAFT_OUTPUTS, padding);
        }
        env.referee.admit(&request);
        let caller = Caller::Anonymous(client);
        let event = match coordinator.accept(env, request.id(), &request, caller) {
            Ok(()) if self == Self::MadeUp => "made-up request accepted",
            Ok(()) if self == Self::Large => "large request accepted",
            Ok(()) => "expiring request accepted",
            Err(_) => "flood turned away",
        };
        env.run.note(event, client);
    }
}

/// Has each of `clients` strangers send `each` requests of the given kinds, one client after the
/// other.
pub(super) fn flood(
    env: &mut Env<'_>,
    coordinator: &mut Coordinator,
    kinds: &[Junk],
    clients: u8,
    each: usize,
) {
    for client in 1..=clients {
        for _ in 0..each {
            let junk = *env.run.pick(kinds).expect("a flood has a kind");
            junk.send(env, coordinator, client);
        }
    }
}
