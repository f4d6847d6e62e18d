//! The invariants that span parties. It sees all that leaves a signer, and trusts none of the
//! product's bookkeeping.

mod posts;
mod reader;
mod roster;
mod spending;

use std::collections::BTreeMap;
use std::rc::Rc;

use covenant_protocol::fallback::{Challenge, Ledger, Record, RollCall, Verdict};
use covenant_protocol::rounds::{Entry, EntryState};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{
    Attempt, AttemptId, Commitment, MemberIndex, MemberKey, Partials, PublicNonce, Request,
    RequestId, VerifiedPackage,
};

use self::posts::Posts;
pub(super) use self::posts::{AnswerKind, Party};
use self::roster::Standing;
pub(super) use self::spending::Allowance;
use super::chain::Chain;
use super::network::SignerId;
use super::oracle::{Oracle, sum};
use crate::run::Run;

#[derive(Default)]
pub(super) struct Referee {
    pub(super) posts: Posts,
    rogues: Vec<MemberIndex>,
    /// The requests that are within the policy.
    lawful: Vec<RequestId>,
    /// Each off-chain attempt's latest commitment, and the request that it first answered.
    committed: BTreeMap<(SignerId, AttemptId), (Commitment, Request)>,
    /// The nonce of each partial signature that was made.
    made: BTreeMap<[u8; 32], PublicNonce>,
    /// The partial signature that each nonce has given to the world, from any machine.
    released: BTreeMap<PublicNonce, [u8; 32]>,
    /// What the referee has folded, after each block of the chain.
    standings: Vec<Standing>,
    oracles: BTreeMap<(RequestId, Vec<MemberKey>), Rc<Oracle>>,
}

impl Referee {
    pub(super) fn new(rogues: &[MemberIndex]) -> Self {
        Self {
            rogues: rogues.to_vec(),
            ..Self::default()
        }
    }

    pub(super) fn admit(&mut self, request: &Request) {
        self.lawful.push(request.id());
    }

    fn oracle(&mut self, request: &Request, mut keys: Vec<MemberKey>) -> Rc<Oracle> {
        keys.sort_unstable();
        Rc::clone(
            self.oracles
                .entry((request.id(), keys))
                .or_insert_with_key(|(_, keys)| Rc::new(Oracle::new(request, keys))),
        )
    }

    /// True if these partials are new.
    fn is_new(&mut self, commitment: &Commitment, partials: &Partials) -> bool {
        let known = self.made.len();
        for (partial, nonce) in partials.0.iter().zip(commitment.nonces) {
            self.made.entry(partial.0).or_insert(nonce);
        }
        self.made.len() > known
    }

    /// Notes that these partial signatures have left `member`'s signer.
    fn release(&mut self, member: MemberIndex, partials: impl IntoIterator<Item = [u8; 32]>) {
        for partial in partials {
            let first = *self.released.entry(self.made[&partial]).or_insert(partial);
            assert!(
                first == partial,
                "a nonce signs twice: {member:?} has given its key away"
            );
        }
    }

    fn check_lawful(&self, member: MemberIndex, request: &Request) {
        assert!(
            self.lawful.contains(&request.id()),
            "an honest key signs something else: {member:?} took a request outside the policy"
        );
    }

    pub(super) fn check_answer(&mut self, signer: SignerId, query: &Query, answer: &Answer) {
        let member = signer.member;
        let slot = (signer, query.attempt());
        match (query, answer) {
            (_, Answer::Refused(_)) => {}
            (Query::Commit(commit), Answer::Committed(commitment)) => {
                self.check_lawful(member, &commit.request);
                if self
                    .committed
                    .get(&slot)
                    .is_none_or(|(earlier, _)| *earlier != **commitment)
                {
                    self.committed
                        .insert(slot, (**commitment, commit.request.clone()));
                }
            }
            (Query::Sign(sign), Answer::Signed(partials)) => {
                // Without a commitment that came out, its nonces are unknown to all.
                let Some((commitment, request)) = self.committed.get(&slot).cloned() else {
                    return;
                };
                let is_new = self.is_new(&commitment, partials);
                self.release(member, partials.0.map(|partial| partial.0));
                if is_new && !self.rogues.contains(&member) {
                    self.oracle(&request, sign.keys.clone()).check_partials(
                        &commitment,
                        &sign.nonces,
                        partials,
                    );
                }
            }
            _ => panic!("{member:?} answered the wrong round"),
        }
    }

    /// An entry that a signer means to log for `challenge`.
    pub(super) fn check_entry(
        &mut self,
        member: MemberIndex,
        entry: &Entry,
        challenge: &Challenge,
    ) {
        self.check_lawful(member, &challenge.record.value);
        if let EntryState::Signed { partials, .. } = &entry.state
            && self.is_new(&entry.commitment, partials)
            && !self.rogues.contains(&member)
        {
            let all: Vec<_> = challenge
                .parts
                .values()
                .filter_map(|part| Some(part.commitment.as_ref()?.value))
                .collect();
            let oracle = self.oracle(
                &challenge.record.value,
                all.iter().map(|commitment| commitment.key).collect(),
            );
            oracle.check_partials(&entry.commitment, &sum(&all), partials);
        }
    }

