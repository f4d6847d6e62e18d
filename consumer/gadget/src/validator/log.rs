//! The validator's log of votes. It is the only place where a vote is signed, and a vote leaves it
//! only as a [`RecordedVote`], which is read back from disk.

use std::path::Path;

use covenant_finality::voting::{Ballot, LogState, Recorded};
use covenant_finality::{BlockHash, ChainId, Consumer, ConsumerHeight, ContextTree, Vote};
use covenant_protocol::{IdentityKey, PublicKey};
use covenant_store::{Database, Schema, StoreError};
use serde::{Deserialize, Serialize};
use sqlx::SqliteExecutor;
use tokio::sync::watch;

use crate::notes::{self, column};

pub(super) const SCHEMA: Schema = Schema {
    role: "validator",
    migrations: &[include_str!("../../migrations/1_validator.sql")],
};

/// The note that says whether the log may lack published votes.
const RESTORED: &str = "restored";

/// Returns the name under which a database belongs to one key on one chain.
pub(super) fn owner(consumer: &Consumer, key: PublicKey) -> String {
    format!("{key} on {}", consumer.chain_id)
}

/// Marks a log as incomplete, so that its validator waits for every finality node's votes.
pub(super) async fn mark_restored(db: &Database) -> Result<(), StoreError> {
    notes::write(db.pool(), RESTORED, &true).await
}

/// A vote that is on disk, and so may leave the process. Only [`Log::votes`] makes one.
#[derive(Debug)]
pub(super) struct RecordedVote(Vote);

impl RecordedVote {
    pub(super) fn vote(&self) -> &Vote {
        &self.0
    }
}

/// The highest vote that the validator has recorded itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LastVote {
    pub(super) height: ConsumerHeight,
    pub(super) block: BlockHash,
}

/// The votes of one key on one chain, at most one for each height.
pub(super) struct Log {
    db: Database,
    chain: ChainId,
    /// A copy for `status`, which must not need the disk. No vote is decided by it.
    last_vote: watch::Sender<Option<LastVote>>,
}

impl Log {
    /// Opens the log for the one process that may write it.
    pub(super) async fn open(
        path: &Path,
        consumer: &Consumer,
        key: PublicKey,
    ) -> Result<Self, StoreError> {
        let db = Database::open(path, SCHEMA, owner(consumer, key)).await?;
        let log = Self::new(db, consumer);
        // The task that votes reads the same row, and reports a failure.
        let last_vote = log.read_last_vote().await.unwrap_or(None);
        log.last_vote.send_replace(last_vote);
        Ok(log)
    }

    /// Opens the log for a look, whether or not its validator runs.
    pub(super) async fn visit(path: &Path, consumer: &Consumer) -> Result<Self, StoreError> {
        Ok(Self::new(Database::visit_as(path, SCHEMA).await?, consumer))
    }

    fn new(db: Database, consumer: &Consumer) -> Self {
        Self {
            db,
            chain: consumer.chain_id.clone(),
            last_vote: watch::Sender::default(),
        }
    }

    /// The database, which also holds the validator's notes.
    pub(super) fn database(&self) -> &Database {
        &self.db
    }

    /// Returns what a recovery begins with.
    pub(super) async fn state(&self) -> Result<LogState, StoreError> {
        let last_height = self.last_height().await?;
        // A log with neither a vote nor the note is new. However it was made, it cannot know what
        // the key has signed, so it counts as restored.
        let restored = notes::read(&self.db, RESTORED).await?;
        Ok(LogState {
            last_height,
            restored: restored.unwrap_or(last_height.is_none()),
        })
    }

    /// Notes that every finality node has shown its votes.
    pub(super) async fn clear_restored(&self) -> Result<(), StoreError> {
        notes::write(self.db.pool(), RESTORED, &false).await
    }

