//! The referee's account of every record that a party has handed to its poster, and the invariants
//! on what posting it costs and when it can confirm.

use std::rc::Rc;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Transaction, Txid};
use covenant_chain::PostId;
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::{Carrier, Record};
use covenant_protocol::{Height, MemberIndex};

use super::super::chain::Chain;
use super::super::market::Rate;
use super::super::mempool::Priced;
use super::super::network::SignerId;
use super::spending::Allowance;
use crate::run::Run;

/// Who has a poster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Party {
    Coordinator,
    Signer(SignerId),
}

/// A member's answers to a challenge or a roll call, by their record's first byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AnswerKind {
    Commitment = 2,
    Partials = 3,
    RollCall = 7,
}

impl AnswerKind {
    /// Whether `record` is an answer of this kind with the hint of `challenge`.
    pub(super) fn matches(self, record: &[u8], challenge: Txid) -> bool {
        record[0] == self as u8 && record[1..5] == challenge.as_byte_array()[..4]
    }
}

pub(crate) struct Post {
    pub(super) id: PostId,
    pub(crate) party: Party,
    pub(super) record: Record,
    pub(super) deadline: Height,
    pub(super) allowance: Option<Allowance>,
    /// Every transaction that was sent for it.
    sent: Vec<Txid>,
    /// Those of them that complete the record.
    pub(super) completing: Vec<Txid>,
    /// The completing transactions that its poster has forgotten, to post the record again.
    forgotten: Vec<Txid>,
    /// How often its transactions were given to the node.
    broadcasts: usize,
    /// Its size when it was last complete, or the most that has been out since.
    record_vbytes: u64,
}

impl Post {
    /// The block that completed it.
    pub(crate) fn confirmed(&self, chain: &Chain) -> Option<Height> {
        self.completing
            .iter()
            .find_map(|&txid| chain.height_of(txid))
    }

    /// Whether some copy of it is in a block, behind the transaction `earlier`.
    pub(super) fn is_mined_after(&self, chain: &Chain, earlier: Txid) -> bool {
        let mut copies = self.completing.iter().chain(&self.forgotten);
        copies.any(|&txid| chain.follows(txid, earlier))
    }

    /// Whether the ledger has taken it as a rejoin, or as the answer to a roll call.
    fn counts(&self, chain: &Chain) -> bool {
        let ledger = chain.ledger();
        let members = ledger.committee().indices();
        let offences = members.flat_map(|member| ledger.offences(member));
        let rejoins = offences.map(|offence| &offence.rejoin);
        let answers = ledger.roll_calls().flat_map(|call| call.called.values());
        let taken = rejoins.chain(answers).flatten();
        let mut txids = taken.flat_map(|posted| &posted.txids);
        txids.any(|txid| self.completing.contains(txid))
    }

    /// Whether it is in the mempool, whole.
    pub(crate) fn is_waiting(&self, chain: &Chain) -> bool {
        let mut completing = self.completing.iter();
        completing.any(|&txid| chain.mempool.get(txid).is_some())
    }

    pub(super) fn live<'a>(&'a self, chain: &'a Chain) -> impl Iterator<Item = &'a Rc<Priced>> {
        self.sent.iter().filter_map(|&txid| chain.live(txid))
    }

    /// What its live transactions take from the wallet. The first two outputs are the record and
    /// the change, and any others are stipends. A child has only its change.
    pub(super) fn cost(&self, chain: &Chain) -> Amount {
        let cost = |priced: &Rc<Priced>| {
            let stipends: Amount = priced
                .tx
                .output
                .iter()
                .skip(2)
                .map(|output| output.value)
                .sum();
            stipends + Amount::from_sat(priced.fee_sat)
        };
        self.live(chain).map(cost).sum()
    }

    /// What the roll call that it answers has paid for that, or else 0.
    fn roll_call_pay_sat(&self, chain: &Chain) -> u64 {
        let record = self.record.encode();
        let ledgers = chain.blocks.iter().map(|block| &block.ledger);
        let mut calls = ledgers.flat_map(|ledger| ledger.open_roll_calls());
        let answered = calls.find(|call| AnswerKind::RollCall.matches(&record, call.txid));
        answered.map_or(0, |call| call.pay.to_sat())
    }

