//! Searches on a chain that is only a list of where a bond's transactions are.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, BlockHash, Sequence, absolute};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::testing::{self, order, outpoint};

const YEAR: u32 = 52_560;

/// Its lock is 100 blocks, and its unbonding delay 10. Its draft has no `nLockTime`.
static CONTRACT: LazyLock<Contract> =
    LazyLock::new(|| testing::signed(&order()).bond().contract().clone());

/// The same bond, from a wallet that was at `height` when it made the draft.
fn drafted_at(height: u32) -> Contract {
    let draft = testing::draft_with(|tx| {
        tx.lock_time = absolute::LockTime::from_consensus(height);
        tx.input[0].sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
    });
    let package = testing::signed_from(&draft, &order(), 1);
    package.bond().contract().clone()
}

fn block(height: u32) -> BlockRef {
    BlockRef {
        height: Height(height),
        hash: BlockHash::hash(&height.to_le_bytes()),
    }
}

/// Another spend of the coins of `tx`.
fn rival_of(tx: &Transaction) -> Transaction {
    let mut rival = tx.clone();
    rival.output[0].value -= Amount::ONE_SAT;
    rival
}

struct Chain<'a> {
    contract: &'a Contract,
    tip: u32,
    blocks: BTreeMap<u32, Vec<Transaction>>,
    limits: Limits,
}

impl<'a> Chain<'a> {
    fn new(contract: &'a Contract, tip: u32) -> Self {
        let limits = Limits {
            floor: Height(0),
            ceiling: Height(tip),
            committee_start: Height(0),
        };
        Self {
            contract,
            tip,
            blocks: BTreeMap::new(),
            limits,
        }
    }

    fn with(mut self, height: u32, tx: &Transaction) -> Self {
        self.blocks.entry(height).or_default().push(tx.clone());
        self
    }

    /// A bond that was funded and withdrawn at these heights, a year before the tip.
    fn withdrawn(contract: &'a Contract, funded: u32, ended: u32) -> Self {
        Self::new(contract, ended + YEAR)
            .with(funded, contract.funding())
            .with(ended, &rival_of(contract.transaction(TxKind::Slash)))
    }

    fn resume(&self, goal: Goal, memory: BondMemory) -> Search<'a> {
        Search::new(self.contract, goal, self.limits, block(self.tip), memory)
    }

    fn search(&self, goal: Goal) -> Search<'a> {
        self.resume(goal, BondMemory::of(self.contract))
    }

    /// Shows `search` up to `most` of the blocks that it asks for, and returns their heights.
    fn read_some(&self, search: &mut Search<'_>, most: usize) -> Vec<u32> {
        let mut read = Vec::new();
        while read.len() < most
            && let Some(Height(height)) = search.next_block()
        {
            let transactions = self.blocks.get(&height).map_or(&[][..], Vec::as_slice);
            search.see_block(&BlockContents::new(block(height), transactions));
            read.push(height);
        }
        read
    }

    fn read(&self, search: &mut Search<'_>) -> Vec<u32> {
        self.read_some(search, usize::MAX)
    }
}

fn end() -> Goal {
    Goal::End {
        gone: vec![outpoint(7)],
    }
}

fn ended_at(search: &Search<'_>) -> Option<(End, u32)> {
    let ending = search.ending().unwrap()?;
    Some((ending.how, ending.block.height.0))
}

#[test]
fn a_prompt_withdrawal_of_a_year_ago_takes_one_block_once_the_funding_is_known() {
    let chain = Chain::withdrawn(&CONTRACT, 1_000, 1_100);
    let mut search = chain.search(end());
    search.see_txid(CONTRACT.funding().compute_txid(), block(1_000));
    assert_eq!(chain.read(&mut search), [1_100]);
    assert_eq!(ended_at(&search), Some((End::Withdrawn, 1_100)));
}

#[test]
fn the_drafts_lock_time_leads_to_the_funding_and_the_funding_to_the_end() {
    let contract = drafted_at(997);
    let chain = Chain::withdrawn(&contract, 1_000, 1_110);
    let mut search = chain.search(end());
    let read = chain.read(&mut search);
    assert_eq!(ended_at(&search), Some((End::Withdrawn, 1_110)));
    assert!(read.len() <= 2 * 4 + 3 * 11, "{read:?}");
    assert_eq!(read.iter().min(), Some(&997));
}

#[test]
fn the_search_begins_where_the_bond_was_last_seen_alive() {
    let chain = Chain::withdrawn(&CONTRACT, 1_000, 9_001);
    let mut memory = BondMemory::of(&CONTRACT);
    memory.note_held(Stage::Bond, memory.funding, block(1_000), block(9_000));
    assert_eq!(chain.read(&mut chain.resume(end(), memory)), [9_001]);
}

#[test]
fn a_coin_that_the_chain_never_had_is_not_looked_for_before_the_bond_could_exist() {
    let lowest_read = |chain: Chain<'_>| {
        let mut search = chain.search(end());
        let read = chain.read(&mut search);
        assert_eq!(ended_at(&search), None);
        read.into_iter().min()
    };
    let drafted = drafted_at(990);
    assert_eq!(lowest_read(Chain::new(&drafted, 1_000)), Some(990));
    assert_eq!(lowest_read(Chain::new(&drafted, 500)), None);

    let mut of_known_committee = Chain::new(&CONTRACT, 1_000);
    of_known_committee.limits.committee_start = Height(950);
    assert_eq!(lowest_read(of_known_committee), Some(950));
}

