//! Tries one request off chain, attempt after attempt, until it ends.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::api::MemberFault;
use covenant_protocol::rounds::{Coordination, Fault, Outcome};
use covenant_protocol::{AttemptId, MemberIndex, Request, RequestId, Tag};
use tokio::time::{Instant, sleep};

use crate::attempt;
use crate::desk::Desk;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Runs until it is dropped, which [`Desk::finish`] brings about.
pub(crate) async fn work(desk: &Desk, id: RequestId, request: &Request) {
    let mut views = desk.view.subscribe();
    loop {
        let roster = views.borrow_and_update().roster.clone();
        tokio::select! {
            biased;
            // What was tried with one roster says nothing about the next.
            _ = views.wait_for(|view| view.roster != roster) => {}
            () = retry(desk, id, request, &roster) => {}
        }
        desk.update(id, |pending| {
            (pending.waiting, pending.faults, pending.failing_since) = (None, Vec::new(), None)
        });
    }
}

async fn retry(desk: &Desk, id: RequestId, request: &Request, roster: &[MemberIndex]) {
    let mut pause = FIRST_PAUSE;
    loop {
        let mut views = desk.view.subscribe();
        let (hindrance, leading) = {
            let view = views.borrow_and_update();
            (desk.hindrance(request, &view), view.term.is_some())
        };
        let stored = match hindrance {
            // A lock to a height that has come too near never recovers, nor does a committee that has ended.
            Some(refusal)
                if leading && matches!(refusal.tag, Tag::LockTooShort | Tag::CommitteeRetired) =>
            {
                desk.finish(id, Err(&refusal)).await
            }
            Some(_) => {
                _ = views.changed().await;
                continue;
            }
            // An attempt that cannot finish would only make the others hold secrets.
            None if !desk.links.missing(roster).is_empty() => {
                desk.update(id, |pending| {
                    _ = pending.failing_since.get_or_insert_with(Instant::now)
                });
                tokio::select! {
                    () = desk.links.all_connected(roster) => {}
                    _ = views.changed() => {}
                }
                continue;
            }
            None if !leading => {
                _ = views.changed().await;
                continue;
            }
            None => match try_once(desk, id, request).await {
                Outcome::Signed(package) => desk.finish(id, Ok(&package)).await,
                Outcome::Failed(faults) => {
                    note_faults(desk, id, faults);
                    Ok(())
                }
            },
        };
        if let Err(error) = stored {
            tracing::error!(request = %id, "cannot store the request's end, and will try again: {error}");
        }
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

async fn try_once(desk: &Desk, id: RequestId, request: &Request) -> Outcome {
    let _place = desk.attempt_places.acquire().await;
    // Random, so that no restart or restored backup repeats one.
    let mut attempt = AttemptId([0; 16]);
    getrandom::fill(&mut attempt.0).expect("the system has randomness");
    let view = desk.view.borrow().clone();
    let coordination = Coordination::new(
        Arc::clone(&desk.committee),
        request.clone(),
        attempt,
        view.as_of,
        &view.roster,
    );
    // A count that is lost is not worth failing for.
    let (outcome, _) = tokio::join!(
        attempt::run(desk, id, coordination),
        desk.store.count_attempt(id)
    );
    desk.update(id, |pending| pending.waiting = None);
    let signed = matches!(outcome, Outcome::Signed(_));
    desk.meters
        .attempts
        .with_label_values(&[if signed { "signed" } else { "failed" }])
        .inc();
    outcome
}

fn note_faults(desk: &Desk, id: RequestId, faults: Vec<Fault>) {
    let name = |fault: Fault| MemberFault {
        member: desk.committee.member(fault.member).name.clone(),
        refusal: fault.refusal,
    };
    let faults: Vec<_> = faults.into_iter().map(name).collect();
    for fault in &faults {
        tracing::warn!(request = %id, "attempt failed: {fault}");
        desk.meters
            .faults
            .with_label_values(&[fault.member.as_str()])
            .inc();
    }
    desk.update(id, |pending| {
        pending.faults = faults;
        pending.failing_since.get_or_insert_with(Instant::now);
    });
}
