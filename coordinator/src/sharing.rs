//! Working beside other coordinators: contending for the lead, and learning of their requests.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::{MAX_MEMBERS, RequestId};
use covenant_store::StoreError;
use tokio::time::{sleep, timeout};

use crate::desk::Desk;
use crate::store::Fitness;

pub(crate) const DUTY: &str = "database";
const HEARTBEAT: Duration = Duration::from_millis(500);
/// Catches what was announced while we did not listen, and writes that failed only in appearance.
const COMPARE_EVERY: Duration = Duration::from_secs(2);

/// Whoever can challenge is fitter than any who cannot, and then whoever reaches more of the roster.
fn fitness(desk: &Desk) -> Fitness {
    let view = desk.view.borrow().clone();
    let connected = view.roster.len() - desk.links.missing(&view.roster).len();
    let score = usize::from(view.tip.is_some()) * (MAX_MEMBERS + 1) + connected;
    Fitness(score.try_into().unwrap_or(i64::MAX))
}

async fn contend(desk: &Desk) {
    loop {
        let outcome = desk.lead.contend(fitness(desk)).await;
        let term = outcome.as_ref().ok().copied().flatten();
        desk.troubles.set(DUTY, outcome.err());
        if desk
            .view
            .send_if_modified(|view| std::mem::replace(&mut view.term, term) != term)
        {
            tracing::info!(
                "{}",
                if term.is_some() {
                    "leading"
                } else {
                    "standing by"
                }
            );
        }
        sleep(HEARTBEAT).await;
    }
}

/// Makes the desk agree with the database about one request.
async fn refresh(desk: &Arc<Desk>, id: RequestId) -> Result<(), StoreError> {
    match desk.store.pending_request(id).await? {
        Some(request) => desk.begin(id, request, None),
        None => _ = desk.pending().remove(&id),
    }
    Ok(())
}

/// The same for all. At a start, this takes up what an earlier run left pending, even past `max_pending`.
pub(crate) async fn compare(desk: &Arc<Desk>) -> Result<(), StoreError> {
    let mut ours: HashSet<_> = desk.pending().keys().copied().collect();
    let mut differing = desk.store.pending().await?;
    differing.retain(|id| !ours.remove(id));
    for id in differing.into_iter().chain(ours) {
        refresh(desk, id).await?;
    }
    Ok(())
}

async fn listen(desk: &Arc<Desk>) -> Result<(), StoreError> {
    let Some(mut news) = desk.store.news().await? else {
        return std::future::pending().await;
    };
    // A connection that died in silence is replaced after a quiet minute.
    while let Ok(notice) = timeout(Duration::from_secs(60), news.recv()).await {
        if let Ok(id) = notice?.payload().parse() {
            refresh(desk, id).await?;
        }
    }
    Ok(())
}

/// Runs for ever. Only the heartbeat reports a failure, since all three meet the same ones.
pub(crate) async fn share(desk: &Arc<Desk>) {
    let listening = async {
        loop {
            if listen(desk).await.is_err() {
                sleep(HEARTBEAT).await;
            }
        }
    };
    let comparing = async {
        loop {
            sleep(COMPARE_EVERY).await;
            _ = compare(desk).await;
        }
    };
    tokio::join!(contend(desk), listening, comparing);
}
