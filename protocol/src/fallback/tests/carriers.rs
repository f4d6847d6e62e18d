use bitcoin::script::PushBytesBuf;
use proptest::prelude::*;

use super::*;

fn with_prefix(frame: u8, data: &[u8]) -> ScriptBuf {
    ScriptBuf::new_op_return(PushBytesBuf::try_from([b"COV", &[frame][..], data].concat()).unwrap())
}

#[test]
fn pieces_fit_the_83_byte_limit_of_older_nodes() {
    let mut chain = Chain::new(2);
    let txid = chain.challenge();
    let record = Record::commitment(
        txid,
        MemberIndex(0),
        chain.share(txid, 0).entry().commitment,
    );
    assert_eq!(
        Carrier::Pieces
            .scripts(&record)
            .iter()
            .map(|script| script.len())
            .collect::<Vec<_>>(),
        [83; 4]
    );
}

#[test]
fn a_chain_of_pieces_counts_in_the_block_of_its_last_and_expires_after_144() {
    for (gap, counts) in [(144, true), (145, false)] {
        let mut chain = Chain {
            carrier: Carrier::Pieces,
            ..Chain::new(3)
        };
        let txid = chain.round(&[0, 1]);
        let record = Record::rejoin(chain.committee.id(), MemberIndex(2), &identity(2), txid);
        let [first, last] = chain
            .carry(Carrier::Pieces.scripts(&record), vec![])
            .try_into()
            .unwrap();
        chain.mempool.push(first);
        chain.mine(gap);
        chain.mempool.push(last);
        chain.mine(1);
        assert_eq!(chain.roster().contains(&2), counts);
    }
}

#[test]
fn junk_broken_chains_and_duplicates_never_change_a_verdict() {
    let mut chain = Chain {
        carrier: Carrier::Pieces,
        ..Chain::new(4)
    };
    let txid = chain.challenge();
    // Member 3's commitment is valid, but only ever appears with its pieces missing or out of
    // order.
    let withheld = Record::commitment(
        txid,
        MemberIndex(3),
        chain.share(txid, 3).entry().commitment,
    );
    let withheld = Carrier::Pieces.scripts(&withheld);
    chain.answer(txid, &[0, 1, 2], &[0, 1]);
    let blocks = chain.blocks.clone();
    let expected = chain.get(txid).parts.clone();
    let real: Vec<_> = blocks
        .iter()
        .flat_map(|block| &block.transactions)
        .collect();

    let junk = (
        prop_oneof![0x10..0x13u8, any::<u8>()],
        0..5u8,
        prop::collection::vec(any::<u8>(), 0..320),
        any::<bool>(),
    );
    let junk = junk.prop_map(|(frame, kind, rest, aimed)| {
        let head = if aimed {
            [&[kind][..], &record::hint(txid), &[0, 3]].concat()
        } else {
            vec![]
        };
        let exact = [0, 200, 295, 96, 92][usize::from(kind)].min(rest.len());
        vec![with_prefix(
            frame,
            &[&head, &rest[..if aimed { exact } else { rest.len() }]].concat(),
        )]
    });
    let broken = prop::collection::vec(0..4usize, 1..6)
        .prop_filter("in order", |order| {
            !order.windows(4).any(|run| run == [0, 1, 2, 3])
        })
        .prop_map(|order| {
            order
                .into_iter()
                .map(|i| withheld[i].clone())
                .collect::<Vec<_>>()
        });
    let noise = prop::collection::vec(
        (prop_oneof![junk, broken], any::<[prop::sample::Index; 3]>()),
        1..20,
    );

    proptest!(seeded(100), |(noise in noise)| {
            let mut noisy = Chain { counter: 1_000, ..Chain::new(4) };
            let mut blocks = blocks.clone();
            for (scripts, [block, place, victim]) in noise {
                let mut carriers = noisy.carry(scripts, vec![]);
                // A stranger's piece that also spends a real one, though not as its first input.
                carriers[0].input.push(bitcoin::TxIn {
                    previous_output: OutPoint::new(victim.get(&real).compute_txid(), 0),
                    ..Default::default()
                });
                let transactions = &mut block.get_mut(&mut blocks).transactions;
                let at = place.index(transactions.len() + 1);
                transactions.splice(at..at, carriers);
            }
            // Every answer again, a block after the original.
            for (block, before) in blocks[5..].iter_mut().zip(&chain.blocks[4..]) {
                block.transactions.extend(before.transactions.clone());
            }
            noisy.ledger = Ledger::new(noisy.committee.clone());
    for block in &blocks {noisy.ledger.apply(block);}
            prop_assert_eq!(noisy.verdicts(txid), ["signed", "signed", "refused", "absent"]);
            prop_assert_eq!(&noisy.get(txid).parts, &expected);
        });
}

