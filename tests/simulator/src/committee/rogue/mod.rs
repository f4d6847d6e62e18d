//! What dishonest members and a dishonest coordinator try. They share all that any of them has
//! seen.

mod roll_calls;

use std::rc::Rc;
use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, TxOut};
use covenant_protocol::fallback::{Carrier, Challenge, ChallengeState, Ledger, Record};
use covenant_protocol::wire::{Answer, Commit, Query};
use covenant_protocol::{
    Attempt, AttemptId, Commitment, MemberIndex, Package, PartialSignature, Partials, Refusal,
    Request, Tag, tagged_hash,
};

use super::chain::{spending, strangers_coin};
use super::env::Env;
use super::market::Rate;
use super::mempool::Priced;
use super::network::{Body, Message};
use super::setup::{Setup, identity};
use crate::run::Run;

pub(super) struct Rogue {
    pub(super) queries: Vec<Query>,
    commitments: Vec<(MemberIndex, Commitment)>,
    challenges_left: u8,
    /// The window that its members sit out, if they have a habit.
    habit: Option<ChallengeState>,
}

impl Rogue {
    pub(super) fn new(setup: &Setup) -> Self {
        let habit = match setup.steps % 3 {
            0 => None,
            1 => Some(ChallengeState::Commit),
            _ => Some(ChallengeState::Sign),
        };
        Self {
            queries: Vec::new(),
            commitments: Vec::new(),
            challenges_left: 1,
            habit,
        }
    }

    pub(super) fn overhear(&mut self, member: MemberIndex, answer: &Answer) {
        if let Answer::Committed(commitment) = answer {
            self.commitments.push((member, **commitment));
        }
    }

    pub(super) fn shirks(&self, run: &mut Run, ledger: &Ledger) -> bool {
        ledger
            .open_challenges()
            .any(|challenge| Some(&challenge.state) == self.habit.as_ref())
            || run.chance(20)
    }
}

/// `member`'s true attestation to another's key, and to nonces that are another's or cancel them.
fn parasite(
    run: &mut Run,
    member: MemberIndex,
    mut copied: Commitment,
    tag: &str,
    context: &[u8],
) -> Commitment {
    if run.dice.bool() {
        // Flipping the parity byte of both points negates a nonce pair.
        for nonce in &mut copied.nonces {
            nonce.0[0] ^= 1;
            nonce.0[33] ^= 1;
        }
    }
    let nonces = copied.nonces.map(|nonce| nonce.0);
    let digest = tagged_hash(tag, [context, &copied.key.0, nonces.as_flattened()]);
    Commitment {
        attestation: identity(member).sign(digest, &[0; 32]),
        ..copied
    }
}

fn garbage(run: &mut Run) -> Partials {
    Partials([(); 3].map(|()| PartialSignature(run.bytes())))
}

/// A request that the policy forbids.
fn spoil(run: &mut Run, request: &mut Request) {
    match run.dice.u8(..3) {
        0 => request.unbonding_blocks = 1,
        1 => request.fee_sat = 400_000,
        _ => request.committee.0[0] ^= 1,
    }
}

