//! The loop that follows Bitcoin.

use std::future::pending;
use std::time::Duration;

use covenant_chain::{ChainError, Follower};
use covenant_protocol::BlockRef;
use covenant_protocol::fallback::Fold;
use tokio_util::sync::CancellationToken;

/// Brings a [`Follower`] to its node's tip again and again, until the daemon stops.
///
/// The caller owns the loop's body, and with it the follower between two turns:
///
/// ```no_run
/// # use std::time::Duration;
/// # use covenant_daemon::FollowLoop;
/// # async fn example(mut follower: covenant_chain::Follower, stop: tokio_util::sync::CancellationToken) {
/// let mut turns = FollowLoop::new(Duration::from_secs(1), stop);
/// while let Some(synced) = turns.next(&mut follower).await {
///     match synced {
///         Ok(tip) => println!("at block {}", tip.height),
///         Err(error) => println!("the node is down or behind: {error}"),
///     }
///     if let Some(problem) = follower.check_index().await {
///         println!("chain index: {problem}");
///     }
/// }
/// follower.close().await;
/// # }
/// ```
///
/// A failure does not lengthen the pause. The node is the operator's own, and deadlines on Bitcoin
/// keep running while it is down.
#[derive(Debug)]
pub struct FollowLoop {
    poll_interval: Duration,
    stop: CancellationToken,
    has_begun: bool,
}

impl FollowLoop {
    /// Makes a loop whose first turn comes at once.
    pub fn new(poll_interval: Duration, stop: CancellationToken) -> Self {
        Self {
            poll_interval,
            stop,
            has_begun: false,
        }
    }

    /// Pauses for the poll interval, and reads up to the node's tip. Returns `None` once the daemon
    /// stops.
    ///
    /// After an error the follower may hold a shorter history than before, so nothing should be
    /// decided from it. A follower whose index is new cannot tell that its node lags, so even after
    /// a success nothing may be given up for good only because the ledger has not reached it.
    pub async fn next<F: Fold>(
        &mut self,
        follower: &mut Follower<F>,
    ) -> Option<Result<BlockRef, ChainError>> {
        self.next_or_sooner(follower, pending::<()>()).await
    }

    /// Like [`next`](Self::next), but the pause ends early when `wake` resolves.
    pub async fn next_or_sooner<F: Fold>(
        &mut self,
        follower: &mut Follower<F>,
        wake: impl Future,
    ) -> Option<Result<BlockRef, ChainError>> {
        // A sync is safe to cut short: the index takes whole blocks, as it must to survive a crash.
        self.turn(wake, follower.sync(|_, _| ())).await
    }

    async fn turn<T>(&mut self, wake: impl Future, sync: impl Future<Output = T>) -> Option<T> {
        let pause = self.has_begun.then_some(self.poll_interval);
        self.has_begun = true;
        let turn = async {
            if let Some(pause) = pause {
                _ = tokio::time::timeout(pause, wake).await;
            }
            sync.await
        };
        self.stop.run_until_cancelled(turn).await
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::FutureExt;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[tokio::test]
    async fn the_first_turn_comes_at_once_and_a_later_one_only_when_woken() {
        let mut turns = FollowLoop::new(HOUR, CancellationToken::new());
        let first = turns.turn(pending::<()>(), ready(1)).now_or_never();
        assert_eq!(first, Some(Some(1)));
        assert_eq!(turns.turn(pending::<()>(), ready(2)).now_or_never(), None);
        assert_eq!(turns.turn(ready(()), ready(3)).await, Some(3));
    }

    #[tokio::test]
    async fn a_turn_comes_after_each_poll_interval() {
        let mut turns = FollowLoop::new(Duration::from_millis(1), CancellationToken::new());
        for turn in 0..3 {
            assert_eq!(turns.turn(pending::<()>(), ready(turn)).await, Some(turn));
        }
    }

    #[tokio::test]
    async fn a_stop_ends_a_sync_that_hangs_and_allows_no_later_turn() {
        let stop = CancellationToken::new();
        let mut turns = FollowLoop::new(HOUR, stop.clone());
        let hanging = async {
            stop.cancel();
            pending::<()>().await;
        };
        assert_eq!(turns.turn(pending::<()>(), hanging).await, None);
        assert_eq!(turns.turn(ready(()), ready(())).await, None);
    }
}
