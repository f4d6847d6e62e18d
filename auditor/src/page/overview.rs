//! The front page: the roster and the latest challenges.

use covenant_protocol::MemberName;
use covenant_protocol::fallback::Verdict;
use maud::{Markup, html};

use super::challenge::{summary, windows};
use super::{Page, badge, challenge_link, member_link, paged};
use crate::Report;

/// How many of a member's verdicts the roster shows.
const RECENT_VERDICTS: usize = 12;

pub(crate) fn overview(report: &Report, page: usize) -> Option<Page> {
    let challenges: Vec<_> = report.challenges.iter().rev().collect();
    let (shown, links) = paged("", &challenges, page)?;
    let body = html! {
        h1 { (report.roster.len()) " of " (report.members.len()) " members on the roster" }
        @if report.roster.len() < report.min_members.into() {
            p.notice { "The committee signs nothing until it has " (report.min_members) " members again." }
        }
        table #roster {
            thead { tr { th { "Member" } th { "Standing" } th { "Latest verdicts" } } }
            tbody {
                @for member in &report.members {
                    tr {
                        td { (member_link(&member.name)) }
                        td { (standing(report, &member.name)) }
                        td { (recent_verdicts(report, &member.name)) }
                    }
                }
            }
        }
        h2 { "Challenges" }
        @if shown.is_empty() { p.quiet { "None so far: no signing has moved onto Bitcoin." } }
        @for challenge in shown {
            article {
                h3 { (challenge_link(challenge.txid)) " at block " (challenge.height) " " (badge(challenge.state)) }
                (windows(challenge, report.height))
                p { (summary(challenge)) }
            }
        }
        (links)
    };
    let title = "Roster".into();
    Some(Page { title, body })
}

/// Whether the member is active or suspended.
pub(super) fn standing(report: &Report, name: &MemberName) -> Markup {
    match report
        .suspended
        .iter()
        .find(|suspended| suspended.name == *name)
    {
        Some(suspended) => {
            html! { (badge("suspended")) " " small { "may rejoin from block " (suspended.until_height) } }
        }
        None => badge("active"),
    }
}

/// A mark for each of the member's latest verdicts, oldest first.
fn recent_verdicts(report: &Report, name: &MemberName) -> Markup {
    let latest: Vec<_> = report.verdicts_of(name).take(RECENT_VERDICTS).collect();
    html! {
        @for (challenge, part) in latest.into_iter().rev() {
            @let label = format!("{} at block {}", part.word(), challenge.height);
            a class={ "mark " (part.word()) } href={ "challenges/" (challenge.txid) } title=(label) aria-label=(label) {
                (mark(part.verdict))
            }
        }
    }
}

fn mark(verdict: Option<Verdict>) -> &'static str {
    match verdict {
        Some(Verdict::Signed) => "✓",
        Some(Verdict::Absent | Verdict::Refused) => "✕",
        Some(Verdict::Committed) | None => "·",
    }
}
