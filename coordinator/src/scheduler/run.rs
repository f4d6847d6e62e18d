//! One running attempt: which of each member's signers it asks, and when it gives up on one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use covenant_protocol::rounds::Fault;
use covenant_protocol::wire::Answer;
use covenant_protocol::{AttemptId, MemberIndex, Refusal, RequestId};

use super::messages::{Round, Setback, Withdrawal};
use super::signer::{Posed, Signer, SignerId, Stage};
use super::types::{Action, Attempt};

/// How long a signer has to commit before its member's next one is asked too.
const ASK_NEXT_AFTER: Duration = Duration::from_millis(500);

/// A signer that acknowledges pings, and yet answers nothing for this long, counts as silent.
const LONGEST_STALL: Duration = Duration::from_secs(4);

/// How many of a request's attempts one member may have withdrawn. Any more count as its failures,
/// or it could stall for ever, unblamed, by passing each attempt between its signers.
const MAX_WITHDRAWALS: u32 = 4;

/// How many of those are withdrawn as soon as its signer is silent. Later ones wait longer each
/// time, so that a member which is only slow gets to the end.
const PROMPT_WITHDRAWALS: u32 = 2;

/// One member's part in an attempt.
#[derive(Debug, Default)]
struct Part {
    /// How many attempts on this request were withdrawn because of the member's signers.
    withdrawals: u32,
    /// When one of its signers was last asked to commit.
    asked_at: Duration,
    /// The signers that have refused to commit.
    refusers: Vec<SignerId>,
    /// The last of their refusals.
    refusal: Option<Refusal>,
    /// Whether one of them lacked room only because of this coordinator's other attempts.
    was_crowded: bool,
    /// The signer whose commitment the attempt uses.
    signer: Option<SignerId>,
}

/// A round whose answers are awaited.
#[derive(Debug)]
pub(super) struct OpenRound {
    query: Posed,
    began_at: Duration,
    pub(super) unanswered: BTreeSet<MemberIndex>,
    /// Those of them that are suspended.
    pub(super) unanswered_guests: BTreeSet<MemberIndex>,
    pub(super) answers: Vec<(MemberIndex, Answer)>,
    /// Since when only suspended members, whom the committee can do without, have been awaited.
    pub(super) only_guests_since: Option<Duration>,
    /// When the attempt must be looked at again.
    pub(super) wake_at: Duration,
}

impl OpenRound {
    pub(super) fn wake_by(&mut self, at: Duration) {
        self.wake_at = self.wake_at.min(at);
    }
}

/// An attempt that has begun and has no outcome.
#[derive(Debug)]
pub(super) struct Run {
    id: AttemptId,
    pub(super) request_id: RequestId,
    pub(super) started_at: Duration,
    pub(super) deadline: Duration,

    parts: BTreeMap<MemberIndex, Part>,
    /// Whether round 1 has been sent. Until then the attempt's secrets are not counted anywhere.
    pub(super) has_asked: bool,
    /// It is `None` while the driver computes.
    pub(super) round: Option<OpenRound>,
}

impl Run {
    pub(super) fn new(
        now: Duration,
        attempt: &Attempt,
        withdrawals: &BTreeMap<MemberIndex, u32>,
    ) -> Self {
        let part_of = |member: &MemberIndex| Part {
            withdrawals: withdrawals.get(member).copied().unwrap_or(0),
            ..Part::default()
        };
        let members = attempt.roster.iter();
        Self {
            id: attempt.id,
            request_id: attempt.request_id,
            started_at: now,
            deadline: attempt.deadline,
            parts: members.map(|member| (*member, part_of(member))).collect(),
            has_asked: false,
            round: None,
        }
    }

    pub(super) fn members(&self) -> Vec<MemberIndex> {
        self.parts.keys().copied().collect()
    }

    /// The signer whose commitment the attempt uses for `member`.
    pub(super) fn signer_of(&self, member: MemberIndex) -> Option<SignerId> {
        self.parts.get(&member)?.signer
    }

