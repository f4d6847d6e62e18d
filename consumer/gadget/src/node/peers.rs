//! Exchanging feeds with one peer, from where the last exchange stopped.

use std::convert::Infallible;
use std::time::Duration;

use covenant_protocol::{Refusal, Tag};
use tokio::time::{Instant, sleep};

use super::Node;
use crate::api::{Batch, Receipt};
use crate::{GadgetError, NodeClient, notes};

const WAIT: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A cursor that is lost costs only a repeat, so it is seldom written.
const SAVE_EVERY: Duration = Duration::from_secs(30);

/// How far one direction has come. It holds for one feed of the peer's: a new one has none of the old items.
struct Cursor<'a> {
    node: &'a Node,
    duty: String,
    place: (String, u64),
    saved_at: Instant,
    pause: Duration,
}

impl<'a> Cursor<'a> {
    async fn load(node: &'a Node, duty: String) -> Self {
        _ = node
            .state
            .subscribe()
            .wait_for(|state| state.synced_at.is_some())
            .await;
        let place = notes::read(&node.feed.db, &duty)
            .await
            .ok()
            .flatten()
            .unwrap_or_default();
        Self {
            node,
            duty,
            place,
            saved_at: Instant::now(),
            pause: FIRST_PAUSE,
        }
    }

    /// False if the peer's feed is another than before.
    fn holds_for(&mut self, feed: &str) -> bool {
        let same = self.place.0 == feed;
        if !same {
            self.place = (feed.to_owned(), 0);
        }
        same
    }

    async fn advance(&mut self, numbers: &[u64], receipt: Receipt) -> Result<(), GadgetError> {
        self.place.1 = numbers
            .iter()
            .take(receipt.taken)
            .copied()
            .fold(self.place.1, u64::max);
        if self.saved_at.elapsed() > SAVE_EVERY {
            notes::write(self.node.feed.db.pool(), &self.duty, &self.place).await?;
            self.saved_at = Instant::now();
        }
        if receipt.taken < numbers.len() {
            return Err(receipt
                .refusal
                .unwrap_or_else(|| Refusal::new(Tag::Unknown, "it took nothing"))
                .into());
        }
        self.node.troubles.set(&self.duty, None::<String>);
        self.pause = FIRST_PAUSE;
        Ok(())
    }

    async fn back_off(&mut self, error: GadgetError) {
        self.node.troubles.set(&self.duty, Some(error));
        sleep(self.pause).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
    }
}

pub(super) async fn pull(node: &Node, peer: &NodeClient) {
    let mut cursor = Cursor::load(node, format!("fetching from {}", peer.url())).await;
    let mut first = true;
    // Waiting begins only at the feed's end, so that a peer with a new feed is noticed at once.
    let mut wait = Duration::ZERO;
    loop {
        let outcome = async {
            let page = peer.page(cursor.place.1, wait).await?;
            if !cursor.holds_for(&page.feed) {
                return Ok(false);
            }
            cursor
                .advance(&page.numbers, node.take(page.batch).await)
                .await?;
            Ok(page.numbers.is_empty() || !first)
        };
        let outcome: Result<bool, GadgetError> = outcome.await;
        wait = if matches!(outcome, Ok(true)) {
            WAIT
        } else {
            Duration::ZERO
        };
        if !matches!(outcome, Ok(false)) && std::mem::take(&mut first) {
            node.state.send_modify(|state| state.untried -= 1);
        }
        if let Err(error) = outcome {
            cursor.back_off(error).await;
        }
    }
}

pub(super) async fn push(node: &Node, peer: &NodeClient) {
    let mut cursor = Cursor::load(node, format!("sending to {}", peer.url())).await;
    loop {
        let Err(error) = push_all(node, peer, &mut cursor).await;
        cursor.back_off(error).await;
    }
}

async fn push_all(
    node: &Node,
    peer: &NodeClient,
    cursor: &mut Cursor<'_>,
) -> Result<Infallible, GadgetError> {
    cursor.holds_for(&peer.status().await?.feed);
    loop {
        let seen = node.state.borrow().last_number;
        let (numbers, items) = node.feed.page(cursor.place.1).await?;
        if items.is_empty() {
            node.troubles.set(&cursor.duty, None::<String>);
            _ = node
                .state
                .subscribe()
                .wait_for(|state| state.last_number > seen)
                .await;
            continue;
        }
        let sender = Some(node.state.borrow().progress());
        cursor
            .advance(&numbers, peer.send(&Batch { items, sender }).await?)
            .await?;
    }
}
