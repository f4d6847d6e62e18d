//! The RPC methods that each use of a node needs, and a harmless call to each.

use serde_json::{Value, json};

/// What a daemon does with its node. Each use includes the ones before it, but for
/// [`ReadsBonds`](Self::ReadsBonds).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum NodeUse {
    /// It reads blocks, as an auditor does.
    Follows,
    /// It follows, looks up bonds and posts nothing, as a finality node without timestamps does.
    ReadsBonds,
    /// It also posts records, as a signer, a coordinator and a validator do.
    Posts,
    /// It also looks up the blocks that hold bonds, as a finality node does.
    TracksBonds,
    /// It also sends slashes with a child that pays for them, as a watchtower does.
    Slashes,
}

/// A daemon does without these, but then works harder, bids less well, or finds less wrong with its
/// node.
const HELPFUL: [(NodeUse, &str); 6] = [
    (NodeUse::Follows, "getblockheader"),
    (NodeUse::Follows, "getchaintips"),
    (NodeUse::Follows, "getpeerinfo"),
    (NodeUse::Posts, "estimatesmartfee"),
    (NodeUse::Posts, "getprivatebroadcastinfo"),
    (NodeUse::Slashes, "getblockstats"),
];

/// The methods whose answers a survey reads, with the first use that needs each.
const SURVEYED: [(NodeUse, &str); 4] = [
    (NodeUse::Follows, "getblockchaininfo"),
    (NodeUse::Follows, "getnetworkinfo"),
    (NodeUse::Posts, "getmempoolinfo"),
    (NodeUse::Posts, "testmempoolaccept"),
];

/// A call that changes nothing and costs the node next to nothing. Any answer but a refusal of the
/// method itself shows that the method is allowed.
pub(super) struct Probe {
    pub(super) method: &'static str,
    pub(super) params: Value,
}

impl NodeUse {
    pub(super) fn posts(self) -> bool {
        self >= Self::Posts
    }

    /// The probes of the methods that this use needs, and whose answers no survey reads.
    pub(super) fn probes(self) -> Vec<Probe> {
        let unknown_hash = "0".repeat(64);
        let unknown_coin = json!({"txid": unknown_hash, "vout": 0});
        let all = [
            (Self::Follows, "getblockhash", json!([0])),
            (Self::Follows, "getblock", json!([unknown_hash, 0])),
            (Self::Posts, "getmempoolentry", json!([unknown_hash])),
            (Self::Posts, "gettxout", json!([unknown_hash, 0])),
            // An empty text is no transaction, and an empty list no package.
            (Self::Posts, "sendrawtransaction", json!([""])),
            (Self::TracksBonds, "getblockheader", json!([unknown_hash])),
            (Self::Slashes, "submitpackage", json!([[]])),
            (Self::Slashes, "getrawtransaction", json!([unknown_hash])),
            (
                Self::Slashes,
                "gettxspendingprevout",
                json!([[unknown_coin]]),
            ),
        ];
        let finds_bonds = |method| ["gettxout", "getblockheader"].contains(&method);
        all.into_iter()
            .filter(|&(first_use, method, _)| {
                self >= first_use || self == Self::ReadsBonds && finds_bonds(method)
            })
            .map(|(_, method, params)| Probe { method, params })
            .collect()
    }

    /// The methods without which this use fails.
    pub fn needed_methods(self) -> Vec<&'static str> {
        let mut methods = self.select(&SURVEYED);
        methods.extend(self.probes().iter().map(|probe| probe.method));
        methods
    }

    /// Every method that this use calls, as Bitcoin Core's `rpcwhitelist` takes them.
    pub fn whitelist(self) -> String {
        let mut methods = self.needed_methods();
        methods.extend(self.select(&HELPFUL));
        methods.sort_unstable();
        methods.dedup();
        methods.join(",")
    }

    fn select(self, methods: &[(Self, &'static str)]) -> Vec<&'static str> {
        let used = methods.iter().filter(|(first_use, _)| self >= *first_use);
        used.map(|(_, method)| *method).collect()
    }
}
