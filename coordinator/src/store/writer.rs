//! The one task that changes requests. Changes that wait together share a commit, and a caller that is
//! cancelled cannot cut a transaction short.

use std::sync::Arc;

use covenant_protocol::{PublicKey, RequestId};
use covenant_store::{StoreError, unix_time};
use tokio::sync::{mpsc, oneshot};

use super::backend::{Backend, either, in_time};

const BATCH: usize = 128;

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

type Order = (RequestId, Change, oneshot::Sender<Result<bool, StoreError>>);

pub(super) struct Writer(mpsc::Sender<Order>);

impl Writer {
    pub(super) fn start(backend: Arc<Backend>) -> Self {
        let (queue, mut orders) = mpsc::channel::<Order>(4 * BATCH);
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while orders.recv_many(&mut batch, BATCH).await > 0 {
                // Two coordinators lock rows in the same order, and so cannot deadlock.
                batch.sort_by_key(|(id, ..)| *id);
                let outcome =
                    in_time(commit(&backend, &batch))
                        .await
                        .map_err(|error| match error {
                            StoreError::Query(cause) => cause.to_string(),
                            _ => "no answer in time".to_owned(),
                        });
                for (position, (.., reply)) in batch.drain(..).enumerate() {
                    let changed = outcome.as_ref().map(|changed| changed[position]);
                    _ = reply.send(changed.map_err(|cause| StoreError::Unavailable(cause.clone())));
                }
            }
        });
        Self(queue)
    }

    /// Returns once the change is durable, and says whether it changed a row.
    pub(super) async fn write(&self, id: RequestId, change: Change) -> Result<bool, StoreError> {
        let (reply, done) = oneshot::channel();
        _ = self.0.send((id, change, reply)).await;
        done.await
            .unwrap_or(Err(StoreError::Unavailable("it is closed".into())))
    }
}

async fn commit(backend: &Backend, batch: &[Order]) -> Result<Vec<bool>, sqlx::Error> {
    either!(backend, pool => {
        let statement = |(id, change, _): &Order| match change {
            Change::Insert { validator, request } => sqlx::query(
                "INSERT INTO bonds (id, validator, accepted_at, request) VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO NOTHING",
            )
            .bind(id.to_string())
            .bind(validator.to_string())
            .bind(unix_time())
            .bind(request.clone()),
            Change::Attempt => sqlx::query("UPDATE bonds SET attempts = attempts + 1 WHERE id = $1").bind(id.to_string()),
            Change::Finish { package, refusal } => sqlx::query(
                "UPDATE bonds SET package = $2, refusal = $3 WHERE id = $1 AND package IS NULL AND refusal IS NULL",
            )
            .bind(id.to_string())
            .bind(package.clone())
            .bind(refusal.clone()),
        };
        if let [only] = batch {
            return Ok(vec![statement(only).execute(pool).await?.rows_affected() == 1]);
        }
        let mut tx = pool.begin_with(backend.begin()).await?;
        let mut changed = Vec::new();
        for order in batch {
            changed.push(statement(order).execute(&mut *tx).await?.rows_affected() == 1);
        }
        tx.commit().await.map(|()| changed)
    })
}
