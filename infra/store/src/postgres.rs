//! A PostgreSQL database that belongs to one role and one committee, and that any number of
//! processes share.

use std::path::Path;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{Connection, Executor, PgConnection, PgPool};

use crate::error::open_error;
use crate::schema::{OwnerRow, check_owner, migration_error};
use crate::{Schema, StoreError};

const MAX_CONNECTIONS: u32 = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Makes commits durable whatever the server's default, and keeps a hung process from holding row
/// locks.
const SESSION_SETTINGS: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
     SET idle_in_transaction_session_timeout = '10s'";

/// Connects to `url`, and makes or migrates the tables. Errors call the database `name`.
pub async fn open_postgres(
    url: &str,
    name: &str,
    schema: Schema,
    owner: impl ToString,
) -> Result<PgPool, StoreError> {
    let name = Path::new(name);
    let owner = owner.to_string();
    let options: PgConnectOptions = url.parse().map_err(open_error(name))?;
    let options = options.application_name("covenant");

    // The first connection is made without the pool, which would hide the cause of a failure behind
    // its own timeout.
    let mut connection =
        tokio::time::timeout(CONNECT_TIMEOUT, PgConnection::connect_with(&options))
            .await
            .map_err(open_error(name))?
            .map_err(open_error(name))?;
    let stored = claim(&mut connection, schema.role, &owner)
        .await
        .map_err(open_error(name))?;
    check_owner(name, schema.role, Some(&owner), stored)?;
    schema
        .migrator()
        .run_direct(None, &mut connection, false)
        .await
        .map_err(migration_error(name))?;
    _ = connection.close().await;

    let pool = PgPoolOptions::new()
        .max_connections(MAX_CONNECTIONS)
        .acquire_timeout(CONNECT_TIMEOUT)
        .after_connect(|connection, _| {
            Box::pin(async { connection.execute(SESSION_SETTINGS).await.map(drop) })
        })
        .connect_lazy_with(options);
    Ok(pool)
}

/// Records `role` and `owner` unless the database has an owner, and returns what is recorded.
async fn claim(
    connection: &mut PgConnection,
    role: &str,
    owner: &str,
) -> Result<OwnerRow, sqlx::Error> {
    let mut tx = connection.begin().await?;
    // Without the lock, two processes that start together could both try to create the table.
    tx.execute(
        "SELECT pg_advisory_xact_lock(hashtext('covenant owner'), hashtext(current_schema()));
         CREATE TABLE IF NOT EXISTS owner (role TEXT NOT NULL, committee TEXT)",
    )
    .await?;
    sqlx::query("INSERT INTO owner SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM owner)")
        .bind(role)
        .bind(owner)
        .execute(&mut *tx)
        .await?;
    let stored = sqlx::query_as("SELECT role, committee FROM owner")
        .fetch_one(&mut *tx)
        .await?;
    tx.commit().await?;
    Ok(stored)
}
