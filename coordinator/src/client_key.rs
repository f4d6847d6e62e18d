//! The name under which the scheduler and the store know a client.

use bitcoin::hashes::{Hash, HashEngine, sha256};
use covenant_protocol::CommitteeId;
use covenant_service::Client;

use crate::scheduler::Caller;

const TAG: &[u8] = b"covenant/v1/client";

/// A hash of a token or an address. It is the same on every coordinator of one committee.
///
/// It does not show a token. An address can be found by trying them all, so the store keeps a key
/// only while it counts something.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientKey(pub(crate) [u8; 16]);

/// Who `client` is to the scheduler. A token is one caller, from whichever address it is shown.
pub(crate) fn caller_of(client: Client, committee: CommitteeId) -> Caller<ClientKey> {
    let tag = sha256::Hash::hash(TAG).to_byte_array();
    let mut engine = sha256::Hash::engine();
    for part in [&tag[..], &tag, &committee.0, &client.identity()] {
        engine.input(part);
    }
    let hash = sha256::Hash::from_engine(engine).to_byte_array();
    let key = ClientKey(std::array::from_fn(|index| hash[index]));
    if client.has_token() {
        Caller::Token(key)
    } else {
        Caller::Anonymous(key)
    }
}
