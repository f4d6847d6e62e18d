//! A fold over sifted blocks equals the fold over whole ones, whatever strangers add to them.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::script::PushBytesBuf;
use bitcoin::{TxIn, Witness};

use super::*;
use crate::output::NUMS;

const WHOLE: u8 = 0x10;
const FIRST: u8 = 0x11;
const NEXT: u8 = 0x12;

fn framed(frame: u8, data: &[u8]) -> TxOut {
    let push = PushBytesBuf::try_from([b"COV", &[frame][..], data].concat()).unwrap();
    TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(push),
    }
}

fn first_piece(len: usize, data: &[u8]) -> TxOut {
    let len = u16::try_from(len).unwrap().to_be_bytes();
    framed(FIRST, &[&len, data].concat())
}

fn paying(script_pubkey: ScriptBuf, sat: u64) -> TxOut {
    TxOut {
        value: Amount::from_sat(sat),
        script_pubkey,
    }
}

fn wallet_script() -> ScriptBuf {
    identity(0).public().wallet_script()
}

fn coin(number: u8) -> OutPoint {
    OutPoint::new(Txid::from_byte_array([number; 32]), 0)
}

/// A fold behind a sieve, with the coins of member 0's wallet.
struct Reader {
    ledger: Ledger,
    sieve: Sieve,
    coins: BTreeMap<OutPoint, Amount>,
    stored: Vec<Sifted>,
}

impl Reader {
    fn new(ledger: Ledger) -> Self {
        Self {
            sieve: Sieve::new(ledger.needed_parts().unwrap()),
            ledger,
            coins: BTreeMap::new(),
            stored: Vec::new(),
        }
    }

    fn read(&mut self, block: &BlockDigest) -> &Sifted {
        let wallet = WalletView {
            script: Some(&wallet_script()),
            holds: &|coin| self.coins.contains_key(&coin),
        };
        let sifted = self.sieve.sift(block.clone(), wallet);
        self.take(sifted);
        self.stored.last().unwrap()
    }

    fn take(&mut self, sifted: Sifted) {
        self.ledger.take_cut_block(&sifted.digest, &sifted.cuts);
        self.sieve.pass(&sifted.digest, &sifted.cuts);
        move_coins(&mut self.coins, &sifted.digest, &sifted.cuts);
        self.stored.push(sifted);
    }

    /// Begins again from the stored blocks, as after a restart.
    fn restart(&mut self) {
        let stored = std::mem::take(&mut self.stored);
        *self = Self::new(self.ledger.restarted());
        for sifted in stored {
            self.take(sifted);
        }
    }
}

fn move_coins(coins: &mut BTreeMap<OutPoint, Amount>, block: &BlockDigest, cuts: &Cuts) {
    let script = wallet_script();
    for tx in cuts.excerpts(block) {
        for input in &tx.kept.input {
            coins.remove(&input.previous_output);
        }
        for (vout, output) in tx.outputs() {
            if output.script_pubkey == script {
                coins.insert(OutPoint::new(tx.txid(), vout), output.value);
            }
        }
    }
}

/// Members and strangers who post at random.
struct Crowd {
    chain: Chain,
    shares: BTreeMap<(Txid, u16), ChainShare>,
    /// Pieces that wait for a later block.
    delayed: Vec<Transaction>,
    /// Transactions that a stranger's piece may claim to continue.
    pieces: Vec<Txid>,
    coins: BTreeMap<OutPoint, Amount>,
}

impl Crowd {
    fn new(seed: u32) -> Self {
        let mut chain = Chain::new(3);
        chain.counter = seed << 20;
        Self {
            chain,
            shares: BTreeMap::new(),
            delayed: Vec::new(),
            pieces: Vec::new(),
            coins: BTreeMap::new(),
        }
    }

    fn below(&mut self, bound: usize) -> usize {
        let [high, low, ..] = self.chain.fresh();
        usize::from(u16::from_be_bytes([high, low])) % bound
    }

    fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    fn any_txid(&mut self) -> Txid {
        Txid::from_byte_array(self.chain.fresh())
    }

