//! Each member's off-chain record, and whom it makes the coordinator suspect.
//!
//! A member that stalls off chain and answers on Bitcoin cannot be excluded, so only people can
//! deal with it. The record is what they have to go on. It decides nothing, and is not stored.

use std::collections::BTreeMap;
use std::time::Duration;

use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Committee, Height, MemberIndex};
use serde::{Deserialize, Serialize};

/// A member is failing once it has made this many attempts in a row fail, over this much time.
const FAILING_AFTER_ATTEMPTS: u64 = 3;
const FAILING_AFTER: Duration = Duration::from_secs(10);

/// A failing member is tried again within `attempt_timeout` and this. If it is not, nothing says that
/// it still fails.
const FAILING_LAPSES_AFTER: Duration = Duration::from_secs(30);

/// How many attempts in a row a staller must sign to be suspected no more.
const SIGNED_TO_CLEAR: u64 = 20;

/// Why the coordinator suspects a member. It proves nothing, since the fault may lie with the
/// coordinator or the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Suspicion {
    /// It made attempts fail both before and after a challenge or a roll call was mined, and
    /// answered that on Bitcoin. It has not signed 20 attempts in a row since.
    Stalling,
    /// It answered a challenge or a roll call on Bitcoin, and has had no link since before that was
    /// mined.
    Unreachable,
    /// It has a link, and has made at least three attempts fail, over at least ten seconds, since
    /// it last signed. The last of them was recent.
    Failing,
    /// Its signers' lack of room has lately held up the queue for a minute or more.
    Throttling,
}

/// A time of trouble that has not ended.
#[derive(Debug, Clone, Copy)]
struct Spell {
    since: Duration,
    /// The ledger's height when it began, or when the ledger was first read.
    height: Option<Height>,
}

impl Spell {
    fn began_before(self, height: Height) -> bool {
        self.height.is_some_and(|began| began < height)
    }
}

/// What one member has done since the coordinator started.
#[derive(Debug, Default)]
pub(super) struct Record {
    /// The attempts that it signed or made fail.
    pub(super) attempts: u64,
    pub(super) failures: u64,
    /// The attempts that were withdrawn because of its signers.
    pub(super) withdrawals: u64,
    failures_in_a_row: u64,
    failed_at: Duration,
    /// The ledger's height at its last failure.
    failed_at_height: Option<Height>,
    /// Whether it has answered on Bitcoin since it began to fail. It may have mended meanwhile, so
    /// only its next failure makes it a staller.
    has_answered_failing: bool,
    failing: Option<Spell>,
    unlinked: Option<Spell>,
    /// The length of its earlier spells without a link.
    unlinked_before: Duration,
    /// How many more attempts it must sign before it is no staller.
    signatures_owed: u64,
    has_answered_unlinked: bool,
}

impl Record {
    pub(super) fn time_unlinked(&self, now: Duration) -> Duration {
        let present = self.unlinked.map(|spell| now.saturating_sub(spell.since));
        self.unlinked_before + present.unwrap_or_default()
    }

    pub(super) fn suspicion(&self, now: Duration, attempt_timeout: Duration) -> Option<Suspicion> {
        let has_lasted = |spell: Spell| self.failed_at >= spell.since + FAILING_AFTER;
        let keeps_failing = self.failures_in_a_row >= FAILING_AFTER_ATTEMPTS
            && self.failing.is_some_and(has_lasted);
        if self.signatures_owed > 0 {
            Some(Suspicion::Stalling)
        } else if self.unlinked.is_some() {
            self.has_answered_unlinked.then_some(Suspicion::Unreachable)
        } else {
            let is_recent = now < self.failed_at + attempt_timeout + FAILING_LAPSES_AFTER;
            (keeps_failing && is_recent).then_some(Suspicion::Failing)
        }
    }

