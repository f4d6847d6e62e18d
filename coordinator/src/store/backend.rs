//! SQLite or PostgreSQL. Every statement is written so that both take it.

use std::time::Duration;

use covenant_config::Location;
use covenant_protocol::CommitteeId;
use covenant_store::{Database, Schema, StoreError, open_postgres};
use sqlx::PgPool;

pub(crate) const SCHEMA: Schema = Schema {
    role: "coordinator",
    migrations: &[
        include_str!("../../migrations/1_bonds.sql"),
        include_str!("../../migrations/2_posts.sql"),
    ],
};
const POSTGRES: Schema = Schema {
    migrations: &[include_str!("../../migrations/postgres/1_bonds.sql")],
    ..SCHEMA
};

/// How long any statement may take. Without a limit, a server whose host has vanished would never
/// fail.
const QUERY_TIMEOUT: Duration = Duration::from_secs(15);
/// The cause that is given when that time has passed.
pub(super) const NO_ANSWER: &str = "no answer in time";

/// Needs all that a write to PostgreSQL needs, and changes no row.
const TRY_WRITE: &str =
    "SET LOCAL lock_timeout = '5s'; UPDATE bonds SET attempts = attempts WHERE false";

/// An open database of either kind.
pub(crate) enum Backend {
    Sqlite(Database),
    Postgres(PgPool),
}

/// Evaluates `$body` with `$pool` as the pool of whichever kind `$backend` is.
macro_rules! either {
    ($backend:expr, $pool:ident => $body:expr) => {
        match $backend {
            $crate::store::backend::Backend::Sqlite(database) => {
                let $pool = database.pool();
                $body
            }
            $crate::store::backend::Backend::Postgres($pool) => $body,
        }
    };
}
pub(super) use either;

/// Runs `work`, and fails if the database does not answer in time.
pub(super) async fn in_time<T>(
    work: impl Future<Output = Result<T, sqlx::Error>>,
) -> Result<T, StoreError> {
    match tokio::time::timeout(QUERY_TIMEOUT, work).await {
        Ok(outcome) => Ok(outcome?),
        Err(_) => Err(StoreError::Unavailable(NO_ANSWER.into())),
    }
}

impl Backend {
    /// Opens the database and migrates it. A SQLite file is locked against other coordinators.
    pub(crate) async fn open(
        location: &Location,
        committee: CommitteeId,
    ) -> Result<Self, StoreError> {
        Ok(match location {
            Location::File(path) => Self::Sqlite(Database::open(path, SCHEMA, committee).await?),
            Location::Postgres(url) => Self::Postgres(
                open_postgres(url, &location.to_string(), POSTGRES, committee).await?,
            ),
        })
    }

    /// Opens the database for reading, beside a coordinator that may be running.
    pub(crate) async fn visit(
        location: &Location,
        committee: CommitteeId,
    ) -> Result<Self, StoreError> {
        match location {
            Location::File(path) => Database::visit_as(path, SCHEMA).await.map(Self::Sqlite),
            Location::Postgres(_) => Self::open(location, committee).await,
        }
    }

    /// Fails if a write would fail now, and succeeds again once it would not. It stores nothing.
    pub(crate) async fn check(&self) -> Result<(), StoreError> {
        match self {
            Self::Sqlite(database) => database.check().await,
            Self::Postgres(pool) => in_time(sqlx::raw_sql(TRY_WRITE).execute(pool))
                .await
                .map(drop),
        }
    }

    /// The statement that begins a write. SQLite takes its lock at once, since upgrading a reader's
    /// lock can fail.
    pub(super) fn begin(&self) -> &'static str {
        if matches!(self, Self::Sqlite(_)) {
            "BEGIN IMMEDIATE"
        } else {
            "BEGIN"
        }
    }

    /// Whether other coordinators may use the database too.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// Closes the connections, unless the server does not answer.
    pub(crate) async fn close(&self) {
        let closing = async { either!(self, pool => pool.close().await) };
        _ = tokio::time::timeout(QUERY_TIMEOUT, closing).await;
    }
}
