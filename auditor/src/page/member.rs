//! One member's record over time.

use covenant_protocol::MemberName;
use maud::{Markup, html};

use super::overview::standing;
use super::{badge, challenge_link, paged, transactions};
use crate::{ChallengeReport, MemberVerdict, Report};

impl Report {
    /// The challenges that concerned `name`, newest first.
    pub(super) fn verdicts_of(
        &self,
        name: &MemberName,
    ) -> impl Iterator<Item = (&ChallengeReport, &MemberVerdict)> {
        self.challenges.iter().rev().filter_map(move |challenge| {
            let position = challenge
                .members
                .binary_search_by(|member| member.name.cmp(name))
                .ok()?;
            Some((challenge, &challenge.members[position]))
        })
    }
}

pub(crate) fn member(report: &Report, name: &str, page: usize) -> Option<(String, Markup)> {
    let member = report
        .members
        .iter()
        .find(|member| member.name.as_str() == name)?;
    let mut events = Vec::new();
    for offence in member.offences.iter().rev() {
        if let Some(rejoin) = &offence.rejoin {
            events.push((
                rejoin.height,
                html! { (badge("rejoined")) (transactions(&rejoin.txids)) },
            ));
        }
        let text = html! { (badge("suspended")) " by " (challenge_link(offence.challenge)) "; back-off to block " (offence.until_height) };
        events.push((offence.height, text));
    }
    for (challenge, part) in report.verdicts_of(&member.name) {
        let text = html! { (badge(part.word())) " in " (challenge_link(challenge.txid)) (transactions(&part.records)) };
        events.push((challenge.height, text));
    }
    events.sort_by_key(|(height, _)| std::cmp::Reverse(*height));
    let (shown, links) = paged(&format!("members/{}", member.name), &events, page)?;
    let body = html! {
        h1 { (member.name) }
        p { (standing(report, &member.name)) }
        p.quiet { "Identity " code { (member.identity) } }
        h2 { "Record" }
        @if shown.is_empty() { p.quiet { "No challenge has concerned this member." } }
        ol.timeline { @for (height, text) in shown { li { b { (height) } div { (text) } } } }
        (links)
    };
    Some((member.name.to_string(), body))
}
