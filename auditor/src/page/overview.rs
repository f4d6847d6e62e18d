//! The front page: the roster, and the latest roll calls and challenges.

use covenant_protocol::MemberName;
use maud::{Markup, html};

use super::challenge::{summary, windows};
use super::member::appearances;
use super::{Page, Summons, badge, member_link, paged, roll_call};
use crate::Report;

/// How many of a member's verdicts the roster shows.
const RECENT_VERDICTS: usize = 12;

pub(crate) fn overview(report: &Report, page: usize) -> Option<Page> {
    let challenges: Vec<_> = report.challenges.iter().rev().collect();
    let (shown, links) = paged("", &challenges, page)?;
    let body = html! {
        h1 { (report.roster.len()) " of " (report.members.len()) " members on the roster" }
        @if report.roster.len() < report.min_members.into() {
            p.notice {
                "No challenge counts until the roster has " (report.min_members) " members again. "
                "Bonds are still signed off chain if the whole roster signs, and suspended members that are back make up that number."
            }
        } @else if !report.suspended.is_empty() {
            p.quiet { "No bond waits for a suspended member. It still signs off chain when it is back." }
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
        (roll_call::recent(report))
        h2 { "Challenges" }
        @if shown.is_empty() { p.quiet { "None so far: no signing has moved onto Bitcoin." } }
        @for challenge in shown {
            article {
                h3 { (Summons::Challenge(challenge.txid).link()) " at block " (challenge.height) " " (badge(challenge.state)) }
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
    let appearances = appearances(report, name);
    html! {
        @for appearance in appearances.iter().take(RECENT_VERDICTS).rev() {
            @let verdict = appearance.verdict;
            @let label = format!("{verdict} in the {} at block {}", appearance.summons.kind(), appearance.height);
            a class={ "mark " (verdict) } href=(appearance.summons.path()) title=(label) aria-label=(label) {
                (appearance.mark)
            }
        }
    }
}