    /// A transaction that spends from `parent`, with junk in some of the places that can hold it.
    fn padded(&mut self, parent: Txid, outputs: Vec<TxOut>) -> Transaction {
        let mut tx = transaction(OutPoint::new(parent, 1), outputs);
        if self.one_in(4) {
            tx.input[0].witness.push(vec![1; self.below(4_000)]);
        }
        if self.one_in(8) {
            tx.input[0].script_sig = vec![1; 1_500].into();
        }
        if self.one_in(8) {
            let others = (0..50).map(|number| TxIn {
                previous_output: coin(number),
                ..TxIn::default()
            });
            tx.input.extend(others);
        }
        if self.one_in(8) {
            tx.output.insert(0, paying(vec![1; 2_000].into(), 7));
        }
        if self.one_in(8) {
            tx.output.push(framed(WHOLE, &[5; 2_000]));
        }
        if self.one_in(6) {
            let position = self.below(tx.output.len() + 1);
            tx.output.insert(position, paying(wallet_script(), 330));
        }
        if self.one_in(6)
            && let Some((previous_output, _)) = self.coins.pop_first()
        {
            tx.input.push(TxIn {
                previous_output,
                ..TxIn::default()
            });
        }
        let txid = tx.compute_txid();
        for (vout, output) in (0..).zip(&tx.output) {
            if output.script_pubkey == wallet_script() {
                self.coins.insert(OutPoint::new(txid, vout), output.value);
            }
        }
        tx
    }

    /// Posts `bytes` whole, or in pieces of any sizes, of which the last may come a block later.
    fn post(&mut self, bytes: &[u8], payments: Vec<TxOut>) {
        let mut frames = vec![framed(WHOLE, bytes)];
        if self.one_in(2) {
            let (first, rest) = bytes.split_at(self.below(60));
            let (second, third) = rest.split_at(self.below(rest.len()));
            frames = vec![
                first_piece(bytes.len(), first),
                framed(NEXT, second),
                framed(NEXT, third),
            ];
        }
        let last = frames.pop().unwrap();
        let mut parent = self.any_txid();
        for frame in frames {
            let tx = self.padded(parent, vec![frame]);
            parent = tx.compute_txid();
            self.pieces.push(parent);
            self.chain.mempool.push(tx);
        }
        let tx = self.padded(parent, [vec![last], payments].concat());
        if self.one_in(4) {
            self.delayed.push(tx);
        } else {
            self.chain.mempool.push(tx);
        }
    }

    fn challenge(&mut self) {
        let committee = Arc::clone(&self.chain.committee);
        let mut request = request(&committee);
        let stipend = |member| paying(identity(member).public().wallet_script(), 2_800);
        let mut stipends: Vec<_> = (0..3).map(stipend).collect();
        match self.below(8) {
            0 => stipends[1].value = Amount::from_sat(2_799),
            1 => stipends.insert(0, paying(identity(2).public().wallet_script(), 1)),
            2 => request.committee = CommitteeId([9; 32]),
            // The draft has the largest size that is valid, or is one byte or far above that.
            3 | 4 => {
                let limit = usize::from(committee.terms().policy.max_funding_bytes);
                let size = limit + [0, 0, 1, 3_000][self.below(4)];
                let others = request.funding.total_size() + 11;
                let filler = paying(vec![1; size - others].into(), 1_000);
                request.funding.output.push(filler);
                assert_eq!(request.funding.total_size(), size);
            }
            _ => {}
        }
        let record = Record::challenge(request, self.chain.ledger.confirmed_height());
        self.post(&record.encode(), stipends);
    }

    fn answer(&mut self, challenge: &Challenge, member: u16) {
        let txid = challenge.txid;
        let index = MemberIndex(member);
        let key = (txid, member);
        if challenge.state == ChallengeState::Commit && !self.shares.contains_key(&key) {
            let share = self.chain.share(txid, member);
            let record = Record::commitment(txid, index, share.entry().commitment);
            self.shares.insert(key, share);
            self.post(&record.encode(), Vec::new());
        }
        if challenge.state == ChallengeState::Sign
            && challenge.commitments().any(|(other, _)| other == index)
            && let Some(share) = self.shares.remove(&key)
        {
            let partials = self.chain.partials(txid, member, share);
            self.post(&Record::partials(txid, index, partials).encode(), vec![]);
        }
    }

    fn post_junk(&mut self) {
        let kind = u8::try_from(self.below(7)).unwrap();
        let data = vec![kind; [0, 30, 99, 302, 3_000][self.below(5)]];
        let mut parent = self.any_txid();
        let frame = match self.below(5) {
            0 => framed(0xff, &data),
            1 => framed(WHOLE, &data),
            2 => first_piece([99, 302, 60_000][self.below(3)], &data),
            // This piece may take the place of a delayed one, and be too short or too long.
            _ => {
                parent = self.pieces.pop().unwrap_or(parent);
                framed(NEXT, &data)
            }
        };
        let tx = self.padded(parent, vec![frame]);
        self.pieces.push(tx.compute_txid());
        self.chain.mempool.push(tx);
    }

