//! A miner that waits for records instead of for the clock, so that a fallback is quick and never
//! cut short.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, BlockHash, Transaction, Txid};
use covenant_chain::Follower;
use covenant_protocol::fallback::{BlockDigest, Challenge, ChallengeState, Ledger, Part};
use covenant_protocol::{BlockRef, MemberIndex};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::{Devnet, DevnetError, faucet};

const PATIENCE: Duration = Duration::from_secs(90);

/// Whether a member with this `part` in the challenge `open` has something to post.
fn is_answer_due(open: &Challenge, part: &Part, ledger: &Ledger) -> bool {
    match open.state {
        // A signer commits only to a challenge that is confirmed.
        ChallengeState::Commit => {
            part.commitment.is_none() && open.record.height <= ledger.confirmed_height()
        }
        ChallengeState::Sign => part.commitment.is_some() && part.partials.is_none(),
        _ => false,
    }
}

/// Follows a devnet's chain, and mines it.
pub struct Director(Follower);

impl Director {
    /// A director for `devnet`.
    pub async fn new(devnet: &Devnet) -> Result<Self, DevnetError> {
        Ok(Self(
            Follower::open_cache(devnet.node().clone(), Arc::clone(devnet.committee()), None)
                .await?,
        ))
    }

    /// The follower, at the tip.
    pub async fn sync(&mut self) -> Result<&Follower, DevnetError> {
        self.0.sync(|_, _| ()).await?;
        Ok(&self.0)
    }

    /// Waits until `ready` holds for the ledger that mining the mempool would give. `what` names
    /// that.
    pub async fn wait_until(
        &mut self,
        what: &'static str,
        ready: impl Fn(&Ledger) -> bool,
    ) -> Result<(), DevnetError> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let mut next = Ledger::clone(self.sync().await?.ledger());
            let block = BlockRef {
                height: next.height().next(),
                hash: BlockHash::all_zeros(),
            };
            next.apply(&BlockDigest {
                block,
                time: 0,
                fees: Amount::ZERO,
                vbytes: 0,
                transactions: self.mempool().await?,
            });
            if ready(&next) {
                return Ok(());
            }
            sleep(Duration::from_millis(25)).await;
        }
        Err(DevnetError::NeverPosted(what))
    }

    /// [`Self::wait_until`], and then mines that block.
    pub async fn mine_when(
        &mut self,
        what: &'static str,
        ready: impl Fn(&Ledger) -> bool,
    ) -> Result<(), DevnetError> {
        self.wait_until(what, ready).await?;
        faucet::mine(self.0.node(), 1).await?;
        self.sync().await.map(drop)
    }

    /// Waits for a new valid challenge, mines it, and returns its txid.
    pub async fn mine_challenge(&mut self) -> Result<Txid, DevnetError> {
        let latest = |ledger: &Ledger| {
            ledger
                .open_challenges()
                .last()
                .map(|challenge| challenge.txid)
        };
        let before = latest(self.sync().await?.ledger());
        self.mine_when("a challenge", |next| {
            latest(next).is_some_and(|txid| Some(txid) != before)
        })
        .await?;
        latest(self.0.ledger()).ok_or(DevnetError::NeverPosted("a challenge"))
    }

    /// Mines block after block until `done` holds for the challenge, each once `members` have
    /// posted all that is due from them in any open challenge.
    pub async fn mine_until(
        &mut self,
        txid: Txid,
        members: &[MemberIndex],
        done: impl Fn(&Challenge, &Ledger) -> bool,
    ) -> Result<(), DevnetError> {
        loop {
            let now = Arc::clone(self.sync().await?.ledger());
            if now
                .challenge(txid)
                .is_none_or(|challenge| done(challenge, &now))
            {
                return Ok(());
            }
            let answered = |open: &Challenge, next: &Challenge| {
                let mut parts = members.iter().filter_map(|member| next.parts.get(member));
                parts.all(|part| !is_answer_due(open, part, &now))
            };
            let all_answered = |next: &Ledger| {
                now.open_challenges().all(|open| {
                    next.challenge(open.txid)
                        .is_some_and(|next| answered(open, next))
                })
            };
            self.mine_when("the members' answers", all_answered).await?;
        }
    }

    /// [`Self::mine_until`] the verdict is `confirmations` deep.
    pub async fn mine_verdict(
        &mut self,
        txid: Txid,
        members: &[MemberIndex],
    ) -> Result<(), DevnetError> {
        self.mine_until(txid, members, |challenge, ledger| {
            challenge
                .status(ledger.committee(), ledger.height())
                .is_none()
        })
        .await
    }

    /// Waits for a new roll call that binds a member, mines it, and returns its txid.
    pub async fn mine_roll_call(&mut self) -> Result<Txid, DevnetError> {
        const WHAT: &str = "a roll call";
        let latest = |ledger: &Ledger| ledger.open_roll_calls().last().map(|call| call.txid);
        let before = latest(self.sync().await?.ledger());
        let is_new = |next: &Ledger| latest(next).is_some_and(|txid| Some(txid) != before);
        self.mine_when(WHAT, is_new).await?;
        latest(self.0.ledger()).ok_or(DevnetError::NeverPosted(WHAT))
    }

    /// Waits for the answers that `members` owe to a roll call, and then mines until its end is
    /// `confirmations` deep.
    pub async fn mine_roll_call_verdict(
        &mut self,
        txid: Txid,
        members: &[MemberIndex],
    ) -> Result<(), DevnetError> {
        let all_answered = |next: &Ledger| {
            let Some(call) = next.roll_call(txid) else {
                return false;
            };
            let mut answers = members.iter().filter_map(|member| call.called.get(member));
            answers.all(Option::is_some)
        };
        self.wait_until("the answers to a roll call", all_answered)
            .await?;
        let ledger = self.0.ledger();
        let end = ledger.roll_call(txid).map(|call| call.end);
        let end = end.ok_or(DevnetError::NeverPosted("a roll call"))?;
        faucet::mine(self.0.node(), end.since(ledger.confirmed_height())).await?;
        self.sync().await.map(drop)
    }

    /// The mempool's transactions, with parents before their children.
    async fn mempool(&self) -> Result<Vec<Transaction>, DevnetError> {
        let node = self.0.node();
        let mut waiting = HashMap::new();
        let mut ordered = Vec::new();
        for txid in node.call::<Vec<Txid>>("getrawmempool", json!([])).await? {
            // A transaction may have been replaced since the list was made.
            if let Some((tx, _)) = node.mempool_transaction(txid).await? {
                waiting.insert(txid, tx);
            }
        }
        while !waiting.is_empty() {
            let is_root = |tx: &Transaction| {
                tx.input
                    .iter()
                    .all(|input| !waiting.contains_key(&input.previous_output.txid))
            };
            let roots: Vec<_> = waiting
                .iter()
                .filter(|(_, tx)| is_root(tx))
                .map(|(&txid, _)| txid)
                .collect();
            ordered.extend(roots.iter().filter_map(|txid| waiting.remove(txid)));
        }
        Ok(ordered)
    }
}
