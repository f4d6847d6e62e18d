//! Roll calls, offences and the roster, folded a second time from `docs/records.md`. Only the
//! verdicts of challenges are taken from the product's ledger.

use std::collections::BTreeMap;

use bitcoin::hashes::Hash;
use bitcoin::secp256k1::{Message, schnorr};
use bitcoin::{Transaction, Txid};
use covenant_protocol::fallback::{Ledger, RollCallRules};
use covenant_protocol::taproot::SECP;
use covenant_protocol::{Committee, MemberIndex, tagged_hash};

use super::super::chain::Chain;
use super::super::setup::START;
use super::reader::{Reader, RosterRecord};
use crate::run::Run;

/// A roll call that binds somebody.
#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) txid: Txid,
    pub(crate) height: u32,
    /// The last block in which an answer counts.
    pub(crate) end: u32,
    /// Whether each member that it binds has answered.
    pub(crate) has_answered: BTreeMap<MemberIndex, bool>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
struct Suspension {
    cause: Txid,
    height: u32,
    until_height: u32,
    rejoined: Option<u32>,
}

/// What holds after one block.
#[derive(Clone, Default)]
pub(crate) struct Standing {
    reader: Reader,
    calls: Vec<Call>,
    suspensions: BTreeMap<MemberIndex, Vec<Suspension>>,
    /// The hints of the answers that found no open roll call.
    stray_hints: Vec<[u8; 4]>,
}

/// The block that is being folded, and where it stands.
struct Place<'a> {
    chain: &'a Chain,
    committee: &'a Committee,
    height: u32,
    /// What held after the block before.
    before: &'a Standing,
}

impl Place<'_> {
    fn is_signed(&self, member: u16, tag: &str, fields: &[&[u8]], signature: [u8; 64]) -> bool {
        let id = self.committee.id().0;
        let digest = tagged_hash(tag, [&id[..]].into_iter().chain(fields.iter().copied()));
        let identity = self.committee.member(MemberIndex(member)).identity.0;
        let signature = schnorr::Signature::from_slice(&signature).expect("64 bytes");
        SECP.verify_schnorr(&signature, &Message::from_digest(digest), &identity)
            .is_ok()
    }

    /// What a roll call must pay a member, or `None` if it may not name `fee_height`.
    fn pay_sat(&self, rules: RollCallRules, fee_height: u32) -> Option<u64> {
        let fallback = self.committee.terms().fallback;
        let oldest = START.0.max(self.height - u32::from(fallback.max_fee_age));
        if !(oldest..self.height).contains(&fee_height) {
            return None;
        }
        let first = START.0.max(fee_height + 1 - u32::from(fallback.fee_blocks));
        let mut fees_sat = 0;
        let mut vbytes = 0;
        for block in &self.chain.blocks {
            if (first..=fee_height).contains(&block.digest.block.height.0) {
                fees_sat += block.digest.fees.to_sat();
                vbytes += block.digest.vbytes;
            }
        }
        let rate = u64::max(
            fees_sat.div_ceil(vbytes),
            fallback.floor_sat_per_vbyte.into(),
        );
        Some(rate * u64::from(rules.roll_call_vbytes))
    }
}

impl Standing {
    /// The roll call that binds `member`, and in which the block at `height` is not too late.
    pub(crate) fn call_of(&self, member: MemberIndex, height: u32) -> Option<&Call> {
        self.calls
            .iter()
            .find(|call| height <= call.end && call.has_answered.contains_key(&member))
    }

