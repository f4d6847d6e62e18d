//! The one task that adds to the feed. It also notices when a vote is a validator's second at a
//! height.

use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_finality::timestamping::Endorsement;
use covenant_finality::{ConsumerHeight, Evidence, VerifiedVote, Vote};
use covenant_protocol::{Package, PublicKey, Refusal, require};
use covenant_store::{StoreError, unix_time};
use sqlx::{Connection, SqliteConnection};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::Collector;
use super::feed::{Feed, Tracked};
use super::state::CollectorState;
use crate::node::problem::ProblemKey;
use crate::notes::{column, text};

const REQUESTS_PER_COMMIT: usize = 128;
/// Two votes at a height make their key public. After that anyone can make more, so more are not
/// kept.
const VOTES_PER_HEIGHT: u16 = 2;
/// The limit for votes that the fork choice waits for, which must find room beside two made-up
/// ones.
const NEEDED_VOTES_PER_HEIGHT: u16 = 8;

/// How long a failed write stays a problem if no other follows. Whoever is refused tries again
/// sooner, and a lasting cause also fails the check of the database.
const FAILURE_LASTS: Duration = Duration::from_secs(6);

/// An item that has passed its checks.
pub(crate) enum Accepted {
    Vote(VerifiedVote),
    /// A vote for the block that the fork choice waits for.
    NeededVote(VerifiedVote),
    Endorsement(Endorsement),
    Package(Box<Package>, Box<Tracked>),
    Evidence(Evidence),
}

pub(super) struct WriteRequest {
    items: Vec<Accepted>,
    /// Gets whether the items are durable.
    reply: oneshot::Sender<bool>,
}

impl Collector {
    /// Adds `items` to the feed, and returns once they are durable and the state shows them.
    pub(crate) async fn write(&self, items: Vec<Accepted>) -> Result<(), Refusal> {
        if items.is_empty() {
            return Ok(());
        }
        let (reply, answer) = oneshot::channel();
        let is_queued = self
            .writer
            .send(WriteRequest { items, reply })
            .await
            .is_ok();
        require!(
            is_queued && answer.await == Ok(true),
            StoreUnwritable,
            "this node cannot write its database; try again later"
        );
        Ok(())
    }
}

/// Commits all the requests that wait together, since a commit costs far more than a row.
pub(super) async fn run(collector: Arc<Collector>, mut requests: mpsc::Receiver<WriteRequest>) {
    let mut waiting = Vec::new();
    loop {
        let next = requests.recv_many(&mut waiting, REQUESTS_PER_COMMIT);
        match timeout(FAILURE_LASTS, next).await {
            Ok(0) => return,
            Ok(_) => {}
            Err(_) => {
                collector.problems.clear(ProblemKey::WritingFeed);
                continue;
            }
        }
        let mut items = Vec::new();
        let mut replies = Vec::new();
        for request in waiting.drain(..) {
            items.extend(request.items);
            replies.push(request.reply);
        }
        let outcome = commit(&collector, items).await;
        for reply in replies {
            _ = reply.send(outcome.is_ok());
        }
        let problem = outcome.err().map(|error| collector.feed.db.explain(error));
        collector.problems.set(ProblemKey::WritingFeed, problem);
    }
}

async fn commit(collector: &Collector, items: Vec<Accepted>) -> Result<(), StoreError> {
    // The database has one connection, which is held until the state is up to date. Otherwise
    // another task could count a new vote while the state lacks the package or the evidence that
    // came with it.
    let mut connection = collector.feed.db.pool().acquire().await?;
    let mut tx = connection.begin_with("BEGIN IMMEDIATE").await?;
    let mut writer = FeedWriter {
        feed: &collector.feed,
        tx: &mut tx,
        added: Added::default(),
    };
    for item in items {
        writer.add(item).await?;
    }
    let added = writer.added;
    tx.commit().await?;
    collector.state.send_if_modified(|state| added.apply(state));
    Ok(())
}

/// What one transaction has added.
#[derive(Default)]
struct Added {
    last_number: Option<u64>,
    has_votes: bool,
    bonds: Vec<Tracked>,
    evidence: Vec<Evidence>,
}

impl Added {
    /// Returns whether anything has changed.
    fn apply(self, state: &mut CollectorState) -> bool {
        let Some(last_number) = self.last_number else {
            return false;
        };
        state.last_number = last_number;
        if self.has_votes {
            state.last_vote_at = Instant::now();
        }
        for bond in self.bonds {
            let validator = bond.holding.validator;
            tracing::info!(%validator, bond = %bond.holding.outpoint, "verified a package");
            state.set_bond(bond);
        }
        for evidence in self.evidence {
            let validator = evidence.validator();
            tracing::warn!(%validator, "a validator's key is public, by {evidence}");
            state.exposed.insert(validator, evidence.to_string());
        }
        true
    }
}

