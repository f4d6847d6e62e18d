//! What dishonest members try with roll calls, and with answers to them.

use std::rc::Rc;

use bitcoin::{Amount, TxOut};
use covenant_protocol::fallback::{Ledger, Record, RollCall};
use covenant_protocol::{Height, MemberIndex};

use super::super::env::Env;
use super::super::setup::identity;

/// What a roll call on a format 1 committee offers, where no rule sets a pay.
const LAVISH_PAY: Amount = Amount::from_sat(200_000);

/// An answer's bytes, which begin with its type, the hint and the member.
fn answer_bytes(ledger: &Ledger, call: &RollCall, member: MemberIndex) -> Vec<u8> {
    let committee = ledger.committee().id();
    Record::roll_call_answer(committee, call.txid, member, identity(member)).encode()
}

fn payment(member: MemberIndex, value: Amount) -> TxOut {
    TxOut {
        value,
        script_pubkey: identity(member).public().wallet_script(),
    }
}

impl Env<'_> {
    /// Calls each of `members` that has no roll call open, for the least pay that binds it.
    pub(crate) fn continue_stream(&mut self, members: &[MemberIndex]) {
        let ledger = Rc::clone(self.chain.ledger());
        let roster = ledger.roster_at(ledger.height());
        let mut due = members.to_vec();
        due.retain(|&member| {
            roster.contains(&member) && ledger.open_roll_call_of(member).is_none()
        });
        let max_fee_age = u32::from(self.committee.terms().fallback.max_fee_age);
        let recent = (0..max_fee_age).map(|age| ledger.height().minus(age));
        let offers = recent.filter_map(|height| Some((ledger.roll_call_pay(height)?, height)));
        let cheapest = offers.min_by_key(|&(pay, _)| pay);
        if let Some((pay, fee_height)) = cheapest.filter(|_| !due.is_empty()) {
            self.run.note("roll call in a stream", &due);
            let payments = Vec::from_iter(due.iter().map(|&member| payment(member, pay)));
            self.post(
                &Record::roll_call(self.committee.id(), fee_height),
                &payments,
            );
        }
    }

    /// A roll call that is sound, underpaid, stale or for another committee, or a false answer.
    pub(crate) fn forge_roll_call_or_answer(&mut self, rogues: &[MemberIndex]) {
        let ledger = Rc::clone(self.chain.ledger());
        let open = Vec::from_iter(ledger.open_roll_calls());
        match self.run.pick(&open) {
            Some(call) if self.run.chance(85) => self.forge_roll_call_answer(&ledger, call, rogues),
            _ => self.forge_roll_call(&ledger),
        }
    }

    fn forge_roll_call(&mut self, ledger: &Ledger) {
        let run = &mut *self.run;
        let max_fee_age = u32::from(self.committee.terms().fallback.max_fee_age);
        let fee_height: Height = match run.dice.u8(..6) {
            // These two lie on either side of a limit, if the next block takes the roll call.
            0 => ledger.height().minus(max_fee_age - run.dice.u32(..2)),
            1 => ledger.height().plus(run.dice.u32(..2)),
            _ => ledger.confirmed_height(),
        };
        let pay = ledger.roll_call_pay(fee_height).unwrap_or(LAVISH_PAY);
        let mut payments = Vec::new();
        for member in self.committee.indices() {
            match run.dice.u8(..6) {
                0 => {}
                1 => {
                    run.note("roll call underpaid", member);
                    payments.push(payment(member, pay - Amount::ONE_SAT));
                }
                2 => {
                    run.note("roll call paid in crumbs", member);
                    payments.extend(vec![payment(member, pay * 2 / 3); 2]);
                }
                _ => payments.push(payment(member, pay)),
            }
        }
        let mut committee = self.committee.id();
        if run.strikes("roll call for another committee", 10) {
            committee.0[0] ^= 1;
        }
        run.note("forged roll call", fee_height.0);
        self.post(&Record::roll_call(committee, fee_height), &payments);
    }

    /// An answer in a called member's name that the member has not given to this roll call.
    fn forge_roll_call_answer(&mut self, ledger: &Ledger, call: &RollCall, rogues: &[MemberIndex]) {
        const SIGNATURE: usize = 7;
        let run = &mut *self.run;
        let called = Vec::from_iter(call.called.keys().copied());
        let victim = *run.pick(&called).expect("a roll call binds somebody");
        let was_answered = |earlier: &&RollCall| {
            earlier.txid != call.txid && matches!(earlier.called.get(&victim), Some(Some(_)))
        };
        let earlier = ledger.roll_calls().find(was_answered);
        let rogue = rogues.iter().find(|&&rogue| rogue != victim);
        let signature = match (earlier, rogue) {
            (Some(earlier), _) if run.strikes("replayed answer", 70) => {
                answer_bytes(ledger, earlier, victim).split_off(SIGNATURE)
            }
            (_, Some(&rogue)) if run.strikes("answer by another member", 70) => {
                answer_bytes(ledger, call, rogue).split_off(SIGNATURE)
            }
            _ => {
                run.note("junk answer", victim);
                run.bytes::<64>().to_vec()
            }
        };
        let mut bytes = answer_bytes(ledger, call, victim);
        bytes[SIGNATURE..].copy_from_slice(&signature);
        self.post(
            &Record::decode(&bytes).expect("it has an answer's form"),
            &[],
        );
    }
}