    fn mine(&mut self) -> BlockDigest {
        let late = std::mem::take(&mut self.delayed);
        self.post_junk();
        self.chain.mempool.extend(late);
        if self.one_in(3) {
            self.challenge();
        }
        let ledger = self.chain.ledger.clone();
        for member in 0..3 {
            for challenge in ledger.open_challenges() {
                if self.one_in(2) {
                    self.answer(challenge, member);
                }
            }
            let index = MemberIndex(member);
            if let Some(offence) = ledger.suspension(index) {
                let committee = ledger.committee().id();
                let record = Record::rejoin(committee, index, &identity(member), offence.challenge);
                self.post(&record.encode(), Vec::new());
            }
        }
        self.post_junk();
        self.chain.mine(1);
        self.chain.blocks.last().unwrap().clone()
    }
}

fn is_void(challenge: &Challenge) -> bool {
    matches!(challenge.state, ChallengeState::Void(_))
}

/// All that a ledger shows of these challenges, and of its members.
fn shown<'a>(ledger: &Ledger, challenges: impl Iterator<Item = &'a Challenge>) -> Vec<String> {
    let mut lines = Vec::new();
    for challenge in challenges {
        let mut challenge = challenge.clone();
        challenge.session = None;
        lines.push(format!("{challenge:?}"));
    }
    for member in ledger.committee().indices() {
        lines.push(format!("{:?}", ledger.offences(member)));
    }
    let open: Vec<_> = ledger.open_challenges().map(|open| open.txid).collect();
    lines.push(format!("{open:?} {:?}", ledger.signing_roster()));
    lines.push(format!("{:?}", ledger.stipend(ledger.height())));
    lines
}

#[test]
fn sifted_blocks_give_the_verdicts_and_coins_that_whole_ones_give() {
    let mut seen = BTreeSet::new();
    for seed in 1..=16 {
        let mut crowd = Crowd::new(seed);
        let committee = Arc::clone(&crowd.chain.committee);
        let mut auditor = Reader::new(Ledger::new(Arc::clone(&committee)));
        let mut signer = Reader::new(Ledger::lean(committee));
        let mut coins = BTreeMap::new();
        for block in crowd.chain.blocks.clone() {
            auditor.read(&block);
            signer.read(&block);
        }
        for number in 1..=45 {
            let block = crowd.mine();
            move_coins(&mut coins, &block, &Cuts::default());
            signer.read(&block);
            let sifted = auditor.read(&block);
            for kept in sifted.cuts.excerpts(&sifted.digest) {
                let mut whole = block.transactions.iter();
                let whole = whole.find(|tx| tx.compute_txid() == kept.txid()).unwrap();
                assert_eq!(kept.weight(), whole.weight());
                assert_eq!(kept.has_its_txid(), kept.kept.compute_txid() == kept.txid());
                seen.insert(match (kept.kept == whole, kept.has_its_txid()) {
                    (true, _) => "whole",
                    (false, true) => "without witness",
                    (false, false) => "cut",
                });
            }
            assert_eq!((&auditor.coins, &signer.coins), (&coins, &coins));
            if number % 20 == 0 {
                auditor.restart();
                signer.restart();
            }
        }

        let full = &crowd.chain.ledger;
        let valid = full.challenges().filter(|challenge| !is_void(challenge));
        let of = |reader: &Reader| shown(&reader.ledger, reader.ledger.challenges());
        assert_eq!(of(&auditor), shown(full, full.challenges()), "seed {seed}");
        assert_eq!(of(&signer), shown(full, valid), "seed {seed}");

        for challenge in full.challenges() {
            seen.insert(challenge.state.as_str());
            if challenge.record.value.funding.total_size() == 10_000 && !is_void(challenge) {
                seen.insert("largest draft");
            }
        }
        let mut offences = (0..3).flat_map(|member| full.offences(MemberIndex(member)));
        seen.extend(offences.find_map(|offence| offence.rejoin.as_ref().map(|_| "rejoin")));
    }
    let states = ["void", "complete", "failed", "too_few", "rejoin"];
    let sizes = ["whole", "without witness", "cut", "largest draft"];
    for case in states.into_iter().chain(sizes) {
        assert!(seen.contains(case), "no chain had the case `{case}`");
    }
}

/// Reads `transactions` as the committee's first block.
fn sift_first_block(ledger: Ledger, transactions: Vec<Transaction>) -> Sifted {
    let mut block = Chain::new(3).blocks.remove(0);
    block.transactions = transactions;
    Reader::new(ledger).read(&block).clone()
}

