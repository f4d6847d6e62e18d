//! One member's record over time.

use covenant_protocol::{Height, MemberName};
use maud::{Markup, html};

use super::overview::standing;
use super::{Page, badge, challenge_link, paged, transactions};
use crate::{ChallengeReport, History, MemberVerdict, Report};

impl Report {
    /// The challenges that concerned `name`, newest first.
    pub(super) fn verdicts_of(
        &self,
        name: &MemberName,
    ) -> impl Iterator<Item = (&ChallengeReport, &MemberVerdict)> {
        self.challenges.iter().rev().filter_map(move |challenge| {
            // A committee's members are sorted by name.
            let position = challenge
                .members
                .binary_search_by(|member| member.name.cmp(name))
                .ok()?;
            Some((challenge, &challenge.members[position]))
        })
    }
}

pub(crate) fn member(report: &Report, name: &str, page: usize) -> Option<Page> {
    let member = report
        .members
        .iter()
        .find(|member| member.name.as_str() == name)?;
    let events = events(report, member);
    let (shown, links) = paged(&format!("members/{}", member.name), &events, page)?;
    let body = html! {
        h1 { (member.name) }
        p { (standing(report, &member.name)) }
        p.quiet { "Identity " code { (member.identity) } }
        h2 { "Record" }
        @if shown.is_empty() { p.quiet { "No challenge has concerned this member." } }
        ol.timeline {
            @for (height, text) in shown {
                li { b { (height) } div { (text) } }
            }
        }
        (links)
    };
    let title = member.name.to_string();
    Some(Page { title, body })
}

/// The member's verdicts, suspensions and rejoins, newest first.
fn events(report: &Report, member: &History) -> Vec<(Height, Markup)> {
    let mut events = Vec::new();
    for offence in member.offences.iter().rev() {
        if let Some(rejoin) = &offence.rejoin {
            let text = html! { (badge("rejoined")) (transactions(&rejoin.txids)) };
            events.push((rejoin.height, text));
        }
        let text = html! {
            (badge("suspended")) " by " (challenge_link(offence.challenge))
            "; back-off to block " (offence.until_height)
        };
        events.push((offence.height, text));
    }
    for (challenge, part) in report.verdicts_of(&member.name) {
        let text = html! {
            (badge(part.word())) " in " (challenge_link(challenge.txid))
            (transactions(&part.records))
        };
        events.push((challenge.height, text));
    }
    events.sort_by_key(|(height, _)| std::cmp::Reverse(*height));
    events
}
