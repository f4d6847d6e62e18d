//! A PostgreSQL database: whether it would refuse a write, and which releases share it.

use std::path::Path;
use std::time::Duration;

use covenant_store::StoreError;
use covenant_store::postgres_kit::named_error;
use sqlx::{Executor, PgPool};
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::first_release::{FirstRelease, Look};

/// Needs all that a write needs but for space, and changes no row.
const TRY_WRITE: &str =
    "SET LOCAL lock_timeout = '5s'; UPDATE bonds SET attempts = attempts WHERE false";
/// Makes the server extend a file. SQL has no way to ask how full its disk is.
const TRY_GROWTH: &str = "CREATE TEMPORARY TABLE trial AS SELECT generate_series(1, 1000)";
/// How long one such trial vouches for the disk. Each leaves a few dead rows in the catalogue.
const TRIAL_EVERY: Duration = Duration::from_secs(60);
/// The SQLSTATE of a full disk.
const DISK_FULL: &str = "53100";

/// Whether a coordinator of the first release has had a heartbeat lately.
const FIND_FIRST_RELEASE: &str = "SELECT EXISTS (
     SELECT 1 FROM coordinators WHERE NOT reads_packed AND seen_at > now() - interval '5 minutes')";

/// A database that several coordinators may use.
pub(crate) struct Shared {
    pub(super) pool: PgPool,
    /// What errors call it.
    name: String,
    last_trial: Mutex<Option<Instant>>,
    first_release: watch::Sender<FirstRelease>,
}

impl Shared {
    pub(super) fn new(pool: PgPool, name: String) -> Self {
        Self {
            pool,
            name,
            last_trial: Mutex::default(),
            first_release: watch::Sender::default(),
        }
    }

    pub(super) async fn find_first_release(&self) -> Result<bool, sqlx::Error> {
        sqlx::query_scalar(FIND_FIRST_RELEASE)
            .fetch_one(&self.pool)
            .await
    }

    pub(super) fn note_look(&self, look: Look) {
        let now = Instant::now().into_std();
        self.first_release
            .send_modify(|state| *state = state.after(look, now));
    }

    /// Whether a coordinator of the first release may still be running.
    pub(super) fn has_first_release(&self) -> bool {
        *self.first_release.borrow() != FirstRelease::Gone
    }

    /// Adds the database's name to the error of a query.
    pub(super) fn explain(&self, error: &sqlx::Error) -> StoreError {
        named_error(Path::new(&self.name), error)
    }

    /// Fails if the server would refuse a write.
    pub(super) async fn check(&self) -> Result<(), sqlx::Error> {
        let mut connection = self.pool.acquire().await?;
        if let Err(error) = connection.execute(TRY_WRITE).await {
            // The server may have become a standby. Only a new connection looks for the primary.
            connection.close_on_drop();
            return Err(error);
        }
        drop(connection);
        self.check_space().await
    }

    async fn check_space(&self) -> Result<(), sqlx::Error> {
        let mut last_trial = self.last_trial.lock().await;
        if last_trial.is_some_and(|last| last.elapsed() < TRIAL_EVERY) {
            return Ok(());
        }
        let mut tx = self.pool.begin().await?;
        // Any other failure, such as a user's lack of the right to temporary tables, stops no duty.
        if let Err(sqlx::Error::Database(error)) = tx.execute(TRY_GROWTH).await
            && error.code().as_deref() == Some(DISK_FULL)
        {
            return Err(sqlx::Error::Database(error));
        }
        tx.rollback().await?;
        *last_trial = Some(Instant::now());
        Ok(())
    }
}
