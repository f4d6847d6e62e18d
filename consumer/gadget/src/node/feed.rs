//! The table of all that a node has accepted, and the one task that adds to it.

use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::OutPoint;
use covenant_finality::timestamping::Endorsement;
use covenant_finality::{ChainId, Consumer, ConsumerHeight, Evidence, VerifiedVote, Vote};
use covenant_protocol::{Package, PublicKey};
use covenant_store::{Database, Schema, StoreError, unix_time};
use sqlx::{SqliteConnection, SqliteExecutor};
use tokio::sync::{mpsc, oneshot};

use super::Node;
use super::state::Tracked;
use crate::NodeConfig;
use crate::api::Item;
use crate::notes::{self, column, parse, text};

const PAGE_ITEMS: u16 = 500;
/// A page ends with the item that takes it past this.
const PAGE_BYTES: usize = 256 * 1024;

pub(super) fn schema(config: &NodeConfig) -> Schema {
    let role = if config.finality.is_some() {
        "finality node"
    } else {
        "watchtower"
    };
    Schema {
        role,
        migrations: &[include_str!("../../migrations/1_node.sql")],
    }
}

pub(super) fn owner(consumer: &Consumer) -> String {
    format!("{} on {}", consumer.chain_id, consumer.network)
}

/// Something that has passed its checks.
pub(super) enum Accepted {
    Vote(VerifiedVote),
    /// One for the block that the fork choice waits for, which is kept even beside two others.
    NeededVote(VerifiedVote),
    Endorsement(Endorsement),
    Package(Box<Package>, Box<Tracked>),
    Evidence(Evidence),
}

/// The answer is whether all is durable.
pub(super) type Write = (Vec<Accepted>, oneshot::Sender<bool>);

pub(super) struct Feed {
    pub(super) db: Database,
    pub(super) chain: ChainId,
    pub(super) id: String,
}

type VoteRow = (u64, Vec<u8>);

impl Feed {
    pub(super) async fn open(config: &NodeConfig, consumer: &Consumer) -> Result<Self, StoreError> {
        let db = Database::open(&config.database, schema(config), owner(consumer)).await?;
        let id = notes::read(&db, "feed").await?.unwrap_or_else(|| {
            format!(
                "{:016x}",
                getrandom::u64().expect("the system has randomness")
            )
        });
        notes::write(db.pool(), "feed", &id).await?;
        Ok(Self {
            db,
            chain: consumer.chain_id.clone(),
            id,
        })
    }

    fn unpack(&self, rows: &[VoteRow]) -> Result<Vec<Vote>, StoreError> {
        let votes = rows
            .iter()
            .map(|(height, body)| Vote::unpack(&self.chain, ConsumerHeight(*height), body));
        votes
            .collect::<Option<_>>()
            .ok_or(StoreError::Damaged("vote"))
    }

    pub(super) async fn votes_at(&self, height: ConsumerHeight) -> Result<Vec<Vote>, StoreError> {
        let query =
            sqlx::query_as("SELECT height, body FROM feed WHERE kind = 'vote' AND height = ?");
        self.unpack(&query.bind(column(height)).fetch_all(self.db.pool()).await?)
    }

    pub(super) async fn endorsements_at(
        &self,
        height: ConsumerHeight,
    ) -> Result<Vec<Endorsement>, StoreError> {
        let query =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'endorsement' AND height = ?");
        let rows: Vec<Vec<u8>> = query.bind(column(height)).fetch_all(self.db.pool()).await?;
        rows.iter().map(|row| parse(row, "endorsement")).collect()
    }

    pub(super) async fn votes_of(
        &self,
        db: impl SqliteExecutor<'_>,
        key: PublicKey,
        from: ConsumerHeight,
        limit: u16,
    ) -> Result<Vec<Vote>, StoreError> {
        let query = sqlx::query_as(
            "SELECT height, body FROM feed WHERE kind = 'vote' AND validator = ? AND height >= ? ORDER BY height LIMIT ?",
        );
        self.unpack(
            &query
                .bind(&key.to_bytes()[..])
                .bind(column(from))
                .bind(limit)
                .fetch_all(db)
                .await?,
        )
    }

    pub(super) async fn last_number(&self) -> Result<u64, StoreError> {
        Ok(
            sqlx::query_scalar("SELECT coalesce(max(number), 0) FROM feed")
                .fetch_one(self.db.pool())
                .await?,
        )
    }

