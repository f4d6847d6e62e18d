//! The list of roll calls, and one roll call with its answers and its cost.

use bitcoin::Txid;
use covenant_protocol::Height;
use maud::{Markup, html};

use super::{Page, Summons, badge, member_link, paged, timeline, transactions, window_progress};
use crate::roll_calls::LISTED_ROLL_CALLS;
use crate::{Attendance, Report, RollCallReport, RollCallState};

/// How many of a roll call's members a list names.
const NAMED_MEMBERS: usize = 8;

/// How many of the newest roll calls the front page shows.
const RECENT_ROLL_CALLS: usize = 3;

/// The listed roll calls, newest first. A committee of format 1 has no such page.
pub(crate) fn roll_calls(report: &Report, page: usize) -> Option<Page> {
    report.roll_call_rules?;
    let calls: Vec<_> = report.roll_calls.iter().rev().collect();
    let (shown, links) = paged("roll-calls", &calls, page)?;
    let body = html! {
        h1 { "Roll calls" }
        p.quiet { "A roll call pays members to show on Bitcoin that they are there. One that does not answer in time is suspended." }
        (cards(shown, report.height))
        (links)
        (omission(report))
    };
    let title = "Roll calls".into();
    Some(Page { title, body })
}

/// The front page's section on roll calls.
pub(super) fn recent(report: &Report) -> Markup {
    let newest_first = report.roll_calls.iter().rev();
    let shown: Vec<_> = newest_first.take(RECENT_ROLL_CALLS).collect();
    html! {
        @if report.roll_call_rules.is_some() {
            h2 { "Roll calls" }
            (cards(&shown, report.height))
            @if report.roll_calls.len() > shown.len() {
                nav { a href="roll-calls" { "More roll calls" } }
            }
        }
    }
}

/// Says that the report leaves out some roll calls, if it does.
pub(super) fn omission(report: &Report) -> Markup {
    html! {
        @if report.roll_calls_omitted > 0 {
            p.quiet {
                "Only the newest " (LISTED_ROLL_CALLS) " roll calls are listed, with any that is open or suspended a member. "
                "That leaves out " (report.roll_calls_omitted) "."
            }
        }
    }
}

fn cards(calls: &[&RollCallReport], tip: Height) -> Markup {
    html! {
        @if calls.is_empty() { p.quiet { "None so far: no member has been called." } }
        @for call in calls {
            article.roll-call {
                h3 { (Summons::RollCall(call.txid).link()) " at block " (call.height) " " (badge(call.state.as_str())) }
                (window(call, tip))
                p { (summary(call)) }
                (named_members(call))
            }
        }
    }
}

pub(crate) fn roll_call(report: &Report, txid: Txid) -> Option<Page> {
    let call = report.roll_calls.iter().find(|call| call.txid == txid)?;
    let total_pay_sat = call.pay_sat.saturating_mul(call.members.len() as u64);
    let title = format!("Roll call at block {}", call.height);
    let body = html! {
        h1 { (title) " " (badge(call.state.as_str())) }
        (window(call, report.height))
        p { (summary(call)) }
        h2 { "Time line" }
        (timeline(&events(call), report.height))
        h2 { "Verdicts" }
        table #verdicts { tbody {
            @for member in &call.members {
                tr { td { (member_link(&member.name)) } td { (badge(member.word())) } }
            }
        } }
        h2 { "Cost" }
        table #cost { tbody {
            tr { td { "Roll call" } td { (call.cost) } }
            tr { td { "Pay" } td { (call.members.len()) " × " (call.pay_sat) " = " (total_pay_sat) " sat" } }
            tr { td { "Answers, paid by the members" } td { (call.answers_cost) } }
        } }
    };
    Some(Page { title, body })
}

fn window(call: &RollCallReport, tip: Height) -> Markup {
    html! { div.windows { (window_progress("Answer", call.height, call.end, tip)) } }
}

fn summary(call: &RollCallReport) -> Markup {
    let answers = call.members.iter().filter(|member| member.answer.is_some());
    html! {
        (answers.count()) " of " (call.members.len()) " answered, for " (call.pay_sat) " sat each."
        @if call.is_confirming() { " " small { "The verdict is still confirming." } }
    }
}

/// The first few members with their verdicts. Those that have not answered come first.
fn named_members(call: &RollCallReport) -> Markup {
    let mut members: Vec<_> = call.members.iter().collect();
    members.sort_by_key(|member| member.verdict == Some(Attendance::Answered));
    html! {
        ul.called {
            @for member in members.iter().take(NAMED_MEMBERS) {
                li { (member_link(&member.name)) " " (badge(member.word())) }
            }
            @if members.len() > NAMED_MEMBERS {
                li.quiet { "and " (members.len() - NAMED_MEMBERS) " more" }
            }
        }
    }
}

/// A roll call's records and the end of its window, oldest first.
fn events(call: &RollCallReport) -> Vec<(Height, Markup)> {
    let posted = html! { strong { "Roll call" } (transactions(&[call.txid])) };
    let mut events = vec![(call.height, posted)];
    for member in &call.members {
        if let Some(answer) = &member.answer {
            let text =
                html! { (member_link(&member.name)) " answered" (transactions(&answer.txids)) };
            events.push((answer.height, text));
        }
    }
    let ending = match call.state {
        RollCallState::Open => "The window closes",
        RollCallState::Ended => "Verdict",
    };
    events.push((call.end, html! { strong { (ending) } }));
    // Stable, so that the window's end stays behind the answers of its block.
    events.sort_by_key(|(height, _)| *height);
    events
}
