//! The one task that changes requests.
//!
//! Changes that wait together share a commit, and a caller that is cancelled cannot cut a
//! transaction short.

use std::sync::Arc;

use covenant_protocol::{PublicKey, RequestId};
use covenant_store::{StoreError, unix_time};
use tokio::sync::{mpsc, oneshot};

use super::backend::{Backend, either};

const MAX_BATCH: usize = 128;

const INSERT: &str =
    "INSERT INTO bonds (id, validator, accepted_at, request) VALUES ($1, $2, $3, $4)
     ON CONFLICT (id) DO NOTHING";
const COUNT_ATTEMPT: &str = "UPDATE bonds SET attempts = attempts + 1 WHERE id = $1";
const FINISH: &str = "UPDATE bonds SET package = $2, refusal = $3
     WHERE id = $1 AND package IS NULL AND refusal IS NULL";

/// A change to one request's row. Its strings are JSON.
pub(super) enum Change {
    Insert {
        validator: PublicKey,
        request: String,
    },
    Attempt,
    Finish {
        package: Option<String>,
        refusal: Option<String>,
    },
}

/// A change that waits for the writer.
struct Write {
    id: RequestId,
    change: Change,
    reply: oneshot::Sender<Result<bool, StoreError>>,
}

/// The way to the writer.
pub(super) struct WriteQueue(mpsc::Sender<Write>);

impl WriteQueue {
    /// Returns once the change is durable, and says whether it changed a row.
    pub(super) async fn write(&self, id: RequestId, change: Change) -> Result<bool, StoreError> {
        let (reply, done) = oneshot::channel();
        // If the writer is gone, the reply's sender is dropped here, which the next line reports.
        _ = self.0.send(Write { id, change, reply }).await;
        done.await
            .unwrap_or_else(|_| Err(StoreError::Unavailable("it is closed".into())))
    }
}

/// Commits the changes in its queue.
pub(crate) struct Writer {
    backend: Arc<Backend>,
    queue: mpsc::Receiver<Write>,
}

impl Writer {
    pub(super) fn new(backend: Arc<Backend>) -> (WriteQueue, Self) {
        let (sender, queue) = mpsc::channel(4 * MAX_BATCH);
        (WriteQueue(sender), Self { backend, queue })
    }

    /// Runs until its store is dropped.
    pub(crate) async fn run(mut self) {
        let mut batch = Vec::new();
        while self.queue.recv_many(&mut batch, MAX_BATCH).await > 0 {
            // Two coordinators lock rows in the same order, and so cannot deadlock. The sort is
            // stable, so the changes to one request keep their order.
            batch.sort_by_key(|write| write.id);
            let committed = self.backend.in_time(commit(&self.backend, &batch)).await;
            for (position, write) in batch.drain(..).enumerate() {
                let outcome = match &committed {
                    Ok(changed) => Ok(changed[position]),
                    Err(error) => Err(copy_of(error)),
                };
                _ = write.reply.send(outcome);
            }
        }
    }
}

/// A batch's error for one of its callers. The database's own errors cannot be cloned.
fn copy_of(error: &StoreError) -> StoreError {
    StoreError::Unavailable(match error {
        StoreError::Unavailable(cause) => cause.clone(),
        other => other.to_string(),
    })
}

/// Makes all the changes or none. Returns for each whether it changed a row.
async fn commit(backend: &Backend, batch: &[Write]) -> Result<Vec<bool>, sqlx::Error> {
    either!(backend, pool => {
        let statement = |write: &Write| match &write.change {
            Change::Insert { validator, request } => sqlx::query(INSERT)
                .bind(write.id.to_string())
                .bind(validator.to_string())
                .bind(unix_time())
                .bind(request.clone()),
            Change::Attempt => sqlx::query(COUNT_ATTEMPT).bind(write.id.to_string()),
            Change::Finish { package, refusal } => sqlx::query(FINISH)
                .bind(write.id.to_string())
                .bind(package.clone())
                .bind(refusal.clone()),
        };
        // One statement is a transaction by itself, which saves two round trips.
        if let [only] = batch {
            let done = statement(only).execute(pool).await?;
            return Ok(vec![done.rows_affected() == 1]);
        }
        let mut tx = pool.begin_with(backend.begin()).await?;
        let mut changed = Vec::new();
        for write in batch {
            let done = statement(write).execute(&mut *tx).await?;
            changed.push(done.rows_affected() == 1);
        }
        tx.commit().await?;
        Ok(changed)
    })
}
