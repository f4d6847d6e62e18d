//! Which votes and proofs verify.

use covenant_protocol::Tag;

use super::*;

fn verdict(proof: &Proof) -> Result<u64, Tag> {
    proof
        .verify(&terms("test-1"), proof.set_id)
        .map_err(|refusal| refusal.tag)
}

#[test]
fn a_vote_with_a_wrong_path_nonce_chain_height_or_window_does_not_count() {
    let registry = registry();
    let good = vote(1, 7, 1);
    for height in 1..32 {
        assert!(registry.verify(vote(1, height, 1)).is_ok(), "{height}");
    }
    let changed = |change: &dyn Fn(&mut Vote)| {
        let mut vote = good.clone();
        change(&mut vote);
        vote
    };
    let message = crate::vote::message(&good.chain_id, good.height, good.block_hash);
    for (bad, tag) in [
        (changed(&|vote| vote.path[2].0[0] ^= 1), Tag::ContextInvalid),
        (changed(&|vote| vote.path.truncate(4)), Tag::ContextInvalid),
        (
            changed(&|vote| vote.path.push(vote.path[0])),
            Tag::ContextInvalid,
        ),
        (
            changed(&|bad| bad.path = vote(1, 8, 1).path),
            Tag::ContextInvalid,
        ),
        (
            changed(&|vote| vote.signature = key(1).sign(message, &[0; 32])),
            Tag::ContextInvalid,
        ),
        (
            changed(&|vote| vote.height = ConsumerHeight(8)),
            Tag::SignatureInvalid,
        ),
        (
            changed(&|vote| vote.block_hash.0[0] ^= 1),
            Tag::SignatureInvalid,
        ),
        (changed(&|vote| vote.format = 2), Tag::FormatUnknown),
        (
            vote_on(&terms("test-2"), &key(1), 7, good.block_hash),
            Tag::WrongChain,
        ),
        (vote(1, 0, 1), Tag::HeightOutOfRange),
        (vote(1, 39, 1), Tag::RootUnconfirmed),
        (vote(5, 7, 1), Tag::RootUnconfirmed),
    ] {
        assert_eq!(
            registry.verify(bad.clone()).map_err(|refusal| refusal.tag),
            Err(tag),
            "{bad:?}"
        );
    }
    let of_window_0 = registry.root(good.validator, Window(0));
    assert_eq!(
        vote(1, 39, 1)
            .verify(registry.consumer(), of_window_0)
            .unwrap_err()
            .tag,
        Tag::ContextInvalid
    );
}

#[test]
fn the_first_signed_root_is_the_only_one_and_counts_once_it_is_confirmed() {
    let mut registry = registry();
    let validator = key(5).public();
    let chain = registry.consumer().chain_id.clone();
    let record = |depth, root| {
        crate::registry::record(&chain, depth, &key(5), Window(0), TreeNode([root; 32]))
    };
    let mut forged = record(5, 1).consumer_payload().unwrap().to_vec();
    forged[50] ^= 1;
    let elsewhere = ContextTree::new(&terms("test-2"), &key(5), Window(0)).record(&key(5));
    let void = [Record::consumer(forged), record(6, 1), elsewhere];
    mine(&mut registry, void.iter().map(carrying).collect());
    assert_eq!(registry.posted(validator, Window(0)), None);

    mine(
        &mut registry,
        vec![carrying(&record(5, 2)), root_record(5, 0)],
    );
    assert_eq!(registry.root(validator, Window(0)), None);
    mine(&mut registry, vec![root_record(5, 0)]);
    assert_eq!(registry.root(validator, Window(0)), Some(TreeNode([2; 32])));
    assert_eq!(
        registry.verify(vote(5, 7, 1)).unwrap_err().tag,
        Tag::ContextInvalid
    );
}

#[test]
fn exactly_two_thirds_and_repeated_votes_finalise_nothing() {
    assert_eq!(
        verdict(&proof(&[100, 100, 100], &[1, 2])),
        Err(Tag::NoQuorum)
    );
    assert_eq!(
        verdict(&proof(&[100, 100, 100], &[1, 2, 2])),
        Err(Tag::NoQuorum)
    );
    assert_eq!(verdict(&proof(&[100, 101, 100], &[1, 2])), Ok(201));
    assert_eq!(
        verdict(&proof(&[100, 100, 100], &[1, 2, 4])),
        Err(Tag::ValidatorUnknown)
    );
    assert_eq!(verdict(&proof(&[], &[])), Err(Tag::NoQuorum));
}

#[test]
fn a_proof_holds_only_for_its_header_its_chain_and_the_trusted_set() {
    let good = proof(&[100, 100, 100], &[1, 2, 3]);
    let changed = |change: fn(&mut Proof)| {
        let mut proof = good.clone();
        change(&mut proof);
        verdict(&proof)
    };
    assert_eq!(changed(|_| ()), Ok(300));
    assert_eq!(
        changed(|proof| proof.set.validators[0].stake_sat += 1),
        Err(Tag::SetMismatch)
    );
    assert_eq!(changed(|proof| proof.height.0 += 32), Err(Tag::SetMismatch));
    assert_eq!(
        changed(|proof| proof.header = header(8)),
        Err(Tag::HeaderMismatch)
    );
    assert_eq!(
        changed(|proof| proof.votes[0] = vote(1, 7, 9)),
        Err(Tag::HeaderMismatch)
    );
    assert_eq!(
        changed(|proof| proof.votes[0].path.reverse()),
        Err(Tag::ContextInvalid)
    );
    assert_eq!(changed(|proof| proof.format = 2), Err(Tag::FormatUnknown));
    assert_eq!(
        good.verify(&terms("test-2"), good.set_id).unwrap_err().tag,
        Tag::WrongChain
    );
    let own = proof(&[100], &[1]);
    assert_eq!(
        own.verify(&terms("test-1"), good.set_id).unwrap_err().tag,
        Tag::SetMismatch
    );

    let mut demanding = terms("test-1");
    demanding.min_stake_sat = 301;
    assert_eq!(
        good.verify(&demanding, good.set_id).unwrap_err().tag,
        Tag::NoQuorum
    );
}
