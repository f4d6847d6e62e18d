mod needs_postgres;
mod reading;
mod strange_servers;

use std::path::Path;

use sqlx::{Connection, PgConnection};

use super::{lazy_pool, named_error};

/// Runs `sql` on a new connection to `url`. Returns the text that it gives, or the error as a person
/// would read it.
async fn ask(url: &str, sql: &'static str) -> Result<String, String> {
    let name = Path::new("db");
    let pool = lazy_pool(url, name).map_err(|error| error.to_string())?;
    let asking = async {
        let mut connection = PgConnection::connect_with(&pool.connect_options()).await?;
        sqlx::query_scalar(sql).fetch_one(&mut connection).await
    };
    let answer = asking.await;
    answer.map_err(|error| named_error(name, &error).to_string())
}