#[test]
fn a_coin_that_was_spent_before_the_draft_is_followed_once_its_parent_is_seen() {
    let contract = drafted_at(990);
    let chain = Chain::new(&contract, 1_000).with(900, &rival_of(contract.funding()));
    let mut search = chain.search(end());
    search.see_txid(outpoint(7).txid, block(890));
    chain.read(&mut search);
    assert_eq!(ended_at(&search), Some((End::Voided, 900)));
}

#[test]
fn an_end_that_may_lie_in_unread_blocks_is_never_called_absent() {
    let mut chain = Chain::withdrawn(&CONTRACT, 1_000, 1_100);
    let pruned = Lack::Pruned(Height(chain.tip - 5));
    let mut search = chain.search(end());
    search.see_lack(pruned);
    assert_eq!(chain.read(&mut search).len(), 5);
    assert_eq!(search.ending(), Err(Unanswered::Lacking(pruned)));

    let floor = Height(chain.tip - 5);
    chain.limits.floor = floor;
    let mut search = chain.search(end());
    search.see_txid(CONTRACT.funding().compute_txid(), block(1_000));
    assert_eq!(chain.read(&mut search).into_iter().min(), Some(floor.0));
    assert_eq!(search.ending(), Err(Unanswered::BelowFloor(floor)));
}

#[test]
fn a_funded_bond_without_an_end_is_no_answer_and_is_forgotten() {
    let chain = Chain::new(&CONTRACT, 1_010).with(1_000, CONTRACT.funding());
    let mut search = chain.search(end());
    search.see_txid(CONTRACT.funding().compute_txid(), block(1_000));
    // An index that knows no spender of a coin that is gone is not believed.
    search.see_all_of_index();
    assert_eq!(chain.read(&mut search).len(), 11);
    assert_eq!(search.ending(), Err(Unanswered::ChainMoved));
    assert_eq!(search.memory(), Some(BondMemory::of(&CONTRACT)));
}

#[test]
fn a_withdrawal_into_a_new_bond_is_a_renewal() {
    let mut renewal = rival_of(CONTRACT.transaction(TxKind::Unbond));
    renewal.input[0].sequence = Sequence::from_height(100);
    let chain = Chain::new(&CONTRACT, 10).with(10, &renewal);
    let mut search = chain.search(end());
    chain.read(&mut search);
    assert_eq!(ended_at(&search), Some((End::Renewed, 10)));
}

#[test]
fn the_funding_is_looked_for_only_within_the_limits_and_only_once() {
    let mut chain = Chain::withdrawn(&CONTRACT, 1_000, 1_100);
    chain.limits.floor = Height(900);
    chain.limits.ceiling = Height(999);
    let mut search = chain.search(Goal::Funding);
    let read: BTreeSet<_> = chain.read(&mut search).into_iter().collect();
    assert_eq!(read, (900..=999).collect());
    assert_eq!(search.funded_at(), Ok(None));

    chain.limits.ceiling = Height(1_000);
    let mut search = chain.resume(Goal::Funding, search.memory().unwrap());
    assert_eq!(chain.read(&mut search), [1_000]);
    assert_eq!(search.funded_at(), Ok(Some(Height(1_000))));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_search_that_is_interrupted_anywhere_finds_the_end_and_reads_no_block_twice(
        funded in 1..50u32,
        until_unbond in prop::option::of(0..150u32),
        until_end in 0..150u32,
        age in 0..50u32,
        how in prop::sample::select(vec![End::Withdrawn, End::Slashed, End::Voided]),
        blocks_per_run in 1..40usize,
    ) {
        let ended = funded + until_unbond.unwrap_or(0) + until_end;
        let mut chain = Chain::new(&CONTRACT, ended + age);
        let mut last = CONTRACT.funding();
        if how != End::Voided {
            chain = chain.with(funded, last);
            last = CONTRACT.transaction(TxKind::Slash);
            if let Some(blocks) = until_unbond {
                chain = chain.with(funded + blocks, CONTRACT.transaction(TxKind::Unbond));
                last = CONTRACT.transaction(TxKind::SlashUnbonding);
            }
        }
        let last = if how == End::Slashed { last.clone() } else { rival_of(last) };
        chain = chain.with(ended, &last);

        let mut search = chain.search(end());
        let mut read = BTreeSet::new();
        while !search.is_settled() {
            for height in chain.read_some(&mut search, blocks_per_run) {
                prop_assert!(read.insert(height), "block {} was read twice", height);
            }
            let file = search.memory().unwrap().to_bytes();
            search = chain.resume(end(), BondMemory::parse(&file).unwrap());
        }
        prop_assert_eq!(ended_at(&search), Some((how, ended)));
        prop_assert_eq!(search.ending().unwrap().unwrap().txid, last.compute_txid());
    }
}