    /// Whether a reorg has unconfirmed a coin that pays for it. The poster then pays again from
    /// confirmed coins, since a missed deadline costs more than a second fee.
    fn has_lost_a_coin(&self, chain: &Chain) -> bool {
        let mut coins = self.live(chain).flat_map(|priced| priced.inputs());
        coins.any(|coin| chain.undone.contains(&coin.txid) && !self.sent.contains(&coin.txid))
    }
}

#[derive(Default)]
pub(crate) struct Posts(pub(super) Vec<Post>);

impl Posts {
    fn get(&self, party: Party, id: PostId) -> &Post {
        self.0
            .iter()
            .rfind(|post| post.party == party && post.id == id)
            .expect("it was handed over")
    }

    pub(super) fn get_mut(&mut self, party: Party, id: PostId) -> Option<&mut Post> {
        let mut posts = self.0.iter_mut();
        posts.rfind(|post| post.party == party && post.id == id)
    }

    pub(crate) fn was_added(&self, party: Party, record: &Record) -> bool {
        let mut posts = self.0.iter();
        posts.any(|post| post.party == party && post.record == *record)
    }

    /// Whether another signer of the member has a transaction in the mempool that spends a coin of
    /// `tx`. They share a wallet, and each knows only its own posts.
    pub(crate) fn collides(&self, chain: &Chain, party: Party, tx: &Transaction) -> bool {
        let others = self.0.iter().filter(|post| post.party != party);
        let sent = others.flat_map(|post| &post.sent);
        let waiting = sent.filter_map(|&txid| chain.mempool.get(txid));
        let mut taken = waiting.flat_map(|priced| priced.inputs());
        taken.any(|coin| tx.input.iter().any(|input| input.previous_output == coin))
    }

    /// How often `party` has given its node a transaction.
    pub(crate) fn broadcasts(&self, party: Party) -> usize {
        let own = self.0.iter().filter(|post| post.party == party);
        own.map(|post| post.broadcasts).sum()
    }

    /// Notes that `party` has given a record to its poster. True if that is the first time.
    pub(crate) fn note_added(
        &mut self,
        party: Party,
        id: PostId,
        record: &Record,
        deadline: Height,
    ) -> bool {
        if let Some(known) = self.get_mut(party, id) {
            known.deadline = deadline;
            return false;
        }
        self.0.push(Post {
            id,
            party,
            record: record.clone(),
            deadline,
            allowance: None,
            sent: Vec::new(),
            completing: Vec::new(),
            forgotten: Vec::new(),
            broadcasts: 0,
            record_vbytes: 0,
        });
        true
    }

    /// Notes that a party drops a post. If that is mined, the party may pay for it again, but only
    /// while it does not count.
    pub(crate) fn note_forgotten(
        &mut self,
        run: &mut Run,
        chain: &Chain,
        party: Party,
        id: PostId,
    ) {
        let Some(post) = self.get_mut(party, id) else {
            return;
        };
        if post.confirmed(chain).is_none() || post.counts(chain) {
            return;
        }
        if post.record.is_roll_call_answer() && chain.tip().height < post.deadline {
            run.note("answer posted again", ());
        }
        post.sent.clear();
        post.forgotten.append(&mut post.completing);
    }

    pub(crate) fn note_sending(
        &mut self,
        run: &mut Run,
        party: Party,
        id: PostId,
        tx: &Transaction,
    ) {
        let post = self.get_mut(party, id).expect("it was handed over");
        post.broadcasts += 1;
        let txid = tx.compute_txid();
        if post.sent.contains(&txid) {
            return;
        }
        run.note("transaction sent", (post.party, txid));
        post.sent.push(txid);
        for carrier in [Carrier::Whole, Carrier::Pieces] {
            if carrier.scripts(&post.record).last() == Some(&tx.output[0].script_pubkey) {
                post.completing.push(txid);
                if carrier == Carrier::Pieces {
                    run.note("record in pieces", ());
                }
            }
        }
    }

    /// The answers of one kind that `member`'s own signers have made for a challenge or roll call.
    pub(crate) fn answers(
        &self,
        member: MemberIndex,
        kind: AnswerKind,
        challenge: Txid,
    ) -> impl Iterator<Item = &Post> {
        self.0.iter().filter(move |post| {
            matches!(post.party, Party::Signer(signer) if signer.member == member)
                && kind.matches(&post.record.encode(), challenge)
        })
    }

