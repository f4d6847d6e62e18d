//! What a staker is told while a request waits: who is missing, about how long it will take, and
//! that no coins have moved.

use covenant_protocol::api::{BondStatus, FallbackStatus, time_of_blocks};
use covenant_protocol::fallback::{Challenge, ChallengeState, Part, Rules, Window};
use covenant_protocol::{Committee, MemberIndex, MemberName, Refusal, Tag, printable};

const COINS_ARE_SAFE: &str = "Your coins have not moved.";
const NO_ESTIMATE: &str = "There is no telling how long this will take.";

/// Why a request has no package yet.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Wait<'a> {
    /// A coordinator has taken the request, and gives this status.
    Pending(&'a BondStatus),
    /// A coordinator cannot take the request at present.
    NotTaken(&'a Refusal),
    /// The coordinator has stopped answering.
    Unreachable,
    /// The staker's own challenge has this status.
    Challenge(&'a BondStatus),
}

impl Wait<'_> {
    /// The wait in plain sentences. The staker's own `committee` file gives the times.
    pub(crate) fn explain(self, committee: &Committee) -> String {
        let news = match self {
            // The coordinator's words about a roll call say all three things already.
            Self::Pending(status) if is_roll_call(status) => {
                return format!("{}.", status.describe());
            }
            Self::Pending(status) => explain_pending(status, committee),
            Self::NotTaken(refusal) => format!(
                "The coordinator cannot take the request yet: {}. {NO_ESTIMATE}",
                printable(&refusal.to_string())
            ),
            Self::Unreachable => {
                "The coordinator has stopped answering. It keeps the requests that it has taken, \
                 and this command goes on asking."
                    .to_owned()
            }
            Self::Challenge(status) => explain_challenge(status, &committee.terms().fallback),
        };
        format!("{news} {COINS_ARE_SAFE}")
    }
}

/// The members whose next record an open `challenge` lacks.
pub(crate) fn awaited_members(challenge: &Challenge) -> Vec<MemberIndex> {
    let is_awaited = |part: &Part| match challenge.state {
        ChallengeState::Commit => part.commitment.is_none(),
        ChallengeState::Sign => part.commitment.is_some() && part.partials.is_none(),
        _ => false,
    };
    let awaited = challenge.parts.iter().filter(|(_, part)| is_awaited(part));
    awaited.map(|(&member, _)| member).collect()
}

fn is_roll_call(status: &BondStatus) -> bool {
    let tag = status.reason.as_ref().map(|reason| reason.tag);
    tag == Some(Tag::RollCall)
}

fn explain_pending(status: &BondStatus, committee: &Committee) -> String {
    let rules = &committee.terms().fallback;
    let culprits = culprits(status);
    if let Some(fallback) = status.fallback {
        let opening = match culprits {
            Some(culprits) => format!("{culprits}, so signing has moved onto Bitcoin."),
            None => "Signing has moved onto Bitcoin.".to_owned(),
        };
        return format!("{opening} {}", forecast(fallback, rules));
    }
    if let Some(reason) = &status.reason {
        let opening = match culprits {
            Some(culprits) => format!("{culprits}, and the request is held up"),
            None => "The request is held up".to_owned(),
        };
        let reason = printable(&reason.to_string());
        return format!("{opening}: {reason}. {NO_ESTIMATE}");
    }
    let Some(culprits) = culprits else {
        return "The request waits for its turn, which usually takes seconds.".to_owned();
    };
    let answering = committee
        .members()
        .len()
        .saturating_sub(status.waiting_for.len());
    if answering < usize::from(rules.min_members) {
        return format!("{culprits}, and too few members are left to sign. {NO_ESTIMATE}");
    }
    let time = time_of_blocks(challenge_blocks(rules));
    format!(
        "{culprits}. If that lasts, the coordinator can turn to Bitcoin, which takes up to {time}."
    )
}

/// A clause that names who keeps the request from being signed, if anyone does.
fn culprits(status: &BondStatus) -> Option<String> {
    let refusals = || {
        let faults = status.faults.iter();
        faults.filter_map(|fault| Some((&fault.member, fault.refusal.as_ref()?)))
    };
    let is_silent = |member: &&MemberName| refusals().all(|(refuser, _)| refuser != *member);
    let silent: Vec<_> = status.waiting_for.iter().filter(is_silent).collect();

    let mut clauses = Vec::new();
    if !silent.is_empty() {
        let verb = if silent.len() == 1 { "is" } else { "are" };
        clauses.push(format!("{} {verb} not answering", MemberName::list(silent)));
    }
    if let Some((_, first)) = refusals().next() {
        let refusers = MemberName::list(refusals().map(|(member, _)| member));
        let cause = printable(&first.to_string());
        clauses.push(format!("{refusers} did not sign ({cause})"));
    }
    (!clauses.is_empty()).then(|| clauses.join(", and "))
}

fn explain_challenge(status: &BondStatus, rules: &Rules) -> String {
    let Some(fallback) = status.fallback else {
        let time = time_of_blocks(challenge_blocks(rules));
        return format!("Your challenge cannot be posted yet. Once it is, expect {time}.");
    };
    let opening = match &status.waiting_for[..] {
        [] => "The committee is asked to sign on Bitcoin.".to_owned(),
        members => format!(
            "Your challenge waits for {} to answer on Bitcoin.",
            MemberName::list(members)
        ),
    };
    format!("{opening} {}", forecast(fallback, rules))
}

/// What a challenge waits for, and about how long it takes from there.
fn forecast(status: FallbackStatus, rules: &Rules) -> String {
    let end = status.until_height;
    let window_left = end.since(status.height);
    let (step, blocks) = match status.window {
        Window::Posting => (
            "The challenge waits for a block".to_owned(),
            challenge_blocks(rules),
        ),
        Window::Commit => (
            format!("Members must answer by block {end}"),
            window_left.saturating_add(rules.settling_blocks() + signing_blocks(rules)),
        ),
        Window::Confirming => (
            format!("Members sign after block {end}"),
            window_left.saturating_add(signing_blocks(rules)),
        ),
        // A member that has not signed at once may never do so.
        Window::Sign => (
            format!("Members must sign by block {end}"),
            window_left.saturating_add(rules.settling_blocks()),
        ),
        Window::Verdict => (format!("The outcome is final at block {end}"), window_left),
    };
    let at_most = if status.window == Window::Sign {
        " at most"
    } else {
        ""
    };
    format!("{step}. Expect {}{at_most}.", time_of_blocks(blocks))
}

/// The blocks from posting a challenge to its package, if each record is mined at once.
fn challenge_blocks(rules: &Rules) -> u32 {
    let committing = u32::from(rules.commit_blocks) + rules.settling_blocks();
    1 + committing + signing_blocks(rules)
}

/// The blocks from the start of the sign window to the package, if all sign in the first.
fn signing_blocks(rules: &Rules) -> u32 {
    1 + rules.settling_blocks()
}

#[cfg(test)]
mod tests {
    use covenant_protocol::api::{BondState, MemberFault, RollCallStatus};
    use covenant_protocol::{Height, RequestId};

    use super::*;
    use crate::testing::committee;

    fn waiting_for(names: &[&str]) -> BondStatus {
        BondStatus {
            waiting_for: names.iter().map(|name| name.parse().unwrap()).collect(),
            ..BondStatus::new(RequestId([0; 32]), BondState::Pending)
        }
    }

    fn on_bitcoin(window: Window, height: u32, until_height: u32) -> BondStatus {
        BondStatus {
            fallback: Some(FallbackStatus {
                challenge: None,
                window,
                until_height: Height(until_height),
                height: Height(height),
            }),
            ..waiting_for(&["delta"])
        }
    }

    fn told(status: &BondStatus) -> String {
        Wait::Pending(status).explain(&committee())
    }

    #[test]
    fn the_time_is_that_to_the_package_and_not_to_the_end_of_the_window() {
        // With the default rules, a challenge that is mined in block 401 gives a package at 448.
        for (window, height, end, forecast) in [
            (
                Window::Posting,
                400,
                435,
                "The challenge waits for a block. Expect about 8 hours.",
            ),
            (
                Window::Commit,
                436,
                437,
                "Members must answer by block 437. Expect about 2 hours.",
            ),
            (
                Window::Confirming,
                440,
                442,
                "Members sign after block 442. Expect about 80 minutes.",
            ),
            (
                Window::Sign,
                442,
                466,
                "Members must sign by block 466. Expect about 5 hours at most.",
            ),
            (
                Window::Verdict,
                443,
                448,
                "The outcome is final at block 448. Expect about 50 minutes.",
            ),
        ] {
            let opening = "delta is not answering, so signing has moved onto Bitcoin.";
            assert_eq!(
                told(&on_bitcoin(window, height, end)),
                format!("{opening} {forecast} Your coins have not moved.")
            );
        }
    }

    #[test]
    fn no_time_is_promised_where_the_committee_cannot_sign() {
        // Both members of this committee must sign.
        assert_eq!(
            told(&waiting_for(&["m1", "m2"])),
            "m1, m2 are not answering, and too few members are left to sign. \
             There is no telling how long this will take. Your coins have not moved."
        );
        let mut status = waiting_for(&["m2"]);
        status.reason = Some(Refusal::new(Tag::CannotPay, "no budget"));
        assert!(told(&status).starts_with(
            "m2 is not answering, and the request is held up: no budget [cannot-pay]. There is no"
        ));
    }

    #[test]
    fn a_member_that_refuses_is_not_said_to_be_silent() {
        let mut status = waiting_for(&["m1", "m2"]);
        status.faults = vec![MemberFault {
            member: "m2".parse().unwrap(),
            refusal: Some(Refusal::new(Tag::Busy, "full")),
        }];
        let opening = "m1 is not answering, and m2 did not sign (full [busy])";
        assert!(told(&status).starts_with(opening), "{}", told(&status));
    }

    #[test]
    fn every_wait_is_one_harmless_line_that_ends_with_the_coins() {
        let hostile = Refusal::new(Tag::Busy, "a\n\x1b[2J");
        let mut held = waiting_for(&[]);
        held.reason = Some(hostile.clone());
        let mut called = waiting_for(&["m2"]);
        let call = RollCallStatus::new(called.waiting_for.clone(), Height(425), Height(400));
        called.reason = Some(call.reason());
        let queued = waiting_for(&[]);
        let endless = on_bitcoin(Window::Commit, 0, u32::MAX);
        for wait in [
            Wait::Pending(&queued),
            Wait::Pending(&held),
            Wait::Pending(&called),
            Wait::Pending(&endless),
            Wait::NotTaken(&hostile),
            Wait::Unreachable,
            Wait::Challenge(&queued),
            Wait::Challenge(&endless),
        ] {
            let line = wait.explain(&committee());
            assert!(line.ends_with(". Your coins have not moved."), "{line}");
            assert_eq!(line.matches("Your coins").count(), 1, "{line}");
            assert!(!line.contains(char::is_control), "{line:?}");
        }
    }
}
