//! SQLite or PostgreSQL. Every statement is written so that both take it.

use std::time::Duration;

use covenant_config::Location;
use covenant_protocol::CommitteeId;
use covenant_store::{Database, Schema, StoreError, open_postgres};

use super::document::Layout;
use super::first_release::Look;
use super::shared::Shared;

pub(crate) const SCHEMA: Schema = Schema {
    role: "coordinator",
    migrations: &[
        include_str!("../../migrations/1_bonds.sql"),
        include_str!("../../migrations/2_posts.sql"),
        include_str!("../../migrations/3_clients.sql"),
    ],
};
pub(super) const POSTGRES: Schema = Schema {
    migrations: &[
        include_str!("../../migrations/postgres/1_bonds.sql"),
        include_str!("../../migrations/postgres/2_clients.sql"),
    ],
    ..SCHEMA
};
/// The tables of the first release, which are all that `status` reads.
pub(super) const FIRST_POSTGRES: Schema = Schema {
    migrations: POSTGRES.migrations.split_at(1).0,
    ..SCHEMA
};

/// How long any statement may take. Without a limit, a server whose host has vanished would never
/// fail.
const QUERY_TIMEOUT: Duration = Duration::from_secs(15);

/// An open database of either kind.
pub(crate) enum Backend {
    Sqlite(Database),
    Postgres(Shared),
}

/// Evaluates `$body` with `$pool` as the pool of whichever kind `$backend` is.
macro_rules! either {
    ($backend:expr, $pool:ident => $body:expr) => {
        match $backend {
            $crate::store::backend::Backend::Sqlite(database) => {
                let $pool = database.pool();
                $body
            }
            $crate::store::backend::Backend::Postgres(shared) => {
                let $pool = &shared.pool;
                $body
            }
        }
    };
}
pub(super) use either;

impl Backend {
    /// Opens the database and migrates it. A SQLite file is locked against other coordinators.
    pub(crate) async fn open(
        location: &Location,
        committee: CommitteeId,
    ) -> Result<Self, StoreError> {
        Self::open_with(location, POSTGRES, committee).await
    }

    pub(super) async fn open_with(
        location: &Location,
        postgres: Schema,
        committee: CommitteeId,
    ) -> Result<Self, StoreError> {
        Ok(match location {
            Location::File(path) => Self::Sqlite(Database::open(path, SCHEMA, committee).await?),
            Location::Postgres(url) => {
                let name = location.to_string();
                let pool = open_postgres(url, &name, postgres, committee).await?;
                Self::Postgres(Shared::new(pool, name))
            }
        })
    }

    /// Opens the database for reading, beside a coordinator that may be running. A database of the
    /// first release is not migrated, since that release could not start on it again.
    pub(crate) async fn visit(
        location: &Location,
        committee: CommitteeId,
    ) -> Result<Self, StoreError> {
        match location {
            Location::File(path) => Database::visit_as(path, SCHEMA).await.map(Self::Sqlite),
            Location::Postgres(_) => {
                match Self::open_with(location, FIRST_POSTGRES, committee).await {
                    Err(StoreError::Newer(_)) => Self::open(location, committee).await,
                    outcome => outcome,
                }
            }
        }
    }

    /// Looks whether a coordinator of the first release shares the database. Call it before the first
    /// write, and then every few seconds.
    pub(crate) async fn look_for_first_release(&self) -> Result<(), StoreError> {
        let Self::Postgres(shared) = self else {
            return Ok(());
        };
        let found = self.in_time(shared.find_first_release()).await;
        shared.note_look(match found {
            Ok(true) => Look::Found,
            Ok(false) => Look::NotFound,
            Err(_) => Look::Failed,
        });
        found.map(drop)
    }

    /// How to write a row, so that every coordinator on the database can read it.
    pub(super) fn layout(&self) -> Layout {
        match self {
            Self::Postgres(shared) if shared.has_first_release() => Layout::Plain,
            Self::Postgres(_) | Self::Sqlite(_) => Layout::Packed,
        }
    }

    /// Fails if a write would fail now, and succeeds again once it would not. It stores nothing.
    pub(crate) async fn check(&self) -> Result<(), StoreError> {
        match self {
            Self::Sqlite(database) => database.check().await,
            Self::Postgres(shared) => self.in_time(shared.check()).await,
        }
    }

    /// Runs `work`, and fails if the database does not answer in time. An error names the database.
    pub(super) async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, sqlx::Error>>,
    ) -> Result<T, StoreError> {
        let limit = match self {
            Self::Sqlite(_) => QUERY_TIMEOUT,
            // A shorter limit would end every search before it had passed the hosts that are down.
            Self::Postgres(shared) => {
                QUERY_TIMEOUT.max(shared.pool.options().get_acquire_timeout())
            }
        };
        let outcome = tokio::time::timeout(limit, work).await;
        let outcome = outcome.map_err(|_| StoreError::Unavailable("no answer in time".into()))?;
        outcome.map_err(|error| match self {
            Self::Sqlite(database) => database.explain(error.into()),
            Self::Postgres(shared) => shared.explain(&error),
        })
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
