//! A ledger's roll calls in the shape of `covenant audit --json`.
//!
//! Anyone can call every member once in each window, for ever. So a report lists only some roll
//! calls, and counts them all.

use std::collections::HashSet;

use bitcoin::Txid;
use covenant_chain::Follower;
use covenant_protocol::fallback::{Ledger, Posted, RollCall};
use covenant_protocol::{Height, MemberIndex, MemberName};
use serde::Serialize;

use crate::report::{cost, event};
use crate::{Cost, Event};

/// A report lists this many of the newest roll calls, beside those that are open or that suspended
/// a member.
pub(crate) const LISTED_ROLL_CALLS: usize = 100;

/// One roll call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RollCallReport {
    /// Its transaction.
    pub txid: Txid,
    /// Its block.
    pub height: Height,
    /// Whether its window has passed.
    pub state: RollCallState,
    /// The last block in which an answer counts.
    pub end: Height,
    /// Whether that block is `confirmations` deep.
    pub confirmed: bool,
    /// What it had to pay each member that it binds.
    pub pay_sat: u64,
    /// What carrying the roll call took, with the outputs that pay the members.
    pub cost: Cost,
    /// What carrying the members' answers took.
    pub answers_cost: Cost,
    /// The members that it binds.
    pub members: Vec<CalledMember>,
}

/// Where a roll call stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RollCallState {
    /// Answers still count. It stays open to its end, even if all have answered.
    Open,
    /// Its window has passed.
    Ended,
}

/// One member in one roll call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CalledMember {
    /// Its name.
    pub name: MemberName,
    /// `None` while it has not answered and still can.
    pub verdict: Option<Attendance>,
    /// Its answer.
    pub answer: Option<Event>,
}

/// What a roll call found of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Attendance {
    /// Its answer was mined in the window.
    Answered,
    /// The window passed without its answer.
    Absent,
}

/// How one member has fared in all roll calls, listed or not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RollCallTally {
    /// How many it answered.
    pub answered: u64,
    /// How many ended without its answer.
    pub absent: u64,
}

/// What a report says of a ledger's roll calls.
pub(crate) struct RollCallSurvey {
    /// The ones to list, in chain order.
    pub(crate) listed: Vec<RollCallReport>,
    listed_txids: HashSet<Txid>,
    pub(crate) omitted: u64,
    /// Each member's tally, in the committee's order.
    pub(crate) tallies: Vec<RollCallTally>,
}

impl RollCallSurvey {
    pub(crate) fn new(follower: &Follower) -> Self {
        let ledger = follower.ledger();
        let listed = calls_to_list(ledger);
        let omitted = ledger.roll_calls().count() - listed.len();
        let report = |call| RollCallReport::new(follower, call);
        Self {
            listed_txids: listed.iter().map(|call| call.txid).collect(),
            listed: listed.into_iter().map(report).collect(),
            omitted: omitted as u64,
            tallies: tallies(ledger),
        }
    }

    /// Whether `txid` is a listed roll call, as each one that caused an offence is.
    pub(crate) fn has(&self, txid: Txid) -> bool {
        self.listed_txids.contains(&txid)
    }
}

fn calls_to_list(ledger: &Ledger) -> Vec<&RollCall> {
    let members = ledger.committee().indices();
    let offences = members.flat_map(|member| ledger.offences(member));
    let causes: HashSet<Txid> = offences.map(|offence| offence.challenge).collect();
    let first_recent = ledger
        .roll_calls()
        .count()
        .saturating_sub(LISTED_ROLL_CALLS);
    let mut listed = Vec::new();
    for (position, call) in ledger.roll_calls().enumerate() {
        if position >= first_recent || call.ended.is_none() || causes.contains(&call.txid) {
            listed.push(call);
        }
    }
    listed
}

fn tallies(ledger: &Ledger) -> Vec<RollCallTally> {
    let mut tallies = vec![RollCallTally::default(); ledger.committee().members().len()];
    for call in ledger.roll_calls() {
        for (member, answer) in &call.called {
            let tally = &mut tallies[usize::from(member.0)];
            match attendance(call, answer) {
                Some(Attendance::Answered) => tally.answered += 1,
                Some(Attendance::Absent) => tally.absent += 1,
                None => {}
            }
        }
    }
    tallies
}

fn attendance(call: &RollCall, answer: &Option<Posted<()>>) -> Option<Attendance> {
    match (answer, call.ended) {
        (Some(_), _) => Some(Attendance::Answered),
        (None, Some(_)) => Some(Attendance::Absent),
        (None, None) => None,
    }
}

impl RollCallReport {
    fn new(follower: &Follower, call: &RollCall) -> Self {
        let ledger = follower.ledger();
        let member = |(&index, answer): (&MemberIndex, &Option<Posted<()>>)| CalledMember {
            name: ledger.committee().member(index).name.clone(),
            verdict: attendance(call, answer),
            answer: event(answer),
        };
        let answers = call.called.values().flatten();
        Self {
            txid: call.txid,
            height: call.record.height,
            state: match call.ended {
                Some(_) => RollCallState::Ended,
                None => RollCallState::Open,
            },
            end: call.end,
            confirmed: call
                .ended
                .is_some_and(|ended| ended <= ledger.confirmed_height()),
            pay_sat: call.pay.to_sat(),
            cost: cost(follower, call.record.txids.iter()),
            answers_cost: cost(follower, answers.flat_map(|answer| &answer.txids)),
            members: call.called.iter().map(member).collect(),
        }
    }

    /// Whether its window has passed, in a block that a reorganisation could still undo.
    pub fn is_confirming(&self) -> bool {
        self.state == RollCallState::Ended && !self.confirmed
    }
}

impl RollCallState {
    /// The state in a word, as JSON has it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Ended => "ended",
        }
    }
}

impl CalledMember {
    /// The verdict in a word; `pending` while there is none.
    pub fn word(&self) -> &'static str {
        match self.verdict {
            Some(Attendance::Answered) => "answered",
            Some(Attendance::Absent) => "absent",
            None => "pending",
        }
    }
}

impl std::fmt::Display for RollCallTally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} answered, {} absent", self.answered, self.absent)
    }
}
