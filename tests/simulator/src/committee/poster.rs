//! A party's fee wallet and the product's poster plan, with a disk and a node that can fail.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, Network, Transaction};
use covenant_chain::plan::{Answer, Planner, Step};
use covenant_chain::{ChainError, Post, PostId, Report, Wallet};
use covenant_config::{BitcoinConfig, CarrierChoice};
use covenant_protocol::fallback::Record;
use covenant_protocol::{BlockRef, Committee, IdentityKey, MemberIndex};

use super::chain::Chain;
use super::env::{Env, Failure};
use super::referee::Party;

/// A coin of this size pays for any record at the cap, and for any challenge's stipends.
const RESERVE_COIN: Amount = Amount::from_sat(10_000_000);

/// A coin pays for one record at a time, and an expired record can hold its coin for long.
const RESERVE_COINS: usize = 8;

/// Has a stranger give the wallet of `key` all the reserve that it could need.
pub(super) fn top_up(env: &mut Env<'_>, key: &IdentityKey) {
    let script = key.public().wallet_script();
    env.chain
        .top_up(env.run, script, RESERVE_COIN, RESERVE_COINS);
}

pub(super) struct Poster {
    party: Party,
    key: Arc<IdentityKey>,
    config: BitcoinConfig,
    planner: Planner,
    /// The stored jobs, which outlive the process.
    disk: BTreeMap<PostId, String>,
    /// The posts that a fault of the disk has kept it from forgetting.
    unforgotten: BTreeSet<PostId>,
    wallet: Wallet,
    /// The blocks that the wallet has taken: how many, and the last.
    blocks_read: usize,
    tip: Option<BlockRef>,
    /// Whether it has the money to bid the cap, and so must meet every deadline.
    pub(super) is_funded: bool,
    keeps_coin_for_roll_calls: bool,
}

impl Poster {
    /// A poster with the default cap.
    pub(super) fn new(
        env: &mut Env<'_>,
        party: Party,
        key: &Arc<IdentityKey>,
        is_funded: bool,
    ) -> Self {
        let mut config = BitcoinConfig::default();
        if env.run.chance(10) {
            config.carrier = CarrierChoice::Pieces;
        }
        let mut poster = Self {
            party,
            key: Arc::clone(key),
            planner: Planner::new(Arc::clone(key), Network::Regtest, &config),
            config,
            disk: BTreeMap::new(),
            unforgotten: BTreeSet::new(),
            wallet: Wallet::new(Some(key.public())),
            blocks_read: 0,
            tip: None,
            is_funded,
            keeps_coin_for_roll_calls: party != Party::Coordinator
                && env.committee.roll_call_rules().is_some(),
        };
        poster.crash();
        poster.sync(&env.chain);
        poster
    }

    /// Forgets all that is in memory, as a crash does.
    pub(super) fn crash(&mut self) {
        self.planner = Planner::new(Arc::clone(&self.key), Network::Regtest, &self.config);
        if self.keeps_coin_for_roll_calls {
            self.planner.keep_coin_for_roll_calls();
        }
    }

    /// Takes up the stored jobs.
    pub(super) fn restore(&mut self) {
        let jobs: Vec<_> = self.disk.values().cloned().collect();
        self.planner
            .restore(jobs)
            .expect("the plan reads what it stored");
    }

    /// Reads on from the last block, or from the start if a reorg has taken that block away.
    pub(super) fn sync(&mut self, chain: &Chain) {
        let last_read = chain.blocks[..self.blocks_read].last();
        if last_read.map(|block| block.digest.block) != self.tip {
            self.wallet = Wallet::new(Some(self.key.public()));
            self.blocks_read = 0;
        }
        for block in &chain.blocks[self.blocks_read..] {
            self.wallet.apply(&block.digest);
        }
        self.blocks_read = chain.blocks.len();
        self.tip = Some(chain.tip());
    }

    pub(super) fn add(&mut self, post: Post) {
        self.planner.add(post);
    }

    pub(super) fn is_mined(&self, record: &Record) -> bool {
        self.planner.is_mined(record, &self.wallet)
    }

    pub(super) fn pause_unless(&mut self, may_send: impl Fn(&Record) -> bool) {
        self.planner.pause_unless(may_send);
    }