#[test]
fn junk_behind_the_records_mark_is_not_kept() {
    let junk = [
        framed(0xff, b"junk"),
        framed(WHOLE, &[2; 90_000]),
        framed(WHOLE, &[5; 90_000]),
        first_piece(65_000, &[1; 60_000]),
        framed(NEXT, &[2; 90_000]),
    ];
    let junk = junk.map(|frame| transaction(coin(1), vec![frame]));
    for ledger in [Ledger::new, Ledger::lean] {
        let sifted = sift_first_block(ledger(committee(3)), junk.to_vec());
        assert_eq!(sifted.digest.transactions, []);
    }
}

#[test]
fn a_challenge_too_large_to_be_valid_is_kept_only_where_an_audit_may_read_it() {
    let committee = committee(3);
    let mut request = request(&committee);
    request.funding.output[0].script_pubkey = vec![1; 50_000].into();
    let record = Record::challenge(request, START).encode();
    let block = vec![transaction(coin(1), vec![framed(WHOLE, &record)])];

    let lean = sift_first_block(Ledger::lean(Arc::clone(&committee)), block.clone());
    assert_eq!(lean.digest.transactions, []);
    assert_eq!(lean.omitted, Omitted::Void);
    for ledger in [Ledger::new, Ledger::lean_on_shared_index] {
        let sifted = sift_first_block(ledger(Arc::clone(&committee)), block.clone());
        assert_eq!(sifted.digest.transactions, block);
        assert_eq!(sifted.omitted, Omitted::Junk);
    }
}

#[test]
fn a_piece_that_is_too_long_is_kept_short_and_still_ends_its_chain_after_a_restart() {
    let mut chain = Chain::new(3);
    let (record, stipends, _) = chain
        .ledger
        .draft_challenge(&request(&chain.committee))
        .unwrap();
    let bytes = record.encode();
    let first = transaction(coin(1), vec![first_piece(bytes.len(), &bytes[..50])]);
    let spending = |vout| OutPoint::new(first.compute_txid(), vout);
    let too_long = transaction(spending(1), vec![framed(NEXT, &[0; 90_000])]);
    let rest = [vec![framed(NEXT, &bytes[50..])], stipends].concat();
    let rest = transaction(spending(2), rest);
    chain.mempool = vec![first, too_long];
    chain.mine(1);
    chain.mempool = vec![rest];
    chain.mine(1);

    let mut reader = Reader::new(Ledger::new(Arc::clone(&chain.committee)));
    for block in &chain.blocks {
        let kept = &reader.read(block).digest.transactions;
        assert!(kept.iter().all(|tx| tx.total_size() < 1_000));
        reader.restart();
    }
    assert_eq!(chain.ledger.challenges().count(), 0);
    assert_eq!(reader.ledger.challenges().count(), 0);
}

#[test]
fn a_bonds_spend_keeps_its_signatures_and_leaf_and_an_imitation_keeps_its_shape() {
    let control = [&[0xc0][..], &NUMS.to_bytes(), &[7; 64]].concat();
    let leaf = [&[32][..], &[1; 32], &[0xad], &[2; 70]].concat();
    let real = [vec![3; 64], vec![4; 64], leaf.clone(), control.clone()];
    let annexed = [&real[..], &[vec![0x50; 90_000]]].concat();
    let inscribed = [[leaf, vec![0; 90_000]].concat(), control];

    let mut block = Chain::new(3).blocks.remove(0);
    for items in [&real[..], &annexed, &inscribed] {
        let mut tx = transaction(coin(1), vec![paying(wallet_script(), 1)]);
        tx.input[0].witness = Witness::from_slice(items);
        block.transactions.push(tx);
    }
    let no_wallet = WalletView {
        script: None,
        holds: &|_| false,
    };
    let sift = |bond_spends| {
        let sieve = Sieve::new(Needs::of_consumer(Vec::new(), bond_spends));
        sieve.sift(block.clone(), no_wallet).digest.transactions
    };
    assert_eq!(sift(false), []);

    let kept = sift(true);
    assert_eq!(kept.len(), 3);
    for (kept, whole) in kept.iter().zip(&block.transactions) {
        assert_eq!(kept.compute_txid(), whole.compute_txid());
        assert!(may_spend_bond(&kept.input[0]));
        assert!(kept.total_size() < 1_000);
    }
    assert_eq!(kept[0], block.transactions[0]);
    assert_eq!(kept[1].input[0].witness.to_vec()[..4], real);
}