    /// Takes the member's answer to a challenge or roll call that was mined at `asked_at`.
    fn note_answer_on_chain(&mut self, asked_at: Height) {
        let was_before = |spell: Spell| spell.began_before(asked_at);
        if self.unlinked.is_some_and(was_before) {
            self.has_answered_unlinked = true;
        }
        if self.failing.is_some_and(was_before) {
            self.has_answered_failing = true;
            if self.failed_at_height >= Some(asked_at) {
                self.signatures_owed = SIGNED_TO_CLEAR;
            }
        }
    }
}

/// The records of all members.
#[derive(Debug)]
pub(super) struct Records {
    members: BTreeMap<MemberIndex, Record>,
    /// The height up to which answers on Bitcoin have been read.
    height: Option<Height>,
}

impl Records {
    /// Every member has been without a link since the clock's start.
    pub(super) fn new(committee: &Committee) -> Self {
        let record = || Record {
            unlinked: Some(Spell {
                since: Duration::ZERO,
                height: None,
            }),
            ..Record::default()
        };
        Self {
            members: committee
                .indices()
                .map(|member| (member, record()))
                .collect(),
            height: None,
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (MemberIndex, &Record)> {
        self.members
            .iter()
            .map(|(&member, record)| (member, record))
    }

    fn of(&mut self, member: MemberIndex) -> &mut Record {
        self.members.entry(member).or_default()
    }

    fn spell_from(&self, now: Duration) -> Spell {
        Spell {
            since: now,
            height: self.height,
        }
    }

    pub(super) fn note_link(&mut self, now: Duration, member: MemberIndex, is_linked: bool) {
        let spell = self.spell_from(now);
        let record = self.of(member);
        record.unlinked_before = record.time_unlinked(now);
        record.unlinked = (!is_linked).then_some(spell);
        record.has_answered_unlinked = false;
    }

    pub(super) fn note_signed(&mut self, member: MemberIndex) {
        let record = self.of(member);
        record.attempts += 1;
        record.failures_in_a_row = 0;
        record.failing = None;
        record.has_answered_failing = false;
        record.signatures_owed = record.signatures_owed.saturating_sub(1);
    }

    pub(super) fn note_failure(&mut self, now: Duration, member: MemberIndex) {
        let spell = self.spell_from(now);
        let record = self.of(member);
        record.attempts += 1;
        record.failures += 1;

        record.failures_in_a_row += 1;
        record.failed_at = now;
        record.failed_at_height = spell.height;
        record.failing.get_or_insert(spell);
        if record.has_answered_failing || record.signatures_owed > 0 {
            record.signatures_owed = SIGNED_TO_CLEAR;
        }
    }

    pub(super) fn note_withdrawal(&mut self, member: MemberIndex) {
        self.of(member).withdrawals += 1;
    }

    /// Reads the answers in the blocks that are new. `ledger` is at the node's tip.
    pub(super) fn note_ledger(&mut self, ledger: &Ledger) {
        let Some(read) = self.height.replace(ledger.height()) else {
            for record in self.members.values_mut() {
                for spell in [&mut record.failing, &mut record.unlinked]
                    .into_iter()
                    .flatten()
                {
                    spell.height = self.height;
                }
            }
            return;
        };
        for (member, asked_at) in answers_after(ledger, read) {
            self.of(member).note_answer_on_chain(asked_at);
        }
    }
}

/// Who has answered in a block above `height`, each with the height of what it answered.
fn answers_after(ledger: &Ledger, height: Height) -> Vec<(MemberIndex, Height)> {
    let mut answers = Vec::new();
    let challenges = ledger.challenges().rev();
    for challenge in challenges.take_while(|challenge| challenge.commit_end > height) {
        for (&member, part) in &challenge.parts {
            if part
                .commitment
                .as_ref()
                .is_some_and(|posted| posted.height > height)
            {
                answers.push((member, challenge.record.height));
            }
        }
    }
    let roll_calls = ledger.roll_calls().rev();
    for roll_call in roll_calls.take_while(|roll_call| roll_call.end > height) {
        for (&member, answer) in &roll_call.called {
            if answer.as_ref().is_some_and(|posted| posted.height > height) {
                answers.push((member, roll_call.record.height));
            }
        }
    }
    answers
}
