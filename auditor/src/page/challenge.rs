//! One challenge: its windows, its records in order, and its cost.

use bitcoin::Txid;
use covenant_protocol::Height;
use covenant_protocol::fallback::Verdict;
use maud::{Markup, html};

use super::{Page, badge, member_link, timeline, transactions, window_progress};
use crate::{ChallengeReport, Report};

pub(crate) fn challenge(report: &Report, txid: Txid) -> Option<Page> {
    let challenge = report
        .challenges
        .iter()
        .find(|challenge| challenge.txid == txid)?;
    let stipends_sat = challenge
        .stipend_sat
        .saturating_mul(challenge.members.len() as u64);
    let body = html! {
        h1 { "Challenge at block " (challenge.height) " " (badge(challenge.state)) }
        p.quiet { "For bond " code { (challenge.request) } }
        (windows(challenge, report.height))
        p { (summary(challenge)) }
        h2 { "Time line" }
        (timeline(&events(challenge), report.height))
        @if challenge.reason.is_none() {
            h2 { "Verdicts" }
            table #verdicts { tbody {
                @for member in &challenge.members {
                    tr { td { (member_link(&member.name)) } td { (badge(member.word())) } }
                }
            } }
        }
        h2 { "Cost" }
        table #cost { tbody {
            tr { td { "Challenge" } td { (challenge.cost) } }
            tr { td { "Stipends" } td { (challenge.members.len()) " × " (challenge.stipend_sat) " = " (stipends_sat) " sat" } }
            tr { td { "Answers, paid by the members" } td { (challenge.answers_cost) } }
        } }
    };
    let title = format!("Challenge at block {}", challenge.height);
    Some(Page { title, body })
}

/// How far a challenge has come, and who failed it.
pub(super) fn summary(challenge: &ChallengeReport) -> Markup {
    let members = &challenge.members;
    let committed = members
        .iter()
        .filter(|member| member.commitment.is_some())
        .count();
    let signed = members
        .iter()
        .filter(|member| member.partials.is_some())
        .count();
    let offenders = members
        .iter()
        .filter(|member| member.verdict.is_some_and(Verdict::is_offence));
    html! {
        @if let Some(reason) = &challenge.reason {
            "Void: " (reason)
        } @else {
            (committed) " of " (members.len()) " committed, " (signed) " signed."
            @for member in offenders {
                " " (member_link(&member.name)) " " (badge(member.word()))
            }
            @if challenge.verdict_height.is_some() && !challenge.confirmed {
                " " small { "The verdict is still confirming." }
            }
        }
    }
}

/// The two windows side by side, each filled as far as the chain has come.
pub(super) fn windows(challenge: &ChallengeReport, tip: Height) -> Markup {
    let reached = challenge.verdict_height.unwrap_or(tip);
    html! {
        @if challenge.reason.is_none() {
            div.windows {
                (window_progress("Commit", challenge.height, challenge.commit_end, reached))
                (window_progress("Sign", challenge.sign_start, challenge.sign_end, reached))
            }
        }
    }
}

/// A challenge's records and the edges of its windows, oldest first.
fn events(challenge: &ChallengeReport) -> Vec<(Height, Markup)> {
    let mut events = vec![(
        challenge.height,
        html! { strong { "Challenge" } (transactions(&[challenge.txid])) },
    )];
    if challenge.reason.is_some() {
        return events;
    }
    for member in &challenge.members {
        for (event, verb) in [
            (&member.commitment, "committed"),
            (&member.partials, "signed"),
        ] {
            if let Some(event) = event {
                let text =
                    html! { (member_link(&member.name)) " " (verb) (transactions(&event.txids)) };
                events.push((event.height, text));
            }
        }
    }
    let mut mark = |height, text: &str| events.push((height, html! { strong { (text) } }));
    mark(challenge.commit_end, "The commit window closes");
    if challenge.verdict_height != Some(challenge.sign_start) {
        mark(challenge.sign_start, "The sign window opens");
    }
    match challenge.verdict_height {
        Some(height) => mark(height, "Verdict"),
        None => mark(challenge.sign_end, "The sign window closes"),
    }
    // Stable, so that a window's edge stays behind the records of its block.
    events.sort_by_key(|(height, _)| *height);
    events
}
