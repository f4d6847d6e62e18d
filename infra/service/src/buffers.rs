//! Holding bodies and answers in memory, within the server's budget.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use axum::body::{Body, Bytes, HttpBody, to_bytes};
use axum::response::Response;
use covenant_config::HttpConfig;
use covenant_protocol::{Refusal, Tag};
use hyper::body::Incoming;
use tokio::sync::Notify;

use crate::budget::{Budget, BufferId, Claim, GrantId};
use crate::{Client, Failure};

/// What all large bodies and answers may take together.
const TOTAL_BYTES: usize = 64 * 1024 * 1024;

/// A body or an answer up to this size counts as part of its connection, like its head. So votes,
/// most requests and every refusal get through whatever others hold.
const FREE_BYTES: usize = 16 * 1024;

/// The budget that all connections of one server share.
#[derive(Clone)]
pub(crate) struct Buffers(Arc<Mutex<Budget<Arc<Notify>>>>);

/// The right to hold one body or answer. Dropping it frees the memory for others.
pub(crate) struct BufferPermit {
    buffers: Buffers,
    id: GrantId,
}

impl Drop for BufferPermit {
    fn drop(&mut self) {
        self.buffers.budget().release(self.id);
    }
}

/// An answer that keeps its permit until its last byte is written.
struct HeldAnswer {
    /// It is dropped first, since the answer's address names it in the budget.
    _permit: BufferPermit,
    bytes: Bytes,
}

impl AsRef<[u8]> for HeldAnswer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A client may have a quarter of the memory, or its share of the connections if that is more. So
/// the setting that admits a proxy's connections also admits its traffic.
fn client_bytes(config: &HttpConfig) -> usize {
    let connections = config.max_connections.max(1);
    let by_connections = TOTAL_BYTES / connections * config.max_client_connections.min(connections);
    by_connections.max(TOTAL_BYTES / 4)
}

impl Buffers {
    pub(crate) fn new(config: &HttpConfig) -> Self {
        let budget = Budget::new(TOTAL_BYTES, client_bytes(config));
        Self(Arc::new(Mutex::new(budget)))
    }

    fn budget(&self) -> MutexGuard<'_, Budget<Arc<Notify>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks for memory. `on_eviction` is told if another claim displaces this one.
    fn claim(&self, claim: Claim, on_eviction: &Arc<Notify>) -> Result<BufferPermit, Failure> {
        let holder = Arc::clone(on_eviction);
        let granted = self.budget().grant(claim, holder, Instant::now());
        let (id, evicted) = granted.map_err(|why| Refusal::new(Tag::Busy, why.to_string()))?;
        for holder in evicted {
            holder.notify_one();
        }
        Ok(BufferPermit {
            buffers: self.clone(),
            id,
        })
    }

    /// Charges `client` for a large answer until it is written. An answer that is streamed has no
    /// size to charge, and no daemon sends one.
    pub(crate) async fn hold_answer(
        &self,
        answer: Response,
        client: Client,
        on_eviction: &Arc<Notify>,
    ) -> Result<Response, Failure> {
        let length = answer.body().size_hint().exact().unwrap_or(0);
        if length <= FREE_BYTES as u64 {
            return Ok(answer);
        }
        let (head, body) = answer.into_parts();
        // This copies nothing, so the readers of a shared answer have one address.
        let bytes = to_bytes(body, usize::MAX)
            .await
            .map_err(|_| Refusal::new(Tag::NotReady, "the answer could not be made"))?;
        let claim = Claim {
            client,
            buffer: BufferId(bytes.as_ptr().addr()),
            bytes: bytes.len(),
        };
        let held = HeldAnswer {
            _permit: self.claim(claim, on_eviction)?,
            bytes,
        };
        let body = Body::from(Bytes::from_owner(held));
        Ok(Response::from_parts(head, body))
    }