    /// The next few items, with their numbers.
    pub(super) async fn page(&self, after: u64) -> Result<(Vec<u64>, Vec<Item>), StoreError> {
        let query = sqlx::query_as(
            "SELECT number, kind, coalesce(height, 0), body FROM feed WHERE number > ? ORDER BY number LIMIT ?",
        );
        let mut rows = query
            .bind(i64::try_from(after).unwrap_or(i64::MAX))
            .bind(PAGE_ITEMS)
            .fetch(self.db.pool());
        let mut numbers = Vec::new();
        let mut items = Vec::new();
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some(row) = futures_util::StreamExt::next(&mut rows).await
        {
            let (number, kind, height, body): (u64, String, u64, Vec<u8>) = row?;
            bytes += body.len();
            numbers.push(number);
            items.push(match kind.as_str() {
                "vote" => Item::Vote(self.unpack(&[(height, body)])?.remove(0)),
                "package" => Item::Package(parse(body, "package")?),
                "endorsement" => Item::Endorsement(parse(body, "endorsement")?),
                _ => Item::Evidence(parse(body, "evidence")?),
            });
        }
        Ok((numbers, items))
    }

    /// Each validator whose key has leaked, with the evidence in words.
    pub(super) async fn exposed(&self) -> Result<BTreeMap<PublicKey, String>, StoreError> {
        let rows: Vec<Vec<u8>> =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'evidence'")
                .fetch_all(self.db.pool())
                .await?;
        let entry = |evidence: Evidence| (evidence.validator(), evidence.to_string());
        rows.iter()
            .map(|row| parse(row, "evidence").map(entry))
            .collect()
    }

    pub(super) async fn evidence(&self, key: PublicKey) -> Result<Option<Evidence>, StoreError> {
        let query =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'evidence' AND validator = ?");
        let row: Option<Vec<u8>> = query
            .bind(&key.to_bytes()[..])
            .fetch_optional(self.db.pool())
            .await?;
        row.map(|row| parse(row, "evidence")).transpose()
    }

    pub(super) async fn bonds(&self) -> Result<Vec<Tracked>, StoreError> {
        let rows: Vec<String> = sqlx::query_scalar("SELECT bond FROM bonds")
            .fetch_all(self.db.pool())
            .await?;
        rows.iter().map(|row| parse(row, "bond")).collect()
    }

    pub(super) async fn update_bond(&self, bond: &Tracked) -> Result<(), StoreError> {
        sqlx::query("UPDATE bonds SET bond = ? WHERE outpoint = ?")
            .bind(text(bond))
            .bind(bond.holding.outpoint.to_string())
            .execute(self.db.pool())
            .await?;
        Ok(())
    }

    pub(super) async fn package(&self, outpoint: OutPoint) -> Result<Package, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT body FROM feed JOIN bonds USING (number) WHERE outpoint = ?",
        );
        parse::<Package>(
            query
                .bind(outpoint.to_string())
                .fetch_one(self.db.pool())
                .await
                .map(|body: Vec<u8>| body)?,
            "package",
        )
    }
}

/// What one transaction has added.
#[derive(Default)]
struct Added {
    last_number: u64,
    bonds: Vec<Tracked>,
    evidence: Vec<Evidence>,
}

impl Added {
    async fn insert(
        &mut self,
        tx: &mut SqliteConnection,
        kind: &str,
        key: PublicKey,
        height: Option<ConsumerHeight>,
        body: &[u8],
    ) -> Result<bool, StoreError> {
        let insert = sqlx::query(
            "INSERT OR IGNORE INTO feed (kind, validator, height, received_at, body) VALUES (?, ?, ?, ?, ?)",
        );
        let done = insert
            .bind(kind)
            .bind(&key.to_bytes()[..])
            .bind(height.map(column))
            .bind(unix_time())
            .bind(body)
            .execute(tx)
            .await?;
        if done.rows_affected() == 1 {
            self.last_number = done.last_insert_rowid().cast_unsigned();
        }
        Ok(done.rows_affected() == 1)
    }

    async fn add_evidence(
        &mut self,
        tx: &mut SqliteConnection,
        evidence: Evidence,
    ) -> Result<(), StoreError> {
        if self
            .insert(
                tx,
                "evidence",
                evidence.validator(),
                None,
                text(&evidence).as_bytes(),
            )
            .await?
        {
            self.evidence.push(evidence);
        }
        Ok(())
    }

