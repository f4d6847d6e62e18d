//! A PostgreSQL database that belongs to one role and one committee, and that any number of
//! processes share.
//!
//! `url`, `values` and `settings` read a URL as libpq does. `connector` gives each connection of
//! the pool to `search`, which goes through the hosts with `socket`, `tls` and `login`.

mod connector;
mod failure;
mod login;
mod message;
mod parameters;
mod passfile;
mod search;
mod settings;
mod socket;
#[cfg(test)]
mod tests;
mod tls;
mod url;
mod values;

use std::path::Path;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{Connection, Executor, PgConnection, PgPool};

use self::connector::Connector;
pub use self::message::ServerError;
use self::passfile::Password;
pub use self::passfile::look_up as look_up_password;
use self::search::{NO_SERVER, Search};
use self::settings::Settings;
use self::url::UrlError;
use crate::error::open_error;
use crate::schema::{OwnerRow, check_owner, migration_error};
use crate::{Schema, StoreError};

const MAX_CONNECTIONS: u32 = 8;
/// How much longer than a search for a server the pool waits, so that the search's own error is
/// the one that is seen.
const ACQUIRE_MARGIN: Duration = Duration::from_secs(1);

/// Makes commits durable whatever the server's default, and keeps a hung process from holding row
/// locks.
const SESSION_SETTINGS: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
     SET idle_in_transaction_session_timeout = '10s'";

/// The driver cannot prepare the user's name or the password for SCRAM. Its own error would quote
/// the character.
#[derive(Debug, thiserror::Error)]
#[error("the user name or password has a character that SCRAM does not allow; choose another")]
struct UnfitForScram;

/// Connects to `url`, and makes or migrates the tables. Errors call the database `name`.
///
/// The URL, the `PG*` variables and the password file mean what they mean to libpq. What is not
/// supported is an error that names the parameter. Each new connection of the pool goes through
/// the URL's hosts again, so the pool follows a failover.
pub async fn open_postgres(
    url: &str,
    name: &str,
    schema: Schema,
    owner: impl ToString,
) -> Result<PgPool, StoreError> {
    let name = Path::new(name);
    let owner = owner.to_string();
    let pool = lazy_pool(url, name)?;

    // The first connection is made without the pool, which retries some failures until its own
    // timeout hides their cause.
    let mut connection = match PgConnection::connect_with(&pool.connect_options()).await {
        Ok(connection) => connection,
        Err(sqlx::Error::Configuration(_)) => return Err(open_error(name)(UnfitForScram)),
        Err(error) => return Err(named_error(name, &error)),
    };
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
    Ok(pool)
}

/// Fails if [`open_postgres`] would refuse `url` without trying it. Errors call the database `name`.
pub fn check_url(url: &str, name: &str) -> Result<(), StoreError> {
    let settings = read_settings(url).map_err(open_error(Path::new(name)));
    settings.map(drop)
}

/// Returns the failure of a query as an error about the database `name`.
pub fn named_error(name: &Path, error: &sqlx::Error) -> StoreError {
    let cause = match error.as_database_error() {
        // The connector's own words, which the driver would put into the server's mouth.
        Some(failure) if failure.code().as_deref() == Some(NO_SERVER) => {
            failure.message().to_owned()
        }
        _ => error.to_string(),
    };
    StoreError::Open(name.to_owned(), cause.into())
}

fn read_settings(url: &str) -> Result<Settings, UrlError> {
    let environment = |name: &str| {
        let value = std::env::var_os(name)?;
        Some(value.to_string_lossy().into_owned())
    };
    // The driver knows how to ask the system for the user's name.
    let defaults = PgConnectOptions::new_without_pgpass();
    Settings::read(url, &environment, defaults.get_username())
}

/// Returns a pool for `url` that has not connected yet.
fn lazy_pool(url: &str, name: &Path) -> Result<PgPool, StoreError> {
    let settings = read_settings(url).map_err(open_error(name))?;
    let home = std::env::home_dir();
    let password = Password::find(&settings, home.as_deref()).map_err(open_error(name))?;
    let connector = Connector::bind().map_err(open_error(name))?;
    let options = connector.driver_options(&settings.user, &password.text);
    let limit = settings.connect_timeout;
    let search = Search::new(settings, password);
    let pool = PgPoolOptions::new()
        .max_connections(MAX_CONNECTIONS)
        .acquire_timeout(limit + search.patience() + ACQUIRE_MARGIN)
        // The pool's own tests have no time limit. Connections to a host that has vanished would
        // fill the pool, and no new one would ever look for another host.
        .test_before_acquire(false)
        .before_acquire(move |connection, _| Box::pin(ping(connection, limit)))
        .after_release(move |connection, _| Box::pin(ping(connection, limit)))
        .after_connect(|connection, _| {
            Box::pin(async { connection.execute(SESSION_SETTINGS).await.map(drop) })
        })
        .connect_lazy_with(options);
    tokio::spawn(connector.serve(search, pool.close_event()));
    Ok(pool)
}

/// Fails unless the server answers within `limit`.
async fn ping(connection: &mut PgConnection, limit: Duration) -> Result<bool, sqlx::Error> {
    let answer = tokio::time::timeout(limit, connection.ping()).await;
    answer.map_err(std::io::Error::from)??;
    Ok(true)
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
