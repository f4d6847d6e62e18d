//! Judges a node by its survey. This has no I/O and no clock.

use std::time::Duration;

use bitcoin::{Amount, Network};
use covenant_chain::{ChainError, Rejection};
use covenant_config::BitcoinConfig;
use covenant_protocol::printable;
use humantime::format_duration;

use super::survey::{Peer, Survey};
use super::{NodeFindings, NodeUse};

/// The script of a full piece: `OP_RETURN`, two bytes that announce a push, and 80 bytes of data.
pub(super) const PIECE_SCRIPT_BYTES: u64 = 83;

/// Core reports version 28.1 as 280100.
const VERSION_PER_MAJOR: u32 = 10_000;
const MIN_MAJOR_VERSION: u32 = 28;

/// After version 31, only a node with `-privatebroadcast` answers `getprivatebroadcastinfo`.
const FIRST_TO_REVEAL_PRIVATE_BROADCAST: u32 = 319_900;

/// A node may lack this many blocks that others have, since those can be in transit.
const BLOCKS_IN_TRANSIT: u32 = 2;

/// A reason why a node is unfit. Each reads on from "the Bitcoin node", and holds nothing that
/// changes while its cause lasts.
#[derive(Debug, thiserror::Error)]
enum Flaw {
    #[error("does not allow {}; add that to this user's rpcwhitelist", .0.join(", "))]
    Forbids(Vec<&'static str>),
    #[error("does not answer {0}")]
    DoesNotAnswer(&'static str),
    #[error("fails a call to {0} ({1})")]
    Fails(&'static str, String),
    #[error("is version {0}; version {MIN_MAJOR_VERSION} or later is needed")]
    TooOld(u32),
    #[error(
        "is stale: its newest block, {height}, is more than {} old (max_tip_age); check its peers, and this machine's clock",
        format_duration(*.max_age)
    )]
    Stale { height: u32, max_age: Duration },
    #[error("has its network turned off; call setnetworkactive true")]
    NetworkOff,
    #[error("has no peers; check its connection")]
    NoPeers,
    #[error("has no peer that takes transactions; check its connection")]
    NoRelayingPeers,
    #[error("runs with blocksonly, so it sees no fees and no rival transactions; turn that off")]
    BlocksOnly,
    #[error(
        "runs with privatebroadcast, which keeps a record's transactions out of its own mempool; turn that off"
    )]
    PrivateBroadcast,
    #[error(
        "would relay no record; set datacarrier=1, and datacarriersize to {PIECE_SCRIPT_BYTES} or more"
    )]
    SmallDataCarrier,
    #[error("would relay no record: it rejects a sample as \"{}\"; check its relay policy", printable(.0))]
    RejectsSample(String),
    #[error(
        "relays nothing at {0} sat/vB (max_sat_per_vbyte); raise that, or lower its minrelaytxfee"
    )]
    RelayFeeAboveCap(u32),
    #[error(
        "has a full mempool, which takes nothing at {0} sat/vB (max_sat_per_vbyte); raise that"
    )]
    MempoolFeeAboveCap(u32),
}

/// Says what is wrong with the surveyed node, for a daemon with this `usage` and `config`.
pub(super) fn judge(
    survey: &Survey,
    usage: NodeUse,
    config: &BitcoinConfig,
    unix_time: Duration,
) -> NodeFindings {
    let mut flaws = method_flaws(survey);
    flaws.extend(version_flaw(survey));
    flaws.extend(staleness(survey, config, unix_time));
    flaws.extend(connection_flaw(survey, usage));
    if usage.posts() {
        flaws.extend(broadcast_flaw(survey));
        flaws.extend(carrier_flaw(survey));
        flaws.extend(fee_flaw(survey, config.max_sat_per_vbyte));
    }
    let sentences: Vec<_> = flaws.iter().map(Flaw::to_string).collect();
    let unfit = format!("the Bitcoin node {}", sentences.join(". It also "));
    NodeFindings {
        unfit: (!flaws.is_empty()).then_some(unfit),
        behind_peers: lag(survey).map(str::to_owned),
    }
}

fn method_flaws(survey: &Survey) -> Vec<Flaw> {
    let mut forbidden = Vec::new();
    let mut flaws = Vec::new();
    for (method, error) in &survey.failures {
        if error.is_method_unavailable() {
            forbidden.push(*method);
        } else if error.is_outage() {
            // Such an error names the node's address or its cookie, and findings are public.
            flaws.push(Flaw::DoesNotAnswer(method));
        } else {
            flaws.push(Flaw::Fails(method, error.to_string()));
        }
    }
    if !forbidden.is_empty() {
        flaws.insert(0, Flaw::Forbids(forbidden));
    }
    flaws
}

