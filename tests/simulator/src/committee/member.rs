//! One member: the two real state machines of its signer, and a process around them that can die.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_protocol::fallback::{Answerer, ChallengeState, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure, Moment, Signer};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, Height, MemberIndex, Refusal, Tag};

use super::chain::View;
use super::keeper::{Disk, Failure, Keeping, Luck};
use super::{Message, Stage, plan, referee};

pub(super) const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Conduct {
    Honest,
    Rogue,
    Deserted,
}

struct Process {
    signer: Signer,
    answerer: Answerer,
}

pub(super) struct Member {
    pub(super) index: MemberIndex,
    pub(super) cut_off: bool,
    conduct: Conduct,
    process: Option<Process>,
    log: BTreeMap<AttemptId, Entry>,
    disk: Disk,
    view: View,
    rebooted: bool,
    /// The referee's own account of the attempts that may hold a secret, and since when.
    open: BTreeMap<AttemptId, Duration>,
    /// The same for challenges, with the last block of each.
    open_on_chain: BTreeMap<Txid, Height>,
}

impl Member {
    pub(super) fn new(stage: &mut Stage<'_>, index: MemberIndex, rogue: bool) -> Self {
        let mut member = Self {
            index,
            cut_off: false,
            conduct: if rogue {
                Conduct::Rogue
            } else {
                Conduct::Honest
            },
            process: None,
            log: BTreeMap::new(),
            disk: Disk::default(),
            view: View::new(stage),
            rebooted: false,
            open: BTreeMap::new(),
            open_on_chain: BTreeMap::new(),
        };
        member.restart(stage);
        member
    }

    pub(super) fn has_deserted(&self) -> bool {
        self.conduct == Conduct::Deserted
    }

    pub(super) fn mend(&mut self, stage: &mut Stage<'_>, desert: bool) {
        self.cut_off = false;
        if self.conduct == Conduct::Rogue && desert {
            (self.conduct, self.process) = (Conduct::Deserted, None);
        } else {
            // What it withheld as a rogue, it cannot be blamed for lacking now.
            self.rebooted |=
                std::mem::replace(&mut self.conduct, Conduct::Honest) == Conduct::Rogue;
            self.restart(stage);
        }
    }

    pub(super) fn crash(&mut self, stage: &mut Stage<'_>) {
        stage.run.note("signer crashed", self.index);
        self.process = None;
        self.open.clear();
        if stage.run.strikes("machine rebooted", stage.faults.reboot) {
            self.disk.seeds.clear();
            self.rebooted = true;
        }
        // From a backup that is older than every off-chain attempt.
        if stage.run.strikes("log restored", stage.faults.reboot) {
            self.log.clear();
        }
        if stage.run.chance(70) {
            self.restart(stage);
        }
    }

    pub(super) fn restart(&mut self, stage: &Stage<'_>) {
        if self.process.is_some() {
            return;
        }
        let open = self
            .log
            .values_mut()
            .filter(|entry| entry.state == EntryState::Committed);
        open.for_each(|entry| {
            entry.state = EntryState::Erased {
                reason: Erasure::Crash,
            }
        });
        let committee = &stage.committee;
        let identity = plan::identity(self.index);
        self.process = Some(Process {
            signer: Signer::new(Arc::clone(committee), Arc::clone(identity), 3, LIFETIME)
                .expect("memory locks"),
            answerer: Answerer::new(
                &committee.terms().fallback,
                self.index,
                Arc::clone(identity),
            )
            .expect("memory locks"),
        });
    }

    pub(super) fn handle_query(&mut self, stage: &mut Stage<'_>, bytes: &[u8]) {
        let (Some(process), Ok(query)) = (&mut self.process, Query::decode(bytes)) else {
            return;
        };
        let id = query.attempt();
        let moment = Moment {
            now: stage.now,
            tip: Some(self.view.ledger.height()),
        };
        let step = process
            .signer
            .handle_query(query.clone(), self.log.get(&id), moment, |seed| {
                *seed = stage.run.bytes();
                Ok(())
            });
        match (&query, &step.answer) {
            (Query::Sign(_), _) => _ = self.open.remove(&id),
            (_, Answer::Committed(_)) if step.log.is_some() => {
                _ = self.open.entry(id).or_insert(stage.now)
            }
            _ => {}
        }
        let mut answer = step.answer;
        if let Some(entry) = step.log {
            let luck = Luck::draw(stage);
            self.log.extend(luck.takes_effect.then_some((id, entry)));
            match luck.failure {
                None => {}
                Some(Failure::Crash) => return self.crash(stage),
                Some(_) => {
                    process.signer.abandon(id);
                    self.open.remove(&id);
                    answer = Answer::Refused(Refusal::new(Tag::StoreUnwritable, "the disk failed"));
                }
            }
        }
        if let Answer::Refused(refusal) = &answer {
            stage.run.note(refusal.tag.as_str(), self.index);
        }
        stage.referee.check_answer(self.index, &query, &answer);
        stage.rogue.overhear(self.index, &answer);
        let answer = if self.conduct == Conduct::Rogue {
            stage.forge_answer(self.index, &query, answer)
        } else {
            Some(answer)
        };
        stage.in_flight.extend(answer.map(|answer| Message {
            member: self.index,
            answers: Some(id),
            bytes: answer.encode(),
        }));
    }

