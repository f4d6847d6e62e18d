//! The paper's theorem: if two conflicting blocks are final, more than a third of the stake is
//! burned.
//!
//! There are four equal validators. The cheats, 1 and 2, vote on both sides of a fork. Validator 3
//! votes on one side, and validator 4 on the other.

use std::sync::Arc;

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Block, FeeRate, OutPoint, Transaction};
use covenant_devnet::{BlockSource, Side};
use covenant_finality::{ConsumerHeight, Ending};
use covenant_gadget::NodeClient;
use covenant_protocol::{Bond, TxKind};
use covenant_staker::{FeeSource, Spend, bump};
use serde_json::json;

use crate::rig::*;

const CHEATS: [u8; 2] = [1, 2];
const HONEST: [u8; 2] = [3, 4];

/// The first height at which the two sides differ.
const FORK_HEIGHT: ConsumerHeight = ConsumerHeight(2);

#[derive(Clone, Copy, PartialEq)]
enum CheatStake {
    OwnBonds,
    /// Delegations from other keys of the cheats' own.
    Delegations,
}

struct Attack {
    net: Net,
    source: Arc<BlockSource>,
    /// The bonds of validators 1 to 4.
    bonds: Vec<Bond>,
    /// The finality node on each side.
    main: NodeClient,
    other: NodeClient,
    tower: NodeClient,
    stake_sat: u64,
}

impl Attack {
    /// Starts everything, and finalises one block on which both sides agree.
    async fn prepare(cheat_stake: CheatStake) -> Self {
        let (mut net, source) = Net::with_consumer().await;
        let mut bonds = Vec::new();
        for number in CHEATS {
            let owner = (cheat_stake == CheatStake::Delegations).then_some(10 + number);
            bonds.push(net.stake(number, owner).await);
        }
        for number in HONEST {
            bonds.push(net.stake(number, None).await);
        }
        let main = net.gadget("main", Some(Side::Main), &[]).await;
        let other = net.gadget("other", Some(Side::Other), &[]).await;
        let tower = net.gadget("tower", None, &[&main, &other]).await;
        for number in 1..=3 {
            net.validator(number, Side::Main, &main).await;
        }
        net.validator(4, Side::Other, &other).await;
        for number in CHEATS {
            net.twin(number, &other).await;
        }
        net.confirm_roots().await.unwrap();

        let height = source.produce();
        assert_eq!(
            final_block(&main, height).await,
            final_block(&other, height).await
        );
        let stake_sat = main.status().await.unwrap().stake_sat;
        let burnable: Amount = bonds.iter().map(|bond| bond.contract().burn()).sum();
        assert_eq!(stake_sat, burnable.to_sat());
        Self {
            net,
            source,
            bonds,
            main,
            other,
            tower,
            stake_sat,
        }
    }

    fn bond(&self, validator: u8) -> &Bond {
        &self.bonds[usize::from(validator) - 1]
    }

    fn cheats_coins(&self) -> [OutPoint; 2] {
        CHEATS.map(|cheat| self.bond(cheat).package().bond.outpoint)
    }

    fn unbond(&self, cheat: u8) -> Transaction {
        Spend::presigned(self.bond(cheat), TxKind::Unbond)
            .sign(&key(cheat))
            .unwrap()
    }

    async fn finalise_two_blocks(&self) {
        self.source.fork();
        assert_eq!(self.source.produce(), FORK_HEIGHT);
        assert_ne!(
            final_block(&self.main, FORK_HEIGHT).await,
            final_block(&self.other, FORK_HEIGHT).await
        );
    }

    async fn wait_for_slashes(&self, kind: TxKind) {
        for cheat in CHEATS {
            let txid = self.bond(cheat).contract().transaction(kind).compute_txid();
            until!(self.net.node().in_mempool(txid).await.unwrap());
        }
    }

    /// Adds up what the chain's `OP_RETURN` outputs hold. It reads the node's raw blocks, and not
    /// the product's view.
    async fn burned_sat(&self) -> u64 {
        let start = self.net.committee().terms().start_height;
        let mut burned = Amount::ZERO;
        for height in start.0..=self.net.tip().await.0 {
            let hash = self.net.rpc("getblockhash", json!([height])).await;
            let hex = self.net.rpc("getblock", json!([hash, 0])).await;
            let block: Block = deserialize_hex(hex.as_str().unwrap()).unwrap();
            for output in block.txdata.iter().flat_map(|tx| &tx.output) {
                if output.script_pubkey.is_op_return() {
                    burned += output.value;
                }
            }
        }
        burned.to_sat()
    }

