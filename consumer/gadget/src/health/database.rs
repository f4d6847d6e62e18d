//! Checks that the database can be written, and explains to `status` why it cannot be read.

use std::collections::BTreeMap;

use covenant_daemon::{Asked, PROCESS_LABEL};
use covenant_store::{Database, StoreError};

use super::{CHECK_EVERY, label};

/// Tells `report` again and again whether a write would fail. It never returns.
pub(crate) async fn watch(db: &Database, report: impl Fn(Option<StoreError>)) {
    loop {
        report(db.check().await.err());
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

/// Returns the problems of a daemon that gave no answer, given how reading its database ended.
///
/// A stopped daemon without a database is an error, since the config may be the wrong one.
pub(crate) fn problems_without_answer<T>(
    asked: &Asked<T>,
    read: Result<(), StoreError>,
) -> Result<BTreeMap<String, String>, StoreError> {
    let mut problems = BTreeMap::new();
    if let Some(problem) = asked.problem() {
        problems.insert(PROCESS_LABEL.to_owned(), problem);
    }
    match read {
        Ok(()) => {}
        Err(error @ StoreError::Missing(_)) if !asked.is_running() => return Err(error),
        Err(error) => {
            problems.insert(label::DATABASE.to_owned(), error.to_string());
        }
    }
    Ok(problems)
}