/// The vectors for other auditors: a committee, its blocks, and what they must come to.
#[test]
fn record_version_1_is_pinned() {
    let mut chain = Chain::new(4);
    let failed = chain.challenge();
    // Neither a forged commitment, nor wrong partials, nor an early or forged rejoin counts.
    let forged = chain.share(failed, 0).entry().commitment;
    chain.post(&Record::commitment(failed, MemberIndex(3), forged));
    let [first, second, third] = [0, 1, 2].map(|member| chain.commit(failed, member));
    chain.mine_to(chain.get(failed).sign_start);
    chain.sign(failed, 0, first);
    chain.sign(failed, 1, second);
    let mut wrong = chain.partials(failed, 2, third);
    wrong.0.swap(0, 1);
    chain.post(&Record::partials(failed, MemberIndex(2), wrong));
    chain.mine_to(chain.get(failed).sign_end);
    chain.rejoin(2, failed);
    chain.mine_with_fees(9_001);
    chain.mine(1);
    chain.post(&Record::rejoin(
        chain.committee.id(),
        MemberIndex(2),
        &identity(0),
        failed,
    ));
    chain.carrier = Carrier::Pieces;
    chain.rejoin(3, failed);
    let (record, stipends, _) = chain
        .ledger
        .draft_challenge(&request(&chain.committee))
        .unwrap();
    chain.post_paying(&record, stipends[1..].to_vec());
    chain.round(&[0, 1, 3]);

    // A lock to a height, once too near and once not; then too few come, and one offends again.
    for blocks in [5u32, 50] {
        let lock = Lock::Until(chain.ledger.height().plus(blocks));
        let (_, stipends, _) = chain
            .ledger
            .draft_challenge(&request(&chain.committee))
            .unwrap();
        chain.post_paying(
            &Record::challenge(
                Request {
                    lock,
                    ..request(&chain.committee)
                },
                chain.ledger.confirmed_height(),
            ),
            stipends,
        );
    }
    let last = chain.mempool.last().unwrap().compute_txid();
    chain.mine(1);
    chain.answer(last, &[0], &[]);

    let committee = &chain.committee;
    let terms = chain.committee.terms();
    let blocks = chain.blocks.iter().map(|block| {
        let transactions: Vec<_> = block.transactions.iter().map(bitcoin::consensus::encode::serialize_hex).collect();
        serde_json::json!({
            "height": block.block.height, "fees_sat": block.fees, "vbytes": block.vbytes, "transactions": transactions,
        })
    });
    let challenges = chain.ledger.challenges().map(|challenge| {
        serde_json::json!({
            "txid": challenge.txid, "request_id": challenge.request_id, "state": challenge.state.as_str(),
            "verdicts": chain.verdicts(challenge.txid), "stipend_sat": challenge.stipend,
            "reason": if let ChallengeState::Void(refusal) = &challenge.state { Some(refusal.tag) } else { None },
        })
    });
    let vectors = serde_json::json!({
        "committee": {
            "id": committee.id(), "network": terms.network, "start_height": terms.start_height,
            "policy": terms.policy, "fallback": terms.fallback, "members": committee.members(),
        },
        "blocks": blocks.collect::<Vec<_>>(),
        "challenges": challenges.collect::<Vec<_>>(),
        "until_heights": committee.indices().map(|member| Some(chain.ledger.suspension(member)?.until_height)).collect::<Vec<_>>(),
        "roster": committee.names(chain.ledger.roster_at(chain.ledger.height())),
    });
    assert_eq!(
        vectors,
        serde_json::from_str::<serde_json::Value>(include_str!("records-1.json")).unwrap()
    );
}
