//! Carries one attempt's queries and answers until its outcome or its deadline.

use std::time::Duration;

use covenant_protocol::MemberIndex;
use covenant_protocol::rounds::{Coordination, Outcome};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use crate::links::Links;

/// `waiting` is told who has yet to answer, whenever that changes.
pub(crate) async fn run(
    mut coordination: Coordination,
    links: &Links,
    timeout: Duration,
    mut waiting: impl FnMut(Vec<MemberIndex>),
) -> Outcome {
    let deadline = Instant::now() + timeout;
    let mut asked = FuturesUnordered::new();
    loop {
        if let Some(outcome) = coordination.poll_outcome() {
            return outcome;
        }
        if let Some(query) = coordination.poll_query() {
            let bytes = std::sync::Arc::new(query.encode());
            for member in coordination.waiting() {
                let bytes = bytes.clone();
                asked.push(async move { (member, links.ask(member, &bytes).await) });
            }
        }
        waiting(coordination.waiting().collect());
        match timeout_at(deadline, asked.next()).await {
            Ok(Some((member, answer))) => coordination.handle_answer(member, answer),
            Ok(None) | Err(_) => coordination.handle_timeout(),
        }
    }
}
