//! Deletes old votes from the feed.

use std::sync::Arc;
use std::time::Duration;

use covenant_store::unix_time;

use super::{Collector, VoteScope};
use crate::node::problem::ProblemKey;
use crate::notes::column;

const PAUSE: Duration = Duration::from_secs(1);
/// Few enough that no other task waits long for the database.
const VOTES_PER_TURN: u16 = 2_000;

/// Deletes the votes that are older than `keep_for`, but none that a finality node has still to
/// count.
pub(super) async fn run(collector: Arc<Collector>, keep_for: Duration) {
    let keep_seconds = i64::try_from(keep_for.as_secs()).unwrap_or(i64::MAX);
    loop {
        let below_height = match collector.state.borrow().scope {
            VoteScope::AnyHeight => i64::MAX,
            VoteScope::Counting { keep_from, .. } => column(keep_from),
        };
        // The feed's last item stays, since peers wait at its number.
        let delete = sqlx::query(
            "DELETE FROM feed WHERE received_at < ? AND number < (SELECT max(number) FROM feed) AND number IN
             (SELECT number FROM feed WHERE kind = 'vote' AND height < ? ORDER BY height LIMIT ?)",
        );
        let deleted = delete
            .bind(unix_time().saturating_sub(keep_seconds))
            .bind(below_height)
            .bind(VOTES_PER_TURN)
            .execute(collector.feed.db.pool())
            .await;
        collector
            .problems
            .set(ProblemKey::DeletingOldVotes, deleted.err());
        tokio::time::sleep(PAUSE).await;
    }
}
