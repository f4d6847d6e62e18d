//! The front page: the roster and the latest challenges.

use covenant_protocol::MemberName;
use maud::{Markup, html};

use super::challenge::{summary, windows};
use super::{badge, challenge_link, member_link, paged};
use crate::Report;

/// How many of a member's verdicts the roster shows.
const RECENT: usize = 12;

pub(crate) fn overview(report: &Report, page: usize) -> Option<(String, Markup)> {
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
                    tr { td { (member_link(&member.name)) } td { (standing(report, &member.name)) } td { (recent(report, &member.name)) } }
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
    Some(("Roster".into(), body))
}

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

fn recent(report: &Report, name: &MemberName) -> Markup {
    let latest: Vec<_> = report.verdicts_of(name).take(RECENT).collect();
    html! {
        @for (challenge, part) in latest.into_iter().rev() {
            @let label = format!("{} at block {}", part.word(), challenge.height);
            a class={ "mark " (part.word()) } href={ "challenges/" (challenge.txid) } title=(label) aria-label=(label) {
                (match part.word() { "signed" => "✓", "absent" | "refused" => "✕", _ => "·" })
            }
        }
    }
}