    pub(super) fn check_record(&mut self, member: MemberIndex, record: &Record, ledger: &Ledger) {
        let bytes = record.encode();
        let Some(challenge) = ledger
            .open_challenges()
            .find(|challenge| AnswerKind::Partials.matches(&bytes, challenge.txid))
        else {
            return;
        };
        // The type, the hint and the member's index come first.
        let partials = bytes[7..].as_chunks().0;
        let posted = challenge.parts[&member].commitment.as_ref();
        let nonces = posted
            .expect("it signs only once it has committed")
            .value
            .nonces;
        for (&partial, nonce) in partials.iter().zip(nonces) {
            self.made.entry(partial).or_insert(nonce);
        }
        self.release(member, partials.iter().copied());
    }

    /// What holds at the tip, by the referee's own fold.
    pub(super) fn standing(&self) -> &Standing {
        self.standings.last().expect("the first blocks are mined")
    }

    /// Checks all that the chain's last block has decided.
    pub(super) fn check_block(&mut self, run: &mut Run, chain: &Chain) {
        self.check_verdicts(run, chain);
        self.check_absences(run, chain);
        self.standings.truncate(chain.blocks.len() - 1);
        let before = self.standings.last();
        let standing = before.map_or_else(Standing::default, |it| it.after_last_block(run, chain));
        standing.compare(chain.ledger());
        self.standings.push(standing);
    }

    /// No member is absent from a roll call whose answer it has had mined in time.
    fn check_absences(&self, run: &mut Run, chain: &Chain) {
        let ledger = chain.ledger();
        let Some(rules) = ledger.committee().roll_call_rules() else {
            return;
        };
        let has_just_ended = |call: &&RollCall| call.ended == Some(ledger.height());
        for call in ledger.roll_calls().filter(has_just_ended) {
            let end = call.record.height.plus(rules.roll_call_blocks);
            for member in call.unanswered() {
                run.note("absent from a roll call", member);
                let mut answers = self.posts.answers(member, AnswerKind::RollCall, call.txid);
                let is_in_time = answers.any(|post| post.is_mined_after(chain, call.txid));
                assert!(
                    !is_in_time && ledger.height() == end,
                    "an honest member is suspended: {member:?} is absent, and could answer in time"
                );
            }
        }
    }

    /// The verdicts of the chain's last block, against the referee's own reading of the windows.
    fn check_verdicts(&self, run: &mut Run, chain: &Chain) {
        let ledger = chain.ledger();
        let rules = chain.ledger().committee().terms().fallback;
        for challenge in ledger
            .challenges()
            .filter(|challenge| challenge.ended == Some(ledger.height()))
        {
            run.note(challenge.state.as_str(), challenge.txid);
            let commit_end = challenge.record.height.0 + u32::from(rules.commit_blocks);
            let sign_end = commit_end + u32::from(rules.confirmations - 1 + rules.sign_blocks);
            for member in ledger.committee().indices() {
                let Some(verdict) = challenge
                    .verdict(member)
                    .filter(|verdict| verdict.is_offence())
                else {
                    continue;
                };
                if self.rogues.contains(&member) {
                    run.note("rogue suspended", member);
                    continue;
                }
                run.note("honest member suspended", (member, verdict.as_str()));
                let within = |kind, heights: std::ops::RangeInclusive<u32>| {
                    self.posts
                        .answers(member, kind, challenge.txid)
                        .filter_map(|post| post.confirmed(chain))
                        .any(|height| heights.contains(&height.0))
                };
                let in_time = match verdict {
                    Verdict::Absent => within(
                        AnswerKind::Commitment,
                        challenge.record.height.0 + 1..=commit_end,
                    ),
                    _ => within(AnswerKind::Partials, commit_end + 1..=sign_end) && !chain.shaken,
                };
                assert!(
                    !in_time,
                    "an honest member is suspended: {member:?} is {verdict:?}, and its record came in time"
                );
            }
        }
    }

    /// A package that the staker has accepted.
    pub(super) fn check_package(
        &mut self,
        run: &mut Run,
        sent: &Request,
        verified: &VerifiedPackage,
        ledger: &Ledger,
    ) {
        let package = verified.bond().package();
        for (index, member) in ledger
            .committee()
            .indices()
            .zip(ledger.committee().members())
        {
            let signed = package
                .members
                .iter()
                .any(|listed| listed.identity == member.identity);
            assert!(
                signed || !ledger.offences(index).is_empty(),
                "a package lacks {index:?}, who was never suspended"
            );
        }
        self.oracle(
            sent,
            package.members.iter().map(|member| member.key).collect(),
        )
        .spend(verified.bond());
        run.note("spent a package", package.id.0);
        if matches!(package.attempt, Attempt::OnChain { .. }) {
            run.note("spent a package from the chain", ());
        }
        if !verified.excluded().is_empty() {
            run.note("spent a package that lacks members", ());
        }
        if package.delegation.is_some() {
            run.note("spent a delegation", ());
        }
    }
}
