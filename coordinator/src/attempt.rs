//! Carries one attempt's queries and answers until its outcome or its deadline.

use std::collections::BTreeSet;

use covenant_protocol::RequestId;
use covenant_protocol::rounds::{Coordination, Outcome};
use covenant_protocol::wire::{Answer, Query};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use crate::desk::Desk;

pub(crate) async fn run(desk: &Desk, id: RequestId, mut coordination: Coordination) -> Outcome {
    let deadline = Instant::now() + desk.config.attempt_timeout;
    loop {
        if let Some(outcome) = coordination.poll_outcome() {
            return outcome;
        }
        // A round's answers are all in, or one has ended the attempt.
        let Some(query) = coordination.poll_query() else {
            coordination.handle_timeout();
            return coordination
                .poll_outcome()
                .unwrap_or(Outcome::Failed(Vec::new()));
        };
        let round = if matches!(query, Query::Commit(_)) {
            "commit"
        } else {
            "sign"
        };
        let began = Instant::now();
        let bytes = query.encode();
        let waiting = coordination.waiting().collect::<BTreeSet<_>>();
        let ask = async |member| (member, desk.links.ask(member, &bytes).await);
        let mut asked = waiting
            .iter()
            .copied()
            .map(ask)
            .collect::<FuturesUnordered<_>>();
        let mut answers = Vec::new();
        desk.update(id, |pending| pending.waiting = Some(waiting));
        while let Ok(Some((member, answer))) = timeout_at(deadline, asked.next()).await {
            let name = desk.committee.member(member).name.as_str();
            desk.meters
                .rounds
                .with_label_values(&[round, name])
                .observe(began.elapsed().as_secs_f64());
            desk.update(id, |pending| {
                pending
                    .waiting
                    .iter_mut()
                    .for_each(|waiting| _ = waiting.remove(&member))
            });
            let refused = matches!(answer, Answer::Refused(_));
            answers.push((member, answer));
            if refused {
                break;
            }
        }
        // The round's cryptography, in one piece and off the async threads.
        let checking = tokio::task::spawn_blocking(move || {
            answers
                .into_iter()
                .for_each(|(member, answer)| coordination.handle_answer(member, answer));
            coordination
        });
        let Ok(checked) = checking.await else {
            return Outcome::Failed(Vec::new());
        };
        coordination = checked;
    }
}