    pub(super) fn handle_timeout(&mut self, now: Duration) {
        self.open.retain(|_, began| now < *began + LIFETIME);
        let Some(Process { signer, .. }) = &mut self.process else {
            return;
        };
        if signer.poll_timeout().is_some_and(|due| due <= now) {
            for id in signer.handle_timeout(now) {
                self.log.entry(id).and_modify(|entry| {
                    entry.state = EntryState::Erased {
                        reason: Erasure::Timeout,
                    }
                });
            }
        }
    }

    pub(super) fn check_secrets(&self, stage: &Stage<'_>) {
        let Some(process) = &self.process else { return };
        let held = process.signer.secrets().0;
        let due = self.open.len();
        assert!(
            held <= due,
            "a secret outlives its attempt: {:?} holds {held} for {due} at {:?}",
            self.index,
            stage.now
        );
    }

    /// One turn of its duty on Bitcoin.
    pub(super) fn poll(&mut self, stage: &mut Stage<'_>) {
        let Some(process) = &mut self.process else {
            return;
        };
        self.view.sync(&stage.chain);
        let ledger = &*self.view.ledger;
        if self.conduct == Conduct::Rogue && stage.rogue.shirks(stage.run, ledger) {
            return;
        }
        let now = stage.now;
        let member = self.index;
        let mut keeping = Keeping {
            stage,
            member,
            disk: &mut self.disk,
            ledger,
            failure: None,
            seeded: Vec::new(),
        };
        _ = process.answerer.update(ledger, now, &mut keeping);
        let failure = keeping.failure;
        let seeded = keeping.seeded;
        self.open_on_chain
            .extend(seeded.into_iter().map(|txid| (txid, Height(0))));
        for (&txid, last) in &mut self.open_on_chain {
            *last = ledger
                .challenge(txid)
                .map_or(*last, |challenge| challenge.sign_end.max(*last));
        }
        match failure {
            Some(Failure::Crash) => return self.crash(stage),
            Some(_) => return,
            None => {}
        }
        self.check_duty(stage);
        let ledger = &self.view.ledger;
        if let Some(offence) = ledger
            .suspension(member)
            .filter(|offence| offence.until_height <= ledger.height().next())
        {
            let record = Record::rejoin(
                stage.committee.id(),
                member,
                plan::identity(member),
                offence.challenge,
            );
            if stage
                .chain
                .find(&record)
                .is_none_or(|post| post.confirmed().is_some())
            {
                stage.post(
                    Some(member),
                    record,
                    Vec::new(),
                    ledger.height().plus(144u32),
                );
            }
        }
    }

    /// After a turn without a fault, every answer that is due is out, and every seed that is not is gone.
    fn check_duty(&mut self, stage: &Stage<'_>) {
        let ledger = &self.view.ledger;
        let member = self.index;
        let sent = |kind, txid| {
            referee::records(&stage.chain, member, kind, txid)
                .next()
                .is_some()
        };
        self.open_on_chain.retain(|&txid, last| {
            !sent(referee::PARTIALS, txid)
                && ledger
                    .challenge(txid)
                    .map_or(ledger.height() < *last, |challenge| {
                        challenge.ended.is_none()
                    })
        });
        let held = self
            .process
            .as_ref()
            .map_or(0, |process| process.answerer.secrets().0);
        assert!(
            held <= self.open_on_chain.len()
                && self
                    .disk
                    .seeds
                    .keys()
                    .all(|txid| self.open_on_chain.contains_key(txid)),
            "a secret outlives its attempt: {member:?} keeps a seed for a challenge that is over"
        );
        for challenge in ledger.open_challenges() {
            let Some(part) = challenge.parts.get(&member) else {
                continue;
            };
            let due = match challenge.state {
                // One who was a rogue may have a commitment there that its signer never made.
                ChallengeState::Commit
                    if part.commitment.is_none()
                        && challenge.record.height <= ledger.confirmed_height() =>
                {
                    referee::COMMITMENT
                }
                ChallengeState::Sign
                    if part.commitment.is_some()
                        && self.conduct == Conduct::Honest
                        && !self.rebooted
                        && !stage.chain.shaken =>
                {
                    referee::PARTIALS
                }
                _ => continue,
            };
            assert!(
                sent(due, challenge.txid),
                "an honest member will be suspended: {member:?} has not sent record type {due}"
            );
        }
    }
}
