//! A registry reads from sifted blocks what it reads from whole ones.

use covenant_protocol::fallback::{Sieve, WalletView};

use super::*;
use crate::timestamping::Endorser;

#[test]
fn padded_roots_keys_and_spends_count_and_other_chains_records_are_dropped() {
    let consumer = terms("test-1");
    let bls_key = carrying(Endorser::new(&consumer.chain_id, &key(1)).record());
    let foreign = ContextTree::new(&terms("test-2"), &key(2), Window(0)).record(&key(2));
    let mut spend = spend_of(coin(1));
    spend
        .input
        .insert(0, spending(coin(2), vec![]).input.remove(0));
    let mut transactions = vec![root_record(1, 0), bls_key, spend, carrying(&foreign)];
    for tx in &mut transactions {
        tx.output.push(TxOut {
            value: Amount::ZERO,
            script_pubkey: vec![0; 50_000].into(),
        });
    }
    let spend_txid = transactions[2].compute_txid();

    let mut registry = Registry::with_bonds(Arc::new(consumer));
    let block = BlockDigest {
        block: mine(&mut registry.clone(), vec![]),
        time: 0,
        fees: Amount::ZERO,
        vbytes: 1_000,
        transactions,
    };
    let no_wallet = WalletView {
        script: None,
        holds: &|_| false,
    };
    let sifted = Sieve::new(registry.needed_parts().unwrap()).sift(block, no_wallet);
    let kept = &sifted.digest.transactions;
    assert_eq!(kept.len(), 3);
    assert!(kept.iter().all(|tx| tx.total_size() < 500));

    registry.take_cut_block(&sifted.digest, &sifted.cuts);
    assert!(registry.posted(key(1).public(), Window(0)).is_some());
    assert_eq!(registry.spend(coin(1)), Some((spend_txid, START)));
    assert_eq!(registry.spend(coin(2)), None);
}
