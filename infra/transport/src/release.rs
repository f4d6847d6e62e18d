//! Releasing an attempt at a signer that speaks version 1, which has no message for that.
//!
//! Such a signer erases an attempt's secret when it refuses round 2, so it is sent a round 2 with
//! no keys. It does not remember one that comes before round 1. So the release waits until the
//! attempt's round 1 has been answered, even if nobody wants that answer any more.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use covenant_protocol::wire::{Answer, MAX_ANSWER_BYTES, Query, Sign};
use covenant_protocol::{AttemptId, DecodeError, PublicNonce, Tag};
use tokio::sync::{oneshot, watch};

use crate::LinkError;
use crate::settings::STREAM_TIMEOUT;
use crate::stream::{call, receive, send};

/// The attempts whose round 1 is under way on one link. Each query in flight holds a receiver of
/// its attempt's channel, which carries nothing and closes with the last of them.
#[derive(Debug, Clone, Default)]
pub(crate) struct UnansweredCommits(Arc<Mutex<BTreeMap<AttemptId, watch::Sender<()>>>>);

impl UnansweredCommits {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<AttemptId, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Marks a round 1 of `attempt` as under way, until the result is dropped.
    fn begin(&self, attempt: AttemptId) -> watch::Receiver<()> {
        let mut attempts = self.lock();
        attempts.retain(|_, channel| !channel.is_closed());
        attempts.entry(attempt).or_default().subscribe()
    }

    /// Sends round 1 of `attempt`, and returns the reply.
    pub(crate) async fn call(
        &self,
        connection: &quinn::Connection,
        attempt: AttemptId,
        commit: &[u8],
    ) -> Result<Vec<u8>, LinkError> {
        let under_way = self.begin(attempt);
        let (mut outgoing, mut incoming) = connection.open_bi().await?;
        send(&mut outgoing, commit).await?;

        // The signer gets the query even if the caller gives up, so a task awaits the reply. It
        // outlives the caller by a bounded time.
        let (mut to_caller, reply) = oneshot::channel();
        tokio::spawn(async move {
            let given_up = async {
                to_caller.closed().await;
                tokio::time::sleep(STREAM_TIMEOUT).await;
            };
            let received = tokio::select! {
                received = receive(&mut incoming, MAX_ANSWER_BYTES) => received,
                () = given_up => Err(LinkError::Timeout),
            };
            drop(under_way);
            _ = to_caller.send(received);
        });
        let stopping = || LinkError::Lost("the process is stopping".to_owned());
        reply.await.map_err(|_| stopping())?
    }

    /// Returns once the signer holds no secret for `attempt`.
    pub(crate) async fn release(
        &self,
        connection: &quinn::Connection,
        attempt: AttemptId,
    ) -> Result<(), LinkError> {
        let under_way = self.lock().get(&attempt).cloned();
        if let Some(channel) = under_way {
            channel.closed().await;
        }
        let without_keys = Query::Sign(Box::new(Sign {
            attempt,
            keys: Vec::new(),
            nonces: [PublicNonce([0; 66]); 3],
        }));
        let reply = call(connection, &without_keys.encode()).await?;
        match Answer::decode(&reply)? {
            // A signer that could not read the query has erased nothing.
            Answer::Refused(refusal) if refusal.tag != Tag::Malformed => Ok(()),
            _ => Err(DecodeError::Invalid("answer to a release").into()),
        }
    }
}