    /// Returns the highest height at which the validator has recorded a vote itself.
    async fn last_height(&self) -> Result<Option<ConsumerHeight>, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT height FROM votes WHERE NOT imported ORDER BY height DESC LIMIT 1",
        );
        let height = query.fetch_optional(self.db.pool()).await?;
        Ok(height.map(ConsumerHeight))
    }

    /// Returns the last vote of a log that this process has opened, without reading the disk.
    pub(super) fn last_vote(&self) -> Option<LastVote> {
        *self.last_vote.borrow()
    }

    /// Reads the last vote from the disk.
    pub(super) async fn read_last_vote(&self) -> Result<Option<LastVote>, StoreError> {
        let Some(height) = self.last_height().await? else {
            return Ok(None);
        };
        let block = self.block_at(height).await?;
        Ok(block.map(|block| LastVote { height, block }))
    }

    /// Returns the block that has the vote at `height`.
    pub(super) async fn block_at(
        &self,
        height: ConsumerHeight,
    ) -> Result<Option<BlockHash>, StoreError> {
        self.read_block_at(self.db.pool(), height).await
    }

    /// Returns the first `limit` votes from height `from` on.
    pub(super) async fn votes(
        &self,
        from: ConsumerHeight,
        limit: u8,
    ) -> Result<Vec<RecordedVote>, StoreError> {
        // Outside a transaction, so it sees only what has been committed.
        let votes = self.read(self.db.pool(), from, limit).await?;
        Ok(votes.into_iter().map(RecordedVote).collect())
    }

    /// Checks a ballot against the earlier vote, signs it and stores the vote, all in one
    /// transaction. If that fails, the signature is dropped unseen.
    pub(super) async fn record(
        &self,
        ballot: Ballot,
        tree: &ContextTree,
        key: &IdentityKey,
    ) -> Result<Recorded, StoreError> {
        let height = ballot.height();
        let mut tx = self.db.write().await?;
        let recorded = ballot.check(self.read_block_at(&mut *tx, height).await?);
        let statement = match recorded {
            Recorded::New => {
                let vote = tree.vote(key, height, ballot.block());
                let vote = vote.ok_or(StoreError::Damaged("signature"))?;
                // A plain insert, so that the primary key too refuses a second vote.
                sqlx::query("INSERT INTO votes VALUES (?, ?, 0)")
                    .bind(column(height))
                    .bind(vote.pack())
            }
            Recorded::Repeat => {
                sqlx::query("UPDATE votes SET imported = 0 WHERE height = ?").bind(column(height))
            }
            Recorded::Refused(_) => return Ok(recorded),
        };
        statement.execute(&mut *tx).await?;
        tx.commit().await?;
        let block = ballot.block();
        // The voter goes upwards only, so this is the highest vote.
        self.last_vote
            .send_replace(Some(LastVote { height, block }));
        Ok(recorded)
    }

    /// Adds votes that a finality node has shown, and returns how many the log lacked. A height
    /// that has a vote keeps it.
    pub(super) async fn import(&self, votes: &[Vote]) -> Result<u64, StoreError> {
        let mut tx = self.db.write().await?;
        let mut added = 0;
        for vote in votes {
            let insert = sqlx::query("INSERT OR IGNORE INTO votes VALUES (?, ?, 1)")
                .bind(column(vote.height))
                .bind(vote.pack());
            added += insert.execute(&mut *tx).await?.rows_affected();
        }
        tx.commit().await?;
        Ok(added)
    }

    async fn read_block_at(
        &self,
        db: impl SqliteExecutor<'_>,
        height: ConsumerHeight,
    ) -> Result<Option<BlockHash>, StoreError> {
        let first = self.read(db, height, 1).await?.pop();
        let vote = first.filter(|vote| vote.height == height);
        Ok(vote.map(|vote| vote.block_hash))
    }

    async fn read(
        &self,
        db: impl SqliteExecutor<'_>,
        from: ConsumerHeight,
        limit: u8,
    ) -> Result<Vec<Vote>, StoreError> {
        let query = sqlx::query_as(
            "SELECT height, vote FROM votes WHERE height >= ? ORDER BY height LIMIT ?",
        );
        let rows: Vec<(u64, Vec<u8>)> = query.bind(column(from)).bind(limit).fetch_all(db).await?;
        let mut votes = Vec::new();
        for (height, packed) in rows {
            let vote = Vote::unpack(&self.chain, ConsumerHeight(height), &packed);
            votes.push(vote.ok_or(StoreError::Damaged("vote"))?);
        }
        Ok(votes)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::Network;
    use covenant_finality::Window;
    use covenant_finality::voting::{DecidedBlock, Recovery, Step};
    use covenant_protocol::Height;
    use tempfile::TempDir;

    use super::*;

    const FIRST: ConsumerHeight = ConsumerHeight(1);
    const BLOCK: BlockHash = BlockHash([1; 32]);
    const RIVAL: BlockHash = BlockHash([2; 32]);

    struct Fixture {
        dir: TempDir,
        consumer: Consumer,
        key: IdentityKey,
        tree: ContextTree,
    }

    impl Fixture {
        async fn new() -> Self {
            let dir = TempDir::new().unwrap();
            let path = dir.path().join("log");
            Database::create(&path, SCHEMA).await.unwrap();
            let mut consumer = Consumer::new("c-1".parse().unwrap(), Network::Regtest, Height(1));
            consumer.tree_depth = 4;
            let key = IdentityKey::from_bytes(&[1; 32]).unwrap();
            let tree = ContextTree::new(&consumer, &key, Window(0));
            Self {
                dir,
                consumer,
                key,
                tree,
            }
        }

        async fn open(&self) -> Log {
            let path = self.dir.path().join("log");
            let log = Log::open(&path, &self.consumer, self.key.public()).await;
            log.unwrap()
        }

        /// Records the ballot that a voter without any memory gives for `hash` at the first height.
        async fn record(&self, log: &Log, hash: BlockHash) -> Result<Recorded, StoreError> {
            let recovery =
                Recovery::new(&self.consumer, self.key.public(), LogState::default(), &[]);
            let mut voter = recovery.finish().unwrap();
            voter.handle_heights(FIRST..=FIRST);
            let block = DecidedBlock {
                height: FIRST,
                hash,
                parent: None,
                references: Vec::new(),
            };
            voter.handle_block(block, None, None);
            let Step::Record(ballot) = voter.poll_step() else {
                panic!("the voter gives no ballot");
            };
            log.record(ballot, &self.tree, &self.key).await
        }
    }

    #[tokio::test]
    async fn a_vote_survives_a_restart_is_repeated_and_bars_another_block() {
        let fixture = Fixture::new().await;
        let log = fixture.open().await;
        assert_eq!(fixture.record(&log, BLOCK).await.unwrap(), Recorded::New);
        log.database().close().await;
        drop(log);

        let log = fixture.open().await;
        assert_eq!(fixture.record(&log, BLOCK).await.unwrap(), Recorded::Repeat);
        let second = fixture.record(&log, RIVAL).await.unwrap();
        assert_eq!(second, Recorded::Refused(BLOCK));
        let votes = log.votes(FIRST, 10).await.unwrap();
        assert_eq!(votes.len(), 1);
        assert_eq!(votes[0].vote().block_hash, BLOCK);
        votes[0].vote().check_signature().unwrap();
    }

    #[tokio::test]
    async fn an_imported_vote_bars_another_block_and_becomes_the_validators_own_when_repeated() {
        let fixture = Fixture::new().await;
        let log = fixture.open().await;
        let published = [BLOCK, RIVAL].map(|hash| fixture.tree.vote(&fixture.key, FIRST, hash));
        let added = log.import(&published.map(Option::unwrap)).await.unwrap();
        assert_eq!(added, 1);

        let second = fixture.record(&log, RIVAL).await.unwrap();
        assert_eq!(second, Recorded::Refused(BLOCK));
        assert_eq!(log.last_height().await.unwrap(), None);
        assert_eq!(fixture.record(&log, BLOCK).await.unwrap(), Recorded::Repeat);
        assert_eq!(log.last_height().await.unwrap(), Some(FIRST));
    }

    #[tokio::test]
    async fn a_new_log_waits_for_every_finality_node_until_all_have_shown_their_votes() {
        let fixture = Fixture::new().await;
        let log = fixture.open().await;
        assert!(log.state().await.unwrap().restored);

        let from_one_node = fixture.tree.vote(&fixture.key, FIRST, BLOCK).unwrap();
        log.import(&[from_one_node]).await.unwrap();
        assert!(log.state().await.unwrap().restored);

        log.clear_restored().await.unwrap();
        assert!(!log.state().await.unwrap().restored);
    }

    #[tokio::test]
    async fn a_log_with_votes_and_no_note_as_the_first_release_left_it_is_not_new() {
        let fixture = Fixture::new().await;
        let log = fixture.open().await;
        fixture.record(&log, BLOCK).await.unwrap();
        assert!(!log.state().await.unwrap().restored);
    }

    #[tokio::test]
    async fn a_vote_whose_write_fails_cannot_be_sent() {
        let fixture = Fixture::new().await;
        let log = fixture.open().await;
        let fail_after_writing = sqlx::query(
            "CREATE TRIGGER full AFTER INSERT ON votes BEGIN SELECT RAISE(FAIL, 'disk full'); END",
        );
        fail_after_writing.execute(log.db.pool()).await.unwrap();
        let error = fixture.record(&log, BLOCK).await.unwrap_err();
        assert!(error.to_string().contains("disk full"), "{error}");
        assert!(log.votes(FIRST, 10).await.unwrap().is_empty());
    }
}
