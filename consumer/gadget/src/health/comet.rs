//! Checks that a CometBFT node is on the right chain, and keeps up with it.

use std::time::{Duration, Instant, SystemTime};

use covenant_finality::ConsumerHeight;
use humantime_serde::re::humantime::format_duration;
use tokio::time::{sleep, timeout};

use super::{CHECK_EVERY, PATIENCE};
use crate::comet::{Comet, SyncStatus};

/// An address may stand for several nodes, which differ by a block or two.
const MAX_SETBACK_HEIGHTS: u64 = 2;

/// Why a CometBFT node cannot be relied on for the chain's next block.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CometFlaw {
    #[error("{0}")]
    Failed(String),
    #[error("it does not answer within {} seconds", PATIENCE.as_secs())]
    Silent,
    #[error("it is still catching up; wait, or check its peers")]
    CatchingUp,
    #[error("it has gone back below height {0}, which it has shown before; let it catch up")]
    WentBack(ConsumerHeight),
    #[error(
        "it has had no block after height {latest} for {}; check its peers, or set max_block_age to \"off\" if the chain makes no empty blocks",
        format_duration(*limit)
    )]
    Stale {
        latest: ConsumerHeight,
        limit: Duration,
    },
}

/// One answer of the node, and the clocks when it came.
#[derive(Debug, Clone, Copy)]
struct Observation {
    sync: SyncStatus,
    /// The last height that the daemon had taken from the node before it asked.
    used: Option<ConsumerHeight>,
    now: Instant,
    wall_clock: SystemTime,
}

/// The highest block that the node has shown, and how old it was when it was first seen.
#[derive(Debug, Clone, Copy)]
struct HighestBlock {
    height: ConsumerHeight,
    seen_at: Instant,
    age_when_seen: Duration,
}

/// Judges the answers of one node.
#[derive(Debug)]
struct CometJudge {
    max_block_age: Option<Duration>,
    highest: Option<HighestBlock>,
}

impl CometJudge {
    fn new(max_block_age: Option<Duration>) -> Self {
        Self {
            max_block_age,
            highest: None,
        }
    }

    fn judge(&mut self, seen: Observation) -> Option<CometFlaw> {
        let age = self.age_of_latest(seen);
        let latest = seen.sync.span.latest;
        if seen.sync.is_catching_up {
            return Some(CometFlaw::CatchingUp);
        }
        if let Some(used) = seen.used
            && latest.plus(MAX_SETBACK_HEIGHTS) < used
        {
            return Some(CometFlaw::WentBack(used));
        }
        let limit = self.max_block_age.filter(|&limit| age > limit)?;
        Some(CometFlaw::Stale { latest, limit })
    }

    fn age_of_latest(&mut self, seen: Observation) -> Duration {
        let height = seen.sync.span.latest;
        let stated_time = seen.sync.latest_time;
        let stated_age = stated_time
            .and_then(|time| seen.wall_clock.duration_since(time).ok())
            .unwrap_or_default();
        let age_when_seen = match self.highest {
            None => stated_age,
            // A block bears the time of the votes for its parent. After a pause that is long ago,
            // so a block that was seen to arrive is new whatever it says.
            Some(highest) if height > highest.height => Duration::ZERO,
            Some(highest) => {
                let age = highest.age_when_seen + (seen.now - highest.seen_at);
                let is_lower = height < highest.height;
                return if is_lower { age.max(stated_age) } else { age };
            }
        };
        self.highest = Some(HighestBlock {
            height,
            seen_at: seen.now,
            age_when_seen,
        });
        age_when_seen
    }
}

