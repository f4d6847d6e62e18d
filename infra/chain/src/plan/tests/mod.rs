//! Tests of the plan against a model of a node.

mod answering;
mod calling;
mod damaged;
mod last_block;
mod paying;
mod pinned;
mod recovering;
mod relaying;
mod rig;
mod sending;

use bitcoin::{Amount, ScriptBuf, TxOut, WScriptHash, hashes::Hash};
use covenant_protocol::Height;
use covenant_protocol::fallback::Record;

use self::rig::{Rig, START};
use crate::Post;

/// The tenth block after [`START`] is the last in which to raise the fee.
const DEADLINE: Height = Height(START.0 + 11);

/// A record that needs this many pieces if it cannot travel whole.
fn record(pieces: usize) -> Record {
    Record::consumer(vec![7; 76 * pieces - 10])
}

fn post(pieces: usize) -> Post {
    Post::new(record(pieces), DEADLINE, None)
}

/// A post that pays a stipend of 1,000 sat within a budget, as a challenge does.
fn challenge(budget_sat: u64) -> Post {
    let stipend = TxOut {
        value: Amount::from_sat(1_000),
        script_pubkey: ScriptBuf::new_p2wsh(&WScriptHash::all_zeros()),
    };
    Post {
        outputs: vec![stipend],
        budget: Some(Amount::from_sat(budget_sat)),
        ..post(1)
    }
}

/// A rig with one large coin, which has been given `post`.
fn posting(post: Post) -> Rig {
    let mut rig = Rig::new(&[10_000_000]);
    rig.planner.add(post);
    rig
}

/// As [`posting`], with a node that takes a record only in pieces.
fn posting_pieces(pieces: usize) -> Rig {
    let mut rig = posting(post(pieces));
    rig.datacarrier_bytes = 83;
    rig
}
