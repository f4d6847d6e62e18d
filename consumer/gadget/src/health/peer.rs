//! Checks a finality node, a watchtower or a coordinator, and compares its heights with our own.
//!
//! Nothing that a peer says is verified. So its word can show that peer to be of no use, but about
//! our own nodes it gives only a warning.

use std::time::{Duration, Instant};

use covenant_finality::{ChainId, Consumer, ConsumerHeight};
use covenant_protocol::{CommitteeId, Height, Refusal};
use tokio::time::{sleep, timeout};

use super::{CHECK_EVERY, PATIENCE, Source};
use crate::api::NodeStatus;
use crate::{GadgetError, NodeClient};

/// A peer may be ahead by the Bitcoin blocks that are on their way to us.
const MAX_LEAD_BLOCKS: u32 = 2;
/// A peer that lacks more Bitcoin blocks than this refuses votes and packages that we would take.
const MAX_LAG_BLOCKS: u32 = 6;
/// The consumer heights by which two sound nodes may differ.
const MAX_GAP_HEIGHTS: u64 = 20;
/// A gap that closes within this time was only a burst of blocks.
const GAP_MUST_LAST: Duration = Duration::from_secs(5);

/// How far a daemon has come on both chains. A height is `None` if it is unknown, or does not apply.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tips {
    pub(crate) bitcoin: Option<Height>,
    pub(crate) consumer: Option<ConsumerHeight>,
}

impl Tips {
    /// Returns our own heights. No daemon reads a Bitcoin block below the chain's start height, so
    /// until Bitcoin is there, nothing can be compared.
    pub(crate) fn own(
        terms: &Consumer,
        bitcoin: Option<Height>,
        consumer: Option<ConsumerHeight>,
    ) -> Self {
        Self {
            bitcoin: bitcoin.filter(|&tip| tip >= terms.start_height),
            consumer,
        }
    }
}

/// Why a peer is of no use at present. Each text follows the peer's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerFlaw {
    /// The error names the peer itself.
    #[error(transparent)]
    Call(GadgetError),
    #[error("refuses: {0}")]
    Refuses(Refusal),
    #[error("does not answer within {} seconds", PATIENCE.as_secs())]
    Silent,
    #[error("is for chain {0}")]
    WrongChain(ChainId),
    #[error("serves committee {0}, whose file is not in `committees`")]
    WrongCommittee(CommitteeId),
    #[error("is a watchtower, and makes no timestamps")]
    NoFinalityNode,
    #[error("cannot write its database, so it takes no votes")]
    Unwritable,
    #[error("is stale: it has read Bitcoin only up to block {0}")]
    Stale(Height),
}

impl From<GadgetError> for PeerFlaw {
    fn from(error: GadgetError) -> Self {
        match error {
            GadgetError::Refused(refusal) => Self::Refuses(refusal),
            other => Self::Call(other),
        }
    }
}

/// What one check has found, in words.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct PeerFindings {
    /// Why the peer is of no use.
    pub(crate) unfit: Option<String>,
    /// That it finalises nothing, although it works.
    pub(crate) stalled: Option<String>,
    /// That it claims to be ahead of us.
    pub(crate) ahead: Option<String>,
}

/// Since when a condition has held at every check.
#[derive(Debug, Default)]
struct Streak(Option<Instant>);

impl Streak {
    fn has_lasted(&mut self, holds: bool, now: Instant) -> bool {
        self.0 = holds.then(|| self.0.unwrap_or(now));
        self.0.is_some_and(|since| now - since >= GAP_MUST_LAST)
    }
}

/// Judges the answers of one peer.
#[derive(Debug, Default)]
struct PeerJudge {
    bitcoin_lead: Streak,
    bitcoin_lag: Streak,
    consumer_lead: Streak,
    consumer_lag: Streak,
}

