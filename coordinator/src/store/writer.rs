//! The one task that changes requests.
//!
//! Changes that wait together share a commit, and a caller that is cancelled cannot cut a
//! transaction short.

use std::collections::BTreeMap;
use std::sync::Arc;

use covenant_protocol::{PublicKey, RequestId};
use covenant_store::{StoreError, unix_time};
use tokio::sync::{mpsc, oneshot};

use super::backend::{Backend, either};
use super::document::Document;
use crate::client_key::ClientKey;
use crate::scheduler::{Caller, Charge, Day};

const MAX_BATCH: usize = 128;

const INSERT: &str =
    "INSERT INTO bonds (id, validator, accepted_at, request) VALUES ($1, $2, $3, $4)
     ON CONFLICT (id) DO NOTHING";
const INSERT_WAITING: &str = "INSERT INTO waiting VALUES ($1, $2, $3, $4)";
const ADD_DAILY_BYTES: &str = "INSERT INTO daily_bytes VALUES ($1, $2, $3)
     ON CONFLICT (day, client) DO UPDATE SET bytes = daily_bytes.bytes + excluded.bytes";
const COUNT_ATTEMPT: &str = "UPDATE bonds SET attempts = attempts + 1 WHERE id = $1";
/// A package includes its request, and no release reads the request of a bond that has ended. A
/// trigger deletes the row in `waiting`.
const FINISH: &str =
    "UPDATE bonds SET request = '', package = $2, packed_package = $3, refusal = $4
     WHERE id = $1 AND package IS NULL AND refusal IS NULL";

/// A request to be added.
pub(super) struct NewBond {
    pub(super) validator: PublicKey,
    pub(super) request: Document,
    pub(super) caller: Caller<ClientKey>,
    pub(super) charge: Option<Charge>,
}

/// A change to one request's row.
pub(super) enum Change {
    Insert(NewBond),
    Attempt,
    Finish {
        package: Option<Document>,
        /// JSON.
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

/// What the requests that were added cost each client. The totals are in order, so that two
/// coordinators lock their rows in the same order too.
fn daily_totals(batch: &[Write], changed: &[bool]) -> BTreeMap<(Day, ClientKey), u64> {
    let mut totals = BTreeMap::new();
    for (write, &is_new) in batch.iter().zip(changed) {
        if let Change::Insert(bond) = &write.change
            && let Some(charge) = bond.charge
            && is_new
        {
            *totals
                .entry((charge.day, bond.caller.client()))
                .or_default() += charge.bytes;
        }
    }
    totals
}

/// Makes all the changes or none. Returns for each whether it changed a row.
async fn commit(backend: &Backend, batch: &[Write]) -> Result<Vec<bool>, sqlx::Error> {
    either!(backend, pool => {
        let statement = |write: &Write| match &write.change {
            Change::Insert(bond) => sqlx::query(INSERT)
                .bind(write.id.to_string())
                .bind(bond.validator.to_string())
                .bind(unix_time())
                .bind(bond.request.text.clone()),
            Change::Attempt => sqlx::query(COUNT_ATTEMPT).bind(write.id.to_string()),
            Change::Finish { package, refusal } => sqlx::query(FINISH)
                .bind(write.id.to_string())
                .bind(package.as_ref().map(|package| package.text.clone()))
                .bind(package.as_ref().and_then(|package| package.packed.clone()))
                .bind(refusal.clone()),
        };
        // One statement is a transaction by itself, which saves two round trips.
        if let [only] = batch
            && !matches!(only.change, Change::Insert(_))
        {
            let done = statement(only).execute(pool).await?;
            return Ok(vec![done.rows_affected() == 1]);
        }
        let mut tx = pool.begin_with(backend.begin()).await?;
        let mut changed = Vec::new();
        for write in batch {
            let is_changed = statement(write).execute(&mut *tx).await?.rows_affected() == 1;
            changed.push(is_changed);
            if is_changed && let Change::Insert(bond) = &write.change {
                sqlx::query(INSERT_WAITING)
                    .bind(write.id.to_string())
                    .bind(bond.caller.client().0.to_vec())
                    .bind(bond.caller.has_token())
                    .bind(bond.request.packed.as_deref())
                    .execute(&mut *tx)
                    .await?;
            }
        }
        for ((day, client), bytes) in daily_totals(batch, &changed) {
            sqlx::query(ADD_DAILY_BYTES)
                .bind(day.0)
                .bind(client.0.to_vec())
                .bind(bytes.cast_signed())
                .execute(&mut *tx)
                .await?;
        }
        tx.commit().await?;
        Ok(changed)
    })
}
