//! Reads the feed: the table of all that a node has accepted, in the order in which it did so.

use std::collections::BTreeMap;

use bitcoin::{OutPoint, Txid};
use covenant_finality::timestamping::Endorsement;
use covenant_finality::{ChainId, Consumer, ConsumerHeight, Ending, Evidence, Holding, Vote};
use covenant_protocol::{CommitteeId, Package, PublicKey};
use covenant_store::{Database, Schema, StoreError};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use sqlx::SqliteExecutor;

use crate::NodeConfig;
use crate::api::Item;
use crate::notes::{self, column, parse, text};

const PAGE_ITEMS: u16 = 500;
/// A page ends with the item that takes it past this size.
const PAGE_BYTES: usize = 256 * 1024;
const ID_NOTE: &str = "feed";

/// A bond whose package is in the feed. It is stored as JSON, so its fields keep their names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tracked {
    #[serde(flatten)]
    pub(crate) holding: Holding,
    pub(crate) committee: CommitteeId,
    /// The last spend that has been examined, and what it did.
    pub(crate) ended: Option<(Txid, Ending)>,
}

/// A node's database.
pub(crate) struct Feed {
    pub(crate) db: Database,
    pub(crate) chain: ChainId,
    /// A random name, by which peers notice that the items' numbers have begun anew.
    pub(crate) id: String,
}

impl Feed {
    pub(crate) fn schema(config: &NodeConfig) -> Schema {
        // The database stores its role's name, and opens only for that name.
        let role = match config.finality {
            Some(_) => "finality node",
            None => "watchtower",
        };
        Schema {
            role,
            migrations: &[include_str!("../../../migrations/1_node.sql")],
        }
    }

    /// The text that ties a database to its consumer chain.
    pub(crate) fn owner(consumer: &Consumer) -> String {
        format!("{} on {}", consumer.chain_id, consumer.network)
    }

    /// Opens the database for the running node.
    pub(super) async fn open(config: &NodeConfig, consumer: &Consumer) -> Result<Self, StoreError> {
        let schema = Self::schema(config);
        let db = Database::open(&config.database, schema, Self::owner(consumer)).await?;
        let id = notes::read(&db, ID_NOTE).await?.unwrap_or_else(|| {
            let random = getrandom::u64().expect("the system has randomness");
            format!("{random:016x}")
        });
        notes::write(db.pool(), ID_NOTE, &id).await?;
        Ok(Self {
            db,
            chain: consumer.chain_id.clone(),
            id,
        })
    }