impl Env<'_> {
    /// A variation on an earlier query, to any signer.
    pub(super) fn forge_query(&mut self) {
        let run = &mut *self.run;
        let rogue = &self.rogue;
        let recent = &rogue.queries[rogue.queries.len().saturating_sub(3)..];
        let Some(mut query) = run.pick(recent).cloned() else {
            return;
        };
        let other = run
            .pick(&rogue.queries)
            .expect("the recent ones are among them");
        let on_chain = self
            .chain
            .ledger()
            .challenges()
            .flat_map(|challenge| challenge.parts.values());
        let mut known: Vec<_> = on_chain
            .filter_map(|part| Some(part.commitment.as_ref()?.value))
            .collect();
        known.extend(rogue.commitments.iter().map(|(_, commitment)| commitment));
        match (&mut query, run.dice.u8(..5)) {
            (Query::Commit(commit), 0) => commit.attempt = AttemptId(run.bytes()),
            (Query::Commit(commit), 1 | 2) => {
                commit.attempt = AttemptId(run.bytes());
                spoil(run, &mut commit.request);
            }
            (Query::Commit(commit), 3) => {
                commit.request.fee_sat = run.dice.u32(1_000..=10_000);
                self.referee.admit(&commit.request);
            }
            (Query::Sign(sign), 0 | 1) => sign.nonces.rotate_left(1),
            (Query::Sign(sign), 2) => {
                let position = run.dice.usize(..sign.keys.len());
                sign.keys[position] = run
                    .pick(&known)
                    .map_or(sign.keys[0], |commitment| commitment.key);
            }
            (Query::Sign(sign), 3) => sign.attempt = other.attempt(),
            _ => {}
        }
        run.note("forged query", query.attempt().0);
        let links = Vec::from_iter(self.network.signers_ends.values().copied());
        if let Some(&link) = run.pick(&links) {
            self.network.in_flight.push(Message {
                link,
                until: Duration::MAX,
                body: Body::Query(None, query.encode().into()),
            });
        }
    }

    pub(super) fn forge_answer(
        &mut self,
        member: MemberIndex,
        query: &Query,
        answer: Answer,
    ) -> Option<Answer> {
        let run = &mut *self.run;
        if !run.strikes("forged answer", 50) {
            return Some(answer);
        }
        let copied = run
            .pick(&self.rogue.commitments)
            .map(|&(_, commitment)| commitment)?;
        Some(match (query, run.dice.u8(..5)) {
            (_, 0) => return None,
            (_, 1) => Answer::Refused(Refusal::new(Tag::Busy, "no")),
            (_, 2) => Answer::Committed(Box::new(copied)),
            (Query::Commit(commit), _) if commit.as_of.is_none() => {
                let Commit {
                    attempt, request, ..
                } = &**commit;
                let context =
                    [&request.committee.0[..], &request.id().0, &attempt.0, &[0]].concat();
                Answer::Committed(Box::new(parasite(
                    run,
                    member,
                    copied,
                    "covenant/v1/attestation",
                    &context,
                )))
            }
            _ => Answer::Signed(garbage(run)),
        })
    }

    /// Posts a record from a stranger's coins, with `payments` in its last transaction.
    fn post(&mut self, record: &Record, payments: &[TxOut]) {
        let carrier = if self.run.chance(30) {
            Carrier::Pieces
        } else {
            Carrier::Whole
        };
        let mut scripts = carrier.scripts(record).into_iter().peekable();
        let mut coin = strangers_coin(self.run);
        while let Some(script_pubkey) = scripts.next() {
            let mut outputs = vec![TxOut {
                value: Amount::ZERO,
                script_pubkey,
            }];
            if scripts.peek().is_none() {
                outputs.extend_from_slice(payments);
            }
            let txid = self.chain.add_strangers(spending(coin, outputs));
            coin = OutPoint::new(txid, 1);
        }
    }

    /// Spends a stipend of each waiting challenge, in one of the ways that the cap can beat.
    pub(super) fn pin_challenges(&mut self) {
        for txid in self.referee.posts.waiting_challenges(&self.chain) {
            let mut coin = OutPoint::new(txid, 2);
            if !self.chain.is_unspent(coin) {
                continue;
            }
            let (sizes, rate) = match self.run.dice.u8(..3) {
                // This is too dear to evict, and leaves room for a child.
                0 => (vec![95_000], Rate::per_vbyte(1)),
                // These two leave no room for a child, by their number or by their size.
                1 => (vec![100; 24], Rate::per_vbyte(1)),
                _ => (
                    [vec![98_000], vec![1_000; 2], vec![100; 9]].concat(),
                    Rate::RELAY,
                ),
            };
            self.run.note("challenge pinned", (txid, sizes.len()));
            // A pin does harm only if the fee that the challenge has is not enough.
            if self.run.dice.bool() {
                self.chain.market.surge(self.run);
            }
            for vbytes in sizes {
                let child = Priced::new(spending(coin, Vec::new()), rate.fee_sat(vbytes));
                let child = Priced { vbytes, ..child };
                if self.chain.mempool.objection(&child, Rate::RELAY).is_none() {
                    coin = OutPoint::new(child.txid, 0);
                    self.chain.mempool.insert(Rc::new(child));
                }
            }
        }
    }

    pub(super) fn forge_record(&mut self, rogues: &[MemberIndex]) {
        let ledger = Rc::clone(self.chain.ledger());
        let open = Vec::from_iter(ledger.open_challenges());
        match self.run.pick(&open) {
            Some(challenge) if self.run.chance(85) => self.forge_part(&ledger, challenge, rogues),
            _ => self.forge_challenge(&ledger),
        }
    }

    /// A challenge that underpays, one for a request outside the policy, or one that is only idle.
    fn forge_challenge(&mut self, ledger: &Ledger) {
        let Some(Query::Commit(commit)) = self.rogue.queries.first() else {
            return;
        };
        if self.rogue.challenges_left == 0 {
            return;
        }
        let Ok((mut record, mut stipends, _)) = ledger.draft_challenge(&commit.request) else {
            return;
        };
        match self.run.dice.u8(..3) {
            0 => stipends[0].value -= Amount::ONE_SAT,
            1 => {
                let mut request = commit.request.clone();
                spoil(self.run, &mut request);
                record = Record::challenge(request, ledger.confirmed_height());
            }
            _ => self.rogue.challenges_left -= 1,
        }
        self.post(&record, &stipends);
    }

    /// A record in any member's name, or a replay from off the chain or from another challenge.
    fn forge_part(&mut self, ledger: &Ledger, challenge: &Challenge, rogues: &[MemberIndex]) {
        let run = &mut *self.run;
        let members = Vec::from_iter(self.committee.indices());
        let victim = *run.pick(&members).expect("a committee has members");
        let mut known = self.rogue.commitments.clone();
        let parts = ledger.challenges().flat_map(|challenge| &challenge.parts);
        known.extend(
            parts.filter_map(|(&member, part)| Some((member, part.commitment.as_ref()?.value))),
        );
        let txid = challenge.txid;
        let request = &challenge.record.value;
        let record = match (run.dice.u8(..4), run.pick(&known), run.pick(rogues)) {
            (0, Some(&(member, replayed)), _) => Record::commitment(txid, member, replayed),
            (1, Some(&(_, copied)), Some(&rogue)) => {
                let context = [
                    &request.committee.0[..],
                    &request.id().0,
                    txid.as_byte_array(),
                ]
                .concat();
                let forged = parasite(
                    run,
                    rogue,
                    copied,
                    "covenant/v1/chain-attestation",
                    &context,
                );
                Record::commitment(txid, if run.dice.bool() { rogue } else { victim }, forged)
            }
            (2, _, Some(&rogue)) => Record::rejoin(
                request.committee,
                victim,
                identity(rogue),
                ledger
                    .suspension(victim)
                    .map_or(txid, |offence| offence.challenge),
            ),
            _ => Record::partials(txid, victim, garbage(run)),
        };
        run.note("forged record", victim);
        self.post(&record, &[]);
    }

    pub(super) fn forge_package(&mut self, package: &mut Package, stored: &[&Package]) {
        let other = self.run.pick(stored).copied();
        match (self.run.dice.u8(..6), other) {
            (0, Some(other)) => *package = other.clone(),
            (1, _) => std::mem::swap(
                &mut package.transactions.slash,
                &mut package.transactions.slash_unbonding,
            ),
            (2, _) => {
                package.members.pop();
            }
            (3, _) => {
                package.attempt = Attempt::OffChain {
                    id: AttemptId([0; 16]),
                    as_of: None,
                }
            }
            _ => {
                let mut psbt: bitcoin::Psbt = package
                    .transactions
                    .unbond
                    .parse()
                    .expect("it was assembled");
                for signature in psbt.inputs[0].tap_script_sigs.values_mut() {
                    signature.signature =
                        bitcoin::secp256k1::schnorr::Signature::from_slice(&self.run.bytes::<64>())
                            .expect("64 bytes");
                }
                package.transactions.unbond = psbt.to_string();
            }
        }
    }
}