    /// Begins a round among `members`, which include the `guests`.
    /// Nobody is asked until each is steered.
    pub(super) fn open_round(
        &mut self,
        now: Duration,
        query: Posed,
        members: BTreeSet<MemberIndex>,
        guests: BTreeSet<MemberIndex>,
    ) {
        self.parts.retain(|member, _| members.contains(member));
        self.has_asked = true;
        self.round = Some(OpenRound {
            query,
            began_at: now,
            unanswered: members,
            unanswered_guests: guests,
            answers: Vec::new(),
            only_guests_since: None,
            wake_at: self.deadline,
        });
    }

    /// Repeats the query that `signer` had not answered when its link was replaced.
    pub(super) fn ask_again(
        &self,
        now: Duration,
        signer: &mut Signer,
        actions: &mut VecDeque<Action>,
    ) {
        if let Some(round) = &self.round
            && signer.stage(self.id) == Some(Stage::Asked(round.query.round))
        {
            signer.ask(now, &round.query, actions);
        }
    }

    /// Takes the answer that counts for `member` in this round.
    pub(super) fn note_answer(&mut self, member: MemberIndex, signer: SignerId, answer: Answer) {
        if let Some(round) = &mut self.round
            && let Some(part) = self.parts.get_mut(&member)
            && round.unanswered.remove(&member)
        {
            part.signer = Some(signer);
            round.unanswered_guests.remove(&member);
            round.answers.push((member, answer));
        }
    }

    /// Takes one signer's refusal to commit. Another of the member's signers may still do so.
    pub(super) fn note_refusal(
        &mut self,
        member: MemberIndex,
        signer: SignerId,
        refusal: Refusal,
        was_crowded: bool,
    ) {
        if let Some(part) = self.parts.get_mut(&member) {
            part.refusers.push(signer);
            part.refusal = Some(refusal);
            part.was_crowded |= was_crowded;
        }
    }

    fn withdrawals_of(&self, member: MemberIndex) -> u32 {
        self.parts.get(&member).map_or(0, |part| part.withdrawals)
    }

    pub(super) fn may_withdraw(&self, member: MemberIndex) -> bool {
        self.withdrawals_of(member) < MAX_WITHDRAWALS
    }

    /// Withdraws the attempt for `cause`, or lets it fail if too many have been withdrawn.
    pub(super) fn withdraw(&self, cause: Withdrawal, fault: Fault) -> Setback {
        if self.may_withdraw(fault.member) {
            Setback::Withdrawn(fault.member, cause)
        } else {
            Setback::Failed(vec![fault])
        }
    }

    /// Does what is due about `member`, whose signers these are. An error ends the attempt.
    pub(super) fn steer(
        &mut self,
        now: Duration,
        member: MemberIndex,
        signers: &mut [Signer],
        actions: &mut VecDeque<Action>,
    ) -> Result<(), Setback> {
        match self.signer_of(member) {
            None => self.seek_commitment(now, member, signers, actions),
            Some(chosen) => self.follow_commitment(now, member, chosen, signers, actions),
        }
    }

