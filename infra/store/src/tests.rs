mod checking;
mod unsound_files;

use std::path::{Path, PathBuf};
use std::task::Poll;

use covenant_protocol::CommitteeId;

use super::*;

const VERSION_1: Schema = Schema {
    role: "signer",
    migrations: &["CREATE TABLE a (x TEXT)"],
};
const VERSION_2: Schema = Schema {
    migrations: &[VERSION_1.migrations[0], "ALTER TABLE a ADD y INTEGER"],
    ..VERSION_1
};
const OTHER_ROLE: Schema = Schema {
    role: "coordinator",
    ..VERSION_2
};
const OURS: CommitteeId = CommitteeId([1; 32]);
const THEIRS: CommitteeId = CommitteeId([2; 32]);

const PAGE_BYTES: usize = 4_096;
/// The bytes of a page of rows, in a database that [`fill`] has filled.
const MIDDLE_PAGE: std::ops::Range<usize> = 20 * PAGE_BYTES..21 * PAGE_BYTES;

/// Creates and opens a database of ours with the first schema.
async fn opened() -> (tempfile::TempDir, PathBuf, Database) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    assert!(matches!(
        Database::open(&path, VERSION_1, OURS).await,
        Err(StoreError::Missing(_))
    ));
    Database::create(&path, VERSION_1).await.unwrap();
    let database = Database::open(&path, VERSION_1, OURS).await.unwrap();
    (dir, path, database)
}

async fn add(database: &Database, text: &str) -> Result<(), sqlx::Error> {
    let mut tx = database.write().await?;
    sqlx::query("INSERT INTO a (x) VALUES (?)")
        .bind(text)
        .execute(&mut *tx)
        .await?;
    tx.commit().await
}

/// Adds rows until the database has well over [`MIDDLE_PAGE`].
async fn fill(database: &Database) {
    let sql =
        "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT 400)
         INSERT INTO a (x) SELECT hex(zeroblob(200)) FROM numbers";
    sqlx::query(sql).execute(database.pool()).await.unwrap();
}

async fn count(database: &Database) -> u32 {
    sqlx::query_scalar("SELECT count(*) FROM a")
        .fetch_one(database.pool())
        .await
        .unwrap()
}

#[tokio::test]
async fn a_missing_busy_foreign_or_newer_database_is_refused() {
    let (_dir, path, database) = opened().await;
    assert!(is_in_use(&path));
    assert!(matches!(
        Database::open(&path, VERSION_2, OURS).await,
        Err(StoreError::InUse(_))
    ));
    drop(database);
    assert!(!is_in_use(&path));
    assert!(matches!(
        Database::open(&path, VERSION_2, THEIRS).await,
        Err(StoreError::Foreign(..))
    ));
    assert!(matches!(
        Database::open(&path, OTHER_ROLE, OURS).await,
        Err(StoreError::Foreign(..))
    ));
    assert!(Database::open(&path, VERSION_2, OURS).await.is_ok());
    assert!(matches!(
        Database::open(&path, VERSION_1, OURS).await,
        Err(StoreError::Newer(_))
    ));
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn postgresql_refuses_a_foreign_or_newer_database_too() {
        let server = scratch::Postgres::start()
            .expect("this test needs PostgreSQL: initdb is not installed");
        let open = async |schema, owner| open_postgres(&server.url(), "db", schema, owner).await;
        // Two processes may make the tables at the same moment.
        let (first, second) = tokio::join!(open(VERSION_2, OURS), open(VERSION_2, OURS));
        first.unwrap();
        second.unwrap();
        assert!(matches!(
            open(VERSION_2, THEIRS).await,
            Err(StoreError::Foreign(..))
        ));
        assert!(matches!(
            open(OTHER_ROLE, OURS).await,
            Err(StoreError::Foreign(..))
        ));
        assert!(matches!(
            open(VERSION_1, OURS).await,
            Err(StoreError::Newer(_))
        ));
    }
}

#[tokio::test]
async fn a_write_that_is_cancelled_at_any_point_leaves_no_transaction_open() {
    let (_dir, path, database) = opened().await;
    let other = Database::visit(&path).await.unwrap();
    for wakes in 0..12 {
        // The write is polled until it has been woken so often, and then dropped.
        let mut write = Box::pin(add(&database, "cancelled"));
        let mut left = wakes;
        std::future::poll_fn(|context| match write.as_mut().poll(context) {
            Poll::Pending if left > 0 => {
                left -= 1;
                Poll::Pending
            }
            _ => Poll::Ready(()),
        })
        .await;
        drop(write);
        let before = count(&database).await;
        // A transaction that was left open would block the first write, and swallow the second.
        add(&other, "from outside").await.unwrap();
        add(&database, "from inside").await.unwrap();
        assert_eq!(count(&other).await, before + 2);
    }
}

#[tokio::test]
async fn a_full_disk_is_an_error_and_loses_nothing() {
    let (_dir, _, database) = opened().await;
    let limit = async |pragma| sqlx::query(pragma).execute(database.pool()).await.unwrap();
    limit("PRAGMA max_page_count = 20").await;
    let large = "x".repeat(10_000);
    let mut written = 0;
    let error = loop {
        match add(&database, &large).await {
            Ok(()) => written += 1,
            Err(error) => break error,
        }
    };
    assert!(error.to_string().contains("disk is full"), "{error}");
    assert!(written > 0);
    limit("PRAGMA max_page_count = 1000").await;
    add(&database, &large).await.unwrap();
    assert_eq!(count(&database).await, written + 1);
}

#[tokio::test]
async fn a_backup_is_taken_in_use_and_restored_only_whole_idle_and_to_its_owner() {
    let (dir, path, database) = opened().await;
    let copy = dir.path().join("it's a copy");
    let cut = dir.path().join("cut");
    add(&database, "first").await.unwrap();
    backup(&path, &copy).await.unwrap();
    add(&database, "second").await.unwrap();
    assert!(matches!(
        backup(&path, &copy).await,
        Err(StoreError::Exists(_))
    ));

    let read = async |from: &Path, owner| Restored::read(from, &path, VERSION_2, owner).await;
    assert!(matches!(
        read(&copy, OURS).await.unwrap().install().await,
        Err(StoreError::InUse(_))
    ));
    assert!(matches!(
        read(&copy, THEIRS).await,
        Err(StoreError::Foreign(..))
    ));
    let flaw_of = async |from: &Path| read(from, OURS).await.err().unwrap().to_string();
    assert!(flaw_of(&path).await.contains("write-ahead log"));
    let bytes = std::fs::read(&copy).unwrap();
    for length in [0, 50, bytes.len() - 4_096] {
        std::fs::write(&cut, &bytes[..length]).unwrap();
        assert!(flaw_of(&cut).await.contains("not a whole backup"));
    }

    database.close().await;
    drop(database);
    let restored = read(&copy, OURS).await.unwrap();
    let aside = restored.install().await.unwrap().unwrap();
    let current = Database::open(&path, VERSION_2, OURS).await.unwrap();
    assert_eq!(count(&current).await, 1);
    let previous = Database::visit(&aside).await.unwrap();
    assert_eq!(count(&previous).await, 2);
}