    fn suspensions(&self, member: MemberIndex) -> &[Suspension] {
        self.suspensions.get(&member).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn is_on_roster(&self, member: MemberIndex) -> bool {
        let last = self.suspensions(member).last();
        last.is_none_or(|last| last.rejoined.is_some())
    }

    /// What holds after the chain's last block, if `self` held before it.
    pub(super) fn after_last_block(&self, run: &mut Run, chain: &Chain) -> Self {
        let mut next = self.clone();
        let place = Place {
            chain,
            committee: chain.ledger().committee(),
            height: chain.tip().height.0,
            before: self,
        };
        if place.height < START.0 {
            return next;
        }
        let block = chain.blocks.last().expect("it has just been mined");
        for priced in &block.mined {
            if let Some(record) = next.reader.read(priced.txid, &priced.tx) {
                next.take(run, &place, record, priced.txid, &priced.tx);
            }
        }
        next.end_block(run, &place);
        next
    }

    fn take(
        &mut self,
        run: &mut Run,
        place: &Place<'_>,
        record: RosterRecord,
        txid: Txid,
        tx: &Transaction,
    ) {
        match record {
            RosterRecord::Rejoin {
                member,
                offence,
                signature,
            } => self.take_rejoin(place, member, offence, signature),
            RosterRecord::RollCall {
                committee,
                fee_height,
            } if committee == place.committee.id().0 => {
                self.take_roll_call(run, place, fee_height, txid, tx);
            }
            RosterRecord::RollCall { .. } => {}
            RosterRecord::Answer {
                hint,
                member,
                signature,
            } => self.take_answer(run, place, hint, member, signature),
        }
    }

    fn take_rejoin(&mut self, place: &Place<'_>, member: u16, offence: Txid, signature: [u8; 64]) {
        let suspensions = self.suspensions.get_mut(&MemberIndex(member));
        let Some(last) = suspensions.and_then(|all| all.last_mut()) else {
            return;
        };
        let fields = [&member.to_be_bytes()[..], offence.as_byte_array()];
        if last.cause == offence
            && last.rejoined.is_none()
            && place.height >= last.until_height
            && place.is_signed(member, "covenant/v1/rejoin", &fields, signature)
        {
            last.rejoined = Some(place.height);
        }
    }

    fn take_roll_call(
        &mut self,
        run: &mut Run,
        place: &Place<'_>,
        fee_height: u32,
        txid: Txid,
        tx: &Transaction,
    ) {
        let Some(rules) = place.committee.roll_call_rules() else {
            run.note("roll call on a format 1 committee", ());
            return;
        };
        let Some(pay_sat) = place.pay_sat(rules, fee_height) else {
            run.note("roll call with a stale rate", ());
            return;
        };
        let is_bound = |&member: &MemberIndex| {
            let script = place.committee.member(member).identity.wallet_script();
            let mut payments = tx.output.iter().filter(|out| out.script_pubkey == script);
            payments.any(|payment| payment.value.to_sat() >= pay_sat)
                && place.before.is_on_roster(member)
                && self.call_of(member, place.height).is_none()
        };
        let bound = place.committee.indices().filter(is_bound);
        let has_answered: BTreeMap<_, _> = bound.map(|member| (member, false)).collect();
        if has_answered.is_empty() {
            run.note("roll call that binds nobody", ());
            return;
        }
        run.note("roll call mined", (txid, &has_answered));
        if self.stray_hints.iter().any(|hint| hint[..] == txid[..4]) {
            run.note("answer before its roll call", ());
        }
        self.calls.push(Call {
            txid,
            height: place.height,
            end: place.height + u32::from(rules.roll_call_blocks),
            has_answered,
        });
    }

    fn take_answer(
        &mut self,
        run: &mut Run,
        place: &Place<'_>,
        hint: [u8; 4],
        member: u16,
        signature: [u8; 64],
    ) {
        let is_hinted = |call: &&mut Call| place.height <= call.end && call.txid[..4] == hint;
        let mut hinted = self.calls.iter_mut().filter(is_hinted).peekable();
        if hinted.peek().is_none() {
            self.stray_hints.push(hint);
        }
        for call in hinted {
            let Some(has_answered) = call.has_answered.get_mut(&MemberIndex(member)) else {
                continue;
            };
            let fields = [&call.txid.as_byte_array()[..]];
            if !*has_answered
                && place.is_signed(member, "covenant/v1/roll-call-answer", &fields, signature)
            {
                run.note("roll call answered", member);
                *has_answered = true;
            }
        }
    }

    fn end_block(&mut self, run: &mut Run, place: &Place<'_>) {
        let ledger = place.chain.ledger();
        for challenge in ledger.challenges() {
            if challenge.ended != Some(ledger.height()) {
                continue;
            }
            for &member in challenge.parts.keys() {
                if challenge.verdict(member).is_some_and(|v| v.is_offence()) {
                    let began = challenge.record.height.0;
                    self.suspend(run, place, member, challenge.txid, began);
                }
            }
        }
        for call in self.calls.clone() {
            for (member, has_answered) in call.has_answered {
                if call.end == place.height && !has_answered {
                    self.suspend(run, place, member, call.txid, call.height);
                }
            }
        }
    }

    /// Gives `member` an offence for the challenge or roll call `cause` in block `began`.
    fn suspend(
        &mut self,
        run: &mut Run,
        place: &Place<'_>,
        member: MemberIndex,
        cause: Txid,
        began: u32,
    ) {
        let earlier = self.suspensions.entry(member).or_default();
        if earlier.last().is_some_and(|last| began <= last.height) {
            run.note("two verdicts in one outage", ());
            return;
        }
        let memory = place.committee.roll_call_rules();
        let is_remembered = |old: &&Suspension| {
            memory.is_none_or(|rules| place.height - old.height < rules.offence_memory_blocks)
        };
        let doublings = earlier.iter().filter(is_remembered).count();
        if doublings < earlier.len() {
            run.note("offence expired", ());
        }
        if doublings > 0 {
            run.note("back-off doubled", ());
        }
        let rules = place.committee.terms().fallback;
        let doubled = rules.backoff_blocks << doublings.min(16);
        earlier.push(Suspension {
            cause,
            height: place.height,
            until_height: place.height + doubled.min(rules.max_backoff_blocks),
            rejoined: None,
        });
    }

    /// Fails unless the product's ledger shows the same roll calls, offences and roster.
    pub(super) fn compare(&self, ledger: &Ledger) {
        const COMPLAINT: &str = "the ledger departs from the records page";
        let ours = self.calls.iter();
        let ours = ours.map(|call| (call.txid, call.end, call.has_answered.clone()));
        let theirs = ledger.roll_calls().map(|call| {
            let called = call.called.iter();
            let has_answered = called.map(|(&member, answer)| (member, answer.is_some()));
            (call.txid, call.end.0, has_answered.collect())
        });
        assert_eq!(Vec::from_iter(ours), Vec::from_iter(theirs), "{COMPLAINT}");

        let roster = ledger.roster_at(ledger.height());
        for member in ledger.committee().indices() {
            let theirs = ledger.offences(member).iter().map(|offence| Suspension {
                cause: offence.challenge,
                height: offence.height.0,
                until_height: offence.until_height.0,
                rejoined: offence.rejoin.as_ref().map(|rejoin| rejoin.height.0),
            });
            let ours = self.suspensions(member);
            assert_eq!(ours, Vec::from_iter(theirs), "{COMPLAINT}");
            let is_listed = roster.contains(&member);
            assert_eq!(self.is_on_roster(member), is_listed, "{COMPLAINT}");
        }
    }
}
