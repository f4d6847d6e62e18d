//! A fold over sifted blocks equals the fold over whole ones, whatever strangers add to them.

mod crowd;

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::script::PushBytesBuf;
use bitcoin::{TxIn, Witness};

use self::crowd::Crowd;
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
    for roll_call in ledger.roll_calls() {
        lines.push(format!("{roll_call:?}"));
    }
    for member in ledger.committee().indices() {
        lines.push(format!("{:?}", ledger.open_roll_call_of(member)));
        lines.push(format!("{:?}", ledger.offences(member)));
    }
    let open: Vec<_> = ledger.open_challenges().map(|open| open.txid).collect();
    lines.push(format!("{open:?} {:?}", ledger.signing_roster()));
    lines.push(format!("{:?}", ledger.stipend(ledger.height())));
    lines
}

/// The kinds of roll call and answer that a ledger has.
fn roll_call_cases(ledger: &Ledger) -> BTreeSet<&'static str> {
    let mut cases = BTreeSet::new();
    for roll_call in ledger.roll_calls() {
        cases.insert(match roll_call.record.txids.len() {
            1 => "whole roll call",
            _ => "roll call in pieces",
        });
        for answer in roll_call.called.values().flatten() {
            cases.insert(match answer.txids.len() {
                1 => "whole answer",
                _ => "answer in pieces",
            });
        }
    }
    for member in ledger.committee().indices() {
        for offence in ledger.offences(member) {
            if offence.rejoin.is_some() && ledger.roll_call(offence.challenge).is_some() {
                cases.insert("rejoin after a roll call");
            }
        }
    }
    cases
}

#[test]
fn sifted_blocks_give_the_verdicts_and_coins_that_whole_ones_give() {
    assert_eq!(compare_sifted_with_whole(&committee(3)), BTreeSet::new());
}

#[test]
fn sifted_blocks_give_the_roll_calls_that_whole_ones_give() {
    let cases = [
        "whole roll call",
        "roll call in pieces",
        "whole answer",
        "answer in pieces",
        "rejoin after a roll call",
    ];
    assert_eq!(
        compare_sifted_with_whole(&calling_committee(3)),
        cases.into()
    );
}

/// Folds random chains whole, sifted for an audit and sifted for a signer. It returns the kinds of
/// roll call that came up.
fn compare_sifted_with_whole(committee: &Arc<Committee>) -> BTreeSet<&'static str> {
    let mut roll_calls = BTreeSet::new();
    let mut seen = BTreeSet::new();
    for seed in 1..=16 {
        let mut crowd = Crowd::new(Arc::clone(committee), seed);
        let mut auditor = Reader::new(Ledger::new(Arc::clone(committee)));
        let mut signer = Reader::new(Ledger::lean(Arc::clone(committee)));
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

        roll_calls.extend(roll_call_cases(full));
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
    roll_calls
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
fn a_signer_keeps_only_the_roll_calls_of_its_own_committee_of_format_2() {
    let kept = |committee: Arc<Committee>, record: Record| {
        let block = vec![transaction(coin(1), vec![framed(WHOLE, &record.encode())])];
        let sifted = sift_first_block(Ledger::lean(committee), block);
        sifted.digest.transactions.len()
    };
    let first = committee(3);
    let second = calling_committee(3);
    let call = |committee: &Committee| Record::roll_call(committee.id(), START);
    assert_eq!(kept(Arc::clone(&second), call(&second)), 1);
    assert_eq!(kept(Arc::clone(&second), call(&first)), 0);
    assert_eq!(kept(Arc::clone(&first), call(&first)), 0);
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