    /// Asks the member's best signer that is left, unless one that was asked may yet be in time.
    fn seek_commitment(
        &mut self,
        now: Duration,
        member: MemberIndex,
        signers: &mut [Signer],
        actions: &mut VecDeque<Action>,
    ) -> Result<(), Setback> {
        let (Some(round), Some(part)) = (&mut self.round, self.parts.get_mut(&member)) else {
            return Ok(());
        };
        let is_asked = |signer: &Signer| signer.stage(self.id) == Some(Stage::Asked(Round::Commit));
        let has_live = signers.iter().any(Signer::is_live);
        let is_askable = |signer: &Signer| signer.is_live() || (signer.link.is_some() && !has_live);

        let may_yet_commit = signers
            .iter()
            .any(|signer| is_asked(signer) && is_askable(signer));
        if may_yet_commit && now < part.asked_at + ASK_NEXT_AFTER {
            round.wake_by(part.asked_at + ASK_NEXT_AFTER);
            return Ok(());
        }
        for signer in signers.iter_mut().filter(|signer| is_asked(signer)) {
            // One that answers other attempts is not slow, but stalls this request alone.
            if now >= signer.answered_at() + ASK_NEXT_AFTER {
                signer.note_late();
            }
        }

        let is_untried = |signer: &Signer| {
            let is_tried = signer.stage(self.id).is_some() || part.refusers.contains(&signer.id);
            is_askable(signer) && !is_tried
        };
        let has_untried = signers.iter().any(is_untried);
        let with_room = signers
            .iter_mut()
            .filter(|signer| is_untried(signer) && signer.spare_room() > 0);
        if let Some(next) = with_room.min_by_key(|signer| signer.rank(now)) {
            next.ask(now, &round.query, actions);
            part.asked_at = now;
            round.wake_by(now + ASK_NEXT_AFTER);
            return Ok(());
        }
        // Room may still come in time, and so may a link if nobody has refused.
        if may_yet_commit || has_untried || part.refusal.is_none() {
            return Ok(());
        }
        let refusal = part.refusal.take();
        let fault = Fault { member, refusal };
        if part.was_crowded {
            return Err(self.withdraw(Withdrawal::NoRoom, fault));
        }
        Err(Setback::Failed(vec![fault]))
    }

    /// Sends round 2 to the signer that has committed, and gives up on it if it is gone and the
    /// member has another.
    fn follow_commitment(
        &mut self,
        now: Duration,
        member: MemberIndex,
        chosen: SignerId,
        signers: &mut [Signer],
        actions: &mut VecDeque<Action>,
    ) -> Result<(), Setback> {
        let withdrawals = self.withdrawals_of(member);
        let Some(round) = &mut self.round else {
            return Ok(());
        };
        let is_signing = round.query.round == Round::Sign;
        if is_signing && !round.unanswered.contains(&member) {
            return Ok(());
        }
        let has_another = has_another(signers, chosen);
        let mut give_up_at = Some(now);
        if let Some(signer) = signers.iter_mut().find(|signer| signer.id == chosen) {
            if is_signing && signer.stage(self.id) == Some(Stage::Committed) {
                signer.ask(now, &round.query, actions);
            }
            if signer.link.is_some() {
                let asked_at = is_signing.then_some(round.began_at);
                give_up_at = end_of_patience(signer, asked_at, withdrawals);
            }
            if give_up_at.is_some_and(|at| at <= now) && signer.is_live() {
                // It acknowledges pings, and may even commit again.
                signer.avoid(now);
            }
        }
        match give_up_at.filter(|_| has_another) {
            Some(at) if at <= now => {
                let refusal = None;
                return Err(self.withdraw(Withdrawal::Silent, Fault { member, refusal }));
            }
            Some(at) => round.wake_by(at),
            None => {}
        }
        Ok(())
    }
}

/// Whether one of a member's `signers` other than `chosen` lives.
pub(super) fn has_another(signers: &[Signer], chosen: SignerId) -> bool {
    let mut others = signers.iter().filter(|signer| signer.id != chosen);
    others.any(Signer::is_live)
}

/// When an attempt stops waiting for a signer that has committed and has a link, unless it is heard
/// before. `asked_at` is when it was sent round 2, if it was.
fn end_of_patience(
    signer: &Signer,
    asked_at: Option<Duration>,
    withdrawals: u32,
) -> Option<Duration> {
    let extra = match withdrawals.checked_sub(PROMPT_WITHDRAWALS) {
        Some(doublings) => doubled(Duration::from_secs(1), doublings),
        None => Duration::ZERO,
    };
    let for_silence = signer.liveness.silent_since().map(|since| since + extra);

    let longest_stall = LONGEST_STALL.max(4 * signer.fastest_answer());
    let stalls_since = asked_at.map(|at| at.max(signer.answered_at()));
    let for_stall = stalls_since.map(|since| since + doubled(longest_stall, withdrawals));
    for_silence.into_iter().chain(for_stall).min()
}

/// Ten doublings take any patience past the longest deadline.
fn doubled(time: Duration, doublings: u32) -> Duration {
    time * (1 << doublings.min(10))
}