    pub(super) fn roll_calls(&self, committee: &Committee) -> BTreeMap<PostId, Vec<MemberIndex>> {
        self.planner.roll_calls(committee)
    }

    pub(super) fn forget(&mut self, env: &mut Env<'_>, id: PostId) -> Result<(), Failure> {
        let posts = &mut env.referee.posts;
        posts.note_forgotten(env.run, &env.chain, self.party, id);
        self.unforgotten.insert(id);
        env.write(|| {
            self.disk.remove(&id);
        })?;
        self.unforgotten.remove(&id);
        self.planner.forget(id);
        Ok(())
    }

    /// Gives every post one turn. `interest_blocks` is the ledger's.
    pub(super) fn drive(
        &mut self,
        env: &mut Env<'_>,
        interest_blocks: u32,
    ) -> Result<Vec<Report>, Failure> {
        let tip = self.tip.expect("it syncs when it is made");
        for id in self.planner.stale(tip.height, interest_blocks) {
            self.forget(env, id)?;
        }
        let mut reports = Vec::new();
        for id in self.planner.by_urgency() {
            let mut turn = self.planner.turn(id, &self.wallet, tip);
            let mut step = turn.start();
            let mut has_signed = false;
            let report = loop {
                if let Step::Done(report) = step {
                    break report;
                }
                has_signed |= matches!(step, Step::Store { .. });
                let posts = &env.referee.posts;
                let collides =
                    matches!(&step, Step::Send(tx) if posts.collides(&env.chain, self.party, tx));
                if collides {
                    env.run.note("two signers spent one coin", ());
                }
                match carry_out(env, self.party, id, &mut self.disk, step) {
                    // The mempool has not changed since this turn looked at it.
                    Ok(Answer::Rejected(reason))
                        if has_signed && !collides && reason.contains("replacement") =>
                    {
                        panic!("a poster breaks a rule of replacement: {reason}")
                    }
                    Ok(answer) => step = turn.handle(answer),
                    Err(failure) => {
                        turn.abandon();
                        return Err(failure);
                    }
                }
            };
            if self.is_funded && tip == env.chain.tip() && !self.unforgotten.contains(&id) {
                let posts = &env.referee.posts;
                posts.check_last_bid(env.run, &env.chain, self.party, id);
            }
            reports.push(report);
        }
        Ok(reports)
    }
}

fn carry_out(
    env: &mut Env<'_>,
    party: Party,
    post: PostId,
    disk: &mut BTreeMap<PostId, String>,
    step: Step,
) -> Result<Answer, Failure> {
    Ok(match step {
        Step::FindInMempool(txid) => Answer::InMempool(env.chain.mempool.descendants(txid)),
        Step::ReadFeeRates { .. } => Answer::FeeRates(env.chain.fee_rates()),
        Step::FindUnspent(mut coins) => {
            coins.retain(|&coin| env.chain.is_unspent(coin));
            Answer::Unspent(coins)
        }
        Step::ReadTip => Answer::Tip(env.chain.tip()),
        Step::Test(tx) => {
            let refusal = env.chain.test(tx).err();
            Answer::Tested(
                refusal.and_then(|reason| ChainError::Rejected(reason.into()).rejection()),
            )
        }
        Step::Store { id, json, .. } => {
            env.write(|| {
                disk.insert(id, json);
            })?;
            Answer::Stored
        }
        Step::Send(tx) => {
            let is_stored = disk
                .get(&post)
                .is_some_and(|job| job.contains(&serialize_hex(&tx)));
            assert!(
                is_stored,
                "a transaction leaves before it is stored, from {party:?}"
            );
            send(env, party, post, tx)?
        }
        Step::Done(_) => unreachable!("the turn is over"),
    })
}

fn send(env: &mut Env<'_>, party: Party, post: PostId, tx: Transaction) -> Result<Answer, Failure> {
    if env.run.strikes("node failed", env.faults.lag / 4) {
        return Err(Failure::Node);
    }
    env.referee.posts.note_sending(env.run, party, post, &tx);
    match env.chain.submit(env.run, tx) {
        Ok(()) => {
            env.referee.posts.check_cost(&env.chain, party, post);
            Ok(Answer::Accepted)
        }
        Err(reason) => {
            env.run.note("transaction rejected", reason);
            Ok(Answer::Rejected(reason.to_owned()))
        }
    }
}
