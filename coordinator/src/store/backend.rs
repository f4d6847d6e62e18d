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

/// A server whose host has vanished sends no error.
const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) enum Backend {
    Sqlite(Database),
    Postgres(PgPool),
}

/// Evaluates `$body` with `$pool` as the pool of whichever kind `$backend` is.
macro_rules! either {
    ($backend:expr, $pool:ident => $body:expr) => {
        match $backend {
            $crate::store::Backend::Sqlite(database) => {
                let $pool = database.pool();
                $body
            }
            $crate::store::Backend::Postgres($pool) => $body,
        }
    };
}
pub(super) use either;

pub(super) async fn in_time<T>(
    work: impl Future<Output = Result<T, sqlx::Error>>,
) -> Result<T, StoreError> {
    Ok(tokio::time::timeout(PATIENCE, work)
        .await
        .map_err(|_| StoreError::Unavailable("no answer in time".into()))??)
}

impl Backend {
    /// A file is this process's alone from now on.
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

    /// Beside a running coordinator.
    pub(crate) async fn visit(
        location: &Location,
        committee: CommitteeId,
    ) -> Result<Self, StoreError> {
        match location {
            Location::File(path) => Database::visit(path).await.map(Self::Sqlite),
            Location::Postgres(_) => Self::open(location, committee).await,
        }
    }

    /// Begins a write. SQLite takes its lock at once, since upgrading a reader's can fail.
    pub(super) fn begin(&self) -> &'static str {
        if matches!(self, Self::Sqlite(_)) {
            "BEGIN IMMEDIATE"
        } else {
            "BEGIN"
        }
    }

    pub(crate) async fn close(&self) {
        _ = tokio::time::timeout(PATIENCE, async {
            either!(self, pool => pool.close().await)
        })
        .await;
    }
}