impl PeerJudge {
    fn judge(
        &mut self,
        source: &Source,
        answer: Result<Tips, PeerFlaw>,
        ours: Tips,
        now: Instant,
    ) -> PeerFindings {
        let theirs = answer.as_ref().copied().unwrap_or_default();
        let mut flaw = answer.err();
        let mut findings = PeerFindings::default();

        let leads = is_ahead_on_consumer_chain(theirs, ours);
        if self.consumer_lead.has_lasted(leads, now) {
            findings.ahead = Some(format!(
                "the node at {source} claims final blocks more than {MAX_GAP_HEIGHTS} heights above ours; check the CometBFT node"
            ));
        }
        let lags = is_ahead_on_consumer_chain(ours, theirs);
        if self.consumer_lag.has_lasted(lags, now) {
            findings.stalled = Some(format!(
                "the node at {source} is more than {MAX_GAP_HEIGHTS} heights behind with finalising; see its status"
            ));
        }
        let leads = bitcoin_lead(theirs, ours) > MAX_LEAD_BLOCKS;
        if self.bitcoin_lead.has_lasted(leads, now)
            && let Some((claimed, own)) = theirs.bitcoin.zip(ours.bitcoin)
        {
            findings.ahead = Some(format!(
                "the node at {source} claims Bitcoin block {claimed}, and we have read block {own}; check the Bitcoin node's peers"
            ));
        }
        let lags = bitcoin_lead(ours, theirs) > MAX_LAG_BLOCKS;
        if self.bitcoin_lag.has_lasted(lags, now) {
            flaw = theirs.bitcoin.map(PeerFlaw::Stale);
        }

        findings.unfit = flaw.map(|flaw| match flaw {
            PeerFlaw::Call(error) => error.to_string(),
            other => format!("the node at {source} {other}"),
        });
        findings
    }
}

/// By how many Bitcoin blocks `first` is known to be ahead of `second`.
fn bitcoin_lead(first: Tips, second: Tips) -> u32 {
    let heights = first.bitcoin.zip(second.bitcoin);
    heights.map_or(0, |(first, second)| first.since(second))
}

fn is_ahead_on_consumer_chain(first: Tips, second: Tips) -> bool {
    let heights = first.consumer.zip(second.consumer);
    heights.is_some_and(|(first, second)| first.0.saturating_sub(second.0) > MAX_GAP_HEIGHTS)
}

/// Asks a finality node or a watchtower how far it has come on `chain`.
pub(crate) async fn ask_node(node: &NodeClient, chain: &ChainId) -> Result<Tips, PeerFlaw> {
    read_status(node.status().await?, chain)
}

fn read_status(status: NodeStatus, chain: &ChainId) -> Result<Tips, PeerFlaw> {
    if status.chain_id != *chain {
        return Err(PeerFlaw::WrongChain(status.chain_id));
    }
    if status.unwritable {
        return Err(PeerFlaw::Unwritable);
    }
    Ok(Tips {
        bitcoin: Some(status.progress.bitcoin_height),
        consumer: status.progress.next_height.map(|next| next.minus(1)),
    })
}