/// A daemon checks this when it starts, but its node can be replaced while it runs.
fn version_flaw(survey: &Survey) -> Option<Flaw> {
    let major = survey.p2p.as_ref()?.version / VERSION_PER_MAJOR;
    (major < MIN_MAJOR_VERSION).then_some(Flaw::TooOld(major))
}

fn staleness(survey: &Survey, config: &BitcoinConfig, unix_time: Duration) -> Option<Flaw> {
    let max_age = config.max_tip_age?;
    // A block's timestamp may be up to two hours ahead.
    let age = unix_time.saturating_sub(Duration::from_secs(survey.chain.time?));
    let height = survey.chain.blocks;
    (age > max_age).then_some(Flaw::Stale { height, max_age })
}

fn connection_flaw(survey: &Survey, usage: NodeUse) -> Option<Flaw> {
    // A regtest node mines its own blocks.
    if survey.network == Network::Regtest {
        return None;
    }
    let p2p = survey.p2p.as_ref()?;
    if p2p.networkactive == Some(false) {
        return Some(Flaw::NetworkOff);
    }
    if p2p.connections == Some(0) {
        return Some(Flaw::NoPeers);
    }
    let takes_none = |peer: &Peer| peer.relaytxes == Some(false);
    let none_relays = !survey.peers.is_empty() && survey.peers.iter().all(takes_none);
    (usage.posts() && none_relays).then_some(Flaw::NoRelayingPeers)
}

fn broadcast_flaw(survey: &Survey) -> Option<Flaw> {
    let p2p = survey.p2p.as_ref()?;
    if p2p.localrelay == Some(false) {
        return Some(Flaw::BlocksOnly);
    }
    // Version 31 answers with or without the option, so there only a queued transaction shows it.
    let queued = &survey.private_broadcasts.as_ref()?.transactions;
    let is_private = p2p.version >= FIRST_TO_REVEAL_PRIVATE_BROADCAST || !queued.is_empty();
    is_private.then_some(Flaw::PrivateBroadcast)
}

/// Under either `carrier` a record can travel in pieces, so a node needs to relay no more than one.
fn carrier_flaw(survey: &Survey) -> Option<Flaw> {
    let mempool = survey.mempool.as_ref();
    let stated_bytes = mempool.and_then(|mempool| mempool.maxdatacarriersize);
    if stated_bytes.is_some_and(|bytes| bytes < PIECE_SCRIPT_BYTES) {
        return Some(Flaw::SmallDataCarrier);
    }
    let objection = survey.sample_objection.as_ref()?;
    match ChainError::Rejected(objection.clone()).rejection()? {
        // The sample has no coin and pays no fee.
        Rejection::InputsMissing | Rejection::FeeTooLow => None,
        Rejection::Oversized => Some(Flaw::SmallDataCarrier),
        _ => Some(Flaw::RejectsSample(objection.clone())),
    }
}

fn fee_flaw(survey: &Survey, cap_sat_per_vbyte: u32) -> Option<Flaw> {
    let mempool = survey.mempool.as_ref()?;
    let cap_per_kvb = Amount::from_sat(u64::from(cap_sat_per_vbyte) * 1_000);
    if mempool.minrelaytxfee > Some(cap_per_kvb) {
        return Some(Flaw::RelayFeeAboveCap(cap_sat_per_vbyte));
    }
    (mempool.mempoolminfee > cap_per_kvb).then_some(Flaw::MempoolFeeAboveCap(cap_sat_per_vbyte))
}

fn lag(survey: &Survey) -> Option<&'static str> {
    let tolerated = i64::from(survey.chain.blocks) + i64::from(BLOCKS_IN_TRANSIT);
    if i64::from(survey.chain.headers) > tolerated {
        return Some(
            "the Bitcoin node has the headers of blocks that it has not got; check its log and its disk",
        );
    }
    // Anyone can connect and claim any height, so the peers that the node chose count first.
    let has_outbound = survey.peers.iter().any(|peer| !peer.inbound);
    let counted = survey
        .peers
        .iter()
        .filter(|peer| !has_outbound || !peer.inbound);
    let claims: Vec<_> = counted
        .map(|peer| peer.startingheight.max(peer.synced_headers))
        .collect();
    let ahead = claims.iter().filter(|&&claim| claim > tolerated).count();
    (2 * ahead > claims.len())
        .then_some("most of the Bitcoin node's peers claim more blocks than it has; check its log")
}