    async fn assert_the_cheats_alone_are_burned(&self) {
        let burned_sat = self.burned_sat().await;
        assert!(
            3 * burned_sat > self.stake_sat,
            "{burned_sat} of {}",
            self.stake_sat
        );
        for cheat in CHEATS {
            until!(ending(&self.tower, self.bond(cheat)).await == Some(Ending::Slashed));
        }
        // The watchtower could wrongly blame an honest validator only once it has that validator's
        // vote.
        wait_for_votes(&self.tower, &HONEST, FORK_HEIGHT).await;
        for honest in HONEST {
            assert_no_evidence(&self.tower, honest).await;
            assert!(self.net.is_untouched(self.bond(honest)).await);
        }
    }
}

#[tokio::test]
async fn two_final_blocks_burn_more_than_a_third_across_a_restart_and_a_reorganisation() {
    let mut attack = Attack::prepare(CheatStake::OwnBonds).await;
    attack.finalise_two_blocks().await;
    attack.wait_for_slashes(TxKind::Slash).await;
    attack.net.mine(1).await;
    attack.assert_the_cheats_alone_are_burned().await;

    // While the watchtower is down, a reorg returns the slashes to a mempool whose miners ask for
    // more.
    let coins = attack.cheats_coins();
    let net = &mut attack.net;
    net.kill("tower").await.unwrap();
    net.undo_from(net.tip().await).await;
    net.mine_empty(12).await;
    net.spawn("tower").unwrap();
    // Its deadline has passed, so it bids its cap.
    for coin in coins {
        until!(matches!(net.waiting_spend(coin).await, Some((_, 100))));
    }
    net.mine_paying(&coins, 100).await;
    attack.assert_the_cheats_alone_are_burned().await;

    // A finality node that hears both sides finds the cheats too.
    let peers = [&attack.main, &attack.other];
    let witness = attack.net.gadget("witness", Some(Side::Main), &peers).await;
    until!({
        let validators = witness.status().await.unwrap().validators;
        validators
            .iter()
            .filter(|validator| validator.exposed_by.is_some())
            .count()
            == 2
    });
}

#[tokio::test]
async fn cheats_that_unbond_first_are_burned_in_their_unbonding() {
    let mut attack = Attack::prepare(CheatStake::OwnBonds).await;
    // This is the last moment at which their votes still count: the unbonds are mined before a
    // watchtower can act.
    attack.net.stop("tower").await.unwrap();
    for cheat in CHEATS {
        let unbond = attack.unbond(cheat);
        attack.net.node().broadcast(&unbond).await.unwrap();
    }
    attack.finalise_two_blocks().await;
    attack.net.mine(1).await;
    attack.net.spawn("tower").unwrap();
    attack.wait_for_slashes(TxKind::SlashUnbonding).await;
    attack.net.mine(1).await;
    attack.assert_the_cheats_alone_are_burned().await;
}

#[tokio::test]
async fn a_cheap_unbond_parked_in_a_full_mempool_is_outbid() {
    const MINERS_SAT_PER_VBYTE: u64 = 60;
    let mut attack = Attack::prepare(CheatStake::OwnBonds).await;
    let wallet = Arc::new(key(12));
    let script = wallet.public().wallet_script();
    let fee_coin = attack
        .net
        .faucet()
        .pay_to(script, Amount::ONE_BTC)
        .await
        .unwrap();
    attack.net.mine(1).await;

    // One cheat parks its unbond bare, and the other with a child that pays just too little.
    let net = &attack.net;
    net.node().broadcast(&attack.unbond(1)).await.unwrap();
    let source = FeeSource::Coins(wallet, vec![fee_coin]);
    let rate = FeeRate::from_sat_per_vb(50).unwrap();
    bump(attack.bond(2), &attack.unbond(2), &source, rate, net.node())
        .await
        .unwrap();

    attack.finalise_two_blocks().await;
    attack.wait_for_slashes(TxKind::Slash).await;
    let coins = attack.cheats_coins();
    let began = net.tip().await;
    for coin in coins {
        until!({
            net.wait_for_tip(&attack.tower).await;
            let spend = net.waiting_spend(coin).await;
            let pays_enough = spend.is_some_and(|(_, rate)| rate >= MINERS_SAT_PER_VBYTE);
            // Miners find a block for each round of bidding, until the watchtower is at its
            // deadline.
            if net.tip().await.since(began) < 10 || pays_enough {
                net.mine_paying(&coins, MINERS_SAT_PER_VBYTE).await;
            }
            net.node().utxo(coin, false).await.unwrap().is_none()
        });
    }
    assert!(net.tip().await.since(began) <= 12);
    attack.assert_the_cheats_alone_are_burned().await;
}

#[tokio::test]
async fn cheats_that_delegate_to_themselves_lose_what_they_weighed() {
    let mut attack = Attack::prepare(CheatStake::Delegations).await;
    attack.finalise_two_blocks().await;
    attack.wait_for_slashes(TxKind::Slash).await;
    attack.net.mine(1).await;
    attack.assert_the_cheats_alone_are_burned().await;
}
