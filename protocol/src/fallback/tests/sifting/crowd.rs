//! A seeded chain on which members and strangers post at random.

use super::*;

/// Members and strangers who post at random.
pub(super) struct Crowd {
    pub(super) chain: Chain,
    shares: BTreeMap<(Txid, u16), ChainShare>,
    /// Pieces that wait for a later block.
    delayed: Vec<Transaction>,
    /// Transactions that a stranger's piece may claim to continue.
    pieces: Vec<Txid>,
    coins: BTreeMap<OutPoint, Amount>,
}

impl Crowd {
    pub(super) fn new(committee: Arc<Committee>, seed: u32) -> Self {
        let mut chain = Chain::of(committee);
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
            let (first, rest) = bytes.split_at(self.below(bytes.len().min(60)));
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

    /// Pays each member enough, too little or nothing, sometimes after a smaller payment.
    fn call_the_roll(&mut self) {
        let mut payments = Vec::new();
        for member in 0..3 {
            let amounts_sat: [&[u64]; 5] = [&[], &[], &[999], &[1_000], &[1, 1_000, 2]];
            for &sat in amounts_sat[self.below(5)] {
                payments.push(paying(identity(member).public().wallet_script(), sat));
            }
        }
        let mut committee = self.chain.committee.id();
        if self.one_in(8) {
            committee = CommitteeId([9; 32]);
        }
        let record = Record::roll_call(committee, self.chain.ledger.confirmed_height());
        self.post(&record.encode(), payments);
    }

    /// Answers the member's open roll call, or one that does not exist.
    fn answer_roll_call(&mut self, member: u16) {
        let index = MemberIndex(member);
        let txid = match self.chain.ledger.open_roll_call_of(index) {
            Some(roll_call) => roll_call.txid,
            None => Txid::all_zeros(),
        };
        let committee = self.chain.committee.id();
        let record = Record::roll_call_answer(committee, txid, index, &identity(member));
        self.post(&record.encode(), Vec::new());
    }

    fn post_junk(&mut self) {
        let kind = u8::try_from(self.below(9)).unwrap();
        let data = vec![kind; [0, 30, 37, 71, 99, 302, 3_000][self.below(7)]];
        let mut parent = self.any_txid();
        let frame = match self.below(5) {
            0 => framed(0xff, &data),
            1 => framed(WHOLE, &data),
            2 => first_piece([37, 71, 99, 302, 60_000][self.below(5)], &data),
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

    pub(super) fn mine(&mut self) -> BlockDigest {
        let late = std::mem::take(&mut self.delayed);
        self.post_junk();
        self.chain.mempool.extend(late);
        if self.one_in(3) {
            self.challenge();
        }
        if self.one_in(4) {
            self.call_the_roll();
        }
        let ledger = self.chain.ledger.clone();
        for member in 0..3 {
            if self.one_in(3) {
                self.answer_roll_call(member);
            }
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