/// Adds items within one transaction, and leaves out those that the feed has.
struct FeedWriter<'a> {
    feed: &'a Feed,
    tx: &'a mut SqliteConnection,
    added: Added,
}

impl FeedWriter<'_> {
    async fn add(&mut self, item: Accepted) -> Result<(), StoreError> {
        match item {
            Accepted::Vote(vote) => self.add_vote(&vote, VOTES_PER_HEIGHT).await,
            Accepted::NeededVote(vote) => self.add_vote(&vote, NEEDED_VOTES_PER_HEIGHT).await,
            Accepted::Endorsement(endorsement) => self.add_endorsement(&endorsement).await,
            Accepted::Package(package, bond) => self.add_package(&package, *bond).await,
            Accepted::Evidence(evidence) => self.add_evidence(evidence).await,
        }
    }

    /// Keeps up to `limit` votes of one validator at one height, each for another block.
    async fn add_vote(&mut self, vote: &Vote, limit: u16) -> Result<(), StoreError> {
        let mut earlier = self
            .feed
            .votes_of(&mut *self.tx, vote.validator, vote.height, limit)
            .await?;
        earlier.retain(|other| other.height == vote.height);
        let is_known = earlier
            .iter()
            .any(|other| other.block_hash == vote.block_hash);
        if is_known || earlier.len() >= limit.into() {
            return Ok(());
        }
        self.insert("vote", vote.validator, Some(vote.height), &vote.pack())
            .await?;
        self.added.has_votes = true;

        let Some(other) = earlier.pop() else {
            return Ok(());
        };
        let votes = Box::new([other, vote.clone()]);
        let evidence = Evidence::DoubleVote { votes };
        // The two nonces differ if a deep reorg has replaced the validator's root between the
        // votes.
        if evidence.key().is_ok() {
            self.add_evidence(evidence).await?;
        }
        Ok(())
    }

    async fn add_endorsement(&mut self, endorsement: &Endorsement) -> Result<(), StoreError> {
        let height = Some(endorsement.height);
        let body = text(endorsement);
        self.insert(
            "endorsement",
            endorsement.validator,
            height,
            body.as_bytes(),
        )
        .await?;
        Ok(())
    }

    async fn add_package(&mut self, package: &Package, bond: Tracked) -> Result<(), StoreError> {
        let outpoint = bond.holding.outpoint.to_string();
        let known = sqlx::query("SELECT 1 FROM bonds WHERE outpoint = ?")
            .bind(&outpoint)
            .fetch_optional(&mut *self.tx)
            .await?;
        if known.is_some() {
            return Ok(());
        }
        let body = text(package);
        let number = self
            .insert("package", bond.holding.validator, None, body.as_bytes())
            .await?;
        sqlx::query("INSERT INTO bonds VALUES (?, ?, ?)")
            .bind(outpoint)
            .bind(number)
            .bind(text(&bond))
            .execute(&mut *self.tx)
            .await?;
        self.added.bonds.push(bond);
        Ok(())
    }

    async fn add_evidence(&mut self, evidence: Evidence) -> Result<(), StoreError> {
        let body = text(&evidence);
        let number = self
            .insert("evidence", evidence.validator(), None, body.as_bytes())
            .await?;
        if number.is_some() {
            self.added.evidence.push(evidence);
        }
        Ok(())
    }

    /// Returns the new row's number, or `None` if one of the table's unique indexes has such a row.
    async fn insert(
        &mut self,
        kind: &str,
        validator: PublicKey,
        height: Option<ConsumerHeight>,
        body: &[u8],
    ) -> Result<Option<i64>, StoreError> {
        let insert = sqlx::query(
            "INSERT OR IGNORE INTO feed (kind, validator, height, received_at, body)
             VALUES (?, ?, ?, ?, ?)",
        );
        let done = insert
            .bind(kind)
            .bind(&validator.to_bytes()[..])
            .bind(height.map(column))
            .bind(unix_time())
            .bind(body)
            .execute(&mut *self.tx)
            .await?;
        if done.rows_affected() == 0 {
            return Ok(None);
        }
        let number = done.last_insert_rowid();
        self.added.last_number = Some(number.cast_unsigned());
        Ok(Some(number))
    }
}
