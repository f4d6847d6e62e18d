//! Exchanges feeds with one peer, from where the last exchange stopped.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_protocol::{Refusal, Tag};
use tokio::time::Instant;

use super::{Collector, CollectorState};
use crate::api::Receipt;
use crate::health::Source;
use crate::node::problem::ProblemKey;
use crate::{GadgetError, NodeClient, notes};

/// How long a peer holds a request for the next page while it has nothing new.
const LONG_POLL: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A cursor that is lost costs only a repeat, so it is seldom written.
const SAVE_EVERY: Duration = Duration::from_secs(30);

/// How far the exchange with one peer has come, in one direction.
struct Cursor {
    collector: Arc<Collector>,
    /// The key of the exchange's problem.
    key: ProblemKey,
    /// The name under which the cursor is stored, which must never change. It holds the peer's
    /// whole URL, so it must not be shown.
    note: String,
    /// The id of the peer's feed. A peer with another id has lost its items, or numbers them
    /// differently.
    peer_feed: String,
    /// The number of the last item that needs no repeat.
    number: u64,
    saved_at: Instant,
    backoff: Backoff,
}

impl Cursor {
    async fn load(collector: Arc<Collector>, key: ProblemKey, note: String) -> Self {
        // A cursor that cannot be read begins at the feed's start.
        let stored = notes::read(&collector.feed.db, &note).await;
        let (peer_feed, number) = stored.ok().flatten().unwrap_or_default();
        Self {
            collector,
            key,
            note,
            peer_feed,
            number,
            saved_at: Instant::now(),
            backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
        }
    }

    /// Goes back to the start, and returns true, if the peer's feed is another than before.
    fn restart_unless_for(&mut self, peer_feed: &str) -> bool {
        let is_other = self.peer_feed != peer_feed;
        if is_other {
            peer_feed.clone_into(&mut self.peer_feed);
            self.number = 0;
        }
        is_other
    }

    /// Moves past the items that were taken. It is an error if some of `numbers` were not.
    async fn advance(&mut self, numbers: &[u64], receipt: Receipt) -> Result<(), GadgetError> {
        for &number in numbers.iter().take(receipt.taken) {
            self.number = self.number.max(number);
        }
        if self.saved_at.elapsed() > SAVE_EVERY {
            let db = &self.collector.feed.db;
            let stored = (&self.peer_feed, self.number);
            // A failure is the database's problem, and says nothing about the peer.
            _ = notes::write(db.pool(), &self.note, &stored).await;
            self.saved_at = Instant::now();
        }
        if receipt.taken < numbers.len() {
            let unexplained = || Refusal::new(Tag::Unknown, "it took nothing");
            return Err(receipt.refusal.unwrap_or_else(unexplained).into());
        }
        self.collector.problems.clear(self.key.clone());
        self.backoff.reset();
        Ok(())
    }

    async fn back_off(&mut self, error: GadgetError) {
        self.collector.problems.raise(self.key.clone(), error);
        self.backoff.wait().await;
    }
}

fn pull_note(peer: &NodeClient) -> String {
    format!("fetching from {}", peer.url())
}

fn push_note(peer: &NodeClient) -> String {
    format!("sending to {}", peer.url())
}

/// What one request for a peer's next page brought.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fetched {
    Items,
    Nothing,
    /// The peer has another feed than before, which must be read from its start.
    OtherFeed,
}

/// Takes all that `peer` has, and then each new item.
pub(super) async fn pull(collector: Arc<Collector>, source: Source, peer: NodeClient) {
    collector.wait_for_bitcoin().await;
    let key = ProblemKey::FetchingFrom(source);
    let note = pull_note(&peer);
    let mut cursor = Cursor::load(Arc::clone(&collector), key, note).await;

    // The peer counts as tried once its feed is read to the end, or fails.
    let mut outcome = fetch(&peer, &mut cursor, Duration::ZERO).await;
    while matches!(outcome, Ok(Fetched::Items | Fetched::OtherFeed)) {
        outcome = fetch(&peer, &mut cursor, Duration::ZERO).await;
    }
    collector
        .state
        .send_modify(CollectorState::mark_source_tried);

    loop {
        // After a failure the peer may have a new feed, and a long poll beyond its end would hide
        // that.
        let wait = match outcome {
            Ok(Fetched::Items | Fetched::Nothing) => LONG_POLL,
            Ok(Fetched::OtherFeed) => Duration::ZERO,
            Err(error) => {
                cursor.back_off(error).await;
                Duration::ZERO
            }
        };
        outcome = fetch(&peer, &mut cursor, wait).await;
    }
}

async fn fetch(
    peer: &NodeClient,
    cursor: &mut Cursor,
    wait: Duration,
) -> Result<Fetched, GadgetError> {
    let page = peer.page(cursor.number, wait).await?;
    if cursor.restart_unless_for(&page.feed) {
        return Ok(Fetched::OtherFeed);
    }
    let receipt = cursor.collector.take(page.batch).await;
    cursor.advance(&page.numbers, receipt).await?;
    Ok(if page.numbers.is_empty() {
        Fetched::Nothing
    } else {
        Fetched::Items
    })
}

/// Sends `peer` all of this node's feed, and then each new item.
pub(crate) async fn push(collector: Arc<Collector>, source: Source, peer: NodeClient) {
    collector.wait_for_bitcoin().await;
    let key = ProblemKey::SendingTo(source);
    let note = push_note(&peer);
    let mut cursor = Cursor::load(Arc::clone(&collector), key, note).await;
    loop {
        let Err(error) = push_until_failure(&collector, &peer, &mut cursor).await;
        cursor.back_off(error).await;
    }
}

async fn push_until_failure(
    collector: &Collector,
    peer: &NodeClient,
    cursor: &mut Cursor,
) -> Result<Infallible, GadgetError> {
    cursor.restart_unless_for(&peer.status().await?.feed);
    loop {
        // This is read before the page, so that an item that comes in between ends the wait.
        let last_number = collector.state.borrow().last_number;
        let page = collector.page(cursor.number).await?;
        if page.numbers.is_empty() {
            collector.problems.clear(cursor.key.clone());
            collector
                .wait_until(|state| state.last_number > last_number)
                .await;
            continue;
        }
        let receipt = peer.send(&page.batch).await?;
        cursor.advance(&page.numbers, receipt).await?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cursors_are_stored_under_the_names_that_the_first_release_gave_them() {
        let peer = NodeClient::new(&"a:1/Tok3n".to_owned().into()).unwrap();
        assert_eq!(pull_note(&peer), "fetching from http://a:1/Tok3n/");
        assert_eq!(push_note(&peer), "sending to http://a:1/Tok3n/");
    }
}
