//! Changing a SQLite file behind the product's back.

use std::path::Path;

use covenant_store::Database;

/// Runs `sql`, which may be several statements, on the database at `path`.
pub(crate) async fn run_sql(path: &Path, sql: &str) {
    let database = Database::visit(path).await.unwrap();
    let statements = sqlx::raw_sql(sqlx::AssertSqlSafe(sql.to_owned()));
    statements.execute(database.pool()).await.unwrap();
    database.close().await;
}