    /// Opens the database beside a node that may be running. The feed's id is left empty.
    pub(crate) async fn visit(
        config: &NodeConfig,
        consumer: &Consumer,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            db: Database::visit_as(&config.database, Self::schema(config)).await?,
            chain: consumer.chain_id.clone(),
            id: String::new(),
        })
    }

    /// Makes the feed in `db` take a new id when it is next opened.
    pub(crate) async fn forget_id(db: &Database) -> Result<(), StoreError> {
        sqlx::query("DELETE FROM notes WHERE name = ?")
            .bind(ID_NOTE)
            .execute(db.pool())
            .await?;
        Ok(())
    }

    fn unpack(&self, height: u64, body: &[u8]) -> Result<Vote, StoreError> {
        Vote::unpack(&self.chain, ConsumerHeight(height), body).ok_or(StoreError::Damaged("vote"))
    }

    pub(crate) async fn votes_at(&self, height: ConsumerHeight) -> Result<Vec<Vote>, StoreError> {
        let bodies: Vec<Vec<u8>> =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'vote' AND height = ?")
                .bind(column(height))
                .fetch_all(self.db.pool())
                .await?;
        bodies
            .iter()
            .map(|body| self.unpack(height.0, body))
            .collect()
    }

    pub(crate) async fn endorsements_at(
        &self,
        height: ConsumerHeight,
    ) -> Result<Vec<Endorsement>, StoreError> {
        let bodies: Vec<Vec<u8>> =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'endorsement' AND height = ?")
                .bind(column(height))
                .fetch_all(self.db.pool())
                .await?;
        bodies
            .iter()
            .map(|body| parse(body, "endorsement"))
            .collect()
    }

    /// A validator's first `limit` votes from height `from` on.
    pub(crate) async fn votes_of(
        &self,
        db: impl SqliteExecutor<'_>,
        validator: PublicKey,
        from: ConsumerHeight,
        limit: u16,
    ) -> Result<Vec<Vote>, StoreError> {
        let query = sqlx::query_as(
            "SELECT height, body FROM feed WHERE kind = 'vote' AND validator = ? AND height >= ?
             ORDER BY height LIMIT ?",
        );
        let rows: Vec<(u64, Vec<u8>)> = query
            .bind(&validator.to_bytes()[..])
            .bind(column(from))
            .bind(limit)
            .fetch_all(db)
            .await?;
        rows.iter()
            .map(|(height, body)| self.unpack(*height, body))
            .collect()
    }

    pub(super) async fn last_number(&self) -> Result<u64, StoreError> {
        let query = sqlx::query_scalar("SELECT coalesce(max(number), 0) FROM feed");
        Ok(query.fetch_one(self.db.pool()).await?)
    }

    /// The next few items after number `after`: their numbers, and the items themselves.
    pub(super) async fn items_after(
        &self,
        after: u64,
    ) -> Result<(Vec<u64>, Vec<Item>), StoreError> {
        let query = sqlx::query_as(
            "SELECT number, kind, coalesce(height, 0), body FROM feed WHERE number > ?
             ORDER BY number LIMIT ?",
        );
        // The rows are streamed, since a full page of packages would not fit in memory.
        let mut rows = query
            .bind(i64::try_from(after).unwrap_or(i64::MAX))
            .bind(PAGE_ITEMS)
            .fetch(self.db.pool());
        let mut numbers = Vec::new();
        let mut items = Vec::new();
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some(row) = rows.next().await
        {
            let (number, kind, height, body): (u64, String, u64, Vec<u8>) = row?;
            bytes += body.len();
            numbers.push(number);
            items.push(match kind.as_str() {
                "vote" => Item::Vote(self.unpack(height, &body)?),
                "package" => Item::Package(parse(body, "package")?),
                "endorsement" => Item::Endorsement(parse(body, "endorsement")?),
                // The table allows only four kinds.
                _ => Item::Evidence(parse(body, "evidence")?),
            });
        }
        Ok((numbers, items))
    }

    /// Each validator whose key is public, with the evidence in words.
    pub(crate) async fn exposed(&self) -> Result<BTreeMap<PublicKey, String>, StoreError> {
        let bodies: Vec<Vec<u8>> =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'evidence'")
                .fetch_all(self.db.pool())
                .await?;
        let mut exposed = BTreeMap::new();
        for body in bodies {
            let evidence: Evidence = parse(body, "evidence")?;
            exposed.insert(evidence.validator(), evidence.to_string());
        }
        Ok(exposed)
    }

    pub(crate) async fn evidence(
        &self,
        validator: PublicKey,
    ) -> Result<Option<Evidence>, StoreError> {
        let body: Option<Vec<u8>> =
            sqlx::query_scalar("SELECT body FROM feed WHERE kind = 'evidence' AND validator = ?")
                .bind(&validator.to_bytes()[..])
                .fetch_optional(self.db.pool())
                .await?;
        body.map(|body| parse(body, "evidence")).transpose()
    }

    pub(crate) async fn bonds(&self) -> Result<Vec<Tracked>, StoreError> {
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

    pub(crate) async fn package(&self, bond: OutPoint) -> Result<Package, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT body FROM feed JOIN bonds USING (number) WHERE outpoint = ?",
        );
        let body: Vec<u8> = query
            .bind(bond.to_string())
            .fetch_one(self.db.pool())
            .await?;
        parse(body, "package")
    }
}
