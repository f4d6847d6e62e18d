//! The name under which the scheduler and the store know a client.

use bitcoin::hashes::{Hash, sha256};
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

impl ClientKey {
    /// The first half of a tagged hash, as in BIP-340.
    fn new(committee: CommitteeId, identity: &[u8]) -> Self {
        let tag = sha256::Hash::hash(TAG).to_byte_array();
        let parts = [&tag[..], &tag, &committee.0, identity];
        let hash = sha256::Hash::hash(&parts.concat()).to_byte_array();
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// Who `client` is to the scheduler. A token is one caller, from whichever address it is shown.
pub(crate) fn caller_of(client: Client, committee: CommitteeId) -> Caller<ClientKey> {
    let key = ClientKey::new(committee, &client.identity());
    if client.has_token() {
        Caller::Token(key)
    } else {
        Caller::Anonymous(key)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hex::DisplayHex;

    use super::*;

    /// Keys are stored, and coordinators of two releases may share them.
    #[test]
    fn the_key_of_an_address_never_changes() {
        let key = ClientKey::new(CommitteeId([1; 32]), &[192, 0, 2, 1]);
        assert_eq!(
            key.0.to_lower_hex_string(),
            "b7227312b8a5c5e23b8d3780ee02f0ca"
        );
    }
}
