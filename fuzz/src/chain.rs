//! Records and pieces. An input is a list of scripts, each behind two bytes: the high bit begins a
//! block, and the rest is its length. Each becomes a transaction that spends the one before, and
//! pays every member of a committee of each format.

use std::sync::{Arc, LazyLock};

use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, BlockHash, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid, absolute, transaction,
};
use covenant_finality::{ContextTree, Registry, Window};
use covenant_protocol::fallback::{
    Assembler, BlockDigest, Carrier, Fold, Ledger, Record, Sieve, WalletView,
};
use covenant_protocol::{BlockRef, Committee, MemberIndex, PartialSignature, Partials};

use crate::fixtures::{BONDS, CALLING_COMMITTEE, COMMITTEE, KEY, commitment};
use crate::votes::CONSUMER;

static STIPENDS: LazyLock<Vec<TxOut>> = LazyLock::new(|| {
    COMMITTEE
        .members()
        .iter()
        .chain(&CALLING_COMMITTEE.members()[..1])
        .map(|member| TxOut {
            value: Amount::ONE_BTC,
            script_pubkey: member.identity.wallet_script(),
        })
        .collect()
});

fn blocks(mut data: &[u8]) -> Vec<Vec<Transaction>> {
    let mut blocks = vec![Vec::new(), Vec::new()];
    let mut last = Txid::from_byte_array([1; 32]);
    while let Some((&[high, low], rest)) = data.split_first_chunk() {
        let len = usize::from(u16::from_be_bytes([high & 0x7f, low]));
        let (script, rest) = rest.split_at(len.min(rest.len()));
        data = rest;
        let mut output = vec![TxOut {
            value: Amount::ZERO,
            script_pubkey: ScriptBuf::from_bytes(script.to_vec()),
        }];
        output.extend(STIPENDS.iter().cloned());
        let input = vec![TxIn {
            previous_output: OutPoint::new(last, 1),
            ..TxIn::default()
        }];
        let tx = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input,
            output,
        };
        last = tx.compute_txid();
        if high >= 0x80 {
            blocks.push(Vec::new());
        }
        blocks.last_mut().expect("there are two").push(tx);
    }
    blocks
}

/// A ledger that reads only what its sieve leaves of each block.
struct SiftedLedger {
    ledger: Ledger,
    sieve: Sieve,
}

impl SiftedLedger {
    fn new(ledger: Ledger) -> Self {
        let sieve = Sieve::new(ledger.needed_parts().expect("a ledger states its needs"));
        Self { ledger, sieve }
    }

    fn apply(&mut self, block: BlockDigest) {
        let no_wallet = WalletView {
            script: None,
            holds: &|_| false,
        };
        let sifted = self.sieve.sift(block, no_wallet);
        self.ledger.take_cut_block(&sifted.digest, &sifted.cuts);
        self.sieve.pass(&sifted.digest, &sifted.cuts);
    }
}

/// Checks that no member is called twice at once, and that each offence has its cause.
fn check_roll_calls(ledger: &Ledger, committee: &Committee) {
    for member in committee.indices() {
        let calls: Vec<_> = ledger
            .roll_calls()
            .filter(|roll_call| roll_call.called.contains_key(&member))
            .collect();
        for pair in calls.windows(2) {
            assert!(pair[0].end < pair[1].record.height);
        }
        for offence in ledger.offences(member) {
            match ledger.roll_call(offence.challenge) {
                Some(roll_call) => assert!(roll_call.unanswered().any(|silent| silent == member)),
                None => assert!(ledger.challenge(offence.challenge).is_some()),
            }
        }
    }
    assert_eq!(ledger.open_roll_calls().len(), 0);
}

pub(crate) fn parse(data: &[u8]) -> bool {
    if let Ok(record) = Record::decode(data) {
        assert_eq!(record.encode(), data);
    }
    let mut ledger = Ledger::new(Arc::clone(&COMMITTEE));
    let mut registry = Registry::with_bonds(Arc::clone(&CONSUMER));
    let mut assembler = Assembler::default();
    let mut sifted = SiftedLedger::new(ledger.clone());
    let mut calling = Ledger::new(Arc::clone(&CALLING_COMMITTEE));
    let mut calling_lean = SiftedLedger::new(Ledger::lean(Arc::clone(&CALLING_COMMITTEE)));
    let mut read = false;
    // And then enough empty blocks for a verdict.
    for transactions in blocks(data).into_iter().chain(vec![Vec::new(); 15]) {
        let height = ledger.height().next();
        assembler.begin_block(height);
        for (record, _) in transactions
            .iter()
            .filter_map(|tx| assembler.read(tx, height))
        {
            assert_eq!(Record::decode(&record.encode()), Ok(record));
            read = true;
        }
        let digest = BlockDigest {
            block: BlockRef {
                height,
                hash: BlockHash::all_zeros(),
            },
            time: 0,
            fees: Amount::ZERO,
            vbytes: 1,
            transactions,
        };
        ledger.apply(&digest);
        registry.take_block(&digest);
        calling.apply(&digest);
        calling_lean.apply(digest.clone());
        sifted.apply(digest);
    }
    assert_eq!(ledger.roll_calls().len(), 0);
    assert!(calling.roll_calls().eq(calling_lean.ledger.roll_calls()));
    check_roll_calls(&calling, &CALLING_COMMITTEE);
    let listed = |ledger: &Ledger| format!("{:?}", ledger.challenges().collect::<Vec<_>>());
    assert_eq!(listed(&sifted.ledger), listed(&ledger));
    assert!(
        ledger.open_challenges().len() == 0
            && ledger
                .challenges()
                .all(|challenge| challenge.package(&COMMITTEE).is_none())
    );
    read
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let framed = |carrier: Carrier, record: &Record| {
        let frame = |script: ScriptBuf| {
            let len = u16::try_from(script.len()).expect("a short record");
            [&len.to_be_bytes(), script.as_bytes()].concat()
        };
        carrier
            .scripts(record)
            .into_iter()
            .flat_map(frame)
            .collect::<Vec<_>>()
    };
    let [plain, delegated] = [0, 1].map(|bond| {
        Record::challenge(
            BONDS[bond].package().request.clone(),
            COMMITTEE.terms().start_height,
        )
    });
    let challenge = framed(Carrier::Whole, &plain);
    let txid = blocks(&challenge)[1][0].compute_txid();
    let member = MemberIndex(0);
    let records = [
        plain,
        delegated,
        Record::commitment(txid, member, commitment()),
        Record::partials(txid, member, Partials([PartialSignature([1; 32]); 3])),
        Record::rejoin(COMMITTEE.id(), member, &KEY, txid),
        ContextTree::new(&CONSUMER, &KEY, Window(0)).record(&KEY),
    ];
    let both = |record| {
        [
            framed(Carrier::Pieces, record),
            [challenge.clone(), framed(Carrier::Whole, record)].concat(),
        ]
    };
    let mut examples: Vec<_> = records.iter().flat_map(both).collect();

    let calling = CALLING_COMMITTEE.id();
    let roll_call = Record::roll_call(calling, COMMITTEE.terms().start_height);
    for carrier in [Carrier::Whole, Carrier::Pieces] {
        let call = framed(carrier, &roll_call);
        let txid = blocks(&call)[1][0].compute_txid();
        let answer = Record::roll_call_answer(calling, txid, member, &KEY);
        examples.push([call, framed(carrier, &answer)].concat());
    }
    examples
}