    /// Reads a whole body of at most `limit` bytes. A large one is charged before it is read, so
    /// that a refusal comes at once.
    pub(crate) async fn read_body(
        &self,
        mut body: Incoming,
        limit: usize,
        client: Client,
    ) -> Result<(Bytes, BodyCharge), Failure> {
        let announced = body.size_hint().exact();
        let announced = announced.and_then(|length| usize::try_from(length).ok());
        let most = announced.map_or(limit, |length| length.min(limit));
        let mut bytes = Vec::new();
        let mut charge = BodyCharge::default();
        if announced.is_some_and(|length| length > FREE_BYTES) {
            charge.make_room(self, client, &mut bytes, most)?;
        }
        loop {
            let chunk = tokio::select! {
                chunk = next_chunk(&mut body) => chunk?,
                failure = charge.evicted() => return Err(failure),
            };
            let Some(chunk) = chunk else {
                return Ok((bytes.into(), charge));
            };
            let length = bytes.len() + chunk.len();
            if length > limit {
                return Err(Failure::too_large(limit));
            }
            // A body in chunks does not say how long it is, so it is charged for the limit.
            if length > FREE_BYTES && charge.permit.is_none() {
                charge.make_room(self, client, &mut bytes, most)?;
            }
            bytes.extend_from_slice(&chunk);
        }
    }
}

/// What a request's body costs. It is kept until the request is answered, since what was parsed
/// from the body lives as long.
#[derive(Default)]
pub(crate) struct BodyCharge {
    permit: Option<BufferPermit>,
    on_eviction: Arc<Notify>,
}

impl BodyCharge {
    /// Claims `length` bytes, and gives `body` that capacity.
    fn make_room(
        &mut self,
        buffers: &Buffers,
        client: Client,
        body: &mut Vec<u8>,
        length: usize,
    ) -> Result<(), Failure> {
        let claim = Claim {
            client,
            // The charge outlives the body's own buffer, so it is named by another address.
            buffer: BufferId(Arc::as_ptr(&self.on_eviction).addr()),
            bytes: length,
        };
        self.permit = Some(buffers.claim(claim, &self.on_eviction)?);
        body.reserve_exact(length.saturating_sub(body.len()));
        Ok(())
    }

    /// Resolves, with what to answer, if the request must give up its memory.
    pub(crate) async fn evicted(&self) -> Failure {
        if self.permit.is_none() {
            return pending().await;
        }
        self.on_eviction.notified().await;
        let message = "the server needed this request's memory for others; try again shortly";
        Refusal::new(Tag::Busy, message).into()
    }
}

async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Failure> {
    let Some(frame) = poll_fn(|context| Pin::new(&mut *body).poll_frame(context)).await else {
        return Ok(None);
    };
    let frame = frame.map_err(|_| Failure::malformed("the body is cut short or badly framed"))?;
    // Trailers are of no use here.
    Ok(Some(frame.into_data().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_that_may_have_most_connections_may_have_most_memory() {
        let mut config = HttpConfig::default();
        assert_eq!(client_bytes(&config), 16 * 1024 * 1024);
        config.max_client_connections = config.max_connections / 2;
        assert_eq!(client_bytes(&config), 32 * 1024 * 1024);
        config.max_client_connections = 100_000;
        assert_eq!(client_bytes(&config), TOTAL_BYTES);
    }

    #[tokio::test]
    async fn an_answer_is_charged_until_it_is_dropped_and_a_shared_one_only_once() {
        let buffers = Buffers::new(&HttpConfig::default());
        let client = Client::of([192, 0, 2, 1].into());
        let on_eviction = Arc::default();
        let hold = async |bytes: &Bytes| {
            let answer = Response::new(Body::from(bytes.clone()));
            buffers.hold_answer(answer, client, &on_eviction).await
        };
        let shared = Bytes::from(vec![0; 10 * 1024 * 1024]);
        let other = Bytes::from(vec![0; 10 * 1024 * 1024]);
        let readers = [hold(&shared).await.unwrap(), hold(&shared).await.unwrap()];
        assert_eq!(hold(&other).await.unwrap_err().1.tag, Tag::Busy);
        assert!(hold(&other.slice(..FREE_BYTES)).await.is_ok());
        drop(readers);
        assert!(hold(&other).await.is_ok());
    }
}