    /// The coordinator's challenges and roll calls that wait in the mempool, whole.
    pub(crate) fn waiting_challenges(&self, chain: &Chain) -> Vec<Txid> {
        let challenges = self
            .0
            .iter()
            .filter(|post| post.party == Party::Coordinator);
        let completing = challenges.flat_map(|post| &post.completing).copied();
        completing
            .filter(|&txid| chain.mempool.get(txid).is_some())
            .collect()
    }

    /// Checks what a post costs, once the node has taken one more of its transactions.
    pub(crate) fn check_cost(&mut self, chain: &Chain, party: Party, id: PostId) {
        let post = self.get_mut(party, id).expect("it was handed over");
        let copies = post
            .completing
            .iter()
            .filter(|&&txid| chain.live(txid).is_some())
            .count();
        let is_complete = copies > 0;
        assert!(
            copies <= 1 || post.has_lost_a_coin(chain),
            "a poster overpays: {party:?} pays twice for one record"
        );

        // Each replacement must add its own relay fee, so the last may land a little over the cap.
        let cap = u64::from(BitcoinConfig::default().max_sat_per_vbyte);
        let limit = Rate::per_vbyte(cap + 2);
        // An answer to a roll call may spend its pay, whatever the cap.
        let pay_sat = post.roll_call_pay_sat(chain);
        let fee_sat: u64 = post.live(chain).map(|priced| priced.fee_sat).sum();
        let live_vbytes = post.live(chain).map(|priced| priced.vbytes).sum();
        post.record_vbytes = if is_complete {
            live_vbytes
        } else {
            // The first piece of a new chain pays for the whole old one, and the rest follow it.
            post.record_vbytes.max(live_vbytes)
        };
        let vbytes = post.record_vbytes;
        assert!(
            fee_sat <= limit.fee_sat(vbytes).max(pay_sat),
            "a poster overpays: {party:?} pays {fee_sat} sat for {vbytes} vB"
        );

        if let Some(Allowance { budget, .. }) = post.allowance {
            let cost = post.cost(chain);
            assert!(
                cost <= budget,
                "the coordinator overspends: {cost} of {budget}"
            );
        }
    }

    /// Whether a reorg has put a roll call back in the mempool, with another post that spends its
    /// change, and `post` is one of the two. The poster bids for each as if it were alone, so
    /// either may expire. That delays a suspension, and causes none.
    fn is_chained_by_a_roll_call(&self, chain: &Chain, post: &Post) -> bool {
        let pays_for = |call: &Post, spender: &Post| {
            let mut coins = spender.live(chain).flat_map(|priced| priced.inputs());
            call.record.is_roll_call()
                && call.is_waiting(chain)
                && coins.any(|coin| call.sent.contains(&coin.txid))
        };
        let mut others = self
            .0
            .iter()
            .filter(|it| it.party == post.party && it.id != post.id);
        others.any(|other| pays_for(other, post) || pays_for(post, other))
    }

    /// Checks a post after its turn at the tip. If the next block is the last in which the record
    /// counts, a miner must take the record at any price that the market can reach.
    pub(crate) fn check_last_bid(&self, run: &mut Run, chain: &Chain, party: Party, id: PostId) {
        let post = self.get(party, id);
        if post.deadline != chain.tip().height.next() || post.confirmed(chain).is_some() {
            return;
        }
        if self.is_chained_by_a_roll_call(chain, post) {
            run.note("roll call chained to another post", ());
            return;
        }
        run.note("last block's bid checked", ());
        // The record's last transaction may be mined for its own sake, or for its child's.
        let mut waiting = post.sent.iter().filter_map(|&txid| chain.mempool.get(txid));
        let completes = |priced: &Rc<Priced>| post.completing.contains(&priced.txid);
        let mines_record = |package: Vec<Rc<Priced>>| package.iter().any(completes);
        assert!(
            waiting.any(|sent| chain
                .package_for(sent, Rate::PEAK)
                .is_some_and(mines_record)),
            "a funded poster misses its deadline: {:?} is not sure of block {}",
            post.party,
            post.deadline
        );
    }
}