    /// Two votes say all that there is to say about a validator. After them anyone can make more.
    async fn add_vote(
        &mut self,
        feed: &Feed,
        tx: &mut SqliteConnection,
        vote: &Vote,
        most: u16,
    ) -> Result<(), StoreError> {
        let mut earlier = feed
            .votes_of(&mut *tx, vote.validator, vote.height, most)
            .await?;
        earlier.retain(|earlier| earlier.height == vote.height);
        if earlier.len() < most.into()
            && earlier
                .iter()
                .all(|earlier| earlier.block_hash != vote.block_hash)
        {
            self.insert(tx, "vote", vote.validator, Some(vote.height), &vote.pack())
                .await?;
            let evidence = earlier.pop().map(|first| Evidence::DoubleVote {
                votes: Box::new([first, vote.clone()]),
            });
            if let Some(evidence) = evidence.filter(|evidence| evidence.key().is_ok()) {
                self.add_evidence(tx, evidence).await?;
            }
        }
        Ok(())
    }

    async fn add(
        &mut self,
        feed: &Feed,
        tx: &mut SqliteConnection,
        accepted: Accepted,
    ) -> Result<(), StoreError> {
        match accepted {
            Accepted::Evidence(evidence) => self.add_evidence(tx, evidence).await?,
            Accepted::Vote(vote) => self.add_vote(feed, tx, &vote, 2).await?,
            Accepted::NeededVote(vote) => self.add_vote(feed, tx, &vote, 8).await?,
            Accepted::Endorsement(one) => {
                _ = self
                    .insert(
                        tx,
                        "endorsement",
                        one.validator,
                        Some(one.height),
                        text(&one).as_bytes(),
                    )
                    .await?
            }
            Accepted::Package(package, bond) => {
                let outpoint = bond.holding.outpoint.to_string();
                if sqlx::query("SELECT 1 FROM bonds WHERE outpoint = ?")
                    .bind(&outpoint)
                    .fetch_optional(&mut *tx)
                    .await?
                    .is_none()
                {
                    self.insert(
                        tx,
                        "package",
                        bond.holding.validator,
                        None,
                        text(&package).as_bytes(),
                    )
                    .await?;
                    sqlx::query("INSERT INTO bonds VALUES (?, ?, ?)")
                        .bind(outpoint)
                        .bind(self.last_number.cast_signed())
                        .bind(text(&bond))
                        .execute(tx)
                        .await?;
                    self.bonds.push(*bond);
                }
            }
        }
        Ok(())
    }
}

/// Commits all that waits together, and only then lets the other tasks see it.
pub(super) async fn write_all(node: &Node, mut writes: mpsc::Receiver<Write>) {
    let mut waiting = Vec::new();
    while writes.recv_many(&mut waiting, 128).await > 0 {
        let (batches, replies): (Vec<_>, Vec<_>) = waiting.drain(..).unzip();
        let outcome = write(node, batches.into_iter().flatten().collect()).await;
        replies
            .into_iter()
            .for_each(|reply| _ = reply.send(outcome.is_ok()));
        node.troubles.set("database", outcome.err());
    }
}

async fn write(node: &Node, items: Vec<Accepted>) -> Result<(), StoreError> {
    let mut tx = node.feed.db.write().await?;
    let mut added = Added::default();
    for accepted in items {
        added.add(&node.feed, &mut tx, accepted).await?;
    }
    tx.commit().await?;
    node.state.send_if_modified(|state| {
        for bond in added.bonds {
            tracing::info!(validator = %bond.holding.validator, bond = %bond.holding.outpoint, "verified a package");
            state.set_bond(bond);
        }
        for evidence in added.evidence {
            tracing::warn!(validator = %evidence.validator(), "a validator's key is public, by {evidence}");
            state.exposed.insert(evidence.validator(), evidence.to_string());
        }
        state.last_number = state.last_number.max(added.last_number);
        added.last_number > 0
    });
    Ok(())
}

/// Deletes old votes a few at a time, but none that a finality node has still to count, and never the last
/// item, at which peers wait.
pub(super) async fn prune(node: &Node, keep: Option<Duration>) {
    let Some(keep) = keep.map(|keep| i64::try_from(keep.as_secs()).unwrap_or(i64::MAX)) else {
        return;
    };
    loop {
        let below = node
            .state
            .borrow()
            .needs_votes_from()
            .map_or(i64::MAX, column);
        let delete = sqlx::query(
            "DELETE FROM feed WHERE received_at < ? AND number < (SELECT max(number) FROM feed) AND number IN
             (SELECT number FROM feed WHERE kind = 'vote' AND height < ? ORDER BY height LIMIT 2000)",
        );
        let deleted = delete
            .bind(unix_time().saturating_sub(keep))
            .bind(below)
            .execute(node.feed.db.pool())
            .await;
        node.troubles.set("deleting old votes", deleted.err());
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
