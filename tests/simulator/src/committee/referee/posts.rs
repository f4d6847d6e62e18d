//! The referee's account of every record that a party has handed to its poster, and the invariants
//! on what posting it costs and when it can confirm.

use std::rc::Rc;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Transaction, Txid};
use covenant_chain::PostId;
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::{Carrier, Ledger, Record};
use covenant_protocol::{Height, MemberIndex};

use super::super::chain::Chain;
use super::super::market::Rate;
use super::super::mempool::Priced;
use crate::run::Run;

const DAY_SECS: i64 = 24 * 60 * 60;

/// Who has a poster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Party {
    Coordinator,
    Member(MemberIndex),
}

/// A member's two answers to a challenge, by their record's first byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AnswerKind {
    Commitment = 2,
    Partials = 3,
}

impl AnswerKind {
    /// Whether `record` is an answer of this kind with the hint of `challenge`.
    pub(super) fn matches(self, record: &[u8], challenge: Txid) -> bool {
        record[0] == self as u8 && record[1..5] == challenge.as_byte_array()[..4]
    }
}

/// What the coordinator may spend on a challenge, and when it decided so.
#[derive(Clone, Copy)]
struct Allowance {
    budget: Amount,
    unix_secs: i64,
}

pub(crate) struct Post {
    id: PostId,
    party: Party,
    record: Record,
    deadline: Height,
    allowance: Option<Allowance>,
    /// Every transaction that was sent for it.
    sent: Vec<Txid>,
    /// Those of them that complete the record.
    completing: Vec<Txid>,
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

    fn live<'a>(&'a self, chain: &'a Chain) -> impl Iterator<Item = &'a Rc<Priced>> {
        self.sent.iter().filter_map(|&txid| chain.live(txid))
    }

    /// What its live transactions take from the wallet. The first two outputs are the record and
    /// the change, and any others are stipends. A child has only its change.
    fn cost(&self, chain: &Chain) -> Amount {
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

    /// Whether a reorg has unconfirmed a coin that pays for it. The poster then pays again from
    /// confirmed coins, since a missed deadline costs more than a second fee.
    fn has_lost_a_coin(&self, chain: &Chain) -> bool {
        let mut coins = self.live(chain).flat_map(|priced| priced.inputs());
        coins.any(|coin| chain.undone.contains(&coin.txid) && !self.sent.contains(&coin.txid))
    }

    /// Whether it is a challenge that is open, or could still open, as far as `ledger` shows.
    fn is_in_play(&self, chain: &Chain, ledger: &Ledger) -> bool {
        self.completing
            .iter()
            .any(|&txid| match ledger.challenge(txid) {
                Some(challenge) => challenge.ended.is_none(),
                None => chain.mempool.get(txid).is_some() && ledger.height() < self.deadline,
            })
    }
}

#[derive(Default)]
pub(crate) struct Posts(Vec<Post>);

impl Posts {
    fn get(&self, id: PostId) -> &Post {
        self.0
            .iter()
            .rfind(|post| post.id == id)
            .expect("it was handed over")
    }

    fn get_mut(&mut self, id: PostId) -> Option<&mut Post> {
        self.0.iter_mut().rfind(|post| post.id == id)
    }

    /// Notes that `party` has given a record to its poster. True if that is the first time.
    pub(crate) fn note_added(
        &mut self,
        party: Party,
        id: PostId,
        record: &Record,
        deadline: Height,
    ) -> bool {
        if let Some(known) = self.get_mut(id) {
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
            record_vbytes: 0,
        });
        true
    }

    /// Notes that a party has dropped its confirmed transactions for this record, to post it again.
    pub(crate) fn note_sent_afresh(&mut self, id: PostId) {
        let post = self.get_mut(id).expect("it was handed over");
        post.sent.clear();
        post.completing.clear();
    }

    pub(crate) fn note_sending(&mut self, run: &mut Run, id: PostId, tx: &Transaction) {
        let post = self.get_mut(id).expect("it was handed over");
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

    /// The answers of one kind that `member`'s own signer has made for a challenge.
    pub(crate) fn answers(
        &self,
        member: MemberIndex,
        kind: AnswerKind,
        challenge: Txid,
    ) -> impl Iterator<Item = &Post> {
        self.0.iter().filter(move |post| {
            post.party == Party::Member(member) && kind.matches(&post.record.encode(), challenge)
        })
    }

    /// The coordinator's challenges that wait in the mempool, whole.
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

    /// Checks the coordinator's decision to post the challenge `id` within `budget`.
    pub(crate) fn check_challenge(
        &mut self,
        chain: &Chain,
        ledger: &Ledger,
        id: PostId,
        budget: Amount,
        daily_budget: Amount,
        unix_secs: i64,
    ) {
        let mut spent_today = Amount::ZERO;
        for earlier in self.0.iter().filter(|post| post.id != id) {
            let Some(allowance) = earlier.allowance else {
                continue;
            };
            assert!(
                !earlier.is_in_play(chain, ledger),
                "the coordinator pays for two challenges at once"
            );
            if unix_secs - allowance.unix_secs < DAY_SECS {
                spent_today += earlier.cost(chain);
            }
        }
        assert!(
            budget == Amount::ZERO || spent_today + budget <= daily_budget,
            "the coordinator overspends: it allows {budget} after {spent_today}"
        );
        let post = self.get_mut(id).expect("it was handed over");
        post.allowance = Some(Allowance { budget, unix_secs });
    }

    /// Checks what a post costs, once the node has taken one more of its transactions.
    pub(crate) fn check_cost(&mut self, chain: &Chain, id: PostId) {
        let post = self.get_mut(id).expect("it was handed over");
        let party = post.party;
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
            fee_sat <= limit.fee_sat(vbytes),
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

    /// Checks a post after its turn at the tip. If the next block is the last in which the record
    /// counts, a miner must take the record at any price that the market can reach.
    pub(crate) fn check_last_bid(&self, run: &mut Run, chain: &Chain, id: PostId) {
        let post = self.get(id);
        if post.deadline != chain.tip().height.next() || post.confirmed(chain).is_some() {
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
