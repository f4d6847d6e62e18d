//! One member's record over time.

use std::cmp::Reverse;

use bitcoin::Txid;
use covenant_protocol::fallback::Verdict;
use covenant_protocol::{Height, MemberName};
use maud::{Markup, html};

use super::overview::standing;
use super::roll_call::omission;
use super::{Page, Summons, badge, paged, timeline, transactions};
use crate::{Attendance, History, OffenceReport, Report};

const PASSED: &str = "✓";
const FAILED: &str = "✕";
const UNDECIDED: &str = "·";

/// A member's part in a challenge or a roll call.
pub(super) struct Appearance<'a> {
    pub(super) summons: Summons,
    /// The block of the challenge or roll call.
    pub(super) height: Height,
    pub(super) verdict: &'static str,
    /// The verdict as one character.
    pub(super) mark: &'static str,
    /// The transactions that carried the member's answers.
    records: &'a [Txid],
}

/// Every part that `name` has had in the report's challenges and roll calls, newest first.
pub(super) fn appearances<'a>(report: &'a Report, name: &MemberName) -> Vec<Appearance<'a>> {
    let mut appearances = Vec::new();
    // A committee's members are sorted by name.
    for challenge in report.challenges.iter().rev() {
        let members = &challenge.members;
        if let Ok(position) = members.binary_search_by(|member| member.name.cmp(name)) {
            appearances.push(Appearance {
                summons: Summons::Challenge(challenge.txid),
                height: challenge.height,
                verdict: members[position].word(),
                mark: match members[position].verdict {
                    Some(Verdict::Signed) => PASSED,
                    Some(Verdict::Absent | Verdict::Refused) => FAILED,
                    Some(Verdict::Committed) | None => UNDECIDED,
                },
                records: &members[position].records,
            });
        }
    }
    for call in report.roll_calls.iter().rev() {
        let members = &call.members;
        if let Ok(position) = members.binary_search_by(|member| member.name.cmp(name)) {
            let answer = members[position].answer.as_ref();
            appearances.push(Appearance {
                summons: Summons::RollCall(call.txid),
                height: call.height,
                verdict: members[position].word(),
                mark: match members[position].verdict {
                    Some(Attendance::Answered) => PASSED,
                    Some(Attendance::Absent) => FAILED,
                    None => UNDECIDED,
                },
                records: answer.map_or(&[], |answer| &answer.txids),
            });
        }
    }
    appearances.sort_by_key(|appearance| Reverse(appearance.height));
    appearances
}

pub(crate) fn member(report: &Report, name: &str, page: usize) -> Option<Page> {
    let member = report
        .members
        .iter()
        .find(|member| member.name.as_str() == name)?;
    let events = events(report, member);
    let (shown, links) = paged(&format!("members/{}", member.name), &events, page)?;
    let has_roll_calls = report.roll_call_rules.is_some();
    let body = html! {
        h1 { (member.name) }
        p { (standing(report, &member.name)) }
        p.quiet { "Identity " code { (member.identity) } }
        @if has_roll_calls { p { "Roll calls: " (member.roll_calls) "." } }
        h2 { "Record" }
        @if shown.is_empty() {
            p.quiet { "No challenge " @if has_roll_calls { "or listed roll call " } "has concerned this member." }
        }
        (timeline(shown, report.height))
        (links)
        (omission(report))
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
        events.push((offence.height, suspension(offence)));
    }
    for appearance in appearances(report, &member.name) {
        let text = html! {
            (badge(appearance.verdict)) " in " (appearance.summons.named_link())
            (transactions(appearance.records))
        };
        events.push((appearance.height, text));
    }
    events.sort_by_key(|(height, _)| Reverse(*height));
    events
}

fn suspension(offence: &OffenceReport) -> Markup {
    let cause = if offence.roll_call {
        Summons::RollCall(offence.challenge)
    } else {
        Summons::Challenge(offence.challenge)
    };
    html! {
        (badge("suspended")) " by " (cause.named_link())
        "; back-off to block " (offence.until_height)
        @if let Some(expiry) = offence.expiry_height {
            br;
            @if offence.expired {
                (badge("expired")) " " small { "From block " (expiry) " this offence doubles no back-off." }
            } @else {
                small { "The offence expires at block " (expiry) "." }
            }
        }
    }
}
