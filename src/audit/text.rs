//! An audit's report as text for a terminal.

use covenant_auditor::{ChallengeReport, History, Report, RollCallReport};

use crate::output::table;

/// How many of the newest roll calls the text shows.
const SHOWN_ROLL_CALLS: usize = 10;

const EXCUSED: &str =
    "No bond waits for a suspended member. It still signs off chain when it is back.";
const BELOW_MINIMUM: &str = "Bonds are still signed off chain if the whole roster signs, and \
    suspended members that are back make up that number.";

pub(super) fn describe(report: &Report) -> String {
    let mut text = format!("Committee {} at block {}", report.committee, report.height);
    if let Some(end) = report.end_height {
        text += &format!(", retired after block {end}");
    }
    text += &format!(
        "\n{}\n{} of {} members are on the roster; {} are needed to sign.\n",
        describe_format(report),
        report.roster.len(),
        report.members.len(),
        report.min_members
    );
    if report.roster.len() < report.min_members.into() {
        text += &format!(
            "No challenge counts until the roster has {} members again.\n{BELOW_MINIMUM}\n",
            report.min_members
        );
    } else if !report.suspended.is_empty() {
        text += &format!("{EXCUSED}\n");
    }
    text += "\n";
    text += &describe_roster(report);
    if report.roll_call_rules.is_some() {
        text += &describe_roll_calls(report);
    }
    if report.challenges.is_empty() {
        text += "\nNo challenges.";
    }
    text.extend(report.challenges.iter().map(describe_challenge));
    text
}

fn describe_format(report: &Report) -> String {
    let format = report.committee_format;
    match report.roll_call_rules {
        Some(rules) => format!(
            "Format {format}: a roll call lasts {} blocks and pays for {} vB, and an offence expires after {} blocks.",
            rules.roll_call_blocks, rules.roll_call_vbytes, rules.offence_memory_blocks
        ),
        None => format!("Format {format}: there are no roll calls, and no offence expires."),
    }
}

fn describe_roster(report: &Report) -> String {
    let mut rows = vec![["MEMBER", "OFFENCES", "ROLL CALLS", "STANDING"].map(str::to_owned)];
    for member in &report.members {
        let suspended = report
            .suspended
            .iter()
            .find(|suspended| suspended.name == member.name);
        let standing = match suspended {
            Some(suspended) => format!(
                "suspended; may rejoin from block {}",
                suspended.until_height
            ),
            None => "active".to_owned(),
        };
        rows.push([
            member.name.to_string(),
            count_offences(member),
            member.roll_calls.to_string(),
            standing,
        ]);
    }
    if report.roll_call_rules.is_some() {
        return table(rows);
    }
    let without_roll_calls =
        |[name, offences, _, standing]: [String; 4]| [name, offences, standing];
    table(rows.into_iter().map(without_roll_calls))
}

fn count_offences(member: &History) -> String {
    let all = member.offences.len();
    let expired = member.offences.iter().filter(|offence| offence.expired);
    match expired.count() {
        0 => all.to_string(),
        expired => format!("{all} ({expired} expired)"),
    }
}

/// Describes the newest roll calls, and any older one that still decides a member's standing.
fn describe_roll_calls(report: &Report) -> String {
    if report.roll_calls.is_empty() {
        return "\nNo roll calls.\n".to_owned();
    }
    let first_recent = report.roll_calls.len().saturating_sub(SHOWN_ROLL_CALLS);
    let (older, recent) = report.roll_calls.split_at(first_recent);
    let still_matters = |call: &&RollCallReport| {
        let mut suspensions = report.suspended.iter();
        suspensions.any(|suspension| suspension.challenge == call.txid)
            || call.members.iter().any(|member| member.verdict.is_none())
    };
    let shown: Vec<_> = older.iter().filter(still_matters).chain(recent).collect();
    let hidden = report.roll_calls_omitted + (report.roll_calls.len() - shown.len()) as u64;

    let mut text = String::new();
    if hidden > 0 {
        text += &format!("\nOlder roll calls that are not shown: {hidden}. --json lists more.\n");
    }
    text.extend(shown.into_iter().map(describe_roll_call));
    text
}

fn describe_roll_call(call: &RollCallReport) -> String {
    let mut rows = vec![["MEMBER", "VERDICT", "ANSWER"].map(str::to_owned)];
    for member in &call.members {
        let txid = member
            .answer
            .as_ref()
            .and_then(|answer| answer.txids.last());
        rows.push([
            member.name.to_string(),
            member.word().to_owned(),
            txid.map_or("none".to_owned(), ToString::to_string),
        ]);
    }
    let RollCallReport {
        txid,
        height,
        end,
        pay_sat,
        cost,
        answers_cost,
        ..
    } = call;
    let state = call.state.as_str();
    let confirming = if call.is_confirming() {
        ", still confirming"
    } else {
        ""
    };
    format!(
        "\nRoll call {txid} at block {height}: {state}{confirming}\nAnswer by block {end}, for {pay_sat} sat each. Roll call: {cost}. Answers: {answers_cost}.\n{}",
        table(rows)
    )
}

fn describe_challenge(challenge: &ChallengeReport) -> String {
    let head = format!(
        "\nChallenge {} at block {}",
        challenge.txid, challenge.height
    );
    if let Some(reason) = &challenge.reason {
        return format!("{head}: void, since {reason}\n");
    }
    let mut rows = vec![["MEMBER", "VERDICT", "RECORDS"].map(str::to_owned)];
    for member in &challenge.members {
        let mut records = member.records.iter().map(ToString::to_string);
        rows.push([
            member.name.to_string(),
            member.word().to_owned(),
            records.next().unwrap_or("none".to_owned()),
        ]);
        rows.extend(records.map(|txid| [String::new(), String::new(), txid]));
    }
    let confirming = if challenge.verdict_height.is_some() && !challenge.confirmed {
        ", still confirming"
    } else {
        ""
    };
    let ChallengeReport {
        state,
        commit_end,
        sign_end,
        cost,
        answers_cost,
        ..
    } = challenge;
    format!(
        "{head}: {state}{confirming}\nCommit by block {commit_end}, sign by {sign_end}. Challenge: {cost}. Answers: {answers_cost}.\n{}",
        table(rows)
    )
}