/// Tells `report` again and again what is wrong with the node. It never returns.
///
/// `used` gives the last height whose block the daemon has voted for or finalised.
pub(crate) async fn watch(
    comet: &Comet,
    max_block_age: Option<Duration>,
    used: impl Fn() -> Option<ConsumerHeight>,
    report: impl Fn(Option<CometFlaw>),
) {
    let mut judge = CometJudge::new(max_block_age);
    loop {
        let used = used();
        let flaw = match timeout(PATIENCE, comet.sync_status()).await {
            Ok(Ok(sync)) => judge.judge(Observation {
                sync,
                used,
                now: Instant::now(),
                wall_clock: SystemTime::now(),
            }),
            Ok(Err(error)) => Some(CometFlaw::Failed(error.cause())),
            Err(_) => Some(CometFlaw::Silent),
        };
        report(flaw);
        sleep(CHECK_EVERY).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::comet::Span;

    const LIMIT: Duration = Duration::from_secs(600);

    /// A judge, and clocks that count seconds from 0.
    struct Fixture {
        judge: CometJudge,
        start: Instant,
    }

    impl Fixture {
        fn new(limit: Option<Duration>) -> Self {
            Self {
                judge: CometJudge::new(limit),
                start: Instant::now(),
            }
        }

        fn answer(&self, now: u64, height: u64, block_time: Option<u64>) -> Observation {
            let wall_clock = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            let sync = SyncStatus {
                span: Span {
                    earliest: ConsumerHeight(1),
                    latest: ConsumerHeight(height),
                },
                latest_time: block_time.map(wall_clock),
                is_catching_up: false,
            };
            Observation {
                sync,
                used: None,
                now: self.start + Duration::from_secs(now),
                wall_clock: wall_clock(now),
            }
        }

        fn is_stale(&mut self, now: u64, height: u64, block_time: Option<u64>) -> bool {
            let flaw = self.judge.judge(self.answer(now, height, block_time));
            matches!(flaw, Some(CometFlaw::Stale { .. }))
        }
    }

    #[test]
    fn a_node_is_stale_once_its_latest_block_is_older_than_the_limit() {
        let mut fixture = Fixture::new(Some(LIMIT));
        assert!(!fixture.is_stale(1_000, 7, Some(900)));
        assert!(!fixture.is_stale(1_500, 7, Some(900)));
        assert!(fixture.is_stale(1_501, 7, Some(900)));
    }

    #[test]
    fn an_old_block_is_stale_at_the_first_look_and_the_next_is_new_whatever_time_it_bears() {
        let mut fixture = Fixture::new(Some(LIMIT));
        assert!(fixture.is_stale(5_000, 7, Some(900)));
        assert!(!fixture.is_stale(5_002, 8, Some(901)));
        assert!(fixture.is_stale(5_603, 8, Some(901)));
    }

    #[test]
    fn a_chain_without_blocks_or_with_a_fast_clock_ages_from_the_first_look() {
        for (height, block_time) in [(0, None), (7, Some(1_000_000))] {
            let mut fixture = Fixture::new(Some(LIMIT));
            assert!(!fixture.is_stale(5_000, height, block_time));
            assert!(fixture.is_stale(5_601, height, block_time));
        }
    }

    #[test]
    fn two_stuck_nodes_behind_one_address_do_not_pass_for_a_growing_chain() {
        let mut fixture = Fixture::new(Some(LIMIT));
        assert!(!fixture.is_stale(1_000, 8, Some(1_000)));
        assert!(!fixture.is_stale(1_500, 7, Some(995)));
        assert!(fixture.is_stale(1_601, 8, Some(1_000)));
    }

    #[test]
    fn without_a_limit_no_block_is_too_old() {
        assert!(!Fixture::new(None).is_stale(1_000_000, 7, Some(1)));
    }

    #[test]
    fn a_node_that_is_catching_up_or_has_lost_blocks_is_flawed_even_without_a_limit() {
        let mut fixture = Fixture::new(None);
        let mut seen = fixture.answer(10, 7, Some(10));
        seen.used = Some(ConsumerHeight(9));
        assert_eq!(fixture.judge.judge(seen), None);

        seen.used = Some(ConsumerHeight(10));
        let went_back = CometFlaw::WentBack(ConsumerHeight(10));
        assert_eq!(fixture.judge.judge(seen), Some(went_back));

        seen.sync.is_catching_up = true;
        assert_eq!(fixture.judge.judge(seen), Some(CometFlaw::CatchingUp));
    }
}
