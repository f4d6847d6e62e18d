//! A PostgreSQL database that belongs to one role and one committee, and to any number of processes.

use std::path::Path;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{Connection, Executor, PgConnection, PgPool};

use crate::{Schema, StoreError, check_owner, open_error};

const CONNECTIONS: u32 = 8;
const PATIENCE: Duration = Duration::from_secs(5);

/// Commits are durable whatever the server's default, and a process that hangs keeps no row locked.
const SESSION: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
     SET idle_in_transaction_session_timeout = '10s'";

/// Connects to `url`, and makes or migrates its tables. `name` stands for it in errors.
pub async fn open_postgres(
    url: &str,
    name: &str,
    schema: Schema,
    owner: impl ToString,
) -> Result<PgPool, StoreError> {
    let name = Path::new(name);
    let owner = Some(owner.to_string());
    let options: PgConnectOptions = url.parse().map_err(open_error(name))?;
    let options = options.application_name("covenant");
    // Without the pool, which would hide the cause behind its own timeout.
    let connecting = tokio::time::timeout(PATIENCE, PgConnection::connect_with(&options));
    let mut connection = connecting
        .await
        .map_err(open_error(name))?
        .map_err(open_error(name))?;
    let claim = async {
        let mut tx = connection.begin().await?;
        tx.execute(
            "SELECT pg_advisory_xact_lock(hashtext('covenant owner'), hashtext(current_schema()));
             CREATE TABLE IF NOT EXISTS owner (role TEXT NOT NULL, committee TEXT)",
        )
        .await?;
        let insert =
            sqlx::query("INSERT INTO owner SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM owner)");
        insert
            .bind(schema.role)
            .bind(&owner)
            .execute(&mut *tx)
            .await?;
        let found = sqlx::query_as("SELECT role, committee FROM owner")
            .fetch_one(&mut *tx)
            .await?;
        tx.commit().await.map(|()| found)
    };
    check_owner(
        name,
        schema,
        owner.as_deref(),
        claim.await.map_err(open_error(name))?,
    )?;
    schema
        .migrator()
        .run_direct(None, &mut connection, false)
        .await
        .map_err(crate::migration_error(name))?;
    _ = connection.close().await;
    let pool = PgPoolOptions::new()
        .max_connections(CONNECTIONS)
        .acquire_timeout(PATIENCE);
    let pool = pool.after_connect(|connection, _| {
        Box::pin(async { connection.execute(SESSION).await.map(drop) })
    });
    Ok(pool.connect_lazy_with(options))
}