/// Tells `report` again and again what the answers to `ask` show. It never returns.
pub(crate) async fn watch<Answer: Future<Output = Result<Tips, PeerFlaw>>>(
    source: &Source,
    ask: impl Fn() -> Answer,
    ours: impl Fn() -> Tips,
    report: impl Fn(PeerFindings),
) {
    let mut judge = PeerJudge::default();
    loop {
        let answer = timeout(PATIENCE, ask()).await;
        let answer = answer.unwrap_or(Err(PeerFlaw::Silent));
        report(judge.judge(source, answer, ours(), Instant::now()));
        sleep(CHECK_EVERY).await;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const OURS: Tips = tips(100, 1_000);

    const fn tips(bitcoin: u32, consumer: u64) -> Tips {
        Tips {
            bitcoin: Some(Height(bitcoin)),
            consumer: Some(ConsumerHeight(consumer)),
        }
    }

    fn source() -> Source {
        Source::new(0, "http://peer:1/")
    }

    /// Returns the findings after the last of `answers`, which come three seconds apart.
    fn after(ours: Tips, answers: &[Tips]) -> PeerFindings {
        let mut judge = PeerJudge::default();
        let mut now = Instant::now();
        let mut findings = PeerFindings::default();
        for &theirs in answers {
            findings = judge.judge(&source(), Ok(theirs), ours, now);
            now += Duration::from_secs(3);
        }
        findings
    }

    fn lasting(theirs: Tips) -> PeerFindings {
        after(OURS, &[theirs; 3])
    }

    #[test]
    fn small_gaps_in_either_direction_are_no_problem() {
        for theirs in [OURS, tips(102, 1_020), tips(94, 980)] {
            assert_eq!(lasting(theirs), PeerFindings::default());
        }
    }

    #[test]
    fn a_peer_that_claims_to_be_ahead_gives_a_warning_and_stays_in_use() {
        for (theirs, advice) in [
            (tips(103, 1_000), "Bitcoin block 103"),
            (tips(100, 1_021), "CometBFT node"),
            (tips(u32::MAX, u64::MAX), "Bitcoin block 4294967295"),
        ] {
            let findings = lasting(theirs);
            assert!(findings.ahead.unwrap().contains(advice));
            assert_eq!(findings.unfit, None);
        }
    }

    #[test]
    fn a_peer_that_lacks_bitcoin_blocks_is_unfit_and_one_that_lacks_final_blocks_is_only_stalled() {
        assert_eq!(
            lasting(tips(93, 1_000)).unfit.unwrap(),
            "the node at http://peer:1/ is stale: it has read Bitcoin only up to block 93"
        );
        let findings = lasting(tips(100, 979));
        assert!(findings.stalled.is_some());
        assert_eq!(findings.unfit, None);
    }

    #[test]
    fn a_gap_counts_only_once_it_has_lasted_and_ends_at_once() {
        for gap in [tips(200, 2_000), tips(1, 1)] {
            let nothing = PeerFindings::default();
            assert_eq!(after(OURS, &[gap, gap]), nothing);
            assert_eq!(after(OURS, &[gap, gap, OURS, gap]), nothing);
            assert_ne!(after(OURS, &[gap, gap, gap]), nothing);
            assert_eq!(after(OURS, &[gap, gap, gap, OURS]), nothing);
        }
    }

    #[test]
    fn an_unknown_height_is_compared_with_nothing() {
        let unknown = Tips::default();
        assert_eq!(after(unknown, &[OURS; 3]), PeerFindings::default());
        assert_eq!(lasting(unknown), PeerFindings::default());
    }

    #[test]
    fn a_peer_that_has_read_no_block_is_stale_only_once_the_chain_has_started() {
        let terms = Consumer::new(
            "c-1".parse().unwrap(),
            bitcoin::Network::Regtest,
            Height(500),
        );
        let is_stale = |tip| {
            let ours = Tips::own(&terms, Some(Height(tip)), None);
            after(ours, &[tips(0, 0); 3]).unfit.is_some()
        };
        assert!(!is_stale(499));
        assert!(is_stale(500));
    }

    #[test]
    fn a_peer_that_falls_silent_is_unfit_at_once_and_its_claim_lapses() {
        let mut judge = PeerJudge::default();
        let start = Instant::now();
        judge.judge(&source(), Ok(tips(200, 2_000)), OURS, start);
        let findings = judge.judge(&source(), Err(PeerFlaw::Silent), OURS, start + PATIENCE);
        assert!(findings.unfit.unwrap().contains("does not answer"));
        assert_eq!(findings.ahead, None);
    }

    #[test]
    fn a_node_of_another_chain_or_with_an_unwritable_database_is_unfit() {
        let chain = "c-1".parse().unwrap();
        let first_release = json!({
            "chain_id": "c-1", "feed": "f", "bitcoin_height": 100, "next_height": 1_001,
            "latest": null, "stake_sat": 0, "validators": [], "halted": null, "timestamps": null,
        });
        let mut status: NodeStatus = serde_json::from_value(first_release).unwrap();
        assert_eq!(read_status(status.clone(), &chain).unwrap(), OURS);

        let other_chain = read_status(status.clone(), &"c-2".parse().unwrap());
        assert!(matches!(other_chain, Err(PeerFlaw::WrongChain(_))));

        status.unwritable = true;
        let unwritable = read_status(status, &chain);
        assert!(matches!(unwritable, Err(PeerFlaw::Unwritable)));
    }
}
